"""Restricted pseudo-likelihood: REML on the linearised model, until the linearisation stops changing."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.glm.families import Normal
from app.estimators.glm.mixed.mode import Mode, find_mode
from app.estimators.glm.mixed.system import MixedDesign, System
from app.estimators.glm.model import Model
from app.estimators.groups import ratio_or_zero
from app.estimators.likelihood.optimiser import Evaluation, hessian_by_differences, minimise
from app.estimators.likelihood.uncertainty import standard_errors


@dataclass(frozen=True)
class Estimate:
    """Where a method of fitting ended."""

    model: Model
    effects: Vector
    ratios: Vector  # τ/√φ of each factor
    dispersion: float
    variance_errors: Vector  # of τ²
    iterations: int
    converged: bool
    log_likelihood: float = math.nan
    theta_error: float = math.nan


def typical_ratios(design: MixedDesign, model: Model, effects: Vector, dispersion: float) -> Vector:
    """Return the size of each factor's τ/√φ if all the variation between its levels were real."""
    point = model.at(design.whole.times(effects))
    score, weights = model.derivatives(point, observed=False)
    squares = [ratio_or_zero(factor.sum(score) ** 2, factor.sum(weights)).sum() for factor in design.factors]
    counts = [factor.count for factor in design.factors]
    ratios = np.sqrt(np.maximum(np.array(squares) / dispersion, counts) / weights.sum())
    return np.asarray(np.minimum(ratios, 2 * model.predictor_unit(point) / math.sqrt(dispersion)))


def fit_pseudo(
    design: MixedDesign,
    model: Model,
    effects: Vector,
    units: Vector,
    estimate_dispersion: bool,
    tick: Callable[[], None],
    *,
    roughly: bool = False,
) -> Estimate:
    """Fit from `effects`. `units` are the typical ratios. `roughly` takes two rounds, to start another method."""
    rounds, tolerance = (2, 0.1) if roughly else (200, 1e-7)
    sizes: Vector = np.ones(len(units))
    settled, iterations = False, 0
    mode, damping, last_change = find_mode(design, model, units, effects, 0.0, tolerance), 1.0, np.zeros(len(units))
    while True:
        iterations += 1
        working = _WorkingModel(design, model, mode, units, estimate_dispersion, tick)
        optimum = minimise(working.deviance, sizes, 0.0, tolerance=1e-12)
        change = optimum.point - sizes
        settled = bool((np.abs(change) <= 1e-7 * np.maximum(sizes, 1e-2)).all())
        if change @ last_change < -0.5 * last_change @ last_change:
            damping /= 2  # the two steps are undoing each other
        sizes, last_change = optimum.point if settled else sizes + damping * change, change
        mode = find_mode(design, model, sizes * units, mode.effects, 0.0, tolerance)
        if settled or iterations == rounds:
            break
    dispersion = working.dispersion(sizes)
    errors = working.variance_errors(sizes) if settled else np.full(len(sizes), np.nan)
    converged = settled and optimum.converged and mode.converged
    exact = isinstance(model.family, Normal) and model.is_canonical and dispersion > 0
    log_likelihood = working.log_likelihood(sizes) if exact else math.nan
    return Estimate(model, mode.effects, sizes * units, dispersion, errors, iterations, converged, log_likelihood)


class _WorkingModel:
    """The linear mixed model of the working response, as a function of each ratio over its unit."""

    def __init__(
        self, design: MixedDesign, model: Model, mode: Mode, units: Vector, profiled: bool, tick: Callable[[], None]
    ) -> None:
        self.design, self.units, self.profiled, self.tick = design, units, profiled, tick
        self.weights = weights = model.derivatives(mode.point, observed=False)[1]
        # Xβ is left out of the response: REML does not see it, and it would cost digits.
        response = model.working_residuals(mode.point) + design.random.whole.times(mode.effects[design.fixed.width :])
        self.information = design.information(weights)
        self.totals, self.squares = design.whole.transposed_times(weights * response), float(weights @ response**2)
        self.freedom = np.count_nonzero(weights) - int(design.free.sum())

    def deviance(self, sizes: Vector) -> Evaluation:
        self.tick()
        try:
            system, squares, slopes = self._solve(sizes)
        except np.linalg.LinAlgError:
            return math.inf, sizes
        if self.profiled:
            if not squares > 0:
                return math.inf, sizes
            squares, slopes = self.freedom * math.log(squares / self.squares), slopes * self.freedom / squares
        slopes = slopes + self.design.by_factor(system.log_determinant_slopes()) * self.units
        return system.log_determinant + squares, slopes

    def dispersion(self, sizes: Vector) -> float:
        return self._solve(sizes)[1] / self.freedom if self.profiled else 1.0

    def log_likelihood(self, sizes: Vector) -> float:
        """Return the restricted log-likelihood. It is the data's only where the model is linear and normal."""
        (system, squares, _), dispersion = self._solve(sizes), self.dispersion(sizes)
        constant = self.freedom * math.log(2 * math.pi * dispersion) - float(np.log(self.weights).sum())
        return -(system.log_determinant + squares / dispersion + constant) / 2

    def variance_errors(self, sizes: Vector) -> Vector:
        hessian = hessian_by_differences(lambda at: self.deviance(at)[1], sizes, 0.0)
        variances = (sizes * self.units) ** 2 * self.dispersion(sizes)
        jacobian, from_dispersion = np.diag(ratio_or_zero(2 * variances, sizes)), 0.0
        if self.profiled:
            _, squares, slopes = self._solve(sizes)
            jacobian, from_dispersion = jacobian + np.outer(variances, slopes / squares), 2 / self.freedom
        return np.sqrt(standard_errors(hessian, sizes == 0, jacobian) ** 2 + from_dispersion * variances**2)

    def _solve(self, sizes: Vector) -> tuple[System, float, Vector]:
        """Return the equations, the penalised sum of squares, and its slopes."""
        ratios = sizes * self.units
        system = System(self.design, self.information, ratios)
        effects = system.covariance.times(self.totals)
        penalties = self.design.by_factor(self.design.precisions(ratios) * effects**2)
        return system, self.squares - float(effects @ self.totals), -2 * ratio_or_zero(penalties, sizes)
