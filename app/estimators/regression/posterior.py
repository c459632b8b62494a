"""The errors that regression's intervals rest on: mean squared errors over the posterior of F, σ² and the correlation.

The priors are those of `components.posterior`. Where k coefficients are correlated, their credibility matrix has the
uniform prior of Everson and Morris (2000): Ψ = F/σ² has the density |Ψ + N|^−(k + 1), where σ²N is the covariance of a
typical entity's own line. An F with only some of its entries given counts as unknown.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from app.estimators.arrays import Matrix, Stack, Vector
from app.estimators.components.posterior import PRIOR_TAIL, typical
from app.estimators.intervals import student_factor
from app.estimators.likelihood.optimiser import Evaluation
from app.estimators.likelihood.quadrature import NARROW, posterior_points
from app.estimators.regression import stacks
from app.estimators.regression.estimate import Estimate
from app.estimators.regression.identification import identify
from app.estimators.regression.likelihood import starting_point
from app.estimators.regression.model import MOMENT_METHODS
from app.estimators.regression.problem import Problem, Structure
from app.estimators.regression.rating import Rating
from app.estimators.regression.search import Deviance
from app.estimators.regression.space import Space


@dataclass(frozen=True)
class QuadraticErrors:
    """A mean squared error at the standardised terms x, of which z vary by entity, is x'Cx + z'Qᵢx."""

    shared: Matrix  # C, (p, p)
    entities: Stack  # Q, (m, p, n + 1): the last is for a new entity


def interval_errors(fitted: Estimate) -> QuadraticErrors | None:
    """Return None where the posterior cannot be evaluated. The estimate's tangent is not needed."""
    size, width, count = fitted.problem.panel.size, len(fitted.structure.coefficients), fitted.problem.count
    structures: Iterable[tuple[float, Problem, Structure]] = _structures(fitted)
    if fitted.problem.panel.errors is None:  # They are then small, and listing them frees the density's arrays.
        structures = list(structures)
    errors = QuadraticErrors(np.zeros((width, width)), np.zeros((size, width, count + 1)))
    for weight, problem, structure in structures:
        _add(errors, weight, Rating(problem, structure), fitted)
    return errors if errors.shared.any() or errors.entities.any() else None


def _add(errors: QuadraticErrors, weight: float, rating: Rating, fitted: Estimate) -> None:
    structure, entities, size = rating.structure, errors.entities, len(errors.entities)
    of_collective = np.column_stack([structure.uncertainty, structure.coefficients - fitted.structure.coefficients])
    moved = (rating.deviations - fitted.rating.deviations)[:, None]
    of_entities = np.concatenate([stacks.times(rating.pulls, -structure.uncertainty), moved], axis=1)
    errors.shared[:] += weight * of_collective @ of_collective.T
    entities[:, :, :-1] += stacks.times(of_entities, 2 * weight * of_collective.T)
    entities[:, :size, :-1] += weight * (rating.errors() + stacks.outer(of_entities, of_entities))
    entities[:, :size, -1] += weight * rating.prior()


def unseen_factor(fitted: Estimate) -> float:
    """Return the least multiple of a new entity's mean squared error that its interval rests on, from Student's t."""
    is_given = fitted.space.is_fixed and not fitted.problem.model.own_intercept
    return 1.0 if is_given else student_factor(fitted.problem.count - 1)


def is_precise(fitted: Estimate) -> bool:
    """Whether a likelihood has found every variance so closely that its posterior is as good as a point."""
    problem, errors = fitted.problem, fitted.problem.panel.errors
    if problem.perfect:
        return True
    if fitted.tangent is None or fitted.structure.singular or (problem.model.own_intercept and not problem.restricted):
        return False
    if errors is not None and (not errors.structure.uses_distance or np.abs(fitted.correlations).max() > 0.7):
        return False
    variance = 0.0 if problem.known_within and errors is None else 2 / max(problem.within_degrees, 1)
    if not fitted.space.is_fixed:
        least = stacks.spectrum(fitted.tangent.marginal.credibility)[0][-1]  # the entities' credibility, summed
        variance += 2 * problem.count * problem.size / max(least, 1e-9) ** 2
    return variance < NARROW**2


def _structures(fitted: Estimate) -> Iterator[tuple[float, Problem, Structure]]:
    density = _Density(fitted)
    for weight, point in posterior_points(density, density.value, density.start):
        marginal = density.deviance.marginal_at(density.coordinates(point))
        coefficients, uncertainty = marginal.coefficients()
        if fitted.problem.model.own_intercept:  # the collective's level is then a convention, and has no error
            coefficients[0] = fitted.structure.coefficients[0]
        scale = student_factor(marginal.problem.degrees) if marginal.profiled else 1.0
        factor, statistics = marginal.blocks.basis @ marginal.factor, marginal.blocks.statistics
        structure = Structure(coefficients, uncertainty * math.sqrt(scale), factor, marginal.within * scale, statistics)
        yield weight, marginal.problem, structure


