"""Moment estimators of the variance between the nodes of one level. Equation numbers are those of Ohlsson (2005)."""

from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.classical.tree import Evidence, beyond_rounding
from app.estimators.groups import Groups, ratio_or_zero

_MOST_STEPS = 100
_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Moment:
    variance: float  # 0 or more
    raw: float | None = None  # the estimate as computed, where it was negative
    iterations: int = 0
    converged: bool = True

    @classmethod
    def repaired(cls, estimate: float) -> "Moment":
        return cls(0.0, estimate) if estimate < 0 else cls(estimate)


def unbiased(parents: Groups, nodes: Evidence) -> Moment:
    """Return eqs. 3.1 and 3.2."""
    excess, scale = _within_parents(parents, nodes)
    return Moment.repaired(float(excess.sum() / scale.sum()))


def buhlmann_gisler(parents: Groups, nodes: Evidence) -> Moment:
    """Return the mean of the parents' own estimates, each truncated at 0. A parent of one child counts as 0."""
    estimates = ratio_or_zero(*_within_parents(parents, nodes))
    if estimates.max() <= 0:
        return Moment.repaired(float(estimates.mean()))
    return Moment(float(np.maximum(estimates, 0).mean()))


def pseudo(parents: Groups, nodes: Evidence) -> Moment:
    """Return the root of eqs. 2.16 and 2.17, which is positive exactly when the unbiased estimate is.

    They say that Q = Σ (mean − its parent's)² / (a + noise/weight) equals its degrees of freedom. 1/Q is concave in a,
    so Newton's method takes a few steps where substitution can take thousands.
    """
    start = unbiased(parents, nodes)
    if start.variance == 0:
        return start
    variance, freedom = start.variance, len(nodes.weights) - parents.count
    for step in range(1, _MOST_STEPS + 1):
        credibility = nodes.credibility(variance)
        deviations = nodes.means - parents.weighted_means(nodes.means, credibility)[1][parents.codes]
        shrunk = credibility * deviations
        squares = float(shrunk @ deviations)
        change = (squares / freedom - variance) * (squares / float(shrunk @ shrunk))
        variance = max(variance + change, variance / 100)
        if abs(change) <= _TOLERANCE * (variance + nodes.noise / nodes.weights.mean()):
            return Moment(variance, iterations=step)
    return Moment(variance, iterations=_MOST_STEPS, converged=False)


def around(collective: float, node: Evidence) -> Moment:
    """Return the unbiased estimate from a single node and a known collective mean."""
    return Moment.repaired(float((node.means[0] - collective) ** 2 - node.noise / node.weights[0]))


def _within_parents(parents: Groups, nodes: Evidence) -> tuple[Vector, Vector]:
    """Return each parent's share of the numerator and of the denominator of eq. 3.1."""
    totals, means = parents.weighted_means(nodes.means, nodes.weights)
    squares = parents.sum(nodes.weights * (nodes.means - means[parents.codes]) ** 2)
    if beyond_rounding(float(squares.sum()), totals, means) == 0:
        squares = np.zeros(parents.count)
    excess = np.where(parents.sizes > 1, squares - nodes.noise * (parents.sizes - 1), 0.0)
    return excess, parents.sum(nodes.weights * (1 - nodes.weights / totals[parents.codes]))
