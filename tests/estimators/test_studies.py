"""What the studies draw, against the moments that it should have."""

from dataclasses import replace

import numpy as np
import pytest

from app.estimators.glm.links import LINKS
from app.estimators.groups import Groups
from app.estimators.studies.noise import ErrorLaw, Noise, balanced
from app.estimators.studies.portfolios import CountPortfolios, GlmPortfolios
from app.estimators.studies.regression import THREE_COVARIATES, TWO_COVARIATES, RegressionStudy, trend
from app.estimators.studies.runner import Record, replicate_stream
from app.estimators.studies.scores import score


@pytest.mark.parametrize(("distribution", "skewness"), [("normal", 0), ("lognormal", 1.5), ("poisson", 1.5)])
def test_shocks_are_standard_with_the_skewness_asked_for(distribution, skewness):
    shocks = ErrorLaw(distribution=distribution, skewness=1.5).shocks(np.random.default_rng(0), 500_000)
    assert [np.mean(shocks**power) for power in (1, 2, 3)] == pytest.approx([0, 1, skewness], abs=0.04)


@pytest.mark.parametrize(
    ("structure", "by_lag"),
    [("ma", [1, 0.4, 0, 0]), ("ar", [1, 0.4, 0.16, 0.064]), ("exchangeable", [1, 0.4, 0.4, 0.4])],
)
def test_errors_are_correlated_by_their_distance_in_periods(structure, by_lag):
    law, random, count = ErrorLaw(structure, (0.4,), "lognormal"), np.random.default_rng(0), 40_000
    errors = balanced(law, count, 4).draw(random).reshape(count, 4)
    assert errors[:, 0] @ errors / count == pytest.approx(by_lag, abs=0.03)
    periods = np.tile([3, 0, 1, 0, 2, 3], count // 2)  # two patterns with gaps, out of order
    errors = Noise(law, Groups(np.arange(3 * count) // 3, count), periods).draw(random).reshape(-1, 6)
    assert 2 * errors[:, 1] @ errors[:, :3] / count == pytest.approx(np.take(by_lag, [3, 0, 1]), abs=0.04)
    assert 2 * errors[:, 3] @ errors[:, 3:] / count == pytest.approx(np.take(by_lag, [0, 2, 3]), abs=0.04)


@pytest.mark.parametrize(
    ("family", "more", "variance"),
    [
        ("normal", {}, 1 / 4),
        ("poisson", {}, 0.3 / 4),
        ("binomial", {}, 0.3 * 0.7 / 4),
        ("gamma", {}, 0.3**2 / 4),
        ("inverse-gaussian", {}, 0.3**3 / 4),
        ("tweedie", {"power": 1.3}, 0.3**1.3 / 4),
        ("negative-binomial", {"shapes": np.array([2.0])}, 0.3 / 4 + 0.3**2 / 2),
    ],
)
def test_each_family_is_drawn_with_its_mean_and_variance(family, more, variance):
    portfolios = GlmPortfolios(LINKS["identity"], np.full(100_000, 0.3), [], family, np.full(100_000, 4.0), **more)
    _, values = portfolios.draw(np.random.default_rng(0))
    assert (values.mean(), values.var()) == pytest.approx((0.3, variance), rel=0.03)


def test_counts_have_the_two_variances_of_the_model():
    entities = Groups(np.arange(100_000), 100_000)
    means, values = CountPortfolios(entities, np.full(100_000, 3.0), 0.5, 0.1, 2.0).draw(np.random.default_rng(0))
    assert (means.mean(), means.var(), np.var(values - means)) == pytest.approx((0.5, 0.1, 2.0 * 0.5 / 3), rel=0.03)


def test_scores_pass_over_failures_and_pair_the_replicates():
    errors = np.array([[1.0, 2.0], [-3.0, np.nan], [2.0, 1.0], [4.0, -1.0]])[:, :, None]
    scores = score(Record(errors, errors**2, *[None] * 6), baseline=0)
    assert scores.bias[:, 0] == pytest.approx([1, 2 / 3])
    assert scores.mse[:, 0] == pytest.approx([7.5, 2])
    assert scores.mse_error[1, 0] == pytest.approx(np.std([4, 1, 1], ddof=1) / 3**0.5)
    assert scores.efficiency[:, 0] == pytest.approx([1, 7 / 2])
    assert scores.efficiency_error[1, 0] == pytest.approx(np.std([1 - 14, 4 - 3.5, 16 - 3.5], ddof=1) / 3**0.5 / 2)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(
    ("design", "together"),
    [
        (TWO_COVARIATES, range(12, 13)),
        (THREE_COVARIATES, range(8, 13)),
        (trend(np.full((5, 12), 900.0)), range(8, 13)),
        (replace(TWO_COVARIATES, within_variance=2000), range(1, 12)),
        (replace(TWO_COVARIATES, between_covariance=np.diag([9.0, 0])), range(1)),
        (replace(TWO_COVARIATES, covariate_means=(1e6, 1e6)), range(1)),
    ],
)
def test_a_batch_gives_what_single_fits_give_or_leaves_a_portfolio_to_them(design, together, method):
    study = RegressionStudy(design, ErrorLaw(), [method])
    samples = [study.draw(replicate_stream(0, replicate)) for replicate in range(12)]
    with np.errstate(all="ignore"):
        found = [pair for pair in zip(study.estimate_together(method, samples), samples, strict=True) if pair[0]]
    assert len(found) in together
    for outcome, sample in found:
        single = study.estimate(method, sample)
        assert outcome.estimates == pytest.approx(single.estimates, rel=1e-5, abs=1e-5, nan_ok=True)
        assert outcome.errors[0] == pytest.approx(single.errors[0], rel=1e-5, abs=1e-5)
