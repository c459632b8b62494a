"""The power of a Tweedie pure premium, by its profile likelihood at given means (Dunn and Smyth, 2005)."""

import math

import numpy as np
from scipy import optimize

from app.estimators.arrays import Vector
from app.estimators.glm.families import Tweedie
from app.estimators.glm.tweedie import log_density_at_mean

_POWERS = 1.05, 1.95
_NODES = 200


def estimate_power(rates: Vector, weights: Vector, means: Vector) -> float:
    """Return the power to two decimals."""
    some = rates > 0
    log_means, losing = np.log(means[~some]), weights[~some]
    rates, weights, means = rates[some], weights[some], means[some]

    def profile(power: float) -> float:
        deviance = float(weights @ Tweedie(power).unit_deviance(rates, means))
        deviance += 2 * float(losing @ np.exp((2 - power) * log_means)) / (2 - power)
        # The density at the mean depends on a row through w·y^(2 − power) alone, so a grid of that stands for the rows.
        sizes, counts = _binned(np.log(weights) + (2 - power) * np.log(rates))
        start = math.log(max(deviance / len(rates), 1e-8 * float(sizes.mean())))

        def at(log_dispersion: float) -> float:
            densities = log_density_at_mean(np.ones(len(sizes)), sizes / math.exp(log_dispersion), power)
            return deviance / math.exp(log_dispersion) - 2 * float(counts @ densities)

        return float(optimize.minimize_scalar(at, bounds=(start - 6, start + 3)).fun)

    return round(float(optimize.minimize_scalar(profile, bounds=_POWERS, options={"xatol": 1e-3}).x), 2)


def _binned(logarithms: Vector) -> tuple[Vector, Vector]:
    """Return an even grid of the numbers, and how many fall to each node when shared between the two nearest."""
    low, step = logarithms.min(), (np.ptp(logarithms) + 1e-9) / (_NODES - 1)
    share, below = np.modf((logarithms - low) / step)
    nodes = below.astype(np.intp)
    counts = np.asarray(np.bincount(nodes, 1 - share, _NODES) + np.bincount(nodes + 1, share, _NODES)[:_NODES], float)
    return np.exp(low + step * np.arange(_NODES)), counts
