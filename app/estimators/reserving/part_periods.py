"""Development within a period, for a last diagonal that falls short of a whole one."""

import numpy as np

from app.estimators.arrays import Mask, Matrix
from app.estimators.groups import ratio_or_zero
from app.estimators.reserving.chain_ladder import estimate_pattern
from app.estimators.reserving.triangles import Triangles

_STEEPEST, _FLATTEST = 0.001, 2.0  # the bounds on one period's payments over those of the period before


def elapsed_shares(triangles: Triangles, elapsed: float, first_age: float) -> Matrix:
    """Return the share of each age's increment, (G, J), that comes in the first `elapsed` of its period.

    Payments die away within a period as they do from it to the next. Up to the first column, whose age is
    `first_age` periods, claims are still occurring, and the amount grows as a power of time: 1 if they are paid at
    once, and up to 2 if slowly.
    """
    factors = estimate_pattern(triangles).factors
    increments = np.diff(np.cumprod(np.column_stack([np.ones(len(factors)), factors]), axis=1), prepend=0.0)
    ratios = ratio_or_zero(increments[:, 1:], increments[:, :-1])
    # The oldest ages have no next period to compare with, and take the last ratio that there is.
    last = np.maximum(triangles.oldest_age - 1, 0)[:, None]
    ratios = np.take_along_axis(ratios, np.minimum(np.arange(ratios.shape[1]), last), axis=1)
    rates = np.log(np.clip(np.where((ratios > 0) & (last > 0), ratios, 1.0), _STEEPEST, _FLATTEST))
    shares = np.where(rates == 0, elapsed, ratio_or_zero(np.expm1(rates * elapsed), np.expm1(rates)))
    shares[:, 0] = max(1 - (1 - elapsed) / first_age, 0.0) ** (1 + np.log2(np.clip(factors[:, 0], 1, 2)))
    return shares


def on_part_ages(triangles: Triangles, is_part: Mask, elapsed: float, first_age: float) -> Triangles:
    """Return triangles in which every cell is as short of a whole period as those that `is_part`, (I, J), marks.

    The others are interpolated. There is one more age, where an origin that had closed reaches its last amount.
    """
    whole = triangles.only(~is_part)
    shares = elapsed_shares(whole, elapsed, first_age)
    widen = ((0, 0), (0, 0), (0, 1))
    amounts, known = np.pad(triangles.amounts, widen), np.pad(triangles.known, widen)
    before, follows = np.roll(amounts, 1, axis=2), np.roll(np.pad(whole.known, widen), 1, axis=2)
    between = before + np.pad(shares, widen[1:])[:, None, :] * (amounts - before)
    is_given = known & np.pad(is_part, widen[1:])
    shifted = np.where(is_given, amounts, np.where(known, between, before))
    follows[:, :, 0] = known[:, :, 0] & (1 - elapsed < first_age < 2)
    return Triangles(np.where(follows | is_given, shifted, 0.0), follows | is_given)
