"""Requests, data and quotes that are wrong or awkward."""

import numpy as np
import pyarrow as pa
import pytest

from app.estimators.glm import irls
from app.kinds.kind import Context
from app.kinds.local import fit, fit_tables
from app.limits import Limits
from app.problems import InputError, ProblemError
from app.tabular.reading import Reading
from tests.kinds.glm.books import book, by_term, column, residuals, warnings

BOOK = book()
FREQUENCY = {"response": "claims", "exposure": "years", "terms": ["car", "age"]}


def with_cell(name, value):
    return {key: [*v[:4].tolist(), value if key == name else v[4].item(), *v[5:].tolist()] for key, v in BOOK.items()}


@pytest.mark.parametrize(
    ("name", "value", "fields", "mentions"),
    [
        ("claims", -1, {}, "0 or more"),
        ("years", -2, {}, "negative"),
        ("years", None, {}, "no value"),
        ("car", None, {}, "no value"),
        ("age", None, {}, "no value"),
        ("town", None, {"random": ["town"]}, "no value"),
        ("cost", 0, {"response": "cost", "family": "gamma"}, "above 0"),
        ("paid", -5, {"response": "paid", "family": "tweedie", "power": 1.5}, "0 or more"),
        ("lapses", 9, {"response": "lapses", "family": "binomial", "exposure": "trials"}, "number of trials"),
    ],
)
def test_a_bad_cell_is_named_by_row_and_column(name, value, fields, mentions):
    with pytest.raises(InputError, match=mentions) as caught:
        fit("glm", with_cell(name, value), **FREQUENCY | fields)
    assert (caught.value.faults[0].row, caught.value.faults[0].column) == (5, name)


@pytest.mark.parametrize(
    ("fields", "mentions"),
    [
        ({"weight": "trials"}, "not both"),
        ({"family": "tweedie"}, "`power`"),
        ({"power": 1.5}, "`power`"),
        ({"theta": 2}, "negative-binomial"),
        ({"method": "quadrature"}, "`random`"),
        ({"method": "quadrature", "random": ["town", "broker"]}, "one `random` factor"),
        ({"method": "credibility", "random": ["town"], "link": "sqrt"}, "log `link`"),
        ({"random": ["town"], "bias_correction": True}, "bias_correction"),
        ({"terms": ["claims"]}, "cannot explain itself"),
        ({"terms": ["__import__('os')"]}, "no column"),
        ({"base_levels": {"car": "huge"}}, '"large", "medium", "small"'),
        ({"base_levels": {"age": 30}}, "not a factor"),
        ({"where": {"claims": 0}}, "no claims"),
        ({"link": "logit"}, "cannot fit through the logit link"),
        ({"random": ["car"]}, "cannot also be random"),
        ({"random": ["region"], "terms": ["town"], "categorical": ["town"]}, "cannot also be random"),
        ({"random": ["region"], "where": {"region": 1}}, "one level"),
        ({"random": ["town", ["region", "town"]]}, "in the same way"),
        ({"random": ["policy"], "family": "normal"}, "has one row"),
        ({"random": ["town"], "response": "one", "exposure": None, "family": "gamma"}, "fit every row exactly"),
    ],
)
def test_a_request_that_cannot_be_fitted_says_why(fields, mentions):
    with pytest.raises(ProblemError) as caught:
        fit("glm", BOOK | {"policy": np.arange(360), "one": np.ones(360)}, **FREQUENCY | fields)
    assert caught.value.status == 422
    assert mentions in caught.value.detail


@pytest.mark.parametrize(
    ("fields", "limits", "advice"),
    [
        ({"terms": ["town"]}, {"max_coefficients": 20}, "random"),
        ({"terms": ["car", "town", ["car", "town"]]}, {"max_coefficients": 40}, "random"),
        ({"terms": ["town"]}, {"fit_memory_bytes": 50_000}, "random"),
        ({"random": ["town", "broker"]}, {"max_coefficients": 10}, "Only the largest factor"),
    ],
)
def test_a_design_that_is_too_wide_is_refused_with_advice(fields, limits, advice):
    request = {"data": BOOK, **FREQUENCY, "categorical": ["town"], **fields}
    with pytest.raises(InputError, match=advice) as caught:
        fit_tables("glm", request, lambda data: Reading(pa.table(data)), Context(limits=Limits(**limits)))
    assert caught.value.code == "design_too_wide"


