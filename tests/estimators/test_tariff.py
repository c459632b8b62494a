"""A tariff's equations against dense ones, written from the penalties and not from the bases that diagonalise them."""

import numpy as np
import pytest
from scipy import linalg, optimize

from app.estimators.tariff.curves import curve
from app.estimators.tariff.design import Design
from app.estimators.tariff.fitting import Scoring, fit_response
from app.estimators.tariff.response import Response
from app.estimators.tariff.terms import level_term, ordered_term

ROWS, LEVELS = 3000, (4, 60, 9)  # Sixty levels are enough to be kept apart from the dense block.
POSITIONS = np.linspace(0, 1, LEVELS[2]) ** 1.5
VARIANCES, STIFFNESS = (0.05, 0.02, 0.4), 0.01


def book(power, seed=0):
    random = np.random.default_rng(seed)
    codes = [random.choice(count, ROWS, p=random.dirichlet(np.full(count, 3))) for count in LEVELS]
    effects = random.normal(0, 0.3, 4), random.normal(0, 0.3, 60), np.sin(5 * POSITIONS) / 2
    means = 0.4 * np.exp(sum(effect[code] for effect, code in zip(effects, codes, strict=True)))
    weights = random.uniform(0.2, 2, ROWS)
    claims = random.poisson(weights * means)
    totals = {1: claims, 1.5: random.gamma(claims, 1.0), 2: random.gamma(weights, means)}[power]
    return codes, Response(totals / weights, weights, power, are_counts=power == 1)


def roughness():
    """Return the matrix of ∫f′² + κ∫f″² for a line through the positions."""
    gaps = np.diff(POSITIONS)
    slopes = np.diff(np.eye(len(POSITIONS)), axis=0) / gaps[:, None]
    spans = (gaps[1:] + gaps[:-1]) / 2
    curvatures = np.diff(slopes, axis=0) / spans[:, None]
    return slopes.T @ np.diag(gaps) @ slopes + STIFFNESS * curvatures.T @ np.diag(spans) @ curvatures


def dense_fit(codes, response, dispersion, constraints=()):
    """Return each factor's effects. The ordered factor's penalty ignores a constant, so it holds the intercept."""
    design = np.hstack([np.eye(count)[code] for count, code in zip(LEVELS, codes, strict=True)])
    penalties = np.eye(4), np.eye(60), roughness()
    precision = linalg.block_diag(*(each / variance for each, variance in zip(penalties, VARIANCES, strict=True)))
    rates, weights, power = response.rates, response.weights / dispersion, response.power

    def objective(effects):
        eta = design @ effects
        first = -rates * eta if power == 1 else rates * np.exp((1 - power) * eta) / (power - 1)
        second = eta if power == 2 else np.exp((2 - power) * eta) / (2 - power)
        slopes = weights * (np.exp(eta) - rates) * np.exp((1 - power) * eta)
        loss = weights @ (first + second) + effects @ precision @ effects / 2
        return loss / ROWS, (design.T @ slopes + precision @ effects) / ROWS

    options = {"ftol": 1e-15, "maxiter": 2000}
    found = optimize.minimize(
        objective, np.zeros(sum(LEVELS)), jac=True, method="SLSQP", constraints=constraints, options=options
    )
    return np.split(found.x, np.cumsum(LEVELS)[:-1])


def at_given_variances(codes, response, direction=0):
    exposures = np.bincount(codes[2], response.weights)
    terms = [level_term(codes[0], 4), level_term(codes[1], 60), ordered_term(codes[2], POSITIONS, exposures, direction)]
    design = Design(ROWS, terms)
    variances = np.ones(design.width)
    for slot in design.slots:
        rough = 0 if slot.prior.roughness is None else slot.prior.roughness
        variances[slot.columns] = VARIANCES[slot.term] / (1 + STIFFNESS * rough)
    solution = Scoring(response, design).at_variances(variances)
    return solution, [solution.effects(0), solution.effects(1), solution.effects(2) + solution.coefficients[0]]


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_with_the_variances_fixed_the_effects_are_those_of_a_dense_penalised_fit(power):
    codes, response = book(power)
    solution, effects = at_given_variances(codes, response)
    for ours, dense in zip(effects, dense_fit(codes, response, solution.dispersion), strict=True):
        assert ours == pytest.approx(dense, abs=5e-5)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_monotone_factor_is_the_dense_fit_under_constraints(direction):
    codes, response = book(1)
    steps = direction * np.diff(np.eye(sum(LEVELS))[-LEVELS[2] :], axis=0)
    expected = dense_fit(codes, response, 1.0, optimize.LinearConstraint(steps, lb=0))
    effects = at_given_variances(codes, response, direction)[1]
    assert np.concatenate(effects) == pytest.approx(np.concatenate(expected), abs=5e-5)
    assert 0 < (direction * np.diff(effects[2]) > 1e-6).sum() < LEVELS[2] - 1


@pytest.mark.parametrize("power", [1, 2])
def test_the_variances_maximise_the_restricted_likelihood_of_the_working_model(power):
    codes, response = book(power, seed=1)
    solution = fit_response(response, [level_term(codes[0], 4), level_term(codes[1], 60)])
    working, cells = solution.working, codes[0] * 60 + codes[1]
    weights = np.bincount(cells, working.weights, 240)
    used = weights > 0
    means = np.bincount(cells, working.weights * working.predictor + working.scores, 240)[used] / weights[used]
    shared = [np.equal.outer(part[used], part[used]) for part in np.divmod(np.arange(240), 60)]

    def restricted_deviance(logarithms):
        covariance = np.diag(solution.dispersion / weights[used]) + np.tensordot(np.exp(logarithms), shared, 1)
        precision = np.linalg.inv(covariance)
        residuals = means - precision.sum(axis=0) @ means / precision.sum()
        return np.linalg.slogdet(covariance)[1] + np.log(precision.sum()) + residuals @ precision @ residuals

    expected = np.exp(optimize.minimize(restricted_deviance, [-3, -3]).x)
    assert [solution.variance(0), solution.variance(1)] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("distinct", [3, 70, 5000])
def test_a_curve_is_linear_between_its_knots(distinct):
    random = np.random.default_rng(distinct)
    values = random.choice(random.lognormal(0, 1, distinct), 20_000)
    found = curve(values, random.uniform(0.1, 1, len(values)))
    effects = random.normal(size=len(found.knots))
    assert (found.knots[0], found.knots[-1], len(found.knots) <= 27) == (values.min(), values.max(), True)
    assert found.term.in_rows(effects) == pytest.approx(np.interp(values, found.knots, effects), abs=1e-4)
