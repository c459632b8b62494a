"""Every family, link and likelihood method against R. `references.R` says how the figures were made."""

import json
from pathlib import Path

import pyarrow as pa
import pytest

from app.kinds.local import fit
from tests.kinds.glm.books import book, column, residuals

REFERENCES = json.loads(Path(__file__).with_name("references.json").read_text())
BOOK, SHOWN = book(), [0, 1, 99]
TERMS = {"terms": ["car", "age"], "base_levels": {"car": "large"}}


@pytest.mark.parametrize("name", REFERENCES["fixed"])
def test_a_glm_agrees_with_r(name):
    expected = REFERENCES["fixed"][name]
    fitted, found = residuals(BOOK, **TERMS, **expected["request"])
    parameters, diagnostics = fitted.result.parameters, fitted.result.diagnostics
    assert diagnostics.converged
    for field, tolerance in [("estimate", 1e-5), ("standard_error", 1e-5), ("p_value", 1e-3)]:
        assert column(fitted, "coefficients", field) == pytest.approx(expected[field], rel=tolerance, abs=1e-300)
    for field in ("deviance", "log_likelihood", "aic", "bic"):
        assert getattr(diagnostics, field) == (expected[field] and pytest.approx(expected[field], rel=1e-6))
    assert (parameters.dispersion, parameters.theta or 0) == pytest.approx(
        (expected["dispersion"], expected["theta"] or 0), rel=1e-5
    )
    assert [found["leverage"][row] for row in SHOWN] == pytest.approx(expected["leverage"], rel=1e-5)


@pytest.mark.parametrize("name", REFERENCES["mixed"])
def test_a_glmm_agrees_with_lme4_or_glmmtmb(name):
    expected = REFERENCES["mixed"][name]
    fitted = fit("glm", BOOK, **TERMS, **expected["request"])
    parameters, diagnostics = fitted.result.parameters, fitted.result.diagnostics
    assert diagnostics.converged
    assert parameters.random_variances == pytest.approx(expected["variances"], rel=1e-4)
    assert column(fitted, "coefficients", "estimate") == pytest.approx(expected["estimate"], rel=1e-4)
    # R's come from the likelihood's curvature in all parameters, ours from the mixed model equations.
    tolerance = 1e-4 if expected["request"].get("family") == "normal" else 0.05
    assert column(fitted, "coefficients", "standard_error") == pytest.approx(expected["standard_error"], rel=tolerance)
    assert parameters.dispersion == pytest.approx(expected.get("dispersion", 1), rel=1e-4)
    assert (parameters.theta or 0) == pytest.approx(expected.get("theta", 0), rel=1e-4)
    assert diagnostics.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-5)
    quotes = fitted.quote(pa.table(BOOK).take(SHOWN).to_pylist())
    assert [quote["premium"] for quote in quotes] == pytest.approx(expected["premiums"], rel=1e-4)
