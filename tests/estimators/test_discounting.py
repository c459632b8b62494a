from math import exp

import numpy as np
import pytest

from app.estimators.reserving.discounting import YieldCurve


@pytest.mark.parametrize("given", [{3: 0.04, 1: 0.02}, [0.02, 0.03, 0.04]])
def test_a_curve_is_linear_between_its_terms_and_level_outside(given):
    curve = YieldCurve.of(given)
    expected = [1, exp(-0.02 * 0.5), exp(-0.025 * 1.5), exp(-0.04 * 3), exp(-0.04 * 10)]
    assert curve.discount_factors(np.array([0, 0.5, 1.5, 3, 10])) == pytest.approx(expected)
    assert curve.flat_force is None


@pytest.mark.parametrize("given", [0.05, [0.05], {2: 0.05, 7: 0.05}])
def test_a_level_curve_is_a_flat_force(given):
    curve, years = YieldCurve.of(given), np.array([[0.5, 4], [9, 30]])
    assert curve.discount_factors(years) == pytest.approx(np.exp(-0.05 * years))
    assert (curve.flat_force, curve.discounts, YieldCurve.of(0).discounts) == (0.05, True, False)
