"""The GLM reserve's integrals and likelihoods, against quadrature and SciPy's distributions."""

from datetime import date

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from app.estimators.glm.design import Design, Term
from app.estimators.reserving.cells import Policies
from app.estimators.reserving.glm_reserve import value_assumptions
from app.estimators.reserving.lag_curves import CURVES
from app.estimators.reserving.lag_regression import Lag, Spans, fit_lag, truncated
from app.estimators.reserving.runoff import Runoff
from app.estimators.reserving.severity import LagEffect, Severity, fit_severity
from app.estimators.reserving.timeline import Timeline
from app.estimators.reserving.valuation import Valuation
from app.kinds.local import fit

YEAR = 365.25
SHAPES = [("exponential", None), ("weibull", 0.5), ("weibull", 2.5), ("pareto", 1.3), ("pareto", 6.0)]


def distribution(name, shape, scale):
    if name == "pareto":
        return stats.lomax(shape, scale=scale * shape)
    return stats.weibull_min(shape or 1.0, scale=scale)


def quad(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-9, limit=200)[0]


def equation_5_11(lag, start, end):
    """For one unit of loss a year from `start` to `end`, with the valuation at time 0."""
    return quad(lambda t: lag.sf(-t), start, end)


def equation_5_12(lag, start, end, force, last=np.inf):
    """The inner integral of the density over the accidents is a difference of the distribution function."""
    return quad(lambda s: np.exp(-force * s) * (lag.sf(s - end) - lag.sf(s - start)), 0, last)


@pytest.mark.parametrize(("name", "shape"), SHAPES)
@pytest.mark.parametrize(("mean_lag", "end"), [(0.05, "2025-06-30"), (2.0, "2025-06-30"), (0.7, "2024-02-10")])
def test_closed_forms_agree_with_numerical_integration(name, shape, mean_lag, end):
    assumed = {"exposure": 10, "frequency": 0.5, "severity": 200, "mean_lag": mean_lag}
    result = fit(
        "glm-reserve",
        classes=[{**assumed, "start_date": "2023-03-15", "end_date": end}],
        valuation_date="2024-11-15",
        development=name,
        shape=shape,
        force_of_interest=0.06,
    ).summary(None)
    lag = distribution(name, shape, mean_lag / distribution(name, shape, 1).mean())
    now = date(2024, 11, 16)
    start, stop = (date(2023, 3, 15) - now).days / YEAR, min((date.fromisoformat(end) - now).days + 1, 0) / YEAR
    found, flows = result["parameters"], result["tables"]["cash_flows"]["items"]
    assert found["reserve"] == pytest.approx(1000 * equation_5_11(lag, start, stop), rel=1e-7)
    assert found["discounted_reserve"] == pytest.approx(1000 * equation_5_12(lag, start, stop, 0.06), rel=2e-6)
    assert found["mean_lag"] == pytest.approx(mean_lag)
    assert flows[0]["period"] == "2024Q4"
    assert flows[0]["amount"] == pytest.approx(1000 * equation_5_12(lag, start, stop, 0, 46 / YEAR), rel=1e-7)
    assert flows[0]["discounted"] == pytest.approx(1000 * equation_5_12(lag, start, stop, 0.06, 46 / YEAR), rel=2e-6)
    assert sum(row["discounted"] for row in flows) == pytest.approx(found["discounted_reserve"])


def valued(name, shape, scales, starts, force=0.0):
    count, curve = len(scales), CURVES[name].of_shape(shape)
    policies = Policies(np.arange(count), starts, np.minimum(starts + 365, 1000), np.ones(count))
    lag = Lag(curve, np.log(scales))
    return value_assumptions(Timeline(0, 999, 3), policies, np.ones(count), np.ones(count), 0.5, lag, force)


@pytest.mark.parametrize(("name", "shape", "count"), [*((*pair, 500) for pair in SHAPES), ("weibull", 1.5, 30_000)])
def test_many_classes_are_interpolated_to_six_digits(name, shape, count):
    random = np.random.default_rng(2)
    scales, starts = np.exp(random.uniform(-2, 1, count)), random.integers(500, 1000, count)
    valuation = valued(name, shape, scales, starts)
    reserves = np.bincount(valuation.unsettled.integrator.cells.classes, valuation.reserves)
    for index in (0, 1, scales.argmin(), scales.argmax()):
        start, end = (starts[index] - 1000) / YEAR, min(starts[index] - 635, 0) / YEAR
        expected = equation_5_11(distribution(name, shape, scales[index]), start, end)
        assert reserves[index] == pytest.approx(expected, abs=1e-6)
    assert valuation.schedule.payments.sum() == pytest.approx(reserves.sum())


