"""Each policyholder's own level, which multiplies the tariff: a gamma with the mean 1 that drifts between periods.

Claims update it as in the Poisson–gamma model. Then its mean and variance fade towards those of a new policyholder,
by `decay` a period. The forecasts are those of `classical.drift` with a collective of 1. That module's Gaussian
likelihood does not suit rare claims, so here the structure is the one whose forecasts had the least Poisson deviance.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize

from app.estimators.arrays import Codes, Vector
from app.estimators.groups import Groups

_SIGNALS = math.log(1e-4), math.log(1e5)  # the range of log(a·E/φ), at the average E


@dataclass(frozen=True)
class Modifiers:
    variance: float  # a, of the levels of new policyholders
    decay: float
    dispersion: float  # φ, of a period's claims around their level
    periods: Codes  # each entity's latest
    means: Vector  # of its level in that period
    complements: Vector  # that level's variance over a
    charged: Vector  # each fitted row's modifier: with periods, from the earlier ones alone
    is_identified: bool = True

    def forecast(self, entities: Codes | slice, periods: Codes | int) -> tuple[Vector, Vector]:
        """Return the modifier in some periods, and the share of the variance a that experience has removed."""
        kept = self.decay ** np.abs(periods - self.periods[entities])
        return 1 + kept * (self.means[entities] - 1), kept**2 * (1 - self.complements[entities])


@dataclass(frozen=True)
class _Histories:
    """Claims N and their expectation E under the tariff, for each entity's periods in order."""

    owners: Groups
    periods: Codes
    claims: Vector
    expected: Vector

    @cached_property
    def _steps(self) -> list[tuple[Codes, Codes]]:
        """The cells that are an entity's second, then its third and so on, each with the time since the one before."""
        steps, cells = [], np.flatnonzero(np.diff(self.owners.codes, prepend=-1))
        has_next = np.diff(self.owners.codes, append=-1) == 0
        while len(cells := cells[has_next[cells]] + 1):
            steps.append((cells, self.periods[cells] - self.periods[cells - 1]))
        return steps

    def filtered(self, ratio: float, decay: float) -> tuple[Vector, Vector]:
        """Return each level's mean and variance before its period's claims. `ratio` is a/φ, and so are the units."""
        means, variances = np.ones(len(self.claims)), np.full(len(self.claims), ratio)
        for cells, gaps in self._steps:
            mean, variance = self.updated(cells - 1, means, variances)
            kept = decay if gaps.max() == 1 else decay**gaps
            means[cells], variances[cells] = 1 + kept * (mean - 1), ratio + kept**2 * (variance - ratio)
        return means, variances

    def updated(self, cells: Codes, means: Vector, variances: Vector) -> tuple[Vector, Vector]:
        variance = variances[cells]
        complement = 1 / (1 + variance * self.expected[cells])
        return (means[cells] + variance * self.claims[cells]) * complement, variance * complement

    def from_others(self, ratio: float) -> tuple[Vector, Vector]:
        """Return each level's mean and variance given the entity's other cells."""
        claims, expected = (self.owners.sum(x)[self.owners.codes] - x for x in (self.claims, self.expected))
        complements = 1 / (1 + ratio * np.maximum(expected, 0))
        return (1 + ratio * np.maximum(claims, 0)) * complements, ratio * complements


def fit_modifiers(
    entities: Groups, periods: Codes | None, claims: Vector, expected: Vector, are_counts: bool
) -> Modifiers:
    """`claims` have the mean `expected` times the level, and φ times that as their variance.

    Without `periods` the level is steady, and each row is forecast from the entity's others.
    """
    if periods is None:
        histories = _Histories(entities, np.zeros(len(claims), np.intp), claims, expected)
    else:
        cells, owners, times = entities.split_by(Groups(periods, int(periods.max()) + 1))
        histories = _Histories(Groups(owners, entities.count), times, cells.sum(claims), cells.sum(expected))
    is_repeated = histories.owners.sizes.max() > 1
    if is_repeated:
        ratio, decay, dispersion = _best_forecasts(histories, periods is not None, are_counts)
    else:  # Only a Poisson's known variance can tell an entity's one period from chance.
        excess = float(((histories.claims - histories.expected) ** 2 - histories.claims).sum())
        ratio, decay, dispersion = max(excess, 0) / float(histories.expected @ histories.expected) * are_counts, 1, 1
    if periods is None:
        complements, latest = 1 / (1 + ratio * entities.sum(expected)), np.zeros(entities.count, np.intp)
        means = (1 + ratio * entities.sum(claims)) * complements
        charged: Vector = means[entities.codes]
    else:
        last, before = np.flatnonzero(np.diff(owners, append=-1)), histories.filtered(ratio, decay)
        means, complements, latest = np.ones(entities.count), np.ones(entities.count), np.zeros(entities.count, np.intp)
        (means[owners[last]], variances), latest[owners[last]] = histories.updated(last, *before), times[last]
        complements[owners[last]], charged = variances / ratio if ratio else 1.0, before[0][cells.codes]
    return Modifiers(
        ratio * dispersion, decay, dispersion, latest, means, complements, charged, is_repeated or are_counts
    )


def interval(variances: Any, quantile: float) -> tuple[Any, Any]:
    """Return the ends, at ± a normal `quantile`, of gammas with the mean 1 (Wilson and Hilferty, 1931).

    A level that is little known is far too skewed for an interval that is symmetric in its logarithm.
    """
    held = np.minimum(variances, 4.0)  # beyond which the approximation's upper end would fall again
    middle, margin = 1 - held / 9, quantile * np.sqrt(held) / 3
    return np.maximum(middle - margin, 0) ** 3, (middle + margin) ** 3


def _best_forecasts(histories: _Histories, drifts: bool, are_counts: bool) -> tuple[float, float, float]:
    """Return a/φ, the decay and φ. The first is 0 unless the forecasts beat the tariff by Akaike's criterion."""
    claims, expected = histories.claims, histories.expected
    unit, total = 1 / float(expected.mean()), float(expected.sum())

    def forecasts(point: Vector) -> tuple[Vector, Vector]:
        ratio = unit * math.exp(point[0])
        return histories.filtered(ratio, float(point[1])) if drifts else histories.from_others(ratio)

    def loss(point: Vector) -> float:
        """The Poisson deviance less the tariff's, for each expected claim."""
        means = forecasts(point)[0]
        return 2 * float(expected @ (means - 1) - claims @ np.log(means)) / total

    starts = [np.array([signal, 0.9][: 1 + drifts]) for signal in (-5.0, -2.0, 1.0)]
    bounds, options = [_SIGNALS, (0, 1)][: 1 + drifts], {"ftol": 1e-13, "gtol": 1e-7, "finite_diff_rel_step": 1e-5}
    found = optimize.minimize(loss, min(starts, key=loss), jac="3-point", bounds=bounds, options=options)
    means, variances = forecasts(found.x)
    damped = 1 / ((expected + 1 / unit) * (1 + variances * expected))
    dispersion = float((claims - expected * means) ** 2 @ damped / (expected * (1 + variances * expected) @ damped))
    dispersion = max(dispersion, float(are_counts), 1e-9 / unit)
    if -found.fun * total <= 2 * len(bounds) * dispersion:
        return 0.0, 1.0, dispersion
    return unit * math.exp(found.x[0]), float(found.x[1]) if drifts else 1.0, dispersion
