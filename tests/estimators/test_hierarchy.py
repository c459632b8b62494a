"""The tree estimators against Ohlsson's formulas written out with loops, and against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from app.estimators.classical.hierarchy import Known, fit
from app.estimators.classical.tree import nest
from app.estimators.groups import Groups
from app.problems import InputError
from tests.estimators import dense_components as dense
from tests.estimators.dense_components import groups, same


def portfolio(seed, shape=(5, 4, 4), spreads=(6, 3)):
    """Return the level columns, values and weights of an unbalanced tree."""
    rng = np.random.default_rng(seed)
    *columns, _ = np.indices(shape).reshape(len(shape), -1)[:, rng.random(np.prod(shape)) < 0.75]
    weights = rng.uniform(0.5, 9, len(columns[0]))
    values = 50 + rng.normal(0, 4, len(weights)) / np.sqrt(weights)
    for depth, spread in enumerate(spreads, 1):
        values += rng.normal(0, spread, shape[:depth])[tuple(columns[:depth])]
    return columns, values, weights


def fitted(columns, values, weights, method="ohlsson", **known):
    return fit(nest([groups(column) for column in columns]), values, weights, method, Known(**known))


def covariance(columns, weights, within, between):
    return sum(v * same(*columns[: depth + 1]) for depth, v in enumerate(between)) + np.diag(within / weights)


def cells_by_sector(columns, values, weights):
    """Return each sector's cell weights and means, and σ² by eq. 2.15."""
    sectors, squares, freedom = [], 0, 0
    for j in np.unique(columns[0]):
        cells = [(columns[0] == j) & (columns[1] == k) for k in np.unique(columns[1][columns[0] == j])]
        means = np.array([np.average(values[cell], weights=weights[cell]) for cell in cells])
        sectors.append((np.array([weights[cell].sum() for cell in cells]), means))
        squares += sum(weights[cell] @ (values[cell] - mean) ** 2 for cell, mean in zip(cells, means, strict=True))
        freedom += sum(cell.sum() - 1 for cell in cells)
    return sectors, squares / freedom


def squares(weights, means):
    return weights @ (means - np.average(means, weights=weights)) ** 2


def moment(weights, means, noise):
    return squares(weights, means) - noise * (len(weights) - 1), weights.sum() - weights @ weights / weights.sum()


def sector_evidence(sectors, within, a):
    factors = [weights / (weights + within / a) for weights, _ in sectors]
    means = [np.average(means, weights=z) for z, (_, means) in zip(factors, sectors, strict=True)]
    return factors, np.array([z.sum() for z in factors]), np.array(means)


@pytest.mark.parametrize("method", ["ohlsson", "buhlmann-gisler"])
def test_closed_forms_are_equations_3_1_and_3_2(method):
    data = portfolio(3, (9, 3, 4), (6, 1.2))
    sectors, within = cells_by_sector(*data)
    excess, scale = np.array([moment(*sector, within) for sector in sectors]).T
    assert excess.min() < 0, "so that truncation within a parent matters"
    a = excess.sum() / scale.sum() if method == "ohlsson" else np.maximum(excess / scale, 0).mean()
    b = np.divide(*moment(*sector_evidence(sectors, within, a)[1:], a))
    found = fitted(*data, method)
    assert_allclose([found.within, *found.between], [within, b, a], rtol=1e-10)


def test_pseudo_estimators_solve_equations_2_16_and_2_17():
    data = portfolio(1)
    found, (sectors, within) = fitted(*data, "iterative"), cells_by_sector(*data)
    b, a = found.between
    factors, totals, means = sector_evidence(sectors, within, a)
    spread = sum(squares(z, sector[1]) for z, sector in zip(factors, sectors, strict=True))
    assert a == pytest.approx(spread / sum(len(z) - 1 for z in factors), rel=1e-9)
    assert b == pytest.approx(squares(totals / (totals + a / b), means) / (len(sectors) - 1), rel=1e-9)


def test_a_level_of_negative_variance_is_removed():
    data = portfolio(2, spreads=(6, 0))
    found, (sectors, within) = fitted(*data), cells_by_sector(*data)
    excess, scale = np.array([moment(*sector, within) for sector in sectors]).T
    totals, means = np.array([(w.sum(), np.average(m, weights=w)) for w, m in sectors]).T
    assert found.raw_between == (None, pytest.approx(excess.sum() / scale.sum()))
    assert found.between == (pytest.approx(np.divide(*moment(totals, means, within))), 0)
    assert [notice.code for notice in found.notices] == ["variance_truncated"]


