"""Development past the oldest age of a triangle."""

from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Codes, Mask, Matrix, Vector
from app.estimators.groups import ratio_or_zero
from app.estimators.reserving.chain_ladder import Pattern

_DEVELOPING = 1e-5  # a factor this close to 1 says nothing about the rate of decay
_STEPS, _LARGEST = 1000, 100  # a larger tail comes from a line that is all but level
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


def exponential_tails(pattern: Pattern, ages: Codes, oldest: Codes) -> Vector:
    """Return the product of the factors that ln(f − 1) = a + b·age gives from the oldest age on.

    It is NaN where the factors do not die away, and 1 where too few exceed 1 for a line and development has ended.
    """
    line = _decay(pattern, ages)
    later = ages[oldest][:, None] + np.arange(_STEPS)
    with np.errstate(over="ignore", invalid="ignore"):
        excess = np.exp(line.intercept[:, None] + line.slope[:, None] * later)
        tails = np.prod(1 + excess, axis=1)
    tails = np.where((line.slope < 0) & (excess[:, -1] < 1e-7) & (tails <= _LARGEST), tails, np.nan)
    last = pattern.factors[np.arange(len(oldest)), np.maximum(oldest - 1, 0)]
    return np.where(np.isnan(tails) & (last <= 1 + _DEVELOPING) & (oldest > 0), 1.0, tails)


def with_tails(pattern: Pattern, tails: Vector, ages: Codes, oldest: Codes) -> Pattern:
    """Return the pattern with a tail, as uncertain as a factor of its size would be inside the triangle.

    σ² and Var f are read off their log-linear trends, at the age where the factors' own trend equals the tail.
    Where there are no such trends, they are those of the last factor.
    """
    line, rows = _decay(pattern, ages), np.arange(len(tails))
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


def decay_rates(pattern: Pattern, ages: Codes) -> Vector:
    """Return the r by which f − 1 shrinks from one period to the next inside each triangle, or 0 if it does not."""
    slope = _decay(replace(pattern, factors=pattern.factors[:, :-1]), ages[:-1]).slope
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


def _decay(pattern: Pattern, ages: Codes) -> _Lines:
    return _Lines.through(ages, pattern.factors - 1, pattern.factors > 1 + _DEVELOPING)
