"""The chain ladder and its standard errors: Mack (1993), in the recursive form of Mack (1999)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from app.estimators.arrays import Codes, Mask, Matrix, Stack, Vector
from app.estimators.groups import ratio_or_zero
from app.estimators.reserving.triangles import Triangles

Average = Literal["volume", "simple"]


@dataclass(frozen=True)
class Pattern:
    """Column k leads from age k to the next. The last column is the tail, and a shorter triangle is padded with 1."""

    factors: Matrix  # f, (G, J)
    variances: Matrix  # σ², (G, J); NaN where the triangle is too small to tell
    factor_variances: Matrix  # Var f, (G, J)
    ratios: Codes  # (G, J), how many link ratios stand behind each factor
    undefined: Mask  # (G, J), where amounts grew from nothing, so that 1 stands in for the factor
    average: Average
    used: Mask | None = None  # (G, I, J − 1), the link ratios that were averaged
    selected: Mask | None = None  # (G, J), the factors that were given in place of the average

    @cached_property
    def to_ultimate(self) -> Matrix:
        """(G, J), the product of the factors from each age on."""
        return np.cumprod(self.factors[:, ::-1], axis=1)[:, ::-1]


@dataclass(frozen=True)
class SquaredErrors:
    origins: Matrix  # (G, I)
    totals: Vector  # (G,), with the covariance that shared factors give the origins


def estimate_pattern(
    triangles: Triangles,
    average: Average = "volume",
    periods: int | None = None,
    excluded: Mask | None = None,
    *,
    high_low: bool = False,
) -> Pattern:
    """Average the latest `periods` link ratios of each age. There is no tail yet.

    Of those, the `excluded`, (G, I, J − 1), are left out, and with `high_low` the highest and lowest of three or more.
    """
    used = triangles.links
    if periods is not None:
        used = used & (np.cumsum(used[:, ::-1], axis=1)[:, ::-1] <= periods)
    allowed = triangles.links if excluded is None else triangles.links & ~excluded
    used = _without_extremes(triangles.link_ratios, used & allowed) if high_low else used & allowed
    before, after = triangles.amounts[:, :, :-1] * used, triangles.amounts[:, :, 1:] * used
    averaged = _volume if average == "volume" else _simple
    factors, squares, counts, precision = averaged(before, after)
    if periods == 1 or (periods == 3 and high_low):
        # One link ratio has no scatter of its own, but the older ones of its age show what that is.
        _, squares, counts, _ = averaged(triangles.amounts[:, :, :-1] * allowed, triangles.amounts[:, :, 1:] * allowed)
    in_triangle = np.arange(used.shape[2]) < triangles.oldest_age[:, None]
    variances = _fill_variances(np.where(counts > 1, squares / np.maximum(counts - 1, 1), np.nan))
    is_still = (used.sum(axis=1) > 1) & (before == after).all(axis=1)
    is_empty = ~before.any(axis=1) & ~after.any(axis=1)
    variances[~in_triangle | ((is_still | is_empty) & np.isnan(variances))] = 0.0
    undefined = (precision == 0) & in_triangle & (after.any(axis=1) | ~used.any(axis=1))

    def with_tail(values: np.ndarray, tail: float) -> np.ndarray:
        return np.column_stack([values, np.full(len(values), tail, dtype=values.dtype)])

    return Pattern(
        with_tail(np.where(precision > 0, factors, 1.0), 1),
        with_tail(variances, 0),
        with_tail(ratio_or_zero(variances, precision), 0),
        with_tail(used.sum(axis=1), 0),
        with_tail(undefined, False),
        average,
        used,
        np.zeros((len(used), used.shape[2] + 1), dtype=bool),
    )


def with_selected(pattern: Pattern, factors: Matrix) -> Pattern:
    """Return the pattern with the `factors`, (G, J), that are not NaN. Their uncertainty stays that of the data."""
    selected = ~np.isnan(factors)
    chosen = np.where(selected, factors, pattern.factors)
    return replace(pattern, factors=chosen, undefined=pattern.undefined & ~selected, selected=selected)


def project(triangles: Triangles, pattern: Pattern) -> Stack:
    """Return the completed square, (G, I, J + 1), whose last column is the ultimate."""
    growth = np.cumprod(np.where(triangles.ahead, pattern.factors[:, None, :], 1.0), axis=2)
    return completed(triangles, triangles.latest[:, :, None] * growth)


def completed(triangles: Triangles, following: Stack) -> Stack:
    """Return the known cells, and after each cell that is still to develop its value in `following`, (G, I, J)."""
    square = np.concatenate([triangles.amounts, np.zeros((*triangles.latest.shape, 1))], axis=2)
    np.copyto(square[:, :, 1:], following, where=triangles.ahead)
    return square


def mack_errors(triangles: Triangles, pattern: Pattern, square: Stack) -> SquaredErrors:
    """Return the mean squared errors of prediction. This form divides by no factor and no amount."""
    amounts = square[:, :, :-1] * triangles.ahead
    carried = np.column_stack([pattern.to_ultimate[:, 1:], np.ones(len(square))]) ** 2
    process, estimation = pattern.variances * carried, pattern.factor_variances * carried
    spread = np.abs(amounts) if pattern.average == "volume" else amounts**2
    own = _weighted_sum(spread, process[:, None, :])
    return SquaredErrors(
        own + _weighted_sum(amounts**2, estimation[:, None, :]),
        own.sum(axis=1) + _weighted_sum(amounts.sum(axis=1) ** 2, estimation),
    )


def _without_extremes(ratios: Stack, used: Mask) -> Mask:
    ranked, origins = used & ~np.isnan(ratios), np.arange(used.shape[1])[:, None]
    has_three = ranked.sum(axis=1, keepdims=True) >= 3
    lowest = origins == np.where(ranked, ratios, np.inf).argmin(axis=1, keepdims=True)
    highest = origins == np.where(ranked & ~lowest, ratios, -np.inf).argmax(axis=1, keepdims=True)
    return np.asarray(used & ~((lowest | highest) & has_three))


def _weighted_sum(amounts: Stack, rates: Stack) -> Matrix:
    """Sum over ages. An unknown variance does not matter where nothing develops."""
    return np.asarray(np.where(amounts == 0, 0.0, amounts * rates).sum(axis=-1))


def _volume(before: Stack, after: Stack) -> tuple[Matrix, Matrix, Codes, Matrix]:
    """Return f, the weighted sum of squares, its count, and σ² / Var f, when Var(C′ | C) = σ²|C|."""
    sizes, total = np.abs(before), before.sum(axis=1)
    volume = sizes.sum(axis=1)
    total[np.abs(total) <= 1e-12 * volume] = 0.0  # amounts of both signs that cancel
    factors = ratio_or_zero(after.sum(axis=1), total)
    # Mack's model gives an amount of 0 no variance. One that moves all the same counts as an average one.
    typical = ratio_or_zero(volume, np.count_nonzero(before, axis=1))
    sizes = np.where((before == 0) & (after != 0), typical[:, None, :], sizes)
    squares = ratio_or_zero((after - factors[:, None, :] * before) ** 2, sizes).sum(axis=1)
    return factors, squares, np.count_nonzero(sizes, axis=1), ratio_or_zero(total**2, volume)


def _simple(before: Stack, after: Stack) -> tuple[Matrix, Matrix, Codes, Matrix]:
    """The same when Var(C′ | C) = σ²C². An amount of 0 has no link ratio."""
    ratios, counts = ratio_or_zero(after, before), np.count_nonzero(before, axis=1)
    factors = ratio_or_zero(ratios.sum(axis=1), counts)
    squares = ((ratios - factors[:, None, :]) ** 2 * (before != 0)).sum(axis=1)
    return factors, squares, counts, counts.astype(float)


def _fill_variances(variances: Matrix) -> Matrix:
    """Give an age with one link ratio Mack's min(σ⁴ₖ₋₁ / σ²ₖ₋₂, σ²ₖ₋₂, σ²ₖ₋₁), or else its neighbour's variance."""
    gaps = np.flatnonzero(np.isnan(variances).any(axis=0))
    for age in gaps[gaps > 0]:
        last, earlier = variances[:, age - 1], variances[:, max(age - 2, 0)]
        rule = np.fmin(last * np.fmin(ratio_or_zero(last, earlier), 1.0), np.where(np.isnan(last), np.nan, earlier))
        variances[:, age] = np.where(np.isnan(variances[:, age]), rule, variances[:, age])
    for age in gaps[gaps < variances.shape[1] - 1][::-1]:
        variances[:, age] = np.where(np.isnan(variances[:, age]), variances[:, age + 1], variances[:, age])
    return variances