@pytest.mark.parametrize("collective", [None, 47.0])
@pytest.mark.parametrize("between", [(9, 4, 2), (9, 0, 2), (0, 4, 0), (0, 0, 0)])
def test_premiums_and_errors_at_every_level_are_the_best_linear_ones(between, collective):
    columns, values, weights = portfolio(4, (3, 3, 3, 2), (3, 2, 1))
    found = fitted(columns, values, weights, collective=collective, within=16, between=dict(enumerate(between)))
    for depth, level in enumerate(found.rating.levels, 1):
        nodes = np.unique(np.column_stack(columns[:depth]), axis=0, return_index=True)[1]
        with_rows = covariance(columns, weights, 0, between[:depth])[nodes]
        best = dense.predict(
            covariance(columns, weights, 16, between), values, with_rows, sum(between[:depth]), collective
        )
        assert_allclose([level.premiums, level.errors], [best.premiums, best.errors], atol=1e-9)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("known", [{}, {"collective": 47.0}, {"within": 20.0}, {"between": {1: 5.0}}])
def test_likelihood_peaks_where_the_dense_one_does(method, known):
    columns, values, weights = portfolio(5)
    found = fitted(columns, values, weights, method, **known)
    point = np.array([found.within, *found.between])
    free = np.array(["within" not in known, True, "between" not in known])
    assert point[~free].tolist() == [20.0] * ("within" in known) + [5.0] * ("between" in known)

    def deviance(full):
        matrix = covariance(columns, weights, full[0], full[1:])
        return dense.deviance(matrix, values, method == "reml", known.get("collective"))

    errors = found.maximum.standard_errors()
    dense.assert_peak(deviance, point, free, found.maximum.criteria, [errors.within, *errors.variances])
    count, lowest = free.sum() + ("collective" not in known), deviance(point)
    assert found.maximum.criteria.aic == pytest.approx(lowest + 2 * count)
    assert found.maximum.criteria.bic == pytest.approx(lowest + np.log(len(values)) * count)


def test_reml_equals_the_unbiased_estimators_on_a_balanced_portfolio():
    rng = np.random.default_rng(0)
    entity = np.repeat(np.arange(30), 4)
    data = [entity], rng.normal(size=30)[entity] + rng.normal(size=120), np.ones(120)
    moments, likelihood = fitted(*data), fitted(*data, "reml")
    assert_allclose([likelihood.within, *likelihood.between], [moments.within, *moments.between], rtol=1e-6)


def test_poisson_needs_one_period_only():
    counts = np.array([0, 0, 0, 0, 1, 1, 2, 6.0])
    found = fitted([np.arange(8)], counts, np.ones(8), "poisson")
    assert (found.within, found.between[0]) == pytest.approx((counts.mean(), counts.var(ddof=1) - counts.mean()))
    with pytest.raises(InputError, match="No entity has two periods"):
        fitted([np.arange(8)], counts, np.ones(8))


@pytest.mark.parametrize("method", ["ohlsson", "buhlmann-gisler", "iterative", "ml", "reml"])
def test_a_level_of_only_children_is_named_and_changes_nothing(method):
    (entity,), values, weights = portfolio(6, (8, 4), (5,))
    repeated, plain = fitted([entity, entity], values, weights, method), fitted([entity], values, weights, method)
    assert [notice.code for notice in repeated.notices] == ["not_identified"]
    assert_allclose(repeated.rating.levels[-1].premiums, plain.rating.levels[0].premiums, rtol=1e-8)


@pytest.mark.parametrize("method", ["ohlsson", "iterative", "ml", "reml"])
def test_values_without_noise_are_believed_in_full(method):
    entity, weights = np.repeat(np.arange(4), 3), np.geomspace(1, 1e6, 12)
    means = np.array([0.1, 0.2, 0.7, 0.3])
    found = fitted([entity], means[entity], weights, method)
    assert found.within == 0
    assert_allclose(found.rating.levels[0].premiums, means, rtol=1e-12)
    identical = fitted([entity], np.full(12, 0.1), weights, method)
    assert (identical.within, identical.between, identical.rating.collective) == (0, (0,), pytest.approx(0.1))


@pytest.mark.parametrize(("outer", "inner"), [(3, 4), (40, 50)])
@pytest.mark.parametrize("nested", [False, True])
def test_split_groups_are_the_sorted_pairs(outer, inner, nested):
    rng = np.random.default_rng(0)
    second = np.append(np.arange(inner), rng.integers(inner, size=30))
    first = rng.integers(outer, size=inner)[second] if nested else rng.integers(outer, size=len(second))
    cells, firsts, seconds = Groups(first, outer).split_by(Groups(second, inner))
    pairs, codes = np.unique(np.column_stack([first, second]), axis=0, return_inverse=True)
    assert (np.column_stack([firsts, seconds]).tolist(), cells.codes.tolist()) == (pairs.tolist(), codes.tolist())
