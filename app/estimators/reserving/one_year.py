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
    later = square[:, :, :-1] * triangles.ahead
    soon = later * (starts[:, None, :] < triangles.at_latest(starts)[:, :, None] + 1 - 1e-6)
    later -= soon
    carried = np.column_stack([pattern.to_ultimate[:, 1:], np.ones(len(square))]) ** 2
    process, estimation = pattern.variances * carried, pattern.factor_variances * carried
    is_unknown = np.isnan(process + estimation)
    process, estimation = np.where(is_unknown, 0.0, process), np.where(is_unknown, 0.0, estimation)

    # The new factor is a weighted mean of the old one and of the year's link ratios, whose weight is `added`.
    spread = np.abs(soon) if pattern.average == "volume" else soon**2
    noise, moved = np.einsum("gij->gj", spread), np.einsum("gij->gj", soon)
    added = noise if pattern.average == "volume" else np.count_nonzero(soon, axis=1).astype(float)
    pull = ratio_or_zero(estimation, process + estimation * added)
    pull = pull if pattern.selected is None else pull * ~pattern.selected
    of_factor, through = pull**2 * added * (process + estimation * added), pull * np.einsum("gij->gj", later)

    origins = np.einsum("gij,gj->gi", spread, process) + np.einsum("gij,gij,gj->gi", soon, soon, estimation)
    origins += np.einsum("gij,gij,gj->gi", later, later, of_factor)
    by_age = process * (noise + through * (2 * moved + through * added)) + estimation * (moved + through * added) ** 2
    if is_unknown.any():
        origins[((soon + later != 0) & is_unknown[:, None]).any(axis=2)] = np.nan
    return SquaredErrors(origins, np.where(np.isnan(origins).any(axis=1), np.nan, by_age.sum(axis=1)))
