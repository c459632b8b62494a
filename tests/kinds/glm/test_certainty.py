"""A GLM claims no more than its data give: π and intervals against a known truth, and the warnings."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import special, stats

from app.estimators.glm import covariance
from app.estimators.glm.mixed import system
from app.kinds.local import fit
from tests.kinds.glm.books import book, by_term, column, sloped_book, warnings

BOOK = book()
FREQUENCY = {"response": "claims", "exposure": "years", "terms": ["car", "age"]}
FOUR_ROWS = {"g": ["a", "a", "b", "b"], "y": [98.0, 104.0, 147.0, 153.0]}


def quoted(fitted, rows):
    quotes = fitted.quote(rows)
    return {name: np.array([quote[name] for quote in quotes]) for name in quotes[0] if name != "outside_data"}


def scores(quotes, truth):
    """Return the mean of π as claimed, the share within the tolerance, and the share that the intervals hold."""
    held = (quotes["lower"] < truth) & (truth < quotes["upper"])
    return quotes["calibrated_probability"].mean(), np.mean(np.abs(quotes["premium"] / truth - 1) <= 0.1), held.mean()


def test_an_estimated_dispersion_brings_students_t():
    # The mean of a is 101 with a standard error of 3, on 2 degrees of freedom.
    fitted, law = fit("glm", FOUR_ROWS, response="y", terms=["g"], family="normal"), stats.t(2)
    (quote,) = fitted.quote([{"g": "a"}])
    assert (quote["lower"], quote["upper"]) == pytest.approx(stats.t(2, 101, 3).interval(0.95))
    assert (quote["lower"], quote["upper"]) == pytest.approx(
        [by_term(fitted, end)["Intercept"] for end in ("lower", "upper")]
    )
    assert quote["full_credibility_probability"] == pytest.approx(2 * stats.norm.cdf(10.1 / 3) - 1)
    assert quote["calibrated_probability"] == pytest.approx(2 * law.cdf(10.1 / 3) - 1)
    assert quote["exposure_multiple"] == pytest.approx((3 * law.ppf(0.95) / 10.1) ** 2)
    assert "2 degrees of freedom" in warnings(fitted)["uncertain_dispersion"]
    strict = fit("glm", FOUR_ROWS, response="y", terms=["g"], family="normal", full_credibility={"probability": 0.95})
    assert strict.result.tables["classes"].column("fully_credible").to_pylist() == [False, True]


@pytest.mark.parametrize("link", ["log", "logit"])
def test_the_exposure_multiple_brings_the_calibrated_probability_to_the_standard(link):
    data = {"g": ["a", "a", "b", "b", "b"], "y": [0.2, 0.3, 0.5, 0.4, 0.7]}
    (quote,) = fit("glm", data, response="y", terms=["g"], family="normal", link=link).quote([{"g": "a"}])
    change = np.log if link == "log" else special.logit
    ends = change(0.25 * np.array([0.9, 1.1])) - change(0.25)
    spread = np.sqrt(quote["link_variance"] / quote["exposure_multiple"])
    assert np.diff(stats.t(3).cdf(ends / spread)) == pytest.approx(0.9)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "negative-binomial"])
def test_six_cells_are_not_overrated(family):
    random, cells = np.random.default_rng(1), {"a": list("ppqqrr"), "b": list("xyxyxy")}
    truth, rows, found = 500 * np.exp([0, 0.3, 0.2, 0.5, 0.4, 0.7]), pa.table(cells).to_pylist(), []
    for _ in range(250):
        drawn = truth * random.gamma(60, 1 / 60, 6)
        data = cells | {"y": drawn if family == "gamma" else random.poisson(drawn)}
        quotes = quoted(fit("glm", data, response="y", terms=["a", "b"], family=family), rows)
        found.append([quotes["full_credibility_probability"].mean(), *scores(quotes, truth)])
    nominal, claimed, within, held = np.mean(found, axis=0)
    assert nominal > within + 0.03
    assert within - 0.1 < claimed < within + 0.07
    assert 0.93 < held < 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "family", "method"),
    [(5, "poisson", "laplace"), (20, "poisson", "laplace"), (5, "gamma", "laplace")],
)
def test_few_random_levels_are_not_overrated(levels, family, method):
    random, codes, found = np.random.default_rng(2), np.repeat(np.arange(levels), 6), []
    for _ in range(120):
        truth, sizes = np.exp(random.normal(0, 0.14, levels)), 7 * np.exp(random.normal(0, 0.7, levels))[codes]
        totals = random.poisson(sizes * truth[codes]) if family == "poisson" else random.gamma(sizes, truth[codes])
        data, fields = {"level": codes, "size": sizes, "total": totals}, {"family": family, "method": method}
        fitted = fit("glm", data, response="total", exposure="size", random=["level"], **fields)
        quotes = quoted(fitted, [{"level": level} for level in range(levels)])
        plug_in = np.diff(stats.norm.cdf(np.log([[0.9], [1.1]]) / np.sqrt(quotes["link_variance"])), axis=0).mean()
        found.append([plug_in, *scores(quotes, truth)])
    plug_in, claimed, within, held = np.mean(found, axis=0)
    assert plug_in > within + 0.04
    assert claimed == pytest.approx(within, abs=0.05)
    assert 0.92 < held < 0.975


def posterior_errors(values, fixed, random, rows, point, covariances, priors):
    """Return the squared errors of some rows' plug-in predictions, by dense algebra on a grid of covariance ratios."""
    design, width = np.hstack([fixed, random]), fixed.shape[1]
    freedom, logs, errors, predictions = len(values) - width, [], [], []
    for between in [point, *covariances]:
        precision = design.T @ design
        precision[width:, width:] += np.linalg.inv(between)
        effects = np.linalg.solve(precision, design.T @ values)
        squares = values @ (values - design @ effects)
        predictions.append(rows @ effects)
        errors.append(squares / freedom * (rows @ np.linalg.inv(precision) * rows).sum(axis=1))
        logs.append(-(np.linalg.slogdet(precision)[1] + np.linalg.slogdet(between)[1] + freedom * np.log(squares)) / 2)
    weights = special.softmax(np.array(logs[1:]) + np.log(priors))
    return weights @ (errors[1:] + (np.array(predictions[1:]) - predictions[0]) ** 2)


