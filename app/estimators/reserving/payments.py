"""The payments to come in completed triangles: when each falls due, and what it is worth at the valuation."""

from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Codes, Matrix, Stack, Vector
from app.estimators.reserving.discounting import YieldCurve
from app.estimators.reserving.triangles import Triangles


@dataclass(frozen=True)
class Payments:
    """One for each future cell, and for each period of each origin's tail."""

    triangle: Codes
    origin: Codes
    wait: Codes  # the period after the valuation in which it is paid, from 1
    years: Vector  # from the valuation to the middle of its period
    amounts: Vector

    def discounted(self, curve: YieldCurve) -> Vector:
        return self.amounts * curve.discount_factors(self.years) if curve.discounts else self.amounts


def future_payments(
    triangles: Triangles, square: Stack, diagonals: Codes, valued_at: Codes, run_off: Matrix, years: float
) -> Payments:
    """Cell (i, j) ends the calendar period `diagonals[i, j]`, which lasts `years`.

    `valued_at`, (G,), is each triangle's latest period, and `run_off`, (G, K), the share of its tail in each period.
    """
    oldest, ages = triangles.oldest_age, np.arange(diagonals.shape[1])
    group, origin, age = np.nonzero(triangles.ahead & (ages < oldest[:, None, None]))
    opens, closes = diagonals[origin, age] - valued_at[group], diagonals[origin, age + 1] - valued_at[group]
    amounts = square[group, origin, age + 1] - square[group, origin, age]

    owner, row, later = np.nonzero(triangles.present[:, :, None] & (run_off != 0)[:, None, :])
    begins = np.maximum(diagonals[row, oldest[owner]] - valued_at[owner], 0) + later
    tails = (square[owner, row, -1] - square[owner, row, -2]) * run_off[owner, later]

    # What an origin that lags behind the latest diagonal should have paid by now falls due at once.
    opens, closes = np.append(np.maximum(opens, 0), begins), np.append(np.maximum(closes, 1), begins + 1)
    return Payments(
        np.append(group, owner), np.append(origin, row), closes, years * (opens + closes) / 2, np.append(amounts, tails)
    )
