"""The nested, drifting and crossed likelihoods always answer, and no dense search finds a higher one."""

import numpy as np
import pytest

from app.estimators.classical import drift_fitting, hierarchy
from app.estimators.classical.tree import nest
from app.estimators.crossed import fitting as crossed
from app.estimators.crossed.grid import cross
from app.estimators.likelihood.structures import error_structure
from app.estimators.likelihood.whitening import CorrelatedErrors
from app.problems import InputError
from tests.estimators.dense_components import deviance, groups, lowest_deviance, same


def awkward(rng):
    """Return a few rows with gaps, empty cells and single rows, in any units, with little or no noise or signal."""
    shape = rng.integers(2, 6), rng.integers(1, 5), rng.integers(1, 6)
    first, second, period = np.indices(shape).reshape(3, -1)
    keep = rng.permutation(len(first))[: max(min(int(len(first) * rng.uniform(0.4, 1.2)), 18), 3)]
    first, second, period = first[keep], second[keep], period[keep]
    by_row, by_cell = 10 ** rng.uniform(0, 6, len(first)), 10 ** rng.uniform(0, 6, shape[:2])[first, second]
    weights = [np.ones(len(first)), rng.uniform(1, 9, len(first)), by_row, by_cell][rng.integers(4)]
    spreads = rng.choice([0, 0.03, 1, 1, 30], 4)
    values = spreads[0] * rng.normal(size=shape[0])[first] + spreads[1] * rng.normal(size=shape[1])[second]
    values += spreads[2] * rng.normal(size=shape[:2])[first, second]
    values += spreads[3] * rng.standard_t(3, len(first)) / np.sqrt(weights) ** rng.integers(2)
    if rng.random() < 0.15:
        values = rng.poisson(0.4, len(first)).astype(float)
    values = (values + rng.choice([0, 100])) * rng.choice([1e-6, 1, 1e6])
    return first, second, period, values, weights * rng.choice([1e-3, 1, 1e9])


def ratios(points, weights):
    return np.expm1(points * 20) / weights.sum()


def nested(first, second, period, values, weights, method, rng):
    columns = [first, second][: rng.integers(1, 3)]
    fitted = hierarchy.fit(nest([groups(column) for column in columns]), values, weights, method)
    shared = np.array([same(*columns[: depth + 1]) for depth in range(len(columns))])

    def covariance(points):
        return np.tensordot(ratios(points, weights), shared, 1) + np.diag(1 / weights)

    found = np.tensordot(fitted.between, shared, 1) + np.diag(fitted.within / weights)
    return fitted, fitted.rating.levels[-1], found, covariance, len(columns)


def drifting(first, second, period, values, weights, method, rng):
    entity = first * 9 + second if rng.random() < 0.7 else first
    fitted, levels = drift_fitting.fit(groups(entity), period, values, weights, None, method)
    shared, lags = same(entity), np.abs(period[:, None] - period)

    def covariance(points):
        ratio, decay = ratios(points[:, :1, None], weights), 1 - points[:, 1:, None] ** 3
        return ratio * shared * decay**lags + np.diag(1 / weights)

    found = fitted.between[0] * shared * levels.decay**lags + np.diag(fitted.within / weights)
    return fitted, fitted.rating.levels[0], found, covariance, 2


def two_way(first, second, period, values, weights, method, rng):
    grid, interaction = cross(groups(first), groups(second)), rng.random() < 0.7
    name = rng.choice(["independent", "independent", "independent", "ma", "ar"])
    errors = None if name == "independent" else CorrelatedErrors(error_structure(name), grid.cells, period)
    known = crossed.Known(interaction=None if interaction else 0.0)
    fitted = crossed.fit(grid, values, weights, method, known, errors)
    shared, lags = np.array([same(first), same(second), same(first, second)]), np.abs(period[:, None] - period)

    def noise(correlation):
        reach = {"independent": 0, "ma": 1, "ar": np.inf}[name]
        return shared[2] * (lags <= reach) * correlation**lags / np.sqrt(np.outer(weights, weights))

    def covariance(points):
        correlation = (2 * points[:, 3:, None] - 1) * (0.5 if name == "ma" else 0.99)
        return np.tensordot(ratios(points[:, :3], weights) * [1, 1, interaction], shared, 1) + noise(correlation)

    found = np.tensordot(fitted.variances, shared, 1) + fitted.within * noise(fitted.correlations.sum())
    return fitted, fitted.rating.cells, found, covariance, 4


def check(model, seed):
    """Return whether the fit could be compared with the dense search."""
    rng = np.random.default_rng(seed)
    *columns, values, weights = awkward(rng)
    method = rng.choice(["ml", "reml"])
    try:
        fitted, rated, found, covariance, dimensions = model(*columns, values, weights, method, rng)
    except InputError as error:
        if error.code in ("too_few_entities", "too_few_periods"):
            return False
        raise
    maximum, codes = fitted.maximum, {notice.code for notice in fitted.notices}
    maximum.standard_errors()
    assert maximum.converged, seed
    assert min(fitted.within, *maximum.components.variances, rated.errors.min(), rated.credibility.min()) >= 0, seed
    assert np.isfinite([rated.premiums, rated.errors]).all(), seed
    if fitted.within == 0:
        assert "boundary_estimate" in codes, seed
    if maximum.criteria is None or "not_identified" in codes:
        return False
    ours = -2 * maximum.criteria.log_likelihood
    if np.linalg.cond(found / np.sqrt(np.outer(found.diagonal(), found.diagonal()))) < 1e9:
        assert ours == pytest.approx(deviance(found, values, method == "reml"), abs=1e-3), seed
    assert ours <= lowest_deviance(covariance, dimensions, values, method == "reml", rng) + 1e-3, seed
    return True


@pytest.mark.parametrize(("model", "count"), [(nested, 860), (drifting, 100), (two_way, 40)])
@pytest.mark.slow
def test_no_dense_search_finds_a_higher_likelihood(model, count):
    assert sum(check(model, seed) for seed in range(count)) > 0.4 * count
