import numpy as np
import pytest
from scipy import integrate, stats

from app.kinds.calculators import BayesRequest, LimitedFluctuationRequest, bayes, limited_fluctuation
from app.kinds.validation import validated
from app.problems import ProblemError


def standard(**fields):
    return limited_fluctuation(validated(LimitedFluctuationRequest, fields))


def premium(**fields):
    return bayes(validated(BayesRequest, fields))


def test_the_classical_standard_is_1082_claims():
    reply = standard(tolerance=0.05, probability=0.9)
    assert reply.full_credibility_claims == pytest.approx((stats.norm.ppf(0.95) / 0.05) ** 2, rel=1e-12)
    assert (reply.credibility, reply.premium) == (None, None)


def test_a_portfolio_of_the_standard_size_stays_within_the_tolerance_as_often_as_asked():
    claims = standard(tolerance=0.05, probability=0.9, severity_cv=2).full_credibility_claims
    random = np.random.default_rng(1)
    totals = random.gamma(random.poisson(claims, 100_000) / 4, 4)  # sizes of mean 1 and standard deviation 2
    assert np.mean(np.abs(totals / claims - 1) <= 0.05) == pytest.approx(0.9, abs=0.004)


@pytest.mark.parametrize(("claims", "credibility"), [(0, 0), (1082.2173816 / 4, 0.5), (5000, 1)])
def test_the_square_root_rule(claims, credibility):
    reply = standard(tolerance=0.05, probability=0.9, claims=claims, observed=100, complement=200)
    assert reply.credibility == pytest.approx(credibility)
    assert reply.premium == pytest.approx(200 - 100 * credibility)


def test_half_a_premium_request_names_what_is_missing():
    with pytest.raises(ProblemError, match="Add `claims` and `complement`"):
        standard(tolerance=0.05, probability=0.9, observed=1)


GAMMA = ({"shape": 4, "rate": 3}, stats.gamma(4, scale=1 / 3), lambda p: stats.gamma(p.shape, scale=1 / p.rate))
BETA = ({"alpha": 4, "beta": 2.5}, stats.beta(4, 2.5), lambda p: stats.beta(p.alpha, p.beta))
NORMAL = ({"mean": -1, "sd": 2}, stats.norm(-1, 2), lambda p: stats.norm(p.mean, p.sd))
PAIRS = {
    "poisson": (GAMMA, {}, [5, 3, 0], lambda x, t: stats.poisson.pmf(x, t), lambda t: t),
    "bernoulli": (BETA, {}, [1, 0, 0], lambda x, t: stats.bernoulli.pmf(x, t), lambda t: t),
    "binomial": (BETA, {"size": 6}, [5, 3, 0], lambda x, t: stats.binom.pmf(x, 6, t), lambda t: 6 * t),
    "geometric": (BETA, {}, [5, 3, 0], lambda x, t: stats.nbinom.pmf(x, 1, t), lambda t: (1 - t) / t),
    "negative-binomial": (BETA, {"size": 3}, [5, 3, 0], lambda x, t: stats.nbinom.pmf(x, 3, t), lambda t: 3 / t - 3),
    "exponential": (GAMMA, {}, [0.5, 3, 1], lambda x, t: stats.expon.pdf(x, scale=1 / t), lambda t: 1 / t),
    "gamma": (GAMMA, {"shape": 2.5}, [0.5, 3, 1], lambda x, t: stats.gamma.pdf(x, 2.5, scale=1 / t), lambda t: 2.5 / t),
    "normal": (NORMAL, {"sd": 3}, [0.5, -3, 4], lambda x, t: stats.norm.pdf(x, t, 3), lambda t: t),
}


@pytest.mark.parametrize("likelihood", PAIRS)
def test_the_premium_and_posterior_are_those_of_numerical_integration(likelihood):
    (prior, law, posterior_law), known, observations, density, mean = PAIRS[likelihood]
    reply = premium(likelihood=likelihood, prior=prior, observations=observations, **known)

    grid = np.linspace(law.ppf(1e-15), law.isf(1e-12), 40_001)
    posterior = law.pdf(grid) * density(np.array(observations)[:, None], grid).prod(axis=0)
    posterior /= integrate.simpson(posterior, x=grid)
    assert reply.premium == pytest.approx(integrate.simpson(mean(grid) * posterior, x=grid), rel=1e-6)
    assert reply.collective_mean == pytest.approx(integrate.simpson(mean(grid) * law.pdf(grid), x=grid), rel=1e-6)
    assert posterior_law(reply.posterior).pdf(grid) == pytest.approx(posterior, abs=1e-5)
    blend = reply.credibility * np.mean(observations) + (1 - reply.credibility) * reply.collective_mean
    assert reply.premium == pytest.approx(blend)


@pytest.mark.parametrize(
    ("likelihood", "known", "one", "other"),
    [
        ("poisson", {}, {"shape": 2, "rate": 4}, {"shape": 2, "scale": 0.25}),
        ("bernoulli", {}, {"alpha": 2, "beta": 4}, {"shape1": 2, "shape2": 4}),
        ("normal", {"sd": 1}, {"mean": 0, "sd": 3}, {"mean": 0, "variance": 9}),
    ],
)
def test_both_spellings_of_a_prior_agree(likelihood, known, one, other):
    common = {"likelihood": likelihood, "observations": [1, 0], **known}
    assert premium(prior=one, **common) == premium(prior=other, **common)


def test_a_total_over_an_exposure_counts_as_that_many_observations():
    common = {"likelihood": "poisson", "prior": {"shape": 3, "rate": 3}}
    assert premium(observations=[8, 2], exposures=[2, 3], **common) == premium(observations=[5, 3, 0, 1, 1], **common)


def test_no_observations_give_the_collective_mean():
    reply = premium(likelihood="poisson", prior={"shape": 3, "rate": 2}, observations=[])
    assert (reply.credibility, reply.premium, reply.observed_mean) == (0, 1.5, None)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"observations": [1, -1]}, "Observation 2 is -1"),
        ({"observations": [1.5]}, "whole numbers"),
        ({"exposures": [1, 2]}, "one of `exposures` for each"),
        ({"size": 3}, "no `size`"),
        ({"prior": {"shape": 1, "rate": 1, "scale": 1}}, "`prior` takes `rate` and `shape`"),
        ({"likelihood": "gamma"}, "needs its own `shape`"),
        ({"likelihood": "exponential", "prior": {"shape": 1, "rate": 1}}, "infinite"),
        ({"likelihood": "geometric", "prior": {"alpha": 0.5, "beta": 1}}, "infinite"),
        ({"likelihood": "binomial", "prior": BETA[0], "size": 2, "observations": [3]}, "from 0 to 2"),
        ({"likelihood": "binomial", "prior": BETA[0], "size": 2.5}, "whole number"),
    ],
)
def test_bad_input_is_named(fields, message):
    with pytest.raises(ProblemError, match=message):
        premium(**{"likelihood": "poisson", "prior": GAMMA[0], "observations": [1], **fields})