def test_rows_of_no_exposure_are_counted_with_their_claims():
    years = np.where(np.arange(360) < 12, 0.0, BOOK["years"])
    fitted = fit("glm", BOOK | {"years": years}, **FREQUENCY)
    assert "12 rows" in warnings(fitted)["rows_ignored"]
    assert f'hold {BOOK["claims"][:12].sum():.0f} of "claims"' in warnings(fitted)["rows_ignored"]
    assert by_term(fitted) == pytest.approx(by_term(fit("glm", pa.table(BOOK)[12:], **FREQUENCY)))
    assert "row 5" in warnings(fit("glm", with_cell("claims", None), **FREQUENCY))["rows_ignored"]


def test_aliased_terms_are_named_and_dropped():
    data = BOOK | {"months": 12 * BOOK["age"] + 6, "size": np.char.upper(BOOK["car"]), "rate": np.full(360, 0.1)}
    fitted = fit("glm", data, **FREQUENCY | {"terms": ["car", "age", "months", "size", "rate"]})
    assert all(name in warnings(fitted)["not_identified"] for name in ('"months"', '"size[', '"rate"'))
    assert by_term(fitted) == pytest.approx(by_term(fit("glm", BOOK, **FREQUENCY)))


@pytest.mark.parametrize("base", ["small", "large"], ids=["base level", "other level"])
@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"family": "negative-binomial"},
        {"family": "tweedie", "power": 1.4},
        {"bias_correction": True},
        {"random": ["town"]},
        {"random": ["region", "town"], "method": "credibility"},
    ],
)
def test_a_level_with_no_claims_is_named_and_leaves_the_others_sound(fields, base):
    small, fields = BOOK["car"] == "small", FREQUENCY | fields
    data = BOOK | {"claims": np.where(small, 0, BOOK["claims"])}
    fitted, found = residuals(data, **fields, base_levels={"car": base})
    assert 'no claims in "car[small]"' in warnings(fitted)["boundary_estimate"]
    assert fitted.result.diagnostics.converged
    assert "no finite estimate" in warnings(fitted)["not_identified"]
    assert "not_converged" not in warnings(fitted)
    unbounded = {term for term, estimate in by_term(fitted).items() if estimate is None}
    assert unbounded == ({"car[small]"} if base == "large" else {"Intercept", "car[large]", "car[medium]"})
    assert np.array_equal(np.array(found["fitted"]) == 0, small)
    assert (
        column(fitted, "classes", "full_credibility_probability")[column(fitted, "classes", "premium") == 0] == 0
    ).all()
    row = {"car": "medium", "age": 40, "town": 3, "region": 0}
    (quote,), (expected,) = fitted.quote([row]), fit("glm", pa.table(BOOK).filter(~small), **fields).quote([row])
    # As in R, the rows with no claims still count in the degrees of freedom of an estimated φ.
    share = ((~small).sum() - 3) / (360 - 4) if fitted.request.dispersion == "pearson" else 1
    assert quote["premium"] == pytest.approx(expected["premium"], rel=1e-5)
    assert quote["link_variance"] == pytest.approx(share * expected["link_variance"], rel=1e-5)
    with pytest.raises(InputError, match="Row 2 lies in a class that had no claims"):
        fitted.quote([row, row | {"car": "small"}])


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_separation_by_a_number_is_named(link):
    data = BOOK | {"old": BOOK["age"] > 50}
    fitted = fit("glm", data, response="old", family="binomial", link=link, terms=["age"])
    assert "separate" in warnings(fitted)["boundary_estimate"]
    assert '"age"' in warnings(fitted)["not_converged"]
    assert by_term(fitted) == {"Intercept": None, "age": None}
    assert not fitted.result.diagnostics.converged


def test_a_level_with_no_claims_does_not_excuse_separation_by_a_number():
    claimed = (BOOK["car"] != "small") & (BOOK["age"] >= 50) & ((BOOK["age"] > 50) | (BOOK["town"] % 2 == 0))
    fitted = fit("glm", BOOK | {"claimed": claimed}, response="claimed", family="binomial", terms=["car", "age"])
    assert 'no claims in "car[small]". The terms separate' in warnings(fitted)["boundary_estimate"]
    assert not fitted.result.diagnostics.converged


