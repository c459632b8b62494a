"""A projected Newton method for smooth functions of a few bounded parameters.

SciPy has no bounded method that takes an exact Hessian this cheaply, backs away from infinite values, and leaves the
saddle that a standard deviation of 0 always is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.linalg.lapack import dsyev

from app.estimators.arrays import Mask, Matrix, Vector
from app.problems import Notice

# The value and gradient, and the Hessian where that is cheap. An infinite value marks a point that is not allowed.
Evaluation: TypeAlias = tuple[float, Vector] | tuple[float, Vector, Matrix]
Objective: TypeAlias = Callable[[Vector], Evaluation]

_NEGLIGIBLE_GAIN = 1e-5  # of a deviance: where rounding stops the search this close, it has still converged
_LONGEST_STEP = 4.0  # times a parameter's size
_TRUSTED_STEP = 1e-2
_STATIONARY = 1e-8  # a point this near to a maximum along a parameter is at it
_FLAT = 1e-11  # an eigenvalue of a Hessian with a unit diagonal


@dataclass(frozen=True)
class Optimum:
    point: Vector
    value: float
    converged: bool
    iterations: int
    at_bound: Mask


def minimise(
    objective: Objective,
    start: Vector,
    lower: Vector | float = -math.inf,
    upper: Vector | float = math.inf,
    *,
    tolerance: float = 1e-11,
    max_iterations: int = 200,
    last_step: float = 0.0,
) -> Optimum:
    """Find a local minimum of a deviance whose parameters are scaled to be of order 1.

    Without a Hessian from the objective, one is taken by differences of the gradient and kept up by BFGS. Convergence
    means that a Newton step with a fresh Hessian promises less than `tolerance`, and that no direction curves
    downward: a standard deviation that rests at 0, where its gradient always vanishes, is not taken for a minimum.
    A step that promises less than `last_step` is taken on trust, which saves evaluating where it ends.
    """
    box = _Box(lower, upper)
    point = box.clip(np.asarray(start, dtype=np.float64))
    here = objective(point)
    hessian: Matrix | None = None
    converged, iterations = not len(point), 0
    while len(point) and iterations < max_iterations and math.isfinite(here[0]):
        value, gradient, fresh = here[0], here[1], len(here) == 3 or hessian is None
        if len(here) == 3:
            hessian = here[2]
        elif hessian is None:
            hessian = hessian_by_differences(lambda at: objective(at)[1], point, lower, upper, gradient)
        if not math.isfinite(hessian.sum() + gradient.sum()):
            break
        step, downhill = box.newton_step(point, gradient, hessian)
        gain = -0.5 * float(gradient @ step)
        if gain < last_step and fresh and downhill is None and np.abs(step).max() < _TRUSTED_STEP:
            point, here, converged, iterations = box.clip(point + step), (value - gain, gradient), True, iterations + 1
            break
        moved = _search(objective, box, point, here, step) if gain > tolerance else None
        if (moved is None or gain < _NEGLIGIBLE_GAIN) and fresh and downhill is not None:
            moved = _leave_saddle(objective, box, point, value, downhill) or moved
        stalled = moved is not None and moved[1][0] >= value and gain < _NEGLIGIBLE_GAIN
        if moved is not None:
            iterations += 1
            if len(here) == 2:
                hessian = _bfgs(hessian, moved[0] - point, moved[1][1] - gradient)
            point, here = moved
        if moved is None or stalled:
            if fresh:
                converged = gain < _NEGLIGIBLE_GAIN
                break
            hessian = None
    return Optimum(point, float(here[0]), converged, iterations, (point <= lower) | (point >= upper))


def not_converged(iterations: int) -> Notice:
    return Notice(
        "not_converged",
        f"The estimates had not settled after {iterations:,} iterations, so the premiums may be off. "
        "Try a model with fewer variance parameters, or give some of them in `known`.",
    )


def hessian_by_differences(
    gradient_at: Callable[[Vector], Vector],
    point: Vector,
    lower: Vector | float = -math.inf,
    upper: Vector | float = math.inf,
    gradient: Vector | None = None,
    leading: Matrix | None = None,
    steps: Vector | None = None,
) -> Matrix:
    """Difference a gradient within the bounds: on one side if its value at `point` is given, and otherwise on both.

    `leading` is the block of the first parameters, where that is known: only the others are then moved. `steps` are
    for a gradient that is too rough for the usual ones.
    """
    if steps is None:
        steps = (1e-4 if gradient is None else 1e-6) * np.maximum(np.abs(point), 1e-2)
    known, rows = 0 if leading is None else len(leading), np.empty((len(point), len(point)))
    for index, step in enumerate(np.diag(steps)[known:], known):
        ahead, behind = np.minimum(point + step, upper), np.maximum(point - step, lower)
        if gradient is None:
            rows[index] = (gradient_at(ahead) - gradient_at(behind)) / (ahead - behind)[index]
        else:
            other = ahead if (point + step <= upper).all() else behind
            rows[index] = (gradient_at(other) - gradient) / (other - point)[index]
    if leading is not None:
        rows[:known, :known], rows[:known, known:] = leading, rows[known:, :known].T
    return (rows + rows.T) / 2


class _Box:
    def __init__(self, lower: Vector | float, upper: Vector | float) -> None:
        self.lower, self.upper = lower, upper
        self.is_open = isinstance(lower, float) and isinstance(upper, float) and -lower == upper == math.inf

    def clip(self, point: Vector) -> Vector:
        return point if self.is_open else np.minimum(np.maximum(point, self.lower), self.upper)

    def newton_step(self, point: Vector, gradient: Vector, hessian: Matrix) -> tuple[Vector, Vector | None]:
        """Return Newton's step in the parameters that no bound holds, and any direction of negative curvature."""
        if self.is_open:
            return _newton_step(gradient, hessian)
        low, high = point <= self.lower, point >= self.upper
        # At a maximum, such as a standard deviation of 0, the gradient is rounding alone and its sign holds nothing.
        at_maximum = np.abs(gradient) < -_STATIONARY * hessian.diagonal()
        free, downhill = at_maximum | ~((low & (gradient > 0)) | (high & (gradient < 0))), None
        while free.any():
            step = np.zeros(len(point))
            step[free], curving = _newton_step(gradient[free], hessian[free][:, free])
            if curving is not None and downhill is None:
                downhill = np.zeros(len(point))
                downhill[free] = curving
            blocked = (low & (step < 0)) | (high & (step > 0))
            if not blocked.any():
                return step, downhill
            free &= ~blocked
        return np.zeros(len(point)), downhill


