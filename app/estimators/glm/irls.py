"""Maximum likelihood for a GLM's coefficients: iteratively reweighted least squares, with step control."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Mask, Matrix, Vector
from app.estimators.glm.design import Design
from app.estimators.glm.linear import Cholesky, independent_columns, padded_inverse
from app.estimators.glm.model import Model, Point
from app.estimators.glm.separation import Separation, find_separation
from app.problems import InputError, figure

_MOST_ITERATIONS = 100
_SETTLED = 1e-7  # a Newton step of this size in η leaves an error near its square
_FLAT = 1e-7  # the share of the deviance that a step still gains when separation is looked for
_ROUNDING = 1e-12
_LONGEST_MOVE = 5.0


@dataclass(frozen=True)
class GlmFit:
    """Where the iterations ended."""

    coefficients: Vector  # β, (p,)
    unit_covariance: Matrix  # (X'WX)⁻¹, (p, p); times the dispersion it is the covariance of β
    point: Point
    iterations: int
    converged: bool  # under separation: the coefficients that have a finite estimate did
    separation: Separation | None = None
    on_boundary: bool = False  # a mean was held at the edge of its range, which this link can cross

    @property
    def free(self) -> Mask:
        """The coefficients that were solved for."""
        return np.ones(len(self.coefficients), dtype=bool) if self.separation is None else self.separation.free


def fit_glm(
    design: Design,
    model: Model,
    offset: Vector | float = 0.0,
    start: Vector | None = None,
    tick: Callable[[], None] = lambda: None,
) -> GlmFit:
    """Fit g(μ) = Xβ + offset. X has independent columns, of which the first is the intercept."""
    with np.errstate(all="ignore"):
        if start is None or not np.isfinite((point := model.at(design.times(start) + offset)).deviance):
            start, point = _overall_mean(design, model, offset)
        fitted = _iterate(design, model, start, point, tick)
        if _can_reach_edge(model) and (not fitted.converged or _touches_edge(model, fitted.point)):
            return _approach_edge(design, model, offset, tick)
        return fitted


def pearson_dispersion(model: Model, fitted: GlmFit) -> float:
    """Return Pearson's χ² over the residual degrees of freedom, or NaN if there are none."""
    spare = len(model.response) - len(fitted.coefficients)
    return model.pearson_statistic(fitted.point.mean) / spare if spare > 0 else np.nan


def _overall_mean(design: Design, model: Model, offset: Vector | float) -> tuple[Vector, Point]:
    mean, start = model.average, np.zeros(design.width)
    start[0] = model.link.predictor(mean)[0]
    if np.ndim(offset):
        manual = np.average(model.link.mean(np.asarray(offset)), weights=model.weights, keepdims=True)
        start[0] -= model.link.predictor(manual)[0]
        if np.isfinite(start[0]) and not np.isfinite(model.at(start[0] + np.asarray(offset)).deviance):
            start[0] = 0.0  # Under a link with an edge, the shift took some mean across it.
        point = model.at(start[0] + np.asarray(offset))
    else:
        point = model.at(start[:1] + offset).take(np.zeros(design.rows, np.intp))
    if not (np.isfinite(start[0]) and np.isfinite(point.deviance)):
        raise InputError(
            f"The response averages {figure(mean[0])}, which this family cannot fit through the {model.link.name} "
            "link. Check the response and its unit, or choose another family or link.",
            field="response",
        )
    return start, point


def _iterate(design: Design, model: Model, coefficients: Vector, point: Point, tick: Callable[[], None]) -> GlmFit:
    first_deviance, free = point.deviance, np.ones(design.width, dtype=bool)
    separation: Separation | None = None
    can_separate = model.link.name not in ("identity", "sqrt")
    active, converged, iterations = model, False, 0
    while not converged and iterations < _MOST_ITERATIONS:
        tick()
        iterations += 1
        step, gain, information = _newton_step(design, active, point, free)
        move = design.times(step)
        counted = move if separation is None else move[~separation.rows]
        converged = bool(
            max(counted.max(initial=0.0), -counted.min(initial=0.0)) <= _SETTLED * model.predictor_unit(point)
        )
        if not converged and gain <= _FLAT * first_deviance and can_separate:
            found = find_separation(design, model, point, move, separation)
            if found is not None:
                separation, free = found, found.free
                active = model.without(found.rows)
                point = active.at(point.predictor)
                continue
        length, point = search_line(active, point, move, _ROUNDING * first_deviance)
        coefficients = coefficients + length * step
        if length == 0:
            break
    if not (converged and model.is_canonical):  # Otherwise the last step was too short to change it.
        information = design.gram(active.derivatives(point, observed=False)[1])
    try:
        covariance = padded_inverse(information, free)
    except np.linalg.LinAlgError:
        covariance, converged = _nearest_inverse(information, free), False
    return GlmFit(coefficients, covariance, point, iterations, converged, separation)


