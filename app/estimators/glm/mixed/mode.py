"""The most probable effects, given their variances: penalised iteratively reweighted least squares."""

from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.glm.mixed.system import Information, MixedDesign, System
from app.estimators.glm.model import Model, Point


@dataclass(frozen=True)
class Mode:
    effects: Vector
    point: Point
    penalty: float  # Σ u²/τ²
    converged: bool


@dataclass(frozen=True)
class Curvature:
    """The rows' scores and weights at a point, and the equations that they give."""

    score: Vector
    weights: Vector
    information: Information
    system: System


def curvature_at(design: MixedDesign, model: Model, point: Point, deviations: Vector, *, observed: bool) -> Curvature:
    """Return the observed or expected curvature. The expected stands in where the observed is not positive."""
    score, weights = model.derivatives(point, observed=observed)
    information = design.information(weights)
    try:
        return Curvature(score, weights, information, System(design, information, deviations))
    except np.linalg.LinAlgError:
        if not observed:
            raise
        return curvature_at(design, model, point, deviations, observed=False)


def find_mode(
    design: MixedDesign,
    model: Model,
    deviations: Vector,
    start: Vector,
    offset: Vector | float = 0.0,
    tolerance: float = 1e-7,
) -> Mode:
    """Minimise deviance + Σ u²/τ². The deviance is infinite if no start gives means within their range."""
    precisions = design.precisions(deviations)
    is_fixed = np.arange(len(start)) < design.fixed.width
    for effects in (start * (is_fixed | (precisions > 0)), start * is_fixed):
        point = model.at(design.whole.times(effects) + offset)
        if np.isfinite(point.deviance):
            break
    else:
        return Mode(effects, point, 0.0, converged=False)

    penalty, converged = float(precisions @ effects**2), False
    for _ in range(100):
        here = curvature_at(design, model, point, deviations, observed=True)
        step = here.system.covariance.times(design.whole.transposed_times(here.score) - precisions * effects)
        move = design.whole.times(step)
        size = float(np.abs(move).max()) / model.predictor_unit(point)
        length = min(1.0, 5 / max(size, 1.0))
        # So short a step is safe, and its gain may be lost in the rounding of the deviance.
        ceiling = np.finfo(float).max if size < 1e-5 else (point.deviance + penalty) * (1 + 1e-12)
        for _ in range(40):
            trial, moved = model.at(point.predictor + length * move), effects + length * step
            if trial.deviance + precisions @ moved**2 <= ceiling:
                break
            length /= 2
        else:
            break
        effects, point, penalty = moved, trial, float(precisions @ moved**2)
        if size < tolerance:
            converged = length == 1
            break
    return Mode(effects, point, penalty, converged)
