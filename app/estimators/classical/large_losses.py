"""Large losses: cap the values, give credibility to what is left, and spread the excess over the whole portfolio.

The split into ordinary and excess losses is that of Gisler and Reinhard. The cap is one point for all rows.
"""

import math
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.classical import moments
from app.estimators.classical.tree import Evidence, summarise
from app.estimators.groups import Groups

_MOST_CAPPED = 0.25  # of the rows
_STEP = 1.5  # from the number of rows above one candidate to that above the next
_WORTHWHILE = 1.01  # a lower cap must improve on the best so far by this factor


@dataclass(frozen=True)
class Capping:
    cap: float | None  # None where an estimated cap would not help
    load: float  # the excess per unit of volume
    rows: int  # above the cap
    values: Vector  # capped, plus the load, so that their total is as it was
    error: float  # what the excess adds to a premium's mean squared error
    load_error: float  # the part of that which is the variance of the load


def cap_values(entities: Groups, values: Vector, weights: Vector, volumes: Vector, cap: float | None) -> Capping:
    """`volumes` turn the values into amounts. They differ from the weights only under manual rates."""
    if cap is None:
        return Capping(None, 0.0, 0, values, 0.0, 0.0)
    capped = np.minimum(values, cap)
    excess, shares = values - capped, volumes / volumes.sum()
    load = float(shares @ excess)
    if _can_split(entities):
        nodes, between = _split_variance(entities, excess, weights)
        within = nodes.noise
    else:
        within, between = float(weights @ (excess - load) ** 2) / max(len(values) - 1, 1), 0.0
    # The entities' true excesses differ by `between`, which no premium follows, and the load itself is uncertain.
    of_load = within * float(shares @ (shares / weights)) + between * float((entities.sum(shares) ** 2).sum())
    return Capping(cap, load, int(np.count_nonzero(excess)), capped + load, between + of_load, of_load)


def best_cap(entities: Groups, values: Vector, weights: Vector) -> float | None:
    """Return the cap at which premiums follow most of the real differences: a × the mean credibility is highest.

    A cap removes noise, which raises the credibility, and real differences, which lowers a. Credit is never taken
    for predicting the excess, because a few losses estimate that badly.
    """
    if not _can_split(entities):
        return None

    def followed(capped: Vector) -> float:
        nodes, between = _split_variance(entities, capped, weights)
        return between * float(nodes.weights @ nodes.credibility(between))

    best, highest = None, followed(values)
    for cap in _candidates(values):
        if (found := followed(np.minimum(values, cap))) > _WORTHWHILE * highest:
            best, highest = cap, found
    return best


def _candidates(values: Vector) -> list[float]:
    """Return the values that 1, 2, 3, 5, 7, … rows exceed, from the top."""
    most = max(int(_MOST_CAPPED * len(values)), 1)
    top = np.sort(np.partition(values, -most - 1)[-most - 1 :])[::-1]
    ranks = np.rint(np.geomspace(1, most, 1 + math.ceil(math.log(most, _STEP)))).astype(np.intp)
    caps, lowest = np.unique(top[ranks])[::-1], values.min()
    return [float(cap) for cap in caps if lowest < cap < top[0]]


def _can_split(entities: Groups) -> bool:
    return 1 < entities.count < len(entities.codes)


def _split_variance(entities: Groups, values: Vector, weights: Vector) -> tuple[Evidence, float]:
    """Return the entities' means with σ², and the unbiased estimate of a less one standard error.

    Without that margin, two large losses that happen to strike one entity would pass for a real difference. The error
    is the part due to chance, and each entity's own variance measures its chance.
    """
    summary = summarise(entities, values, weights)
    nodes = Evidence(summary.weights, summary.means, summary.squares / summary.freedom)
    estimate = moments.unbiased(Groups(np.zeros(entities.count, dtype=np.intp), 1), nodes).variance
    own = summary.group_squares / np.maximum(entities.sizes - 1, 1)
    shares = nodes.weights / nodes.weights.sum()
    squares = nodes.weights * (nodes.means - shares @ nodes.means) ** 2
    return nodes, max(estimate - 2 * math.sqrt(squares @ own) / float(nodes.weights @ (1 - shares)), 0.0)
