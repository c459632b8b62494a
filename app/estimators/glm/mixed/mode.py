"""The most probable effects, given their variances: penalised iteratively reweighted least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.glm.irls import search_line
from app.estimators.glm.mixed.system import Information, MixedDesign, System
from app.estimators.glm.model import Model, Point


@dataclass(frozen=True)
class Mode:
    """Where the penalised deviance is least."""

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
        return Curvature(score, weights, information, design.system(information, deviations))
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
    prior, is_fixed = design.prior(deviations), np.arange(len(start)) < design.fixed.width
    for effects in (design.allowed(deviations, start), start * is_fixed):
        point = model.at(design.predictor(effects) + offset)
        if np.isfinite(point.deviance):
            break
    else:
        return Mode(effects, point, 0.0, converged=False)

    converged = False
    for _ in range(100):
        here, pulls = curvature_at(design, model, point, deviations, observed=True), prior(effects)
        step = here.system.covariance.times(design.whole.transposed_times(here.score) - pulls)
        move, penalty = design.whole.times(step), partial(_penalty_along, prior, effects, step)
        size = float(max(move.max(), -move.min())) / model.predictor_unit(point)
        # So short a step is safe, and its gain may be lost in the rounding of the deviance.
        slack = 1e300 if size < 1e-5 else 1e-12 * (point.deviance + float(effects @ pulls))
        length, point = search_line(model, point, move, slack, penalty)
        effects = effects + length * step
        if length == 0 or size < tolerance:
            converged = length == 1
            break
    return Mode(effects, point, float(effects @ prior(effects)), converged)


def _penalty_along(prior: Callable[[Vector], Vector], effects: Vector, step: Vector, length: float) -> float:
    moved = effects + length * step
    return float(moved @ prior(moved))
