"""A finished fit in the user's units. What a caller does not read is never computed."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.estimators.arrays import Matrix, Stack, Vector
from app.estimators.likelihood.gaussian import Criteria
from app.estimators.likelihood.uncertainty import invert_information
from app.estimators.regression import stacks
from app.estimators.regression.information import Tangent, coefficient_scores
from app.estimators.regression.moments import within_relative_error
from app.estimators.regression.problem import Problem, Structure
from app.estimators.regression.rating import Rating
from app.estimators.regression.space import Space
from app.problems import Notice


@dataclass(frozen=True)
class StandardErrors:
    """NaN marks a parameter that is given, lies on a bound, is not identified, or is a moment estimate of F."""

    coefficients: Vector  # (p,)
    within: float
    between: Matrix  # (m, m)
    correlations: Vector


@dataclass(frozen=True)
class Estimate:
    problem: Problem
    space: Space
    structure: Structure
    notices: list[Notice]
    tangent: Tangent | None  # at the solution of a likelihood method or GEE

    @property
    def converged(self) -> bool:
        return self.structure.converged

    @property
    def iterations(self) -> int:
        return self.structure.iterations

    @cached_property
    def rating(self) -> Rating:
        return Rating(self.problem, self.structure)

    @property
    def collective(self) -> Vector:
        """β, (m,)."""
        return self._all_coefficients[: self.problem.panel.size]

    @property
    def fixed(self) -> Vector:
        """γ, (p − m,)."""
        return self._all_coefficients[self.problem.panel.size :]

    @property
    def within(self) -> float:
        """σ²."""
        problem = self.problem
        return (
            problem.model.known.within or (not problem.perfect) * self.structure.within * problem.scaling.variance_unit
        )

    @cached_property
    def between(self) -> Matrix:
        """F, (m, m)."""
        factor = self.space.transform @ self.structure.factor
        return self._padded(np.where(self.space.unknown, self.structure.within * factor @ factor.T, self.space.given))

    @property
    def raw_between(self) -> Matrix | None:
        """F as a moment estimator gave it, if it had to be repaired."""
        raw = self.structure.raw_between
        return None if raw is None else self._padded(np.where(self.space.unknown, (raw + raw.T) / 2, 0.0))

    @property
    def correlations(self) -> Vector:
        """The errors' correlations by lag, from 1."""
        whitening, given = self.structure.statistics.whitening, self.problem.model.known.correlations
        if whitening is None:
            return np.zeros(0)
        return whitening.errors.structure.correlations(whitening.parameters) if given is None else given

    @property
    def coefficients(self) -> Matrix:
        """Every entity's blended coefficients, (n, m)."""
        return self.collective + self.rating.deviations.T @ self._transform.T

    @property
    def own_coefficients(self) -> Matrix:
        """Every entity's own generalised least squares line, (n, m); NaN where its rows do not determine one."""
        return self.collective + self.rating.own_deviations.T @ self._transform.T

    @property
    def credibility_matrices(self) -> Stack:
        """Z, (n, m, m): an entity's coefficients are β + Z(β̂ᵢ − β)."""
        size = self.problem.panel.size
        right = stacks.times(self.rating.pulls[:, :size], self.problem.scaling.inverse[:size, :size])
        return (self._transform @ right.reshape(size, -1)).reshape(right.shape).transpose(2, 0, 1)

    @property
    def criteria(self) -> Criteria | None:
        """The log-likelihood, restricted under REML. None for moment estimators, and where it is unbounded."""
        problem, scaling = self.problem, self.problem.scaling
        if self.tangent is None or problem.perfect:
            return None
        deviance = self.tangent.marginal.deviance + 2 * problem.degrees * math.log(scaling.scale)
        deviance -= float(np.log(problem.panel.weights / scaling.weight).sum())
        free = int(problem.free.sum())
        if problem.restricted:
            deviance += 2 * (problem.log_volume + free * math.log(scaling.scale))
        levels = problem.model.own_intercept * problem.count
        return Criteria.of(deviance, free + levels + len(self.tangent.directions), problem.rows)

    def standard_errors(self) -> StandardErrors:
        """Return them from the expected information, or for GEE from the sandwich of Liang and Zeger (1986)."""
        problem, tangent, uncertainty = self.problem, self.tangent, self.structure.uncertainty
        if tangent is not None and problem.model.method == "gee":
            uncertainty = uncertainty @ coefficient_scores(tangent.marginal)
        coefficients = np.where(problem.free, np.linalg.norm(problem.scaling.transform @ uncertainty, axis=1), np.nan)
        if tangent is None or not len(tangent.directions):
            undefined = np.full_like(self.between, np.nan)
            within = math.nan if problem.known_within else self.within * within_relative_error(problem)
            return StandardErrors(coefficients, within or math.nan, undefined, self.correlations * np.nan)
        between, within, correlations = self._variance_errors(tangent)
        between[~self.space.unknown | (self.between[problem.blended, problem.blended] == 0)] = np.nan
        return StandardErrors(coefficients, within, self._padded(between, math.nan), correlations)

    def _variance_errors(self, tangent: Tangent) -> tuple[Matrix, float, Vector]:
        whitening, size = self.structure.statistics.whitening, self.problem.size
        inverse, flat = invert_information(tangent.information())
        covariance = 2 * inverse
        if self.problem.model.method == "gee":
            influences = inverse @ tangent.scores()
            covariance = influences @ influences.T
        between, within, correlations = tangent.split(np.eye(len(inverse)))
        loadings = self.space.transform @ tangent.marginal.blocks.basis
        between = self.structure.within * (loadings @ between @ loadings.T).reshape(len(inverse), size**2)
        if whitening is not None:
            structure = whitening.errors.structure
            inside = not structure.on_boundary(whitening.parameters, whitening.errors.longest)
            correlations = inside * correlations @ structure.jacobian(whitening.parameters).T
        slopes = np.column_stack([between, self.within * within, correlations])
        variances = (slopes * (covariance @ slopes)).sum(axis=0)
        undefined = (np.abs(slopes[flat]) > 1e-8 * np.abs(slopes).max(axis=0)).any(axis=0) | ~(variances > 0)
        errors = np.sqrt(np.where(undefined, np.nan, variances))
        return errors[: size**2].reshape(size, size), float(errors[size**2]), errors[size**2 + 1 :]

    @cached_property
    def _all_coefficients(self) -> Vector:
        scaling, given = self.problem.scaling, self.problem.model.known.coefficients
        coefficients = scaling.transform @ self.structure.coefficients
        coefficients[0] += scaling.level
        return coefficients if given is None else np.where(np.isnan(given), coefficients, given)

    @property
    def _transform(self) -> Matrix:
        return self.problem.scaling.transform[: self.problem.panel.size, : self.problem.panel.size]

    def _padded(self, matrix: Matrix, filling: float = 0.0) -> Matrix:
        return np.pad(matrix, (1, 0), constant_values=filling) if self.problem.model.own_intercept else matrix
