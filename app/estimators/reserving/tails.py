"""Development past the oldest age of a triangle."""

from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Codes, Mask, Matrix, Vector
from app.estimators.groups import ratio_or_zero
from app.estimators.reserving.chain_ladder import Pattern

_DEVELOPING = 1e-5  # a factor this close to 1 says nothing about the rate of decay
_ENDED = 1e-4  # development has ended if the last two factors together add no more than this
_STEPS, _LARGEST = 1000, 100  # a larger tail comes from a line that is all but level
_LONGEST_RUN_OFF = 5  # times the triangle's own length
_UNPAID = 1e-3  # the share of a tail that is added to its last payment


@dataclass(frozen=True)
class _Lines:
    """A least-squares line through the logarithms of each triangle's positive values. NaN with fewer than two."""

    intercept: Vector
    slope: Vector

    @classmethod
    def through(cls, ages: Codes, values: Matrix, used: Mask) -> "_Lines":
        logs, count = np.log(np.where(used, values, 1.0)), np.where(used.sum(axis=1) > 1, used.sum(axis=1), np.nan)
        centre = (used * ages).sum(axis=1) / count
        offsets = (ages - centre[:, None]) * used
        slope = (offsets * logs).sum(axis=1) / (offsets**2).sum(axis=1)
        return cls(logs.sum(axis=1) / count - slope * centre, slope)


def exponential_tails(pattern: Pattern, ages: Codes, oldest: Codes, first: int = 0) -> Vector:
    """Return the product of the factors that ln(f − 1) = a + b·age gives from the oldest age on.

    The line goes through the factors above 1 from the column `first` on. It knows nothing of the others, so the tail
    is 1 where the last two show that development has ended or reversed. It is NaN where the factors do not die away.
    """
    line = _decay(pattern, ages, first)
    later = ages[oldest][:, None] + np.arange(_STEPS)
    with np.errstate(over="ignore", invalid="ignore"):
        excess = np.exp(line.intercept[:, None] + line.slope[:, None] * later)
        tails = np.prod(1 + excess, axis=1)
    tails = np.where((line.slope < 0) & (excess[:, -1] < 1e-7) & (tails <= _LARGEST), tails, np.nan)
    last = _last_two(pattern, oldest)
    has_ended = (last.prod(axis=1) <= 1 + _ENDED) | (np.isnan(tails) & (last[:, 1] <= 1 + _DEVELOPING))
    return np.where(has_ended & (oldest > 0), 1.0, tails)


def contradicts_line(pattern: Pattern, ages: Codes, oldest: Codes, first: int = 0) -> Mask:
    """Return where the last factors show far less development than the line of `exponential_tails` gives them."""
    line, last = _decay(pattern, ages, first), _last_two(pattern, oldest) - 1
    with np.errstate(over="ignore"):
        fitted = np.exp(line.intercept[:, None] + line.slope[:, None] * ages[_last_columns(oldest)])
    falls_short = (last.sum(axis=1) < fitted.sum(axis=1) / 2) | (last[:, 1] < fitted[:, 1] / 3)
    return np.asarray((falls_short & (fitted[:, 1] > 10 * _ENDED)) | (last.sum(axis=1) < -_ENDED))


def with_tails(pattern: Pattern, tails: Vector, ages: Codes, oldest: Codes, first: int = 0) -> Pattern:
    """Return the pattern with a tail, as uncertain as a factor of its size would be inside the triangle.

    σ² and Var f are read off their log-linear trends, at the age where the factors' own trend equals the tail.
    Where there are no such trends, they are those of the last factor.
    """
    line, rows = _decay(pattern, ages, first), np.arange(len(tails))
    with np.errstate(divide="ignore", invalid="ignore"):
        place = np.where(line.slope < 0, (np.log(np.abs(tails - 1)) - line.intercept) / line.slope, np.nan)

    def extended(values: Matrix) -> Matrix:
        trend = _Lines.through(ages, values, values > 0)
        at_place = np.where(trend.slope < 0, trend.intercept + trend.slope * np.maximum(place, ages[0]), np.nan)
        last = np.where(oldest > 0, values[rows, np.maximum(oldest - 1, 0)], np.nan)
        tail = np.where(np.isnan(at_place), last, np.exp(at_place))
        return np.column_stack([values[:, :-1], np.where(tails == 1, 0.0, tail)])

    return replace(
        pattern,
        factors=np.column_stack([pattern.factors[:, :-1], tails]),
        variances=extended(pattern.variances),
        factor_variances=extended(pattern.factor_variances),
    )


def decay_rates(pattern: Pattern, ages: Codes, first: int = 0) -> Vector:
    """Return the r by which f − 1 shrinks from one period to the next inside each triangle, or 0 if it does not."""
    slope = _decay(replace(pattern, factors=pattern.factors[:, :-1]), ages[:-1], first).slope
    return np.where(slope < 0, np.exp(np.fmin(slope, 0)), 0.0)


def payment_shares(tails: Vector, rates: Vector, longest: Codes) -> Matrix:
    """Return the share of each tail that is paid in each period, (G, K), in at most `longest` periods.

    The tail is a product of factors whose logarithms go on shrinking at the triangle's own rate.
    """
    with np.errstate(divide="ignore"):
        lengths = np.clip(np.ceil(np.log(_UNPAID) / np.log(rates)), 1, longest)
    periods = np.arange(lengths.max() + 1)
    reached = 1 - np.where(periods < lengths[:, None], rates[:, None] ** periods, 0.0)
    return ratio_or_zero(np.diff(np.expm1(np.log(tails)[:, None] * reached)), tails[:, None] - 1)


def run_off(pattern: Pattern, rates: Vector, oldest: Codes) -> Matrix:
    """Return the `payment_shares` of a pattern's tails. A triangle with none has no shares."""
    tails = np.where(np.isfinite(pattern.factors[:, -1]), pattern.factors[:, -1], 1.0)
    return payment_shares(tails, rates, np.where(tails == 1, 1, _LONGEST_RUN_OFF * (np.maximum(oldest, 0) + 1)))


def _decay(pattern: Pattern, ages: Codes, first: int) -> _Lines:
    used = (pattern.factors > 1 + _DEVELOPING) & (np.arange(len(ages)) >= first)
    return _Lines.through(ages, pattern.factors - 1, used)


def _last_columns(oldest: Codes) -> Codes:
    return np.asarray(np.maximum(oldest[:, None] - np.array([2, 1]), 0))


def _last_two(pattern: Pattern, oldest: Codes) -> Matrix:
    return np.take_along_axis(pattern.factors, _last_columns(oldest), axis=1)
