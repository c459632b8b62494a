"""Student's t, which is the normal at infinite degrees of freedom, and Wald's tests and intervals.

`scipy.stats` would add most of a second to start-up, and its overhead to every quote.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from app.estimators.arrays import Vector


@dataclass(frozen=True)
class WaldTests:
    """For each estimate: the two-sided test that it is 0, and its 95% interval."""

    p_values: Vector
    lower: Vector
    upper: Vector


def wald_tests(estimates: Vector, errors: Vector, freedom: float = math.inf) -> WaldTests:
    margins = quantile(0.975, freedom) * errors
    return WaldTests(2 * tail(np.abs(estimates / errors), freedom), estimates - margins, estimates + margins)


def tail(values: Vector, freedom: float) -> Vector:
    """Return P(T > value)."""
    return np.asarray(special.ndtr(-values) if freedom == math.inf else special.stdtr(freedom, -values))


def quantile(probability: float, freedom: float) -> float:
    return float(special.ndtri(probability) if freedom == math.inf else special.stdtrit(freedom, probability))


def density(values: Vector, freedom: float) -> Vector:
    if freedom == math.inf:
        return np.asarray(np.exp(-(values**2) / 2) / math.sqrt(2 * math.pi))
    logarithms = -(freedom + 1) / 2 * np.log1p(values**2 / freedom) - special.betaln(0.5, freedom / 2)
    return np.asarray(np.exp(logarithms) / np.sqrt(freedom))
