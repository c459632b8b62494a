"""The one-year error, the bootstrap, the errors of the methods with a prior, and the correlation of triangles."""

import numpy as np
import pytest
from scipy import stats

from app.estimators.reserving import chain_ladder, percentiles, priors
from app.estimators.reserving.one_year import one_year_errors
from app.estimators.reserving.prior_errors import blend_errors
from app.estimators.reserving.triangles import Triangles

# Merz and Wüthrich (2008), Table 2, without its last diagonal.
MERZ_WUTHRICH = [
    [2202584, 3210449, 3468122, 3545070, 3621627, 3644636, 3669012, 3674511, 3678633],
    [2350650, 3553023, 3783846, 3840067, 3865187, 3878744, 3898281, 3902425],
    [2321885, 3424190, 3700876, 3798198, 3854755, 3878993, 3898825],
    [2171487, 3165274, 3395841, 3466453, 3515703, 3548422],
    [2140328, 3157079, 3399262, 3500520, 3585812],
    [2290664, 3338197, 3550332, 3641036],
    [2148216, 3219775, 3428335],
    [2143728, 3158581],
    [2144738],
]


def upper(squares, later=0):
    known = np.broadcast_to(np.add.outer(*map(np.arange, squares.shape[1:])) < squares.shape[1] + later, squares.shape)
    return Triangles(squares * known, known)


def published():
    return upper(np.array([[row + [0] * (9 - len(row)) for row in MERZ_WUTHRICH]], dtype=float))


def one_year(triangles, years=1.0, average="volume"):
    pattern = chain_ladder.estimate_pattern(triangles, average)
    square = chain_ladder.project(triangles, pattern)
    return one_year_errors(triangles, pattern, square, years * np.arange(1, triangles.known.shape[2] + 1))


def test_the_one_year_error_is_that_of_r_chainladder():
    """As its manual prints `CDR(MackChainLadder(MW2008, est.sigma = "Mack"))`."""
    errors = one_year(published())
    by_origin = [0, 566.1744, 1486.5603, 3923.0986, 9722.8598, 28442.6216, 20954.2870, 28119.3180, 53320.8210]
    assert np.sqrt(errors.origins[0]) == pytest.approx(by_origin, abs=1e-4)
    assert np.sqrt(errors.totals[0]) == pytest.approx(81080.5468, abs=1e-4)


def test_a_year_that_holds_the_whole_run_off_has_macks_error():
    assert np.sqrt(one_year(published(), years=1 / 12).totals[0]) == pytest.approx(108401.3875, abs=1e-4)


@pytest.mark.parametrize(("diagonals", "average"), [(1, "simple"), (2, "volume"), (4, "volume")])
def test_the_one_year_error_is_the_spread_of_reserving_again_a_year_later(diagonals, average):
    triangles, random, count = published(), np.random.default_rng(1), 6000
    pattern = chain_ladder.estimate_pattern(triangles, average)
    factors = random.normal(pattern.factors, np.sqrt(pattern.factor_variances), (count, 9))
    squares = np.repeat(triangles.amounts, count, axis=0)
    for age in range(8):
        before = squares[:, 8 - age :, age]
        spread = np.sqrt(pattern.variances[0, age]) * before ** (0.5 if average == "volume" else 1)
        squares[:, 8 - age :, age + 1] = random.normal(before * factors[:, [age]], spread)
    later = upper(squares, diagonals)
    ultimates = chain_ladder.project(later, chain_ladder.estimate_pattern(later, average))[:, :, -1]
    errors = one_year(triangles, 1 / diagonals, average)
    assert np.sqrt(errors.origins[0]) == pytest.approx(ultimates.std(axis=0), rel=0.03, abs=1e-3)
    assert np.sqrt(errors.totals[0]) == pytest.approx(ultimates.sum(axis=1).std(), rel=0.03)


@pytest.mark.parametrize("spread", [0.0, 0.15])
@pytest.mark.parametrize("method", ["bornhuetter-ferguson", "benktander", "cape-cod", "credibility"])
def test_the_error_of_a_method_with_a_prior_is_the_size_of_its_errors(method, spread):
    """Skewed increments, growing volumes, origins whose loss ratios differ, and a prior that is off by up to 15%."""
    random, count = np.random.default_rng(2), 1500
    volumes = np.tile(1000 * 1.1 ** np.arange(10), (count, 1))
    levels = random.uniform(0.6, 0.8, (count, 1)) * random.lognormal(0, spread, volumes.shape)
    shares = np.diff(stats.gamma.cdf(np.arange(11), 1.6, scale=1.8))
    squares = random.gamma((volumes * levels)[:, :, None] * shares / shares.sum() / 4, 4).cumsum(axis=2)
    triangles, is_given = upper(squares), method in ("bornhuetter-ferguson", "benktander")
    pattern = chain_ladder.estimate_pattern(triangles)
    blend = priors.blend(triangles, pattern, method, volumes, 0.7 if is_given else None)
    misses = priors.project_blend(triangles, pattern, blend.expected)[:, :, -1] - squares[:, :, -1]
    errors = blend_errors(triangles, pattern, blend, volumes, is_given=is_given)
    assert np.sqrt(errors.totals.mean() / np.mean(misses.sum(axis=1) ** 2)) == pytest.approx(1.05, abs=0.15)
    assert np.sqrt(errors.origins.mean(axis=0)[1:] / np.mean(misses**2, axis=0)[1:]) == pytest.approx(1.1, abs=0.25)
    held = np.mean(np.abs(misses.sum(axis=1)) < 1.645 * np.sqrt(errors.totals))
    assert 0.85 < held < 0.96


def test_lognormal_percentiles_have_the_mean_and_deviation_that_they_are_given():
    evenly = (np.arange(200_000) + 0.5) / 200_000
    values = percentiles.lognormal_percentiles(np.array([100.0, -5, 0]), np.array([30.0, 2, 0]), evenly)
    assert values.mean(axis=1) == pytest.approx([100, -5, 0], rel=1e-4)
    assert values.std(axis=1) == pytest.approx([30, 2, 0], rel=1e-3)
    assert stats.skew(values[0]) == pytest.approx(3 * 0.3 + 0.3**3, rel=0.01)


@pytest.mark.parametrize(("truth", "expected"), [(0.0, 0.1), (0.5, 0.5), (1.0, 1.0)])
def test_the_correlation_of_triangles_is_found(truth, expected):
    random = np.random.default_rng(3)
    shocks = np.sqrt(truth) * random.normal(size=400) + np.sqrt(1 - truth) * random.normal(size=(12, 400))
    assert percentiles.common_correlation(shocks, random.lognormal(size=12)) == pytest.approx(expected, abs=0.05)
