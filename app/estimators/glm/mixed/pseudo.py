"""Restricted pseudo-likelihood: REML on the linearised model, until the linearisation stops changing."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.glm.families import Normal
from app.estimators.glm.mixed.mode import find_mode
from app.estimators.glm.mixed.system import MixedDesign
from app.estimators.glm.mixed.working import WorkingModel
from app.estimators.glm.model import Model
from app.estimators.groups import ratio_or_zero
from app.estimators.likelihood.optimiser import minimise


@dataclass(frozen=True)
class Estimate:
    """Where a method of fitting a GLMM ended, before its covariance and credibility are worked out."""

    model: Model
    effects: Vector
    ratios: Vector  # the design's deviations over √φ
    dispersion: float
    variance_errors: Vector  # of each factor's τ²
    iterations: int
    converged: bool
    log_likelihood: float = math.nan
    theta_error: float = math.nan
    moment_dispersion: float = 0.0  # see `RandomEffects`


def typical_ratios(design: MixedDesign, model: Model, effects: Vector, dispersion: float) -> Vector:
    """Return the size of each deviation over √φ if all the variation between its levels were real."""
    point = model.at(design.predictor(effects))
    score, weights = model.derivatives(point, observed=False)
    squares = [ratio_or_zero(factor.sum(score) ** 2, factor.sum(weights)).sum() for factor in design.factors]
    counts = [factor.count for factor in design.factors]
    ratios = np.sqrt(np.maximum(np.array(squares) / dispersion, counts) / weights.sum())
    return np.asarray(np.minimum(ratios, 2 * model.predictor_unit(point) / math.sqrt(dispersion)))[
        design.deviation_owners
    ]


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
    sizes, settled, iterations, damping, last_change = design.start, False, 0, 1.0, np.zeros(len(units))
    mode = find_mode(design, model, sizes * units, effects, 0.0, tolerance)
    while True:
        iterations += 1
        working = WorkingModel(design, model, mode, units, estimate_dispersion, tick)
        optimum = minimise(working.deviance, sizes, design.lowest, tolerance=1e-12)
        change = optimum.point - sizes
        settled = bool((np.abs(change) <= 1e-7 * np.maximum(np.abs(sizes), 1e-2)).all())
        if change @ last_change < -0.5 * last_change @ last_change:
            damping /= 2  # the two steps are undoing each other
        sizes, last_change = optimum.point if settled else sizes + damping * change, change
        mode = find_mode(design, model, sizes * units, mode.effects, 0.0, tolerance)
        if settled or iterations == rounds:
            break
    dispersion = working.dispersion(sizes)
    errors = working.variance_errors(sizes) if settled else np.full(len(design.factors), np.nan)
    converged = settled and optimum.converged and mode.converged
    exact = isinstance(model.family, Normal) and model.is_canonical and dispersion > 0
    log_likelihood = working.log_likelihood(sizes) if exact else math.nan
    return Estimate(model, mode.effects, sizes * units, dispersion, errors, iterations, converged, log_likelihood)
