"""Limited-fluctuation credibility: the standard for full credibility, and the square-root rule below it."""

import math

from scipy.special import erfinv


def full_credibility_claims(tolerance: float, probability: float, severity_cv: float = 0.0) -> float:
    """Return the expected number of Poisson claims whose total lies within ±`tolerance` of its mean so often."""
    quantile = math.sqrt(2) * float(erfinv(probability))
    return (quantile / tolerance) ** 2 * (1 + severity_cv**2)


def square_root_credibility(claims: float, standard: float) -> float:
    return min(1.0, math.sqrt(claims / standard))
