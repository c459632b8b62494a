"""The most probable effects, given their variances: penalised iteratively reweighted least squares."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.glm.design import Design
from app.estimators.glm.families import Tweedie
from app.estimators.glm.irls import search_line
from app.estimators.glm.mixed.system import Information, MixedDesign, System
from app.estimators.glm.model import Model, Point
from app.estimators.groups import Groups, ratio_or_zero

_ROWS_A_LEVEL = 2  # from which summing them pays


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
    if _is_summable(design, model):
        return _mode_of_level_sums(design, model, deviations, start, offset + design.offset, tolerance)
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


def _is_summable(design: MixedDesign, model: Model) -> bool:
    """Whether just one factor's intercepts are sought, and two sums say all that a level's rows know of its own."""
    is_multiplicative = isinstance(model.family, Tweedie) and model.link.name == "log"
    return is_multiplicative and design.whole.width == design.factors[-1].count < design.fixed.rows / _ROWS_A_LEVEL


def _mode_of_level_sums(
    design: MixedDesign, model: Model, deviations: Vector, start: Vector, offset: Vector | float, tolerance: float
) -> Mode:
    """Given the rest of its mean m, a row is the ratio y/m with the weight w·m^(2−p), and a level is their average."""
    assert isinstance(model.family, Tweedie)
    levels, count, rest = design.last_runs, design.factors[-1].count, model.link.mean(np.asarray(offset))
    scaled = model.weights if model.family.power == 1 else model.weights * rest ** (1 - model.family.power)
    weights = levels.sum(scaled * rest)
    summed = replace(model, response=ratio_or_zero(levels.sum(scaled * model.response), weights), weights=weights)
    one_each = MixedDesign(Design(count, []), design.free, [Groups(np.arange(count), count)])
    mode = find_mode(one_each, summed, deviations, start, 0.0, tolerance)
    point = model.at(levels.spread(mode.effects) + offset)
    return replace(mode, point=point if np.isfinite(mode.point.deviance) else replace(point, deviance=np.inf))


def _penalty_along(prior: Callable[[Vector], Vector], effects: Vector, step: Vector, length: float) -> float:
    moved = effects + length * step
    return float(moved @ prior(moved))
