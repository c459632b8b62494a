"""Mixed models and credibility against Zhou (2011) and against slow, dense references."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import optimize, special, stats

from app.estimators.glm import predictor
from app.examples import example_columns
from app.kinds.local import fit
from tests.kinds.glm.books import book, by_term, column, residuals, scattered, warnings

BOOK = book()
TERMS = {"terms": ["car", "age"], "base_levels": {"car": "large"}}
FREQUENCY = {"response": "claims", "exposure": "years", **TERMS}
FIXED = np.column_stack([np.ones(360), BOOK["car"] == "medium", BOOK["car"] == "small", BOOK["age"]])
ROWS = pa.table(BOOK).to_pylist()


def indicators(name):
    return np.eye(BOOK[name].max() + 1)[BOOK[name]]


def quoted(fitted, name, rows=ROWS):
    return np.array([quote[name] for quote in fitted.quote(rows)])


def test_example_2_6_with_the_joint_and_the_separate_variance():
    fields = {"response": "claims", "exposure": "risks", "terms": ["car", "age"], "categorical": ["age"]}
    fields |= {"random": ["territory"], "method": "pseudo-likelihood"}
    for variance, expected in (("joint", 0.021559), ("separate", 0.034559)):
        fitted = fit("glm", example_columns("car_insurance"), **fields, full_credibility={"variance": variance})
        (quote,) = fitted.quote([{"car": "small", "age": 1, "territory": "rural"}])
        assert quote["link_variance"] == pytest.approx(expected, rel=1e-4)
    assert column(fitted, "random_effects", "standard_error") ** 2 == pytest.approx([0.010262] * 2, rel=1e-3)


def test_variances_of_seen_and_unseen_levels_are_those_of_hendersons_equations(monkeypatch):
    monkeypatch.setattr(predictor, "_CHUNK_ROWS", 100)
    fields = {"response": "cost", "weight": "years", "family": "gamma", "random": ["town", "broker"]}
    fitted, found = residuals(BOOK, **TERMS, **fields)
    parameters, dense = fitted.result.parameters, np.hstack([FIXED, indicators("broker"), indicators("town")])
    broker, town = parameters.random_variances["broker"], parameters.random_variances["town"]
    weights = BOOK["years"] / parameters.dispersion
    inverse = np.linalg.inv(dense.T * weights @ dense + np.diag(np.repeat([0, 1 / broker, 1 / town], [4, 7, 24])))
    effects = np.append(column(fitted, "coefficients", "estimate"), column(fitted, "random_effects", "effect"))
    for change, kept, extra in (
        ({}, [1, 1, 1], 0),
        ({"town": "new"}, [1, 1, 0], town),
        ({"broker": None}, [1, 0, 1], broker),
        ({"town": 99, "broker": 99}, [1, 0, 0], town + broker),
    ):
        rows, design = [row | change for row in ROWS], dense * np.repeat(kept, [4, 7, 24])
        assert np.allclose(quoted(fitted, "premium", rows), np.exp(design @ effects))
        assert np.allclose(quoted(fitted, "link_variance", rows), (design @ inverse * design).sum(axis=1) + extra)
        assert set(quoted(fitted, "known_entity", rows)) == {not change}
    leverages = weights * (dense @ inverse * dense).sum(axis=1)
    assert np.allclose(found["leverage"], leverages)
    assert fitted.result.diagnostics.degrees_of_freedom == pytest.approx(360 - leverages.sum())
    assert fitted.result.diagnostics.aic == pytest.approx(2 * 7 - 2 * fitted.result.diagnostics.log_likelihood)


def test_pseudo_likelihood_ends_at_the_reml_estimate_of_its_own_working_model():
    fields = {"response": "clustered", "dispersion": "pearson", "method": "pseudo-likelihood"}
    fitted = fit("glm", BOOK, **FREQUENCY | fields, random=["town"])
    means, towns = quoted(fitted, "premium"), indicators("town")
    working = np.log(means) + BOOK["clustered"] / BOOK["years"] / means - 1

    def deviance(variances):
        spread = variances[0] * towns @ towns.T + np.diag(variances[1] / (BOOK["years"] * means))
        whitened = np.linalg.solve(np.linalg.cholesky(spread), np.column_stack([FIXED, working]))
        pivots = np.linalg.qr(whitened, "r").diagonal()
        return np.linalg.slogdet(spread)[1] + np.log(pivots[:-1] ** 2).sum() + pivots[-1] ** 2

    parameters = fitted.result.parameters
    best = np.array([parameters.random_variances["town"], parameters.dispersion])
    steps = np.diag(1e-3 * best)
    assert [deviance(best + step) - deviance(best - step) for step in steps] == pytest.approx([0, 0], abs=1e-6)
    hessian = [
        [sum(i * j * deviance(best + i * a + j * b) for i in (-1, 1) for j in (-1, 1)) / 4 for a in steps]
        for b in steps
    ]
    error = steps[0, 0] * np.sqrt(2 * np.linalg.inv(hessian)[0, 0])
    assert parameters.standard_errors.random_variances["town"] == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize("family", ["gamma", "negative-binomial"])
def test_quadrature_maximises_the_integrated_likelihood(family):
    response = "cost" if family == "gamma" else "clustered"
    fitted = fit("glm", BOOK, response=response, family=family, random=["town"], method="quadrature")
    grid, values = np.linspace(-6, 6, 121), BOOK[response][:, None]

    def log_likelihood(at):
        intercept, variance, shape = at
        means = np.exp(intercept + np.sqrt(variance) * grid)
        rows = stats.gamma.logpdf(values, shape, scale=means / shape)
        rows = rows if family == "gamma" else stats.nbinom.logpmf(values, shape, shape / (shape + means))
        return special.logsumexp(indicators("town").T @ rows + stats.norm.logpdf(grid), axis=1, b=0.1).sum()

    parameters = fitted.result.parameters
    shape = parameters.theta or 1 / parameters.dispersion
    best = np.array([by_term(fitted)["Intercept"], parameters.random_variances["town"], shape])
    assert fitted.result.diagnostics.log_likelihood == pytest.approx(log_likelihood(best), abs=1e-6)
    assert optimize.approx_fprime(best, log_likelihood, 1e-6) == pytest.approx([0, 0, 0], abs=1e-3)
    hessian = optimize.approx_fprime(best, lambda at: optimize.approx_fprime(at, log_likelihood, 1e-4), 1e-4)
    errors, expected = parameters.standard_errors, np.sqrt(np.linalg.inv(-hessian).diagonal())
    assert errors.random_variances["town"] == pytest.approx(expected[1], rel=0.01)
    assert family == "gamma" or errors.theta == pytest.approx(expected[2], rel=0.01)


def test_laplace_with_pearsons_dispersion_is_the_poisson_fit_of_deflated_data():
    fields = FREQUENCY | {"response": "clustered", "random": ["town"]}
    fitted = fit("glm", BOOK, **fields, dispersion="pearson")
    dispersion = fitted.result.parameters.dispersion
    deflated = fit("glm", BOOK | {name: BOOK[name] / dispersion for name in ("clustered", "years")}, **fields)
    assert dispersion > 1.5
    assert deflated.result.diagnostics.pearson_dispersion == pytest.approx(1, rel=1e-4)
    assert np.allclose(quoted(fitted, "link_variance"), quoted(deflated, "link_variance"), rtol=1e-4)
    assert fitted.result.diagnostics.log_likelihood is None


@pytest.mark.parametrize("method", ["laplace", "quadrature", "pseudo-likelihood"])
def test_sparse_counts_do_not_pass_for_regular_ones(method):
    # True Poisson counts, three rows a policy. Given the predicted effects, Pearson's φ is far below 1.
    policies = np.arange(360) // 3
    means = 0.2 * np.exp(1.3 * special.ndtri(scattered(120, 20)))[policies]
    data = {"policy": policies, "claims": stats.poisson.ppf(scattered(360, 21), means)}
    fields = {"response": "claims", "random": ["policy"], "method": method}
    fitted, poisson = fit("glm", data, **fields, dispersion="pearson"), fit("glm", data, **fields)
    assert fitted.result.diagnostics.converged
    assert set(warnings(poisson)) <= {"off_balance"}
    if method == "pseudo-likelihood":
        assert "underdispersed" in warnings(fitted)
    else:
        assert "held at 1" in warnings(fitted)["boundary_estimate"]
        expected = poisson.result.parameters.random_variances
        assert fitted.result.parameters.random_variances == pytest.approx(expected, rel=1e-4)


def test_pearsons_dispersion_follows_the_unit_of_a_response_that_is_no_count():
    fields = FREQUENCY | {"response": "clustered", "random": ["town"], "dispersion": "pearson"}
    counts = fit("glm", BOOK, **fields).result.parameters
    fitted = fit("glm", BOOK | {"clustered": BOOK["clustered"] / 1000}, **fields)
    assert fitted.result.parameters.dispersion == pytest.approx(counts.dispersion / 1000, rel=1e-4)
    assert fitted.result.parameters.random_variances == pytest.approx(counts.random_variances, rel=1e-4)
    assert not warnings(fitted)


@pytest.mark.parametrize(("family", "response", "power"), [("poisson", "claims", 1), ("gamma", "cost", 2)])
def test_credibility_ends_where_plain_alternation_does(family, response, power):
    ratios, exposures, towns = BOOK[response] / BOOK["years"], BOOK["years"], indicators("town")
    coefficients, relativities = np.array([np.log(ratios.mean()), 0, 0, 0]), np.ones(24)
    for _ in range(1500):
        means = np.exp(FIXED @ coefficients) * (towns @ relativities)
        weights = exposures * means ** (2 - power)
        coefficients += np.linalg.solve(FIXED.T * weights @ FIXED, FIXED.T @ (weights * (ratios / means - 1))) / 2
        ordinary = np.exp(FIXED @ coefficients)
        weights, normed = exposures * ordinary ** (2 - power), ratios / ordinary
        totals = weights @ towns
        own = (weights * normed) @ towns / totals
        within = 1.0 if family == "poisson" else weights @ (normed - towns @ own) ** 2 / (360 - 24)
        spread = totals @ (own - np.average(own, weights=totals)) ** 2
        between = (spread - 23 * within) / (totals.sum() - totals @ totals / totals.sum())
        credibility = totals / (totals + within / between)
        relativities = credibility * own + 1 - credibility
    fields = FREQUENCY | {"response": response, "family": family}
    fitted = fit("glm", BOOK, **fields, random=["town"], method="credibility")
    assert fitted.result.diagnostics.converged
    assert fitted.result.parameters.random_variances == pytest.approx({"town": between})
    assert column(fitted, "coefficients", "estimate") == pytest.approx(coefficients, rel=1e-5)
    assert column(fitted, "random_effects", "relativity") == pytest.approx(relativities)
    assert column(fitted, "random_effects", "credibility") == pytest.approx(credibility)


@pytest.mark.parametrize(("method", "classical"), [("credibility", "ohlsson"), ("pseudo-likelihood", "reml")])
def test_with_no_terms_nested_factors_give_hierarchical_credibility(method, classical):
    family = {"link": "log", "dispersion": "pearson"} if method == "credibility" else {"family": "normal"}
    fitted = fit("glm", BOOK, response="cost", weight="years", **family, random=["town", "region"], method=method)
    expected = fit("hierarchical", BOOK, value="cost", weight="years", levels=["region", "town"], method=classical)
    rows = [*ROWS[:30], {"region": 2, "town": "new"}, {"region": "new", "town": "new"}]
    assert quoted(fitted, "premium", rows) == pytest.approx(quoted(expected, "premium", rows), rel=1e-5)
    nodes = {tuple(node["path"]): node["credibility"] for node in expected.result.tables["nodes"].to_pylist()}
    in_order = [nodes[(str(region),)] for region in range(6)] + [nodes[str(t // 4), str(t)] for t in range(24)]
    assert column(fitted, "random_effects", "credibility") == pytest.approx(in_order, rel=1e-4)


@pytest.mark.parametrize(
    ("method", "random"), [("laplace", ["region", ["region", "district"]]), ("credibility", ["region", "district"])]
)
def test_a_label_need_only_be_unique_within_its_parent(method, random):
    data = BOOK | {"district": BOOK["town"] % 4}
    fitted = fit("glm", data, **FREQUENCY, random=random, method=method)
    expected = fit("glm", data, **FREQUENCY, random=["region", "town"], method=method)
    assert np.allclose(quoted(fitted, "premium", pa.table(data).to_pylist()), quoted(expected, "premium"))
    assert fitted.result.tables["random_effects"].column("path")[-1].as_py() == ["5", "3"]
    assert ("read_as_nested" in warnings(fitted)) == (method == "credibility")


def test_the_exposure_multiple_of_a_level_is_nearly_enough_and_none_helps_an_unseen_one():
    fields = FREQUENCY | {"random": ["town"]}
    seen, unseen = fit("glm", BOOK, **fields).quote([ROWS[0], ROWS[0] | {"town": "new"}])
    grown = BOOK | {name: BOOK[name] * seen["exposure_multiple"] for name in ("claims", "years")}
    assert seen["exposure_multiple"] > 3
    assert fit("glm", grown, **fields).quote(ROWS[:1])[0]["full_credibility_probability"] == pytest.approx(
        0.9, abs=0.01
    )
    assert unseen["exposure_multiple"] is None


@pytest.mark.parametrize("method", ["laplace", "pseudo-likelihood", "quadrature", "credibility"])
def test_levels_that_do_not_differ_give_the_plain_glm(method):
    twice = {name: np.tile(values, 2) for name, values in BOOK.items()} | {"copy": np.repeat(["a", "b"], 360)}
    fitted, plain = fit("glm", twice, **FREQUENCY, random=["copy"], method=method), fit("glm", twice, **FREQUENCY)
    assert fitted.result.parameters.random_variances == {"copy": 0}
    assert fitted.result.diagnostics.converged
    raw = fitted.result.parameters.raw_random_variances
    assert raw["copy"] < 0 if method == "credibility" else raw is None
    assert ("variance_truncated" if method == "credibility" else "boundary_estimate") in warnings(fitted)
    for name in ("premium", "link_variance"):
        assert quoted(fitted, name, [ROWS[0] | {"copy": "a"}]) == pytest.approx(quoted(plain, name, ROWS[:1]), rel=1e-5)


def test_a_negative_binomial_whose_spread_the_levels_explain_is_the_poisson():
    data = BOOK | {"claims": np.round(BOOK["years"] * (1 + BOOK["town"]))}
    fitted = fit("glm", data, **FREQUENCY, family="negative-binomial", random=["town"])
    assert fitted.result.parameters.theta is None
    assert "Poisson" in warnings(fitted)["boundary_estimate"]
    assert by_term(fitted) == pytest.approx(by_term(fit("glm", data, **FREQUENCY, random=["town"])), abs=1e-5)