def test_a_thin_level_with_one_claim_is_not_taken_for_separation():
    # Its slope rests on the rows with no claims alone, and it is still settling when the large level has.
    data = {
        "zone": ["large"] * 4 + ["thin"] * 3,
        "x": [0, 1, 2, 3, 0, 1, 2],
        "years": [1e7] * 4 + [300.0] * 3,
        "claims": [1e6, 9e6, 2e6, 5e6, 0, 1, 0],
    }
    fitted = fit("glm", data, response="claims", exposure="years", terms=["zone", "x", ["zone", "x"]])
    assert fitted.result.diagnostics.converged
    assert fitted.quote([{"zone": "thin", "x": 2}])[0]["premium"] == pytest.approx(1 / 900)


def test_means_held_at_the_edge_of_their_range_are_flagged():
    data = {"x": [0, 1, 2, 3], "n": [0, 0, 3, 9]}
    fitted = fit("glm", data, response="n", terms=["x"], link="identity")
    assert "edge" in warnings(fitted)["boundary_estimate"]
    assert by_term(fitted) == pytest.approx({"Intercept": 0, "x": 12 / 6}, abs=1e-6)
    with pytest.raises(InputError, match="outside the range"):
        fitted.quote([{"x": -1}])


def test_a_fit_that_runs_out_of_iterations_says_so(monkeypatch):
    monkeypatch.setattr(irls, "_MOST_ITERATIONS", 1)
    fitted = fit("glm", BOOK, **FREQUENCY)
    assert not fitted.result.diagnostics.converged
    assert "not_converged" in warnings(fitted)


def test_with_as_many_coefficients_as_rows_there_are_premiums_but_no_credibility():
    fitted, found = residuals({"a": ["x", "y"], "cost": [3.0, 5.0]}, response="cost", family="gamma", terms=["a"])
    assert "dispersion" in warnings(fitted)["not_identified"]
    classes = fitted.result.tables["classes"].to_pydict()
    assert classes["premium"] == pytest.approx([3, 5])
    assert (classes["full_credibility_probability"], classes["fully_credible"]) == ([None] * 2, [False] * 2)
    assert found["leverage"] == pytest.approx([1, 1])


def test_counts_with_no_excess_spread_have_no_theta():
    data = BOOK | {"claims": np.round(3 * BOOK["years"])}
    fitted = fit("glm", data, **FREQUENCY, family="negative-binomial")
    assert fitted.result.parameters.theta is None
    assert "Poisson" in warnings(fitted)["boundary_estimate"]
    assert fit("glm", data, **FREQUENCY, family="negative-binomial", theta=3).result.parameters.theta == 3


def test_assumptions_that_would_overstate_credibility_are_flagged():
    assert "not_counts" in warnings(fit("glm", BOOK, **FREQUENCY | {"response": "paid"}))
    assert "overdispersed" in warnings(fit("glm", BOOK, **FREQUENCY | {"response": "clustered"}))
    assert not warnings(fit("glm", BOOK, **FREQUENCY, random=["town", "broker"]))


def test_a_number_that_stray_text_made_a_factor_is_flagged():
    data = BOOK | {"age": ["forty", *map(str, BOOK["age"][1:])]}
    assert '"forty"' in warnings(fit("glm", data, **FREQUENCY))["read_as_levels"]
    assert "read_as_levels" not in warnings(fit("glm", data, **FREQUENCY, categorical=["age"]))


@pytest.mark.parametrize(
    ("row", "mentions"),
    [
        ({"car": "van", "age": 30, "town": 1}, 'The known levels are "large", "medium", "small"'),
        ({"car": "small", "town": 1}, 'no value for "age"'),
        ({"car": "small", "age": 30}, 'no column "town"'),
        ({"car": "small", "age": -1e300, "town": 1}, "no finite premium"),
    ],
)
def test_a_bad_quote_says_why(row, mentions):
    with pytest.raises(InputError, match=mentions):
        fit("glm", BOOK, **FREQUENCY, random=["town"]).quote([row])


def test_a_combination_that_an_interaction_never_saw_is_not_credible():
    data = {"a": ["x", "y", "x"], "b": ["u", "u", "v"], "n": [9000, 8000, 7000]}
    fitted = fit("glm", data, response="n", terms=["a", "b", ["a", "b"]])
    seen, unseen = fitted.quote([{"a": "x", "b": "v"}, {"a": "y", "b": "v"}])
    assert "no data" in warnings(fitted)["not_identified"]
    assert [(quote["known_entity"], quote["fully_credible"]) for quote in (seen, unseen)] == [
        (True, True),
        (False, False),
    ]
