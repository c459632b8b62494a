"""95% intervals for a true mean, from a premium and its root mean squared error."""

import numpy as np
from scipy.special import stdtrit

from app.estimators.arrays import Vector

NORMAL_QUANTILE = 1.959963984540054


def student_factor(degrees: float) -> float:
    """Return what a variance estimated on these degrees of freedom is multiplied by, so that ± 1.96 errors cover."""
    return float(stdtrit(max(degrees, 1), 0.975) / NORMAL_QUANTILE) ** 2


def normal_bounds(premiums: Vector, errors: Vector) -> tuple[Vector, Vector]:
    margins = NORMAL_QUANTILE * errors
    return premiums - margins, premiums + margins


def gamma_bounds(premiums: Vector, errors: Vector) -> tuple[Vector, Vector]:
    """Return the quantiles of a gamma law with that mean and error, by Wilson and Hilferty's (1931) cube root.

    They are for amounts that cannot be negative. The gamma is the true mean's own law for Poisson claims with gamma
    risks, and is near the normal where the error is small. Bounds on the log scale would leave out the best risks of a
    motor book. A negative premium fits no such law, and keeps the normal bounds.
    """
    normal_lower, normal_upper = normal_bounds(premiums, errors)
    with np.errstate(all="ignore"):
        spreads = np.fmin(errors / (3 * premiums), 1.0)  # of the cube root
    centres = 1 - spreads * spreads
    spreads *= NORMAL_QUANTILE
    low, high = np.maximum(centres - spreads, 0.0), centres + spreads
    # As a premium nears 0 the gamma's mass gathers there, so the upper bound never falls below the normal one.
    lower, upper = premiums * low * low * low, np.maximum(premiums * high * high * high, normal_upper)
    if (irregular := ~(premiums >= 0) | np.isnan(errors)).any():
        lower[irregular], upper[irregular] = normal_lower[irregular], normal_upper[irregular]
    return lower, upper
