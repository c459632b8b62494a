"""Evolutionary credibility against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from app.estimators.classical import drift_fitting, hierarchy
from app.estimators.classical.hierarchy import Known
from app.estimators.classical.tree import nest
from tests.estimators import dense_components as dense
from tests.estimators.dense_components import groups, same


def portfolio(seed, entities=14, periods=8, decay=0.7):
    """Return shuffled rows with gaps, of which a few share a period."""
    rng = np.random.default_rng(seed)
    lags = np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
    levels = rng.normal(size=(entities, periods)) @ np.linalg.cholesky(9 * decay**lags + 1e-12 * np.eye(periods)).T
    cells = rng.permutation(entities * periods)[: entities * periods * 3 // 4]
    entity, period = np.divmod(np.append(cells, cells[:4]), periods)
    weights = rng.uniform(0.5, 9, len(entity))
    return entity, period, 50 + levels[entity, period] + rng.normal(0, 3, len(entity)) / np.sqrt(weights), weights


def fitted(entity, period, values, weights, decay=None, method="reml", **known):
    return drift_fitting.fit(groups(entity), period, values, weights, decay, method, Known(**known))


def covariance(entity, period, weights, within, between, decay):
    return between * same(entity) * decay ** np.abs(period[:, None] - period) + np.diag(within / weights)


@pytest.mark.parametrize("collective", [None, 48.0])
@pytest.mark.parametrize(("between", "decay", "stretch"), [(9, 0.7, 1), (9, 1.0, 1), (0, 0.7, 1), (9, 0.9999, 1000)])
def test_forecasts_are_the_best_linear_ones(between, decay, stretch, collective):
    entity, period, values, weights = portfolio(0)
    period = period * stretch
    known = {"within": 10, "between": {0: between}, "collective": collective}
    estimate, levels = fitted(entity, period, values, weights, decay, "unbiased", **known)
    matrix, rated = covariance(entity, period, weights, 10, between, decay), estimate.rating.levels[0]
    for ahead in (0, 1, 4):
        when = period.max() + ahead
        with_rows = between * (np.arange(14)[:, None] == entity) * decay ** (when - period)
        best = dense.predict(matrix, values, with_rows, between, collective)
        credibility = (with_rows @ np.linalg.inv(matrix)).sum(axis=1)
        assert_allclose(levels.forecast(slice(None), when), [credibility, best.premiums, best.errors], atol=1e-9)
        if ahead == 1:
            assert_allclose([rated.premiums, rated.errors], [best.premiums, best.errors], atol=1e-9)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("known", [{}, {"collective": 48.0}, {"within": 8.0}, {"between": {0: 7.0}}, {"decay": 0.5}])
def test_likelihood_peaks_where_the_dense_one_does(method, known):
    entity, period, values, weights = portfolio(1)
    estimate, levels = fitted(entity, period, values, weights, method=method, **known)

    def deviance(full):
        matrix = covariance(entity, period, weights, *full)
        return dense.deviance(matrix, values, method == "reml", known.get("collective"))

    point, errors = np.array([estimate.within, levels.between, levels.decay]), estimate.maximum.standard_errors()
    free = np.array([name not in known for name in ("within", "between", "decay")])
    dense.assert_peak(
        deviance, point, free, estimate.maximum.criteria, [errors.within, *errors.variances, *errors.shape]
    )


def test_moment_estimates_make_the_expected_squares_the_observed_ones():
    entity, period, values, weights = portfolio(2)
    estimate, _ = fitted(entity, period, values, weights, 0.7, "unbiased")
    matrix = covariance(entity, period, weights, estimate.within, estimate.between[0], 0.7)
    own_mean = same(entity) * weights / (same(entity) @ weights)[:, None]
    for contrast in (np.eye(len(values)) - own_mean, own_mean - weights / weights.sum()):
        form = contrast.T * weights @ contrast
        assert np.trace(form @ matrix) == pytest.approx(values @ form @ values)


@pytest.mark.parametrize("method", ["unbiased", "poisson", "ml", "reml"])
def test_a_decay_of_one_is_buhlmann_straub(method):
    entity, period, values, weights = portfolio(3, decay=1)
    found = fitted(entity, period, values, weights, 1.0, method)[0].rating.levels[0]
    plain = hierarchy.fit(nest([groups(entity)]), values, weights, method).rating.levels[0]
    assert_allclose([found.premiums, found.errors], [plain.premiums, plain.errors], rtol=1e-6)


def test_the_decay_of_a_large_portfolio_is_recovered():
    estimate, levels = fitted(*portfolio(4, entities=1500))
    error = estimate.maximum.standard_errors().shape[0]
    assert abs(levels.decay - 0.7) < 3 * error < 0.06


def test_two_periods_of_equal_weight_do_not_identify_the_decay():
    entity, period = np.divmod(np.arange(20), 2)
    estimate, levels = fitted(entity, period, entity + np.sin(np.arange(20)), np.ones(20))
    assert (levels.decay, [notice.code for notice in estimate.notices]) == (1, ["not_identified"])


def test_a_decay_too_fast_for_the_data_is_flagged():
    entity, period = np.divmod(np.arange(30), 3)
    estimate, _ = fitted(entity, period, entity + 0.1 * np.sin(np.arange(30)), np.ones(30), 0.5, "unbiased")
    assert (estimate.within, [notice.code for notice in estimate.notices]) == (0, ["variance_truncated"])
