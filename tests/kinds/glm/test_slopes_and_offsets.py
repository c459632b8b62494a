"""Random slopes and manual rates, against R (see `slopes.R`) and against dense references."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from scipy import linalg

from app.kinds.local import fit
from app.problems import InputError, ProblemError
from tests.kinds.glm.books import column, residuals, sloped_book, warnings

REFERENCES = json.loads(Path(__file__).with_name("slopes.json").read_text())
BOOK, SHOWN = sloped_book(), [0, 1, 99]
ROWS = pa.table(BOOK).to_pylist()
TERMS = {"terms": ["car", "age", "power"], "base_levels": {"car": "large"}}
FREQUENCY = {"response": "claims", "exposure": "years", **TERMS}
SLOPED = {**FREQUENCY, "random": ["town"], "random_slopes": ["age"]}


def quoted(fitted, name, rows=ROWS):
    return np.array([quote[name] for quote in fitted.quote(rows)])


@pytest.mark.parametrize("name", REFERENCES["slopes"])
def test_random_slopes_agree_with_glmmtmb_or_lme4(name):
    expected = REFERENCES["slopes"][name]
    fitted = fit("glm", BOOK, **TERMS, **expected["request"])
    parameters, diagnostics = fitted.result.parameters, fitted.result.diagnostics
    assert diagnostics.converged
    assert diagnostics.log_likelihood == pytest.approx(expected["log_likelihood"], rel=1e-6)
    assert diagnostics.aic == pytest.approx(expected["aic"], rel=1e-6)
    covariance = parameters.random_covariance or [[parameters.random_variances["town"]]]
    assert covariance == pytest.approx(np.array(expected["covariance"]), rel=1e-3)
    assert parameters.random_variances["town"] == pytest.approx(covariance[0][0])
    assert parameters.random_variances.get("broker", []) == pytest.approx(expected["broker"], rel=1e-3)
    effects = np.array(expected["effects"]).reshape(-1, 24)
    found = column(fitted, "random_effects", "effect")[-effects.size :].reshape(-1, 24)
    assert (np.abs(found - effects).max(axis=1) < 1e-3 * effects.std(axis=1)).all()
    assert quoted(fitted, "premium")[SHOWN] == pytest.approx(expected["premiums"], rel=1e-4)


@pytest.mark.parametrize("name", REFERENCES["offsets"])
def test_manual_rates_and_cooks_distance_agree_with_r(name):
    expected = REFERENCES["offsets"][name]
    fitted, found = residuals(BOOK, **TERMS, **expected["request"])
    assert quoted(fitted, "premium")[SHOWN] == pytest.approx(expected["premiums"], rel=1e-5)
    assert quoted(fitted, "modifier")[SHOWN] == pytest.approx(expected["premiums"] / BOOK["manual"][SHOWN], rel=1e-5)
    assert column(fitted, "coefficients", "standard_error") == pytest.approx(expected["standard_error"], rel=1e-5)
    assert fitted.result.diagnostics.null_deviance == pytest.approx(expected["null_deviance"], rel=1e-5)
    assert np.array(found["cooks_distance"])[SHOWN] == pytest.approx(expected["cooks_distance"], rel=1e-4)


@pytest.mark.parametrize("method", ["laplace", "pseudo-likelihood", "quadrature", "credibility"])
def test_for_counts_a_manual_rate_is_so_much_more_exposure(method):
    fields = {**FREQUENCY, "random": ["town"], "method": method}
    fitted = fit("glm", BOOK, **fields, expected="manual")
    reweighted = fit("glm", BOOK | {"years": BOOK["years"] * BOOK["manual"]}, **fields)
    for name in ("premium", "lower", "upper"):
        assert quoted(fitted, name) == pytest.approx(quoted(reweighted, name) * BOOK["manual"], rel=1e-4)
    classes = fitted.result.tables["classes"].column("class").to_pylist()
    assert column(fitted, "classes", "modifier") == pytest.approx(quoted(reweighted, "premium", classes), rel=1e-5)


def test_a_manual_rate_must_be_usable_in_the_data_and_in_a_quote():
    with pytest.raises(InputError, match=r"manual rate of 0 in row 3"):
        fit("glm", BOOK | {"manual": np.where(np.arange(360) == 2, 0, 1.0)}, **FREQUENCY, expected="manual")
    with pytest.raises(InputError, match="below 1"):
        fit("glm", BOOK, response="lapses", exposure="trials", family="binomial", expected="age")
    with pytest.raises(InputError, match="cannot explain itself"):
        fit("glm", BOOK, response="cost", family="gamma", expected="cost")
    fitted = fit("glm", BOOK, **FREQUENCY, expected="manual")
    assert "manual" in fitted.quote_columns
    for rate, message in ((-1, "Row 2 has a manual rate of -1"), (None, 'Row 2 has no value for "manual"')):
        with pytest.raises(InputError, match=message):
            fitted.quote([ROWS[0], ROWS[0] | {"manual": rate}])


@pytest.mark.parametrize("copies", [1, 2])  # Many rows are priced another way than few.
def test_variances_with_slopes_are_those_of_hendersons_equations(copies):
    fitted, found = residuals(BOOK, **SLOPED | {"random": ["town", "broker"]})
    parameters, towns = fitted.result.parameters, np.eye(24)[BOOK["town"]]
    own = np.column_stack([np.ones(360), BOOK["age"]])
    fixed = [np.ones(360), BOOK["car"] == "medium", BOOK["car"] == "small", BOOK["age"], BOOK["power"]]
    dense = np.column_stack([*fixed, np.eye(7)[BOOK["broker"]], towns, towns * own[:, 1:]])
    between, weights = np.array(parameters.random_covariance), BOOK["years"] * quoted(fitted, "premium")
    priors = (
        np.zeros((5, 5)),
        np.eye(7) / parameters.random_variances["broker"],
        np.kron(linalg.inv(between), np.eye(24)),
    )
    inverse = np.linalg.inv(dense.T * weights @ dense + linalg.block_diag(*priors))
    variances = (dense @ inverse * dense).sum(axis=1)
    assert quoted(fitted, "link_variance", ROWS * copies)[:360] == pytest.approx(variances)
    assert found["leverage"] == pytest.approx(weights * variances)
    assert fitted.result.diagnostics.degrees_of_freedom == pytest.approx(360 - weights @ variances)
    assert column(fitted, "random_effects", "standard_error") ** 2 == pytest.approx(inverse.diagonal()[5:])
    terms = fitted.result.tables["random_effects"].column("term").to_pylist()
    assert terms == ["Intercept"] * 31 + ["age"] * 24
    given_the_rest = np.linalg.inv(
        own[BOOK["town"] == 0].T * weights[BOOK["town"] == 0] @ own[BOOK["town"] == 0] + linalg.inv(between)
    )
    credibility = column(fitted, "random_effects", "credibility")[[7, 31]]
    assert credibility == pytest.approx(1 - given_the_rest.diagonal() / between.diagonal())

    head, new = dense[:, :12], [row | {"town": "new"} for row in ROWS * copies]
    unseen = (head @ inverse[:12, :12] * head).sum(axis=1) + (own @ between * own).sum(axis=1)
    assert quoted(fitted, "link_variance", new)[:360] == pytest.approx(unseen)


@pytest.mark.parametrize("method", ["laplace", "pseudo-likelihood"])
def test_slopes_do_not_depend_on_the_origin_or_unit_of_their_covariate(method):
    moved = BOOK | {"age": 20240100 + 12 * BOOK["age"]}
    fitted, other = (fit("glm", data, **SLOPED, method=method) for data in (BOOK, moved))
    for name in ("premium", "lower", "upper"):
        assert quoted(other, name, pa.table(moved).to_pylist()) == pytest.approx(quoted(fitted, name), rel=1e-4)


@pytest.mark.parametrize("method", ["laplace", "pseudo-likelihood"])
@pytest.mark.parametrize("step", [0, 1])
def test_levels_with_one_slope_give_a_singular_matrix_and_the_premiums_of_intercepts(method, step):
    towns, ages = np.repeat(np.arange(8), 6), np.tile([20.0, 40.0, 60.0], 16)
    data = {"town": towns, "age": ages, "cost": 100 + 9 * step * towns + ages + np.tile([3.0] * 3 + [-3.0] * 3, 8)}
    fields = {"response": "cost", "family": "normal", "terms": ["age"], "random": ["town"], "method": method}
    fitted, plain = fit("glm", data, **fields, random_slopes=["age"]), fit("glm", data, **fields)
    assert fitted.result.diagnostics.converged
    assert ("singular" if step else "estimated as 0") in warnings(fitted)["boundary_estimate"]
    assert column(fitted, "classes", "premium") == pytest.approx(column(plain, "classes", "premium"))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"random": []}, "Name it first in `random`"),
        ({"method": "credibility"}, "Use laplace or pseudo-likelihood"),
        ({"random_slopes": ["years"]}, "Add it to `terms`"),
        ({"random_slopes": ["nothing"]}, "nothing"),
        ({"terms": ["region"], "random_slopes": ["region"]}, "no level has a slope of its own"),
        ({"terms": ["broker"], "categorical": ["broker"], "random_slopes": ["broker"]}, "6 coefficients"),
        ({"random": ["pair"], "dispersion": "pearson"}, "more rows than its 2 effects"),
    ],
)
def test_slopes_that_cannot_be_fitted_are_refused(fields, message):
    with pytest.raises(ProblemError, match=message):
        fit("glm", BOOK | {"pair": np.arange(360) // 2}, **SLOPED | {"base_levels": {}} | fields)
