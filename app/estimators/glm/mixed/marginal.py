"""Maximum likelihood for a GLMM, by Laplace's approximation or adaptive quadrature."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
from scipy import linalg

from app.estimators.arrays import Matrix, Vector
from app.estimators.glm.dispersion import with_theta
from app.estimators.glm.families import NegativeBinomial
from app.estimators.glm.linear import Cholesky
from app.estimators.glm.mixed.integral import integrate
from app.estimators.glm.mixed.mode import Mode, curvature_at, find_mode
from app.estimators.glm.mixed.pseudo import Estimate
from app.estimators.glm.mixed.system import MixedDesign
from app.estimators.glm.model import Model
from app.estimators.likelihood.optimiser import Evaluation, hessian_by_differences, minimise
from app.estimators.likelihood.uncertainty import standard_errors

Nuisance: TypeAlias = Literal["dispersion", "theta"] | None

_STEP = 1e-4
_PATIENCE = 8  # steps
_NEAR_POISSON = 1e-10  # the least 1/θ, as a share of its start


def fit_marginal(
    design: MixedDesign, start: Estimate, units: Vector, nuisance: Nuisance, nodes: int, tick: Callable[[], None]
) -> Estimate:
    """Maximise over β, the variances and `nuisance`, whose fellow stays as in `start`. One node is Laplace's method."""
    likelihood = _Likelihood(design, start, units, nuisance, nodes, tick)
    free, sizes = int(design.free.sum()), start.ratios / units
    extra = [] if nuisance is None else [0.0 if nuisance == "dispersion" else 1.0]
    first = np.concatenate(
        [np.zeros(free), np.where(design.start * np.abs(sizes) < 0.05 * design.start, 0.05, sizes), extra]
    )
    lower = np.concatenate([np.full(free, -np.inf), design.lowest, [-30.0 * (1 - value) for value in extra]])
    optimum = minimise(likelihood.with_hessian, first, lower, tolerance=1e-10, max_iterations=100)
    if not math.isfinite(optimum.value):
        return replace(start, converged=False)

    best = optimum.point
    hessian, mode = likelihood.at_optimum(best)
    deviations, dispersion, model = likelihood.deviations(best), likelihood.dispersion(best), start.model
    slopes = linalg.block_diag(design.variances(deviations)[1] * likelihood.units, np.eye(len(extra)))
    errors = standard_errors(hessian, optimum.at_bound, np.pad(slopes, ((0, 0), (free, 0))))
    theta_error = math.nan
    if nuisance == "theta":
        theta = likelihood.theta(best) if best[-1] > 1e-4 else math.inf
        model, theta_error = with_theta(model, theta), 2 * theta * errors[-1] / best[-1]
    constant = 0.0 if nuisance else model.family.saturated(model.response, model.weights, dispersion)
    return Estimate(
        model,
        np.append(likelihood.coefficients(best), mode.effects),
        deviations / math.sqrt(dispersion),
        dispersion,
        errors[: len(design.factors)],
        start.iterations + optimum.iterations,
        optimum.converged and mode.converged,
        constant - optimum.value / 2,
        theta_error,
    )


