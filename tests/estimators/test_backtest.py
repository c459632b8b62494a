"""The scores of a back-test, against sums written out by hand."""

import numpy as np
import pytest

from app.estimators.backtest import HeldOut, choose
from app.estimators.groups import Groups


def held_out(values, weights=None, risks=None, collective=1.0):
    rows = len(values)
    risks = np.arange(rows) if risks is None else np.array(risks)
    weights = np.ones(rows) if weights is None else np.array(weights, float)
    periods = Groups(np.zeros(rows, np.intp), 1)
    return HeldOut(np.array(values, float), weights, Groups(risks, risks.max() + 1), periods, np.full(rows, collective))


def test_error_bias_and_deviance_are_weighted_means():
    rows, premiums = held_out([0, 2], [3, 1]), np.array([0.5, 1.0])
    assert rows.error(premiums) == pytest.approx((3 * 0.25 + 1) / 4)
    assert rows.bias(premiums) == pytest.approx((3 * 0.5 - 1) / 4)
    assert rows.poisson_deviance(premiums) == pytest.approx(2 * (3 * 0.5 + 2 * np.log(2) - 1) / 4)
    assert rows.poisson_deviance(np.array([0.5, 0.0])) == np.inf


def test_the_standard_error_is_that_of_paired_differences_and_repeated_rows_add_nothing():
    values, first, second = np.random.default_rng(0).normal(size=(3, 40))
    expected = np.std((first - values) ** 2 - (second - values) ** 2, ddof=1) / 40**0.5
    assert held_out(values).standard_error(first, second) == pytest.approx(expected)
    twice = held_out(np.tile(values, 2), risks=np.tile(np.arange(40), 2))
    assert twice.standard_error(np.tile(first, 2), np.tile(second, 2)) == pytest.approx(expected)


def test_quintiles_show_a_plan_that_gives_half_the_credibility_needed():
    values = np.array([1.4, 0.6, 1.0, 1.2, 0.8])
    rows, timid = held_out(values), (values + 1) / 2
    found = rows.quintiles(timid)
    assert found.manual == pytest.approx(np.sort(values))
    assert found.modified == pytest.approx(np.sort(values) / np.sort(timid))
    assert found.statistic == pytest.approx(np.var(values / timid) / np.var(values))
    assert rows.quintiles(values).statistic == pytest.approx(0)
    assert np.isnan(rows.quintiles(np.ones(5)).statistic)


def test_quintiles_hold_equal_weight_and_not_equal_numbers():
    values = np.linspace(0.5, 1.5, 8)
    assert held_out(values, [4, 1, 1, 1, 1, 4, 4, 4]).quintiles(values).weights == pytest.approx([4] * 5)


def test_the_simpler_model_wins_only_within_the_margin():
    random = np.random.default_rng(3)
    values = random.normal(size=200)
    rows, simple, rich = held_out(values), np.zeros(200), 0.02 * values + 0.1 * random.normal(size=200)
    gap = (rows.error(simple) - rows.error(rich)) / rows.standard_error(simple, rich)
    assert gap > 0
    assert choose(rows, [rich, simple], [5, 3], 1.01 * gap) == (0, 1)
    assert choose(rows, [rich, simple], [5, 3], 0.99 * gap) == (0, 0)
