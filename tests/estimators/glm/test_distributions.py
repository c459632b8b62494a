"""Links, families and the full-credibility standard against SciPy and numerical calculus."""

import numpy as np
import pytest
from scipy import integrate, stats

from app.estimators.glm import families
from app.estimators.glm.full_credibility import Standard, volume_multiple
from app.estimators.glm.links import LINKS
from app.estimators.glm.model import Model

MEANS, WEIGHTS = np.array([0.07, 0.43, 0.8]), np.array([10.0, 5.0, 20.0])
COUNTS = np.array([1, 4, 13])
FAMILIES = [
    families.Normal(),
    families.Poisson(),
    families.Binomial(),
    families.Gamma(),
    families.InverseGaussian(),
    families.Tweedie(1.3),
    families.NegativeBinomial(1.7),
]


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: type(family).__name__)
def test_score_and_observed_information_are_the_derivatives_of_the_deviance(family, link):
    model, predictor = Model(family, link, COUNTS / WEIGHTS, WEIGHTS), link.predictor(MEANS)
    step = 1e-4 * np.abs(predictor)
    before, here, after = (
        WEIGHTS * family.unit_deviance(model.response, link.mean(predictor + side * step)) / 2 for side in (-1, 0, 1)
    )
    score, information = model.derivatives(model.at(predictor), observed=True)
    assert link.mean(predictor) == pytest.approx(MEANS)
    assert score == pytest.approx((before - after) / (2 * step), rel=1e-5)
    assert information == pytest.approx((before - 2 * here + after) / step**2, rel=1e-3)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: type(family).__name__)
def test_anscombes_transform_integrates_the_variance_function(family):
    expected = integrate.quad(lambda mean: family.variance(np.array(mean)) ** (-1 / 3), 0.1, 0.8)[0]
    assert np.diff(family.anscombe(np.array([0.1, 0.8]))) == pytest.approx([expected])


def compound_poisson_gamma(amounts, means, dispersions, power):
    claims, counts = means ** (2 - power) / (2 - power) / dispersions, np.arange(1, 3000)[:, None]
    shape = (2 - power) / (power - 1)
    terms = stats.poisson.pmf(counts, claims) * stats.gamma.pdf(amounts, counts * shape, scale=means / claims / shape)
    return np.log(terms.sum(axis=0))


@pytest.mark.parametrize("dispersion", [0.02, 3.0])
def test_likelihoods_with_a_dispersion_have_all_their_constants(dispersion):
    response, spread = COUNTS / WEIGHTS, dispersion / WEIGHTS
    densities = {
        families.Normal(): stats.norm.logpdf(response, MEANS, np.sqrt(spread)),
        families.Gamma(): stats.gamma.logpdf(response, 1 / spread, scale=MEANS * spread),
        families.InverseGaussian(): stats.invgauss.logpdf(response, MEANS * spread, scale=1 / spread),
        families.Tweedie(1.3): compound_poisson_gamma(response, MEANS, spread, 1.3),
    }
    for family, expected in densities.items():
        model = Model(family, LINKS["log"], response, WEIGHTS)
        assert model.log_likelihood(model.deviance(MEANS), dispersion) == pytest.approx(expected.sum())


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
@pytest.mark.parametrize("standard", [Standard(0.1, 0.9), Standard(0.3, 0.99), Standard(0.9, 0.5)])
def test_the_probability_is_that_of_a_normal_predictor_and_the_target_variance_gives_p(link, standard):
    predictor, variance = link.predictor(MEANS), np.array([0.002, 0.01, 0.3])
    ends = np.outer([1 - standard.tolerance, 1 + standard.tolerance], MEANS)
    with np.errstate(divide="ignore"):
        bounds = link.predictor(np.minimum(ends, 1.0) if link.for_probabilities else ends)
        chance, target = standard.assess(link, predictor, MEANS, variance)
    for spread, expected in ((variance, chance), (target, standard.probability)):
        assert np.ptp(stats.norm.cdf(bounds, predictor, np.sqrt(spread)), axis=0) == pytest.approx(expected)


def test_the_volume_multiple_solves_its_equation_or_is_undefined():
    target, shared, own, credibility = np.random.default_rng(3).uniform(0.01, 1, (4, 50))
    multiple = volume_multiple(target, shared, own, credibility)
    assert shared / multiple + own / (credibility * multiple + 1 - credibility) == pytest.approx(target)
    with np.errstate(invalid="ignore"):
        assert np.isnan(volume_multiple(-target, shared, own, credibility)).all()
