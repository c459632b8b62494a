import math

import numpy as np
import pytest
from scipy.linalg import block_diag

from app.estimators.groups import Groups
from app.estimators.likelihood import gaussian
from app.estimators.likelihood.optimiser import minimise
from app.estimators.likelihood.structures import Autoregressive, Exchangeable, MovingAverage
from app.estimators.likelihood.uncertainty import standard_errors
from app.estimators.likelihood.whitening import CorrelatedErrors
from app.problems import InputError


def rosenbrock(point):
    x, y = point
    return 100 * (y - x * x) ** 2 + (1 - x) ** 2, np.array([-400 * x * (y - x * x) - 2 * (1 - x), 200 * (y - x * x)])


def test_finds_the_minimum_of_a_curved_valley():
    found = minimise(rosenbrock, np.array([-1.2, 1.0]))
    assert found.converged
    assert found.point == pytest.approx([1, 1], abs=1e-5)


def test_stops_on_a_bound_and_says_which():
    found = minimise(rosenbrock, np.array([-1.2, 1.0]), upper=np.array([0.5, np.inf]))
    assert found.converged
    assert found.point == pytest.approx([0.5, 0.25], abs=1e-6)
    assert found.at_bound.tolist() == [True, False]


def test_leaves_a_stationary_zero_that_is_no_minimum():
    found = minimise(lambda x: (float((x[0] ** 2 - 4) ** 2), 4 * x * (x**2 - 4)), np.zeros(1), lower=0.0)
    assert found.point == pytest.approx([2])


def test_says_when_it_has_not_converged():
    assert not minimise(rosenbrock, np.array([-1.2, 1.0]), max_iterations=3).converged
    assert not minimise(lambda x: (float(x[0]), np.ones(1)), np.zeros(1), max_iterations=20).converged
    assert not minimise(lambda x: (math.inf, np.zeros(1)), np.zeros(1)).converged


def test_autoregressive_correlations_follow_yule_walker():
    # Partial autocorrelations 0.5 and -0.3 are the coefficients 0.65 and -0.3.
    expected = [1, 0.5]
    for _ in range(20):
        expected.append(0.65 * expected[-1] - 0.3 * expected[-2])
    assert Autoregressive(2).correlations(np.array([0.5, -0.3]), np.arange(22)) == pytest.approx(expected)


def test_moving_average_correlations_end_at_the_order():
    # Reflection coefficients 0.5 and 0.2 are the polynomial 1 + 0.6z + 0.2z².
    found = MovingAverage(2).correlations(np.array([0.5, 0.2]), np.array([0, 1, 2, 3, 90]))
    assert found == pytest.approx([1, 0.72 / 1.4, 0.2 / 1.4, 0, 0])


@pytest.mark.parametrize("structure", [MovingAverage(1), MovingAverage(3), Autoregressive(3), Exchangeable()])
def test_parameters_come_back_from_their_correlations(structure):
    parameters = np.array([0.4, -0.5, 0.3])[: structure.order]
    assert structure.parameters_for(structure.correlations(parameters), 5) == pytest.approx(parameters, abs=1e-6)


def test_impossible_correlations_are_refused():
    with pytest.raises(InputError, match=r"nearest are 0\.5"):
        MovingAverage(1).parameters_for(np.array([0.7]), 5)


@pytest.mark.parametrize("structure", [MovingAverage(1), MovingAverage(2), Autoregressive(2), Exchangeable()])
def test_whitening_agrees_with_dense_algebra(structure):
    rng = np.random.default_rng(1)
    times = [np.sort(rng.choice(9, size, replace=False)) for size in (1, 3, 3, 3, 5, 5, 9, 9)]
    codes = np.repeat(np.arange(len(times)), [len(t) for t in times])
    shuffle, values = rng.permutation(len(codes)), rng.normal(size=(2, len(codes)))
    errors = CorrelatedErrors(structure, Groups(codes[shuffle], len(times)), np.concatenate(times)[shuffle])
    parameters = np.array([0.3, -0.4])[: structure.order]

    def dense(at):
        lags = [np.abs(t[:, None] - t) for t in times]
        return block_diag(*(structure.correlations(at, lag.ravel()).reshape(lag.shape) for lag in lags))

    whitening, inverse = errors.at(parameters), np.linalg.inv(dense(parameters))
    white = whitening.whiten(values[:, shuffle])
    assert white @ white.T == pytest.approx(values @ inverse @ values.T)
    assert whitening.log_determinant == pytest.approx(-np.linalg.slogdet(inverse)[1])
    slopes = [(dense(parameters + h) - dense(parameters - h)) / 2e-6 @ inverse for h in 1e-6 * np.eye(structure.order)]
    assert whitening.traces().sum(axis=1) == pytest.approx([np.trace(slope) for slope in slopes])
    assert whitening.trace_products() == pytest.approx(np.einsum("kij,lji->kl", slopes, slopes))
    assert whitening.differentiate(white) @ white.T == pytest.approx(values @ inverse @ slopes @ values.T)


def test_criteria_are_those_of_r():
    # logLik, AIC and BIC of lm(c(1, 2, 6) ~ 1) in R.
    found = gaussian.Criteria.of(gaussian.deviance(0.0, 14.0, 3), 2, 3)
    assert (found.log_likelihood, found.aic, found.bic) == pytest.approx((-6.567483, 17.13497, 15.33219), rel=1e-6)


def test_standard_errors_leave_out_held_and_flat_parameters():
    hessian = block_diag([[8.0]], [[2.0]], [[1.0, 1.0], [1.0, 1.0]])
    found = standard_errors(hessian, held=np.array([False, True, False, False]))
    assert found == pytest.approx([0.5, np.nan, np.nan, np.nan], nan_ok=True)
    assert standard_errors(np.diag([8.0, 2.0]), jacobian=np.array([[6.0, 4.0]])) == pytest.approx([5])


@pytest.mark.parametrize("rounding", [-1e-16, 0.0, 1e-16])
def test_rounding_in_the_gradient_does_not_hold_a_deviation_at_zero(rounding):
    def well(point):  # t⁴ − 2t² has a maximum at 0 and its minimum at 1.
        (t,) = point
        return t**4 - 2 * t**2, np.array([4 * t**3 - 4 * t + rounding]), np.array([[12 * t**2 - 4]])

    found = minimise(well, np.zeros(1), np.zeros(1))
    assert found.converged
    assert found.point == pytest.approx([1])