@pytest.mark.parametrize("factors", [["region"], ["town"], ["region", "broker"]])
def test_the_interval_error_is_the_posterior_root_mean_squared_error(factors):
    data = {name: values[:120] for name, values in BOOK.items()}
    fitted = fit(
        "glm", data, response="cost", terms=["age"], family="normal", random=factors, method="pseudo-likelihood"
    )
    parameters, fixed = fitted.result.parameters, np.column_stack([np.ones(120), data["age"]])
    parts = [data[name][:, None] == np.unique(data[name]) for name in factors]
    counts, typical = [part.shape[1] for part in parts], np.array([np.median(part.sum(axis=0)) for part in parts])
    shares = (np.arange(steps := 400 if len(factors) == 1 else 40) + 0.5) / steps
    grid = np.stack(np.meshgrid(*[shares / (1 - shares)] * len(factors)), axis=-1).reshape(-1, len(factors)) / typical
    point = [parameters.random_variances[name] / parameters.dispersion + 1e-12 for name in factors]
    point, *grid = (np.diag(np.repeat(ratios, counts)) for ratios in (point, *grid))
    expected = posterior_errors(data["cost"], fixed, np.hstack(parts), np.hstack([fixed, *parts]), point, grid, 1)
    assert quoted(fitted, pa.table(data).to_pylist())["interval_error"] == pytest.approx(np.sqrt(expected), rel=0.015)