def _newton_step(gradient: Vector, hessian: Matrix) -> tuple[Vector, Vector | None]:
    """Take the curvatures by their size, so that the step descends even where the Hessian is indefinite."""
    sizes = np.abs(hessian.diagonal())
    scale = (sizes + (1e-30 * max(sizes.tolist()) or 1.0)) ** -0.5
    curvatures, directions, _ = dsyev(hessian * scale * scale[:, None])
    directions *= scale[:, None]
    step = directions @ (gradient @ directions / -np.maximum(np.abs(curvatures), _FLAT))
    return step, directions[:, 0] if curvatures[0] < -1e-4 else None


def _shortened(step: Vector, point: Vector) -> Vector:
    reach: float = max(abs(move) / (abs(at) + 1.0) for move, at in zip(step.tolist(), point.tolist(), strict=True))
    return step * (_LONGEST_STEP / reach) if reach > _LONGEST_STEP else step


def _search(
    objective: Objective, box: _Box, point: Vector, here: Evaluation, step: Vector
) -> tuple[Vector, Evaluation] | None:
    """Backtrack along the projected step until the value falls enough, allowing for its rounding."""
    value, gradient, step = here[0], here[1], _shortened(step, point)
    rounding = 4e-15 * abs(value)
    for _ in range(30):
        trial = box.clip(point + step)
        there, slope = objective(trial), float(gradient @ (trial - point))
        rise = there[0] - value
        if rise <= 1e-4 * min(slope, 0.0) + rounding:
            return trial, there
        if -float(gradient @ step) < max(rounding, 1e-13):
            break
        step = step * (max(0.5 * slope / (slope - rise), 0.1) if slope < 0 and math.isfinite(rise) else 0.3)
    return None


def _leave_saddle(
    objective: Objective, box: _Box, point: Vector, value: float, direction: Vector
) -> tuple[Vector, Evaluation] | None:
    direction = _shortened(direction, point)
    for length in (1.0, -1.0, 0.1, -0.1, 0.01, -0.01):
        trial = box.clip(point + length * direction)
        if (there := objective(trial))[0] < value - 1e-9 - 1e-13 * abs(value):
            return trial, there
    return None


def _bfgs(hessian: Matrix, step: Vector, change: Vector) -> Matrix | None:
    """Return the updated Hessian, or None where the curvature is not positive and it must be taken afresh."""
    image = hessian @ step
    expected, found = float(step @ image), float(step @ change)
    if expected <= 0 or found <= 0:
        return None
    return hessian + np.outer(change, change / found) - np.outer(image, image / expected)
