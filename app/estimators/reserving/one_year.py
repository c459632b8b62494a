"""The error of the claims development result: how far the chain ladder's ultimate moves in a year.

This is the linear form of Merz and Wüthrich (2008), for any number of diagonals in the year.
"""

import numpy as np

from app.estimators.arrays import Stack, Vector
from app.estimators.groups import ratio_or_zero
from app.estimators.reserving.chain_ladder import Pattern, SquaredErrors
from app.estimators.reserving.triangles import Triangles


def one_year_errors(triangles: Triangles, pattern: Pattern, square: Stack, age_years: Vector) -> SquaredErrors:
    """Each step that is made within the year moves its own origin, and through the new factor every younger one.

    A selected factor is taken to stay as it is. A tail counts as one more step, from the oldest age.
    """
    starts = age_years[np.minimum(np.arange(len(age_years)), triangles.oldest_age[:, None])]
    is_soon = starts[:, None, :] - triangles.at_latest(starts)[:, :, None] < 1 - 1e-6
    amounts = square[:, :, :-1] * triangles.ahead
    soon, later = amounts * is_soon, amounts * ~is_soon
    carried = np.column_stack([pattern.to_ultimate[:, 1:], np.ones(len(square))]) ** 2
    process, estimation = (np.nan_to_num(v) * carried for v in (pattern.variances, pattern.factor_variances))

    # The new factor is a weighted mean of the old one and the new link ratios. `pull` is its slope in a new amount.
    weights = np.abs(soon) if pattern.average == "volume" else (soon != 0).astype(float)
    volume = ratio_or_zero(process, estimation) + weights.sum(axis=1)
    pull = ratio_or_zero(weights, soon * volume[:, None])
    pull *= (estimation > 0)[:, None] if pattern.selected is None else ((estimation > 0) & ~pattern.selected)[:, None]
    noise = process[:, None] * ratio_or_zero(soon**2, weights)

    def variance(slopes: Stack) -> Stack:
        """(G, J), of a weighted sum of the year's surprises, which share the error of their factor."""
        return np.asarray((slopes**2 * noise).sum(axis=1) + (slopes * soon).sum(axis=1) ** 2 * estimation)

    origins = (noise + soon**2 * estimation[:, None] + later**2 * variance(pull)[:, None]).sum(axis=2)
    totals = variance(1 + pull * later.sum(axis=1, keepdims=True)).sum(axis=1)
    is_unknown = ((amounts != 0) & np.isnan(pattern.variances + pattern.factor_variances)[:, None]).any(axis=2)
    return SquaredErrors(np.where(is_unknown, np.nan, origins), np.where(is_unknown.any(axis=1), np.nan, totals))