@pytest.mark.slow
def test_the_interval_error_with_slopes_averages_over_the_correlation_too():
    data = {name: values[:120] for name, values in sloped_book().items()}
    ages = (data["age"] - data["age"].mean()) / data["age"].std()
    fields = {"terms": ["age"], "random": ["region"], "random_slopes": ["age"], "method": "pseudo-likelihood"}
    fitted = fit("glm", data | {"age": ages}, response="cost", family="normal", **fields)
    fixed, regions, parameters = (
        np.column_stack([np.ones(120), ages]),
        np.eye(6)[data["region"]],
        fitted.result.parameters,
    )
    shares = (np.arange(24) + 0.5) / 24
    spreads = np.sqrt(shares / (1 - shares) / np.median(regions.sum(axis=0)))
    grid = [
        np.array([[a * a, r * a * b], [r * a * b, b * b]]) for a in spreads for b in spreads for r in 2 * shares - 1
    ]
    point = np.array(parameters.random_covariance) / parameters.dispersion + 1e-9 * np.eye(2)
    point, *grid = (np.kron(between, np.eye(6)) for between in (point, *grid))
    random = np.hstack([regions, regions * ages[:, None]])
    expected = posterior_errors(data["cost"], fixed, random, np.hstack([fixed, random]), point, grid, 1)
    found = quoted(fitted, pa.table(data | {"age": ages}).to_pylist())["interval_error"]
    assert found == pytest.approx(np.sqrt(expected), rel=0.04)


def test_many_levels_leave_little_doubt_even_where_the_linearised_model_is_biased():
    random, policies = np.random.default_rng(3), np.repeat(np.arange(4000), 2)
    data = {"policy": policies, "claims": random.poisson(0.3 * np.exp(random.normal(0, 1, 4000))[policies])}
    fitted = fit("glm", data, response="claims", random=["policy"])
    ratios = column(fitted, "classes", "interval_error") / column(fitted, "classes", "standard_error")
    assert ratios == pytest.approx(np.ones(4000), abs=0.02)


def test_sparse_equations_average_over_the_other_factors(monkeypatch):
    # Two halves that do not differ: their variance is estimated as 0, and says next to nothing of a third half.
    data = {name: np.tile(values, 2) for name, values in BOOK.items()} | {"half": np.repeat(["a", "b"], 360)}
    fields, rows = {**FREQUENCY, "random": ["half", "town"]}, [{"car": "small", "age": 30, "half": None, "town": 3}]
    dense = quoted(fit("glm", data, **fields), rows)
    for module in (system, covariance):
        monkeypatch.setattr(module, "DENSE_CELLS", 10)
    sparse = quoted(fit("glm", data, **fields), rows)
    assert sparse["interval_error"] > 1.05 * sparse["standard_error"]
    assert sparse["interval_error"] == pytest.approx(dense["interval_error"], rel=0.03)


def test_a_relativity_has_bounds_on_its_own_scale():
    fitted = fit("glm", BOOK, **FREQUENCY)
    estimates, errors = (column(fitted, "coefficients", name) for name in ("estimate", "standard_error"))
    for name, side in (("relativity_lower", -1), ("relativity_upper", 1)):
        assert column(fitted, "coefficients", name) == pytest.approx(np.exp(estimates + side * 1.959964 * errors))
    assert by_term(fit("glm", BOOK, **FREQUENCY, link="sqrt"), "relativity_lower")["age"] is None


def test_the_balance_is_premiums_over_losses_and_warns_from_two_percent():
    fitted = fit("glm", BOOK, **FREQUENCY)
    assert fitted.result.diagnostics.balance == pytest.approx(1)
    assert "off_balance" not in warnings(fitted)
    random, policies = np.random.default_rng(4), np.repeat(np.arange(300), 2)
    for rate, warned in ((50, False), (1, True)):
        data = {"policy": policies, "claims": random.poisson(rate * random.lognormal(0, 1, 300)[policies])}
        fitted = fit("glm", data, response="claims", random=["policy"])
        balance = quoted(fitted, [{"policy": int(p)} for p in policies])["premium"].sum() / data["claims"].sum()
        assert fitted.result.diagnostics.balance == pytest.approx(balance)
        assert (abs(balance - 1) >= 0.02) == warned == ("off_balance" in warnings(fitted))
    assert f"{1 / balance:.4f}" in warnings(fitted)["off_balance"]