class _Density:
    """−2 log posterior over a Cholesky factor of Ψ with its diagonal in logarithms, and the correlation's logits."""

    def __init__(self, fitted: Estimate) -> None:
        problem, structure = fitted.problem.as_restricted(), fitted.structure
        space = Space(problem, keep_entries=not fitted.space.is_constrained)
        correlation = identify(fitted.space)[0]
        if (whitening := structure.statistics.whitening) is not None:
            correlation = replace(correlation, values=whitening.parameters)
        near: Matrix = structure.factor @ structure.factor.T
        near *= structure.within / problem.rough_within if space.is_absolute else 1.0
        if problem.model.method in MOMENT_METHODS and not space.is_fixed:
            near = starting_point(space)
        information = space.information * typical(problem.entity_weights) / problem.entity_weights.mean()
        information = information + 1e-6 * information.trace() * np.eye(problem.size)
        self.chart = chart = space.chart(near + np.linalg.inv(information) / math.sqrt(problem.count))
        self.deviance = Deviance(space, chart, correlation, lambda: None)

        count, width = len(chart.rows), len(chart.factor)
        precision = chart.basis.T @ information @ chart.basis
        self.logarithmic = np.flatnonzero(chart.rows == chart.columns)
        # The Jacobian from Ψ to these parameters is a product of these powers of the factor's diagonal.
        self.powers: Vector = np.full(len(self.logarithmic), 2.0)
        self.noise, self.tail = np.diag(1 / precision.diagonal()), PRIOR_TAIL
        if len(chart.rows) > len(self.logarithmic):
            self.noise, self.tail, self.powers = np.linalg.inv(precision), width + 1.0, width + 1.0 - np.arange(width)
        self.factor, self.bounded = slice(count), slice(count + self.deviance.moves_within, None)
        self.lower, self.width = (
            correlation.lower[correlation.free],
            (correlation.upper - correlation.lower)[correlation.free],
        )
        self.start = self.deviance.start.copy()
        self.start[self.logarithmic] = np.log(np.maximum(self.start[self.logarithmic], 1e-6))
        self.start[self.bounded] = logit(np.clip((self.start[self.bounded] - self.lower) / self.width, 0.02, 0.98))

    def coordinates(self, point: Vector) -> Vector:
        coordinates = point.copy()
        coordinates[self.logarithmic] = np.exp(point[self.logarithmic])
        coordinates[self.bounded] = self.lower + self.width * expit(point[self.bounded])
        return coordinates

    def value(self, point: Vector) -> float:
        coordinates, logits = self.coordinates(point), point[self.bounded]
        factor = self.chart.factor_at(coordinates[self.factor])
        prior = self.tail * np.linalg.slogdet(factor @ factor.T + self.noise)[1] - self.powers @ point[self.logarithmic]
        prior += (2 * np.logaddexp(0, logits) - logits).sum()
        try:
            value = self.deviance.marginal_at(coordinates).deviance + 2 * float(prior)
        except (np.linalg.LinAlgError, OverflowError):
            return math.inf
        return value if math.isfinite(value) else math.inf

    def __call__(self, point: Vector) -> Evaluation:
        value, coordinates = self.value(point), self.coordinates(point)
        if value == math.inf:
            return value, point
        factor = self.chart.factor_at(coordinates[self.factor])
        try:
            gradient, hessian = self.deviance.derivatives(coordinates)
            inverse = np.linalg.inv(factor @ factor.T + self.noise)
        except np.linalg.LinAlgError:
            return math.inf, point
        of_prior = self.chart.derivatives(factor, 2 * self.tail * inverse, -2 * self.tail * np.kron(inverse, inverse))
        gradient[self.factor] += of_prior[0]
        hessian[self.factor, self.factor] += of_prior[1]

        shares, slopes, second_order = expit(point[self.bounded]), np.ones(len(point)), np.zeros(len(point))
        slopes[self.logarithmic], slopes[self.bounded] = (
            coordinates[self.logarithmic],
            self.width * shares * (1 - shares),
        )
        gradient *= slopes
        second_order[self.logarithmic] = gradient[self.logarithmic]
        second_order[self.bounded] = gradient[self.bounded] * (1 - 2 * shares) + 4 * shares * (1 - shares)
        gradient[self.logarithmic] -= 2 * self.powers
        gradient[self.bounded] += 2 * (2 * shares - 1)
        return value, gradient, hessian * slopes * slopes[:, None] + np.diag(second_order)
