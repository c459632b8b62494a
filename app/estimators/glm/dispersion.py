"""Parameters of spread, given the means: the negative binomial's θ, and the φ at which a likelihood is reported."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.glm.families import Family, Gamma, InverseGaussian, NegativeBinomial, Normal, Poisson, Tweedie
from app.estimators.glm.model import Model, Point
from app.estimators.likelihood.optimiser import Evaluation, minimise

_STEP = 1e-3
_TINY_WEIGHT = 0.1  # of the mean weight
_FEW_ROWS = 10  # or one in a thousand
_EXCESS = 10.0  # times an ordinary row's part of χ²
_DECISIVE = 1.5  # times φ without those rows


def with_theta(model: Model, theta: float) -> Model:
    """Return a negative binomial model with another θ. The limit of an infinite θ is the Poisson."""
    family = model.family
    assert isinstance(family, NegativeBinomial)
    changed = Poisson(repeated=family.repeated) if math.isinf(theta) else replace(family, theta=theta)
    return replace(model, family=changed)


def estimate_theta(model: Model, point: Point) -> tuple[float, float]:
    """Return θ by maximum likelihood and its standard error. It is infinite if counts vary no more than Poisson's."""
    family = model.family
    assert isinstance(family, NegativeBinomial)
    sizes, repeats = (1.0, model.weights) if family.repeated else (model.weights, np.ones(len(model.weights)))
    counts, means, spread = model.response * sizes, point.mean * sizes, family.exposures / sizes
    excess = float(repeats @ (spread * ((counts - means) ** 2 - counts)))  # twice the score of 1/θ at 0
    information = float(repeats @ (spread * means) ** 2)
    if not excess > 1e-4 * math.sqrt(information):
        return math.inf, math.nan

    def deviance(theta: float) -> float:
        trial = with_theta(model, theta)
        return -2 * trial.log_likelihood(float(model.weights @ trial.family.unit_deviance(model.response, point.mean)))

    return _minimise_positive(deviance, family.theta if math.isfinite(family.theta) else information / excess)


def decisive_tiny_rows(model: Model, mean: Vector, freedom: float) -> tuple[Codes, float]:
    """Return the few rows of tiny weight that make Pearson's φ far larger, the worst first, and φ without them.

    Every row should add about as much to χ² as any other. Rows of tiny weight add next to nothing, until one claims.
    """
    tiny = np.flatnonzero((model.weights > 0) & (model.weights < _TINY_WEIGHT * model.weights.mean()))
    if not len(tiny):
        return tiny, math.nan
    squares = model.weights * (model.response - mean) ** 2 / model.family.variance(mean)
    few, total = max(_FEW_ROWS, len(squares) // 1000), squares.sum()
    tiny = tiny[squares[tiny] > _EXCESS * (total - squares[tiny].sum()) / max(len(squares) - len(tiny), 1)]
    worst = tiny[np.argsort(-squares[tiny])[:few]]
    rest = float(total - squares[worst].sum()) / max(freedom - len(worst), 1)
    return worst if total / freedom > _DECISIVE * rest else worst[:0], rest


def has_density(family: Family) -> bool:
    """Whether φ is a parameter of a likelihood that can be computed."""
    return isinstance(family, Tweedie) and (family.power in (0, 2, 3) or 1 < family.power < 2)


def profile_log_likelihood(model: Model, deviance: float) -> float:
    """Return the log-likelihood of a family whose φ is unknown, as R's `logLik` has it. NaN if there is none."""
    family, rows = model.family, len(model.response)
    if not (has_density(family) and deviance > 0):
        return math.nan
    if isinstance(family, Normal):
        return model.log_likelihood(deviance, deviance / rows)
    if isinstance(family, Gamma | InverseGaussian):
        # R counts a row of weight w as w observations here, and takes φ to be the mean deviance.
        total, one = float(model.weights.sum()), np.ones(1)
        logs = float(model.weights @ np.log(model.response))
        return total * (family.saturated(one, one, deviance / total) - 0.5) - family.power / 2 * logs
    start = deviance / np.count_nonzero(model.response)
    dispersion, _ = _minimise_positive(lambda trial: -2 * model.log_likelihood(deviance, trial), start)
    return model.log_likelihood(deviance, dispersion)


def _minimise_positive(deviance: Callable[[float], float], start: float) -> tuple[float, float]:
    """Return the positive number that minimises a deviance, and its standard error.

    These deviances have no gradient to difference, so three values give both the slope and the curvature.
    """
    curvatures: dict[float, float] = {}

    def objective(at: Vector) -> Evaluation:
        before, here, after = (deviance(start * math.exp(at[0] + step)) for step in (-_STEP, 0.0, _STEP))
        curvature = curvatures[float(at[0])] = (before - 2 * here + after) / _STEP**2
        value = here if math.isfinite(curvature) else math.inf
        return value, np.array([(after - before) / (2 * _STEP)]), np.array([[curvature]])

    logarithm = float(minimise(objective, np.zeros(1), -40.0, 40.0, tolerance=1e-10, max_iterations=60).point[0])
    best, curvature = start * math.exp(logarithm), curvatures[logarithm]
    return best, best * math.sqrt(2 / curvature) if curvature > 0 else math.nan
