"""−2 log of the likelihood with the random effects integrated out, and its exact gradient.

With u = τv, the integrand is exp(−q/2), where q = deviance + v'v. Laplace's approximation is q + log |H| at the mode,
for the curvature H. Adaptive Gauss–Hermite quadrature averages q over nodes that the mode and H place.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.glm.mixed.mode import Curvature, Mode, curvature_at
from app.estimators.glm.mixed.system import MixedDesign
from app.estimators.glm.model import Model, Point
from app.estimators.groups import ratio_or_zero


@dataclass(frozen=True)
class Integral:
    value: float  # without the saturated likelihood
    predictor_slopes: Vector  # (n,), in each row's fixed part of η
    deviation_slopes: Vector  # in the design's deviations
    changes: list[float]  # the first-order change in the value if the model were each of its neighbours


@dataclass(frozen=True)
class _Average:
    """q and its derivatives with the nodes held still, and how the value answers when they move."""

    value: float
    score: Vector  # (n,)
    deviation_slopes: Vector  # by effect
    changes: list[float]
    mode_slopes: Vector  # by effect, in the mode of v
    curvature_slopes: Vector  # by effect, in log H


def integrate(
    design: MixedDesign,
    model: Model,
    deviations: Vector,
    mode: Mode,
    nodes: int,
    neighbours: Sequence[Model],
    tick: Callable[[], None],
) -> Integral:
    """Integrate around the mode. `design` is Z alone, and has one factor if there is more than one node."""
    point = mode.point
    here = curvature_at(design, model, point, deviations, observed=True)
    covariance, level_scores = here.system.covariance, design.whole.transposed_times(here.score)
    leverages, average = design.row_variances(covariance), None
    if nodes > 1:
        average = _by_quadrature(design, model, float(deviations[0]), mode, here, nodes, neighbours, tick)
        leverages = leverages * average.curvature_slopes[design.factors[0].codes]

    # H and the mode both move with the parameters. One solve with H carries the mode's move to all of them.
    through_weights = leverages * _weight_slopes(model, point)
    pull = design.whole.transposed_times(through_weights)
    adjoint = covariance.times(pull if average is None else pull + ratio_or_zero(average.mode_slopes, deviations))
    row_adjoint = design.whole.times(adjoint)
    indirect = through_weights - here.weights * row_adjoint
    level_indirect = design.whole.transposed_times(indirect)
    if average is None:
        value, score = point.deviance + mode.penalty, here.score
        direct = [other.deviance(point.mean) - point.deviance for other in neighbours]
        slopes = design.form_slopes(deviations, level_scores, level_indirect - level_scores)
        slopes += here.system.determinant_gradient()
    else:
        value, score, direct = average.value, average.score, average.changes
        by_effect = average.deviation_slopes + average.curvature_slopes * here.system.log_determinant_slopes()
        slopes = design.by_factor(
            by_effect + ratio_or_zero(mode.effects * level_indirect + adjoint * level_scores, deviations)
        )
    changes = []
    for other, change in zip(neighbours, direct, strict=True):
        scores, weights = other.derivatives(point, observed=True)
        changes.append(change + float(leverages @ (weights - here.weights) + row_adjoint @ (scores - here.score)))
    return Integral(value + here.system.log_determinant, indirect - 2 * score, slopes, changes)


def _weight_slopes(model: Model, point: Point) -> Vector:
    """Return the derivative of each row's observed information in its η."""
    if model.is_canonical:
        slope = model.link.slope(point.predictor, point.mean)
        gain = model.weights * slope / model.family.variance(point.mean)
        return gain * model.link.curvature(point.predictor, point.mean)
    step = 1e-5 * (1.0 if model.link.unitless else np.abs(point.predictor))
    shifted = (point.predictor - step, point.predictor + step)
    before, after = (model.derivatives(Point(at, model.link.mean(at), 0.0), observed=True)[1] for at in shifted)
    return (after - before) / (2 * step)


def _by_quadrature(
    design: MixedDesign,
    model: Model,
    deviation: float,
    mode: Mode,
    here: Curvature,
    nodes: int,
    neighbours: Sequence[Model],
    tick: Callable[[], None],
) -> _Average:
    (factor,) = design.factors
    abscissas, masses = np.polynomial.hermite_e.hermegauss(nodes)
    widths = (1 + deviation**2 * here.information.last) ** -0.5
    centres = mode.effects / (deviation or 1.0)
    least = factor.sum(model.weights * model.family.unit_deviance(model.response, mode.point.mean)) + centres**2
    row_widths = deviation * widths[factor.codes]
    score, sums = np.zeros(len(row_widths)), np.zeros((4 + len(neighbours), factor.count))
    for abscissa, mass in zip(abscissas, masses / masses.sum(), strict=True):
        tick()
        predictor, standardised = mode.point.predictor + abscissa * row_widths, centres + abscissa * widths
        mean = model.link.mean(predictor)
        # A node at which a mean leaves its range has no likelihood. The mode stands in to keep the sums finite.
        outside = ~((mean > model.family.lowest) & (mean < model.family.highest))
        point = Point(np.where(outside, mode.point.predictor, predictor), np.where(outside, mode.point.mean, mean), 0.0)
        deviance, *others = (
            factor.sum(each.weights * each.family.unit_deviance(each.response, point.mean))
            for each in (model, *neighbours)
        )
        share = mass * np.exp((abscissa**2 + least - deviance - standardised**2) / 2)
        share[factor.codes[outside]] = 0.0
        row_scores = model.derivatives(point, observed=False)[0]
        level_scores = factor.sum(row_scores)
        rise = 2 * (standardised - deviation * level_scores)  # dq/dv
        terms = [np.ones(factor.count), -2 * standardised * level_scores, rise, rise * abscissa]
        sums += np.where(share > 0, share * np.array([*terms, *(other - deviance for other in others)]), 0.0)
        score += np.where(share[factor.codes] > 0, share[factor.codes] * row_scores, 0.0)
    slopes, rise, tilt, *changes = sums[1:] / sums[0]
    value = float(least.sum() - 2 * np.log(sums[0]).sum())
    totals = [float(change.sum()) for change in changes]
    return _Average(value, score / sums[0][factor.codes], slopes, totals, rise, 1 - widths * tilt / 2)
