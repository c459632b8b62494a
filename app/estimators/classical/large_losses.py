"""Large losses: cap the values, give credibility to what is left, and spread the excess.

The split into ordinary and excess losses is that of Gisler and Reinhard. One cap for all rows cuts light rows most, so
with one load it moves premium from small risks to large ones. `cap_by_size` lets both depend on the weight.
"""

import math
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.classical import moments
from app.estimators.classical.tree import Evidence, summarise
from app.estimators.groups import Groups
from app.estimators.sizes import SizeCurve

_MOST_CAPPED = 0.25  # of the rows
_STEP = 1.5  # from the number of rows above one candidate to that above the next
_WORTHWHILE = 1.01  # a lower cap must improve on the best so far by this factor
_NOTABLE_SHIFT, _BEYOND_CHANCE = 0.02, 2.5  # a share of losses, and standard errors


@dataclass(frozen=True)
class EntityCapping:
    caps: Vector  # for a row of the entity's mean weight
    loads: Vector
    errors: Vector


@dataclass(frozen=True)
class Shift:
    """What one cap and one load take from the lighter entities."""

    size: float  # the mean weight of a row, up to which an entity counts as lighter
    entities: int
    share: float  # of their losses


@dataclass(frozen=True)
class Capping:
    cap: float | None  # None where an estimated cap would not help
    load: float  # the excess per unit of volume
    rows: int  # above the cap
    values: Vector  # capped, plus the load, so that their total is as it was
    error: float  # what the excess adds to a premium's mean squared error
    load_error: float  # the part of that which is the variance of the load
    by_entity: EntityCapping | None = None  # where they depend on size. The fields above are then averages

    def error_scale(self, volumes: Vector) -> float:
        """Return what the capped premiums' mean squared errors are multiplied by for an interval.

        A risk with more ordinary losses than its premium shows has more large ones too, in proportion.
        """
        if not self.load or self.values.min() < 0:
            return 1.0
        mean = float(volumes @ self.values / volumes.sum())
        return (mean / max(mean - self.load, mean / 2)) ** 2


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


def cap_by_size(entities: Groups, values: Vector, weights: Vector, volumes: Vector) -> Capping:
    """Cap a row at the mean + q standard deviations of a row of its weight, and spread the excess by size.

    q is chosen as in `best_cap`, but differences between sizes do not count, and the noise of the loads counts against.
    """
    if not _can_split(entities):
        return cap_values(entities, values, weights, volumes, None)
    sizes, of_entities = entities.sum(weights) / entities.sizes, entities.sum(volumes)
    curve, shares = SizeCurve(sizes, of_entities), of_entities / of_entities.sum()

    def among_like(amounts: Vector) -> tuple[Evidence, float]:
        by_size = curve.fitted(entities.sum(volumes * amounts))
        return _split_variance(entities, amounts - by_size[entities.codes], weights)

    nodes, between = among_like(values)
    mean, spread = float(volumes @ values / volumes.sum()), between / (nodes.noise or 1.0)
    scales = np.sqrt(1 / weights + spread)
    best, highest = None, between * float(shares @ nodes.credibility(between))
    for multiple in filter(lambda multiple: multiple > 0, _candidates((values - mean) / scales)):
        capped = np.minimum(values, mean + multiple * scales)
        nodes, between = among_like(capped)
        noise = curve.variances(entities.sum(volumes * (values - capped))) * (1 - 1 / curve.count)
        credibility = nodes.credibility(between)
        if (found := float(shares @ (credibility * (between - credibility * noise)))) > _WORTHWHILE * highest:
            best, highest = multiple, found
    if best is None:
        return cap_values(entities, values, weights, volumes, None)

    excess = np.maximum((values - mean) / scales - best, 0.0) * scales
    amounts, flat = entities.sum(volumes * excess), cap_values(entities, excess, weights, volumes, 0.0)
    loads, errors = curve.rates(amounts), among_like(excess)[1] + curve.variances(amounts)
    return Capping(
        mean + best * math.sqrt(1 / weights.mean() + spread),
        flat.load,
        flat.rows,
        values - excess + loads[entities.codes],
        flat.error,
        flat.load_error,
        EntityCapping(mean + best * np.sqrt(1 / sizes + spread), loads, errors),
    )


def shift_between_sizes(entities: Groups, values: Vector, weights: Vector, volumes: Vector, cap: float) -> Shift | None:
    """Return the clearest case of the lighter entities losing more to a cap than the load gives back, if any."""
    sizes = entities.sum(weights) / entities.sizes
    excess, order = np.maximum(values - cap, 0.0), np.argsort(sizes)
    lost = volumes * (excess - volumes @ excess / volumes.sum())
    gaps, squares, losses, volume = (
        np.cumsum(entities.sum(part)[order]) for part in (lost, lost * lost, volumes * np.abs(values), volumes)
    )
    sizes, share = sizes[order], volume / volume[-1]
    errors = np.sqrt((1 - share) ** 2 * squares + share**2 * (squares[-1] - squares))
    splits = np.flatnonzero((sizes[1:] > sizes[:-1] * (1 + 1e-9)) & (gaps > _NOTABLE_SHIFT * losses)[:-1])
    splits = splits[(gaps[splits] > _BEYOND_CHANCE * errors[splits]) & (sizes[-1] > 2 * sizes[0])]
    if not len(splits):
        return None
    at = splits[np.argmax(gaps[splits] / errors[splits])]
    return Shift(float(sizes[at]), int(at) + 1, float(gaps[at] / losses[at]))


def best_cap(entities: Groups, values: Vector, weights: Vector) -> float | None:
    """Return the one cap at which premiums follow most of the real differences: a × the mean credibility is highest.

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
