"""Whether link ratios behave as the chain ladder assumes: outliers, and the two tests of Mack (1994)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from app.estimators.arrays import Codes, Mask, Stack, Vector
from app.estimators.groups import Groups, ratio_or_zero
from app.estimators.reserving.chain_ladder import Average
from app.estimators.reserving.triangles import Triangles

OUTLIER_LEVEL = 0.01
_FEWEST = 4  # link ratios at an age, for one of them to stand out
_MATERIAL = 0.005  # a ratio this close to the others' average is no outlier, however alike they are


@dataclass(frozen=True)
class NormalTest:
    """A statistic, (G,), with its mean and variance if the assumption holds. The variance is 0 with too few ratios."""

    statistic: Vector
    mean: Vector
    variance: Vector

    @property
    def p_value(self) -> Vector:
        """Two-sided."""
        return np.asarray(2 * special.ndtr(-ratio_or_zero(np.abs(self.statistic - self.mean), np.sqrt(self.variance))))


def outliers(triangles: Triangles, average: Average) -> Mask:
    """Mark the link ratios, (G, I, J − 1), that the others of their age make unlikely, by Student's t.

    Each is judged without itself, since among a few it would otherwise widen the scatter enough to hide.
    """
    ratios, is_outlier = triangles.link_ratios, np.zeros(triangles.links.shape, dtype=bool)
    cells = np.flatnonzero(~np.isnan(ratios))
    count, origins, ages = ratios.shape
    by_age = Groups(cells // (origins * ages) * ages + cells % ages, count * ages)
    weights = np.abs(triangles.amounts[:, :, :-1].ravel()[cells]) if average == "volume" else np.ones(len(cells))
    total, mean = by_age.weighted_means(values := ratios.ravel()[cells], weights)
    deviations = values - mean[by_age.codes]
    squares = weights * deviations**2
    # A ratio is an outlier if leaving it out removes more than a certain share of the sum of squares.
    freedom = np.maximum(np.arange(origins + 1) - 2, 1)
    critical = special.stdtrit(freedom, OUTLIER_LEVEL / 2) ** 2
    bound = (critical / (critical + freedom))[by_age.sizes] * by_age.sum(squares)
    others = 1 - weights / total[by_age.codes]
    far = np.flatnonzero(squares > bound[by_age.codes] * others)
    age = by_age.codes[far]
    is_material = np.abs(deviations[far]) > _MATERIAL * np.abs(mean[age]) * others[far]
    is_outlier.ravel()[cells[far]] = is_material & (by_age.sizes[age] >= _FEWEST)
    return is_outlier


def calendar_effects(ratios: Stack, diagonals: Codes) -> NormalTest:
    """Count, on each diagonal, the ratios above and below their age's median, and add up the smaller counts.

    `ratios`, (G, I, K), is NaN where there is none, and `diagonals`, (I, K), is the calendar period of each.
    """
    counts, ordered = (~np.isnan(ratios)).sum(axis=1, keepdims=True), np.sort(ratios, axis=1)
    median = (np.take_along_axis(ordered, (counts - 1) // 2, 1) + np.take_along_axis(ordered, counts // 2, 1)) / 2
    periods, codes = np.unique(diagonals, return_inverse=True)
    keys = np.arange(len(ratios))[:, None, None] * len(periods) + codes.reshape(diagonals.shape)
    large, small = (
        np.bincount(keys[side], minlength=len(ratios) * len(periods)).reshape(len(ratios), len(periods))
        for side in (ratios > median, ratios < median)
    )
    n = np.arange((large + small).max(initial=0) + 1)
    half = (n - 1) // 2
    central = np.exp(
        special.gammaln(n + (n == 0)) - special.gammaln(half + 1) - special.gammaln(n - half) - n * np.log(2)
    )
    mean = np.where(n > 1, n / 2 - n * central, 0.0)
    variance = np.where(n > 1, n * (n - 1) * (0.25 - central) + mean - mean**2, 0.0)
    smaller = np.minimum(large, small).sum(axis=1).astype(float)
    return NormalTest(smaller, mean[large + small].sum(axis=1), variance[large + small].sum(axis=1))


def correlated_factors(ratios: Stack) -> NormalTest:
    """Average Spearman's correlation between the link ratios of adjacent ages, each weighted by its precision."""
    by_age = ratios.transpose(0, 2, 1)
    paired = ~np.isnan(by_age[:, :-1] + by_age[:, 1:])
    wanted = paired.sum(axis=2) > 1
    owner, paired = np.nonzero(wanted)[0], paired[wanted]
    earlier, later = _centred_ranks(by_age[:, :-1][wanted], paired), _centred_ranks(by_age[:, 1:][wanted], paired)
    spread = np.sqrt(np.einsum("ni,ni->n", earlier, earlier) * np.einsum("ni,ni->n", later, later))
    correlations = ratio_or_zero(np.einsum("ni,ni->n", earlier, later), spread)
    weights = (paired.sum(axis=1) - 1.0) * (spread > 0)
    total, weighted = (Groups(owner, len(ratios)).sum(values) for values in (weights, weights * correlations))
    return NormalTest(ratio_or_zero(weighted, total), np.zeros(len(ratios)), ratio_or_zero(np.ones(1), total))


def _centred_ranks(values: Stack, ranked: Mask) -> Stack:
    """Return the ranks in each row less their mean, with ties averaged, and 0 where not `ranked`.

    SciPy's `rankdata` goes row by row where some values are left out.
    """
    count, width = values.shape
    values = np.where(ranked, values, np.inf)
    order = (np.argsort(values, axis=1) + width * np.arange(count)[:, None]).ravel()
    ordered, is_new = values.ravel()[order], np.ones(values.size, dtype=bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    is_new[::width] = True
    starts = np.flatnonzero(is_new)
    ties, ranks = np.diff(starts, append=values.size), np.empty(values.size)
    ranks[order] = np.repeat(starts + (ties - 1) / 2, ties)
    middle = width * np.arange(count) + (ranked.sum(axis=1) - 1) / 2
    return np.asarray((ranks.reshape(count, width) - middle[:, None]) * ranked)