def _nearest_inverse(information: Matrix, free: Mask) -> Matrix:
    """Invert an information that is singular to rounding. What it leaves undetermined gets a huge variance."""
    return padded_inverse(information + 1e-12 * np.diag(information.diagonal() + 1e-200), free)


def _newton_step(design: Design, model: Model, point: Point, free: Mask) -> tuple[Vector, float, Matrix]:
    """Return the step, the fall in deviance that it promises, and X'WX. Fisher scoring stands in if Newton fails."""
    step = np.zeros(design.width)
    for observed in (True, False):
        score, weights = model.derivatives(point, observed=observed)
        gradient, information = design.transposed_times(score), design.gram(weights)
        if not observed:
            free = free & independent_columns(information)
        try:
            step[free] = Cholesky.of(information[np.ix_(free, free)]).solve(gradient[free])
        except np.linalg.LinAlgError:
            continue
        break
    return step, float(step @ gradient), information


def search_line(
    model: Model, point: Point, move: Vector, slack: float, penalty: Callable[[float], float] = lambda length: 0.0
) -> tuple[float, Point]:
    """Return the first of ever shorter shares of a move in η that does not raise the deviance, and where it leads.

    A `penalty` for each share is added to the deviance. A rise within `slack` is put down to rounding. The share is
    0 if none will do.
    """
    length = 1.0
    if model.link.unitless and max(move.max(), -move.min()) > _LONGEST_MOVE:
        # A long move could fling a thin class to where its likelihood is flat, unnoticed in the total.
        # A row at an end of the range cannot be carried past its response, so it may go any distance towards it.
        safe = np.where(move < 0, model.response <= 0, model.response == model.family.highest)
        length = _LONGEST_MOVE / np.abs(move[~safe]).max(initial=_LONGEST_MOVE)
    ceiling = point.deviance + penalty(0.0) + slack
    for _ in range(60):
        trial = model.at(point.predictor + (move if length == 1 else length * move))
        if trial.deviance + penalty(length) <= ceiling:
            return length, trial
        length /= 2
    return 0.0, point


def _can_reach_edge(model: Model) -> bool:
    """Whether a finite η gives a mean at an end of its range where some responses lie."""
    low = model.response.min() <= {"identity": model.family.lowest, "sqrt": 0.0}.get(model.link.name, -np.inf)
    return bool(low or (not model.link.for_probabilities and model.response.max() == model.family.highest))


def _touches_edge(model: Model, point: Point) -> bool:
    low = model.link.name in ("identity", "sqrt") and point.mean.min() < 1e-5 * point.mean.mean()
    return bool(low or point.mean.max() > model.family.highest - 1e-5)


def _approach_edge(design: Design, model: Model, offset: Vector | float, tick: Callable[[], None]) -> GlmFit:
    """Maximise with means held inside their range. Responses drawn towards the average act as a fading barrier."""
    coefficients, iterations = _overall_mean(design, model, offset)[0], 0
    for pull in 10.0 ** -np.arange(1, 11):
        softened = replace(model, response=model.response + pull * (model.average - model.response))
        trial = _iterate(design, softened, coefficients, softened.at(design.times(coefficients) + offset), tick)
        if iterations and not (
            trial.converged and np.isfinite(model.at(design.times(trial.coefficients) + offset).deviance)
        ):
            break  # rounding allows no nearer approach
        fitted, coefficients, iterations = trial, trial.coefficients, iterations + trial.iterations
    point = model.at(fitted.point.predictor)
    converged = fitted.converged and pull <= 1e-7
    return replace(
        fitted, point=point, iterations=iterations, converged=converged, on_boundary=_touches_edge(model, point)
    )