@pytest.mark.parametrize(("name", "shape"), [("exponential", None), ("weibull", 0.8), ("pareto", 1.2)])
def test_severity_that_grows_with_the_lag_is_integrated_with_it(name, shape):
    plain, lag = valued(name, shape, np.array([0.8]), np.array([635])), distribution(name, shape, 0.8)
    effect = LagEffect(np.array([0.5, 1.2]), np.array([300.0]), shift=20.0, median=300.0, reach=1500)
    valuation = Valuation(plain.unsettled, plain.lag, Severity(np.array([3.0]), 0.5, effect), force=0.05)

    def amount(years):
        ratio = (min(years * YEAR, 1500) + 20) / 320
        return 3 * ratio ** (0.5 if ratio < 1 else 1.2)

    def over_lags(function):
        edges = [0, 300 / YEAR, term, 1500 / YEAR, np.inf]
        return sum(quad(lambda s: lag.pdf(s) * function(s), *edges[at : at + 2]) for at in range(4))

    # A claim of lag s is unpaid if it happened within s of the valuation, and is then paid s less its age from now.
    term = 365 / YEAR
    discounted = over_lags(lambda s: amount(s) * (np.exp(-0.05 * max(s - term, 0)) - np.exp(-0.05 * s)) / 0.05)
    assert valuation.reserves.sum() == pytest.approx(over_lags(lambda s: amount(s) * min(s, term)), rel=1e-5)
    assert valuation.discounted_reserves.sum() == pytest.approx(discounted, rel=1e-5)
    second = 1.5 * over_lags(lambda s: amount(s) ** 2 * min(s, term))
    assert valuation.process_variances.sum() == pytest.approx(second, rel=1e-5)
    assert valuation.mean_severities[0] == pytest.approx(over_lags(amount), rel=1e-4)


@pytest.mark.parametrize(("name", "shape"), [("exponential", None), ("weibull", 1.4), ("pareto", 2.0)])
@pytest.mark.parametrize("is_censored", [False, True])
def test_lag_regression_is_the_maximum_of_the_likelihood_written_out(name, shape, is_censored):
    random, count = np.random.default_rng(3), 1500
    classes, ages = random.integers(0, 2, count), random.integers(0, 1200, count)
    lags = np.round(distribution(name, shape, 100 * (1 + classes)).rvs(random_state=random)).astype(int)
    earliest, ended = np.maximum(ages - 900, 0), lags <= ages
    seen = ended & (lags >= earliest)

    def negative_log_likelihood(point):
        lag = distribution(name, point[2] if shape else None, YEAR * np.exp(point[0] + point[1] * classes))
        exact = np.log(lag.sf(lags - 0.5) - lag.sf(lags + 0.5) + ~ended)
        if is_censored:
            return -exact[ended].sum() - lag.logsf(ages + 0.5)[~ended].sum()
        return -(exact - np.log(lag.sf(earliest - 0.5) - lag.sf(ages + 0.5)))[seen].sum()

    if is_censored:
        spans = [Spans(classes[ended], lags[ended], lags[ended], np.ones(ended.sum()))]
        spans.append(Spans(classes[~ended], ages[~ended] + 1, None, np.ones((~ended).sum())))
    else:
        spans = truncated(classes[seen], lags[seen], earliest[seen], ages[seen])
    design = Design(2, [Term(1), Term(1, np.array([1, 0]))])
    fitted = fit_lag(CURVES[name], design, spans, Timeline(0, 1199, 3))
    start = [-1.3, 0.7, shape][: 3 if shape else 2]
    best = optimize.minimize(negative_log_likelihood, start, method="BFGS", jac="3-point", tol=1e-4)
    assert [*fitted.estimates.values[:2], fitted.curve.shape][: len(start)] == pytest.approx(best.x, rel=1e-4)
    assert fitted.log_likelihood == pytest.approx(-best.fun)

    steps, f = 1e-3 * np.eye(len(start)), lambda step: negative_log_likelihood(best.x + step)
    hessian = [[(f(a + b) - f(a - b) - f(b - a) + f(-a - b)) / 4e-6 for a in steps] for b in steps]
    assert fitted.estimates.covariance[:2, :2] == pytest.approx(np.linalg.inv(hessian)[:2, :2], rel=2e-3)


def test_a_claim_is_seen_if_it_settles_within_the_window():
    lag, seen = (
        distribution("weibull", 1.5, 4),
        Runoff(CURVES["weibull"].of_shape(1.5), np.log([4.0]), 1.0, 8).seen(3, 8),
    )
    expected = [quad(lambda t: lag.cdf(t) - lag.cdf(t - 3), age, age + 1) for age in range(8)]
    assert seen[0] == pytest.approx(expected)


def test_severity_of_a_class_is_its_mean_with_nil_claims_counted():
    amounts, classes = np.array([0, 10, 20, 0, 0, 90.0]), np.array([0, 0, 0, 2, 2, 2])
    design = Design(3, [Term(1), Term(2, np.array([2, 0, 1]))])
    fitted = fit_severity(design, classes, amounts, np.arange(6), 1 / YEAR, None)
    assert fitted.means == pytest.approx([10, 10, 30])
    assert fitted.estimates.known.tolist() == [True, False, True]
    assert fitted.dispersion == pytest.approx((1 + 0 + 1 + 1 + 1 + 4) / 4)


@pytest.mark.parametrize(
    "truth", [lambda s: s**0.6, lambda s: 1 + s / 100, lambda s: np.exp(s / 700), lambda s: (s + 30) ** -0.4]
)
def test_severity_follows_the_lag_in_its_usual_forms(truth):
    random, count = np.random.default_rng(4), 20_000
    lags = random.exponential(200, count).astype(int) + 1
    amounts = truth(lags) * random.gamma(4, 0.25, count)
    fitted = fit_severity(Design(1, [Term(1)]), np.zeros(count, int), amounts, lags, 1 / YEAR, None)
    at = np.array([100, 300, 800])
    assert fitted.means[0] * fitted.effect.factors(at) == pytest.approx(truth(at), rel=0.06)