@pytest.mark.parametrize(("levels", "rows"), [(50, 20), (150, 4)])
def test_heavy_tails_spoil_the_default_methods_premiums_and_it_says_so(levels, rows):
    random, codes = np.random.default_rng(5), np.repeat(np.arange(levels), rows)
    fields = {"response": "cost", "family": "gamma", "random": ["zone"]}
    heavy = {"zone": codes, "cost": random.lognormal(-(1.4**2) / 2, 1.4, len(codes))}  # every zone's mean is 1
    default, cured = fit("glm", heavy, **fields), fit("glm", heavy, **fields, method="pseudo-likelihood")
    errors = [np.mean((column(fitted, "classes", "premium") - 1) ** 2) for fitted in (default, cured)]
    assert errors[0] > 2 * errors[1]
    assert "the premiums suffer" in warnings(default)["overdispersed"]
    assert "overdispersed" not in warnings(cured)
    assert "overdispersed" not in warnings(fit("glm", heavy | {"cost": random.gamma(0.5, 2, len(codes))}, **fields))


def test_a_few_tiny_exposures_that_decide_the_dispersion_are_named():
    random, fields = np.random.default_rng(6), {"response": "claims", "exposure": "years", "dispersion": "pearson"}
    years = np.where(np.arange(600) < 40, 0.001, 1.0)
    claims = np.where(years < 1, 0, random.poisson(0.5, 600))
    assert not warnings(fit("glm", {"years": years, "claims": claims}, **fields))
    claims[[6, 9]] = 1, 2
    fitted = fit("glm", {"years": years, "claims": claims}, **fields)
    assert fitted.result.parameters.dispersion > 10
    assert "2 of the rows (10, 7)" in warnings(fitted)["tiny_exposures"]
    assert not warnings(fit("glm", {"years": years, "claims": claims}, response="claims", exposure="years"))


@pytest.mark.parametrize(
    ("fields", "warned"),
    [
        ({"terms": ["broker"]}, True),
        ({"terms": ["car", ["car", "broker"]]}, True),
        ({"terms": ["broker"], "categorical": ["broker"]}, False),
        ({"terms": ["broker", ["broker", "broker"]]}, False),
        ({"terms": ["lapsed_twice", "age", "years", "town"]}, False),
    ],
)
def test_codes_that_are_fitted_as_a_slope_are_pointed_out(fields, warned):
    assert (
        '"broker" holds just 7' in warnings(fit("glm", BOOK, **FREQUENCY | fields)).get("read_as_slope", "")
    ) == warned
    assert ("read_as_slope" in warnings(fit("glm", BOOK, **FREQUENCY | fields))) == warned


@pytest.mark.parametrize("has_ranges", [True, False])
def test_a_quote_names_the_columns_that_lie_outside_the_data(has_ranges):
    fitted = fit("glm", BOOK | {"district": BOOK["town"] % 5}, **FREQUENCY, random=[["region", "district"], "broker"])
    if not has_ranges:  # as stored by version 0.1.0
        del fitted.result.state["layout"]["ranges"]
    row = {"car": "small", "age": 70, "region": 0, "district": 0, "broker": 1}
    cases = [
        ({}, []),
        ({"age": 20}, []),
        ({"age": 71}, ["age"]),
        ({"age": 19.5, "broker": None}, ["age", "broker"]),
        ({"region": 77}, ["region"]),
        ({"district": 4}, ["district"]),
    ]
    quotes = fitted.quote([row | change for change, _ in cases])
    assert [quote["outside_data"] for quote in quotes] == [expected for _, expected in cases]
