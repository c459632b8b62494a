"""Outliers and Mack's tests, against slow references and on triangles simulated from a known truth."""

import numpy as np
import pytest
from scipy import stats

from app.estimators.reserving import link_ratios
from app.estimators.reserving.triangles import Triangles

SIZE = 12
DIAGONALS = np.add.outer(np.arange(SIZE), np.arange(SIZE))


def simulated(count, calendar=0.0, carried=0.0):
    """Mack's model, in which `calendar` scales a shock to each diagonal and `carried` links an origin's shocks."""
    random = np.random.default_rng(0)
    amounts, shocks = [random.uniform(500, 5000, (count, SIZE))], 0.0
    by_diagonal = calendar * random.normal(size=(count, 2 * SIZE))
    for age in range(SIZE - 1):
        shocks = carried * shocks + random.normal(size=(count, SIZE))
        noise = (shocks + by_diagonal[:, DIAGONALS[:, age]]) * np.sqrt(amounts[-1]) * 4 * 0.8**age
        amounts.append(amounts[-1] * (1 + 0.7**age) + noise)
    known = np.broadcast_to(DIAGONALS < SIZE, (count, SIZE, SIZE))
    return Triangles(np.stack(amounts, axis=2) * known, known)


def rejections(triangles):
    ratios = triangles.link_ratios
    tests = link_ratios.calendar_effects(ratios, DIAGONALS[:, 1:]), link_ratios.correlated_factors(ratios)
    return [np.mean(test.p_value < 0.05) for test in tests]


def test_the_tests_seldom_reject_macks_model_and_find_what_they_look_for():
    assert rejections(simulated(1000)) == pytest.approx([0.05, 0.05], abs=0.03)
    assert rejections(simulated(200, calendar=1.5))[0] > 0.8
    assert rejections(simulated(200, carried=0.7))[1] > 0.8


def test_one_ratio_in_a_hundred_is_an_outlier_by_chance():
    triangles = simulated(1000)
    assert link_ratios.outliers(triangles, "volume")[:, :, :3].sum() / triangles.links[:, :, :3].sum() == pytest.approx(
        0.01, abs=0.002
    )


@pytest.mark.parametrize("average", ["volume", "simple"])
def test_an_outlier_is_judged_by_the_other_ratios_of_its_age(average):
    triangles = simulated(60, calendar=0.5)
    expected, critical = np.zeros_like(triangles.links), stats.t.ppf(0.995, np.arange(1, SIZE))
    for group, origin, age in np.argwhere(triangles.links[:, :, : SIZE - 4]):
        ratios = triangles.link_ratios[group, : SIZE - 1 - age, age]
        weights = triangles.amounts[group, : len(ratios), age] ** (average == "volume")
        rest, sizes = np.delete(ratios, origin), np.delete(weights, origin)
        mean = np.average(rest, weights=sizes)
        variance = sizes @ (rest - mean) ** 2 / (len(rest) - 1) * (1 / weights[origin] + 1 / sizes.sum())
        is_far = abs(ratios[origin] - mean) > 0.005 * np.average(ratios, weights=weights)
        is_rare = abs(ratios[origin] - mean) / np.sqrt(variance) > critical[len(rest) - 2]
        expected[group, origin, age] = is_far and is_rare
    assert expected.sum() > 10
    assert np.array_equal(link_ratios.outliers(triangles, average), expected)


def test_tied_and_missing_ratios_are_ranked_as_scipy_ranks_them():
    random = np.random.default_rng(1)
    ratios = np.where(random.random((5, 9, 4)) < 0.2, np.nan, random.integers(1, 5, (5, 9, 4)))
    found = link_ratios.correlated_factors(ratios)
    for group, triangle in enumerate(ratios):
        pairs = [pair[~np.isnan(pair).any(axis=1)] for pair in (triangle[:, age : age + 2] for age in range(3))]
        weights = [len(pair) - 1 for pair in pairs]
        expected = np.average([stats.spearmanr(pair).statistic for pair in pairs], weights=weights)
        assert (found.statistic[group], found.variance[group]) == pytest.approx((expected, 1 / sum(weights)))
