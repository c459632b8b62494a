"""Limited fluctuation for a GLM: the chance π that a fitted mean lies within ±r of the truth. Zhou (2011), ch. 2."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from app.estimators.arrays import Vector
from app.estimators.glm import student
from app.estimators.glm.links import Link
from app.estimators.threads import background


@dataclass(frozen=True)
class Standard:
    """Full credibility: a premium lies within ±r of the true mean with the probability p or more."""

    tolerance: float  # r
    probability: float  # p

    @property
    def necessary_variance(self) -> float:
        """Zhou's s*² under the log link. No larger variance meets the standard, and this one just fails it."""
        return float((math.log1p(-self.tolerance) / special.ndtri((1 + self.probability) / 2)) ** 2)

    def assess(
        self, link: Link, predictor: Vector, mean: Vector, variance: Vector, freedom: float = math.inf
    ) -> tuple[Vector, Vector]:
        """Return π for the variances s² of η (eq. 2.15), and the variances at which π would equal p.

        Where s² rests on a dispersion with so many degrees of `freedom`, Student's t takes the normal's place.
        """
        if link.for_probabilities:
            below, above = self.margins(link, mean)
            return _chance(below, above, np.sqrt(variance), freedom), self.largest_deviation(below, above, freedom) ** 2
        # Under the other links the margins are fixed multiples of μ·dη/dμ, so one solution serves every mean.
        unit = 1.0 if link.name == "log" else np.abs(mean / link.slope(predictor, mean))
        below, above, largest = _relative_margins(self, link, freedom)
        targets = np.broadcast_to((largest * unit) ** 2, np.shape(variance))
        return _chance(below, above, np.sqrt(variance) / unit, freedom), targets

    def margins(self, link: Link, mean: Vector) -> tuple[Vector, Vector]:
        """Return |Q₁| and |Q₂| of eq. 2.14. As distances, they serve a decreasing link too."""
        centre, higher = link.predictor(mean), (1 + self.tolerance) * mean
        above = link.predictor(np.minimum(higher, 1.0) if link.for_probabilities else higher) - centre
        return np.abs(link.predictor((1 - self.tolerance) * mean) - centre), np.abs(above)

    def largest_deviation(self, below: Vector, above: Vector, freedom: float = math.inf) -> Vector:
        """Solve π(s) = p. π is concave in 1/s, so Newton's method climbs to the root from any point before it."""
        near, far = np.minimum(below, above), np.minimum(np.maximum(below, above), 1e100)
        both, one = student.quantile((1 + self.probability) / 2, freedom), student.quantile(self.probability, freedom)
        precision = np.maximum(2 * both / (near + far), one / near)
        for _ in range(50):
            first, second = near * precision, far * precision
            gap = 1 - self.probability - student.tail(first, freedom) - student.tail(second, freedom)
            if not (gap < -1e-13).any():
                break
            slope = near * student.density(first, freedom) + far * student.density(second, freedom)
            precision = precision - gap / slope
        return np.asarray(1 / precision)


@lru_cache(maxsize=256)
def _relative_margins(standard: Standard, link: Link, freedom: float) -> tuple[Vector, Vector, Vector]:
    one = np.ones(1)
    below, above = np.array(standard.margins(link, one)) * np.abs(link.slope(link.predictor(one), one))
    return below, above, standard.largest_deviation(below, above, freedom)


def _chance(below: Vector, above: Vector, deviation: Vector, freedom: float) -> Vector:
    with background(np.size(deviation)) as start:
        too_high = start(student.tail, above / deviation, freedom)
        return 1 - student.tail(below / deviation, freedom) - too_high()


def volume_multiple(target: Vector, shared: Vector, own: Vector, credibility: Vector) -> Vector:
    """Return the k at which shared/k + own/(zk + 1 − z) falls to `target`, or NaN if it never does.

    The first part is the sampling variance of coefficients, the second that of a random effect of credibility z.
    """
    square, rest = target * credibility, 1 - credibility
    linear = shared * credibility + own - target * rest
    root = np.sqrt(linear**2 + 4 * square * shared * rest)
    multiple = np.where(linear >= 0, (linear + root) / (2 * square), 2 * shared * rest / (root - linear))
    return np.where(target > 0, multiple, np.nan)