class _Likelihood:
    """The deviance in β's change in standard errors, each deviation over its unit, and the nuisance parameter.

    That parameter is log φ, or 1/√θ so that the Poisson lies on a bound; both are relative to their start.
    """

    def __init__(
        self,
        design: MixedDesign,
        start: Estimate,
        units: Vector,
        nuisance: Nuisance,
        nodes: int,
        tick: Callable[[], None],
    ) -> None:
        self.design, self.start, self.nuisance, self.nodes, self.tick = design, start, nuisance, nodes, tick
        self.units, self.free = units * math.sqrt(start.dispersion), np.flatnonzero(design.free)
        self.guess = start.effects[design.fixed.width :]
        point = start.model.at(design.predictor(start.effects))
        head = curvature_at(design, start.model, point, start.ratios, observed=False).system.covariance.head
        self.basis = Cholesky.of(head[np.ix_(self.free, self.free)] * start.dispersion).lower
        self.lowest, self.steps = math.inf, 0
        self.latest: tuple[Vector, Matrix, Mode] | None = None

    def coefficients(self, at: Vector) -> Vector:
        coefficients = self.start.effects[: self.design.fixed.width].copy()
        coefficients[self.free] += self.basis @ at[: len(self.free)]
        return coefficients

    def deviations(self, at: Vector) -> Vector:
        return at[len(self.free) :][: len(self.units)] * self.units

    def dispersion(self, at: Vector) -> float:
        return self.start.dispersion * (float(np.exp(at[-1])) if self.nuisance == "dispersion" else 1.0)

    def theta(self, at: Vector) -> float:
        family = self.start.model.family
        assert isinstance(family, NegativeBinomial)
        return family.theta / (float(at[-1]) ** 2 + _NEAR_POISSON)

    def with_hessian(self, at: Vector) -> Evaluation:
        """The Hessian's block for β is that of the mixed model equations; its few other columns are differences."""
        try:
            value, gradient, mode = self._evaluate(at, self.guess)
            if value > self.lowest + 1e-6:
                return value, gradient, np.eye(len(at))  # a trial that the search will refuse
            hessian = self._hessian(at, gradient, mode)
        except np.linalg.LinAlgError:
            return math.inf, at
        self.steps += 1
        self.lowest, self.guess, self.latest = value, mode.effects, (at, hessian, mode)
        return value, gradient, hessian

    def at_optimum(self, at: Vector) -> tuple[Matrix, Mode]:
        if self.latest is not None and np.array_equal(self.latest[0], at):
            return self.latest[1:]
        _, gradient, mode = self._evaluate(at, self.guess)
        return self._hessian(at, gradient, mode), mode

    def _hessian(self, at: Vector, gradient: Vector, mode: Mode) -> Matrix:
        leading = None
        # The equations' block is poor where levels are thin and τ is large. A search that drags on differences it too.
        if self.steps < _PATIENCE + len(self.free):
            here = curvature_at(self.design, self._model(at), mode.point, self.deviations(at), observed=True)
            covariance = here.system.covariance.head[np.ix_(self.free, self.free)]
            leading = 2 * self.basis.T @ Cholesky.of(covariance).solve(self.basis)
        steps = _STEP * np.maximum(np.abs(at), 0.5)
        return hessian_by_differences(
            lambda ahead: self._evaluate(ahead, mode.effects)[1], at, gradient=gradient, leading=leading, steps=steps
        )

    def _model(self, at: Vector) -> Model:
        """Return the model with φ taken into its weights."""
        model = with_theta(self.start.model, self.theta(at)) if self.nuisance == "theta" else self.start.model
        dispersion = self.dispersion(at)
        return model if dispersion == 1 else replace(model, weights=model.weights / dispersion)

    def _evaluate(self, at: Vector, guess: Vector) -> tuple[float, Vector, Mode]:
        self.tick()
        model, deviations, random = self._model(at), self.deviations(at), self.design.random
        offset = self.design.fixed.times(self.coefficients(at)) + self.design.offset
        mode = find_mode(random, model, deviations, guess, offset)
        if not math.isfinite(mode.point.deviance):
            raise np.linalg.LinAlgError("A mean is outside its range.")
        step = _STEP * (np.arange(len(at)) == len(at) - 1)
        neighbours = [self._model(at - step), self._model(at + step)] if self.nuisance else []
        integral = integrate(random, model, deviations, mode, self.nodes, neighbours, self.tick)
        by_coefficient = self.design.fixed.transposed_times(integral.predictor_slopes)[self.free]
        value, gradient = integral.value, np.append(by_coefficient @ self.basis, integral.deviation_slopes * self.units)
        if self.nuisance:
            here, before, after = (-2 * each.log_likelihood(0.0) for each in (model, *neighbours))
            rise = after - before + integral.changes[1] - integral.changes[0]
            value, gradient = value + here, np.append(gradient, rise / (2 * _STEP))
        if not math.isfinite(value + gradient.sum()):
            raise np.linalg.LinAlgError("The likelihood is not finite.")
        return value, gradient, mode
