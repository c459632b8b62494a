"""A sheet's share of pooled reserves, as a completed square with its factors."""

from dataclasses import replace

import numpy as np

from app.estimators.arrays import Matrix, Vector
from app.estimators.groups import ratio_or_zero
from app.estimators.reserving import chain_ladder, tails
from app.estimators.reserving.chain_ladder import SquaredErrors
from app.estimators.reserving.pooled import PooledReserve
from app.estimators.reserving.triangles import Triangles
from app.kinds.triangle_reserve.factors import tail_column
from app.kinds.triangle_reserve.pooled.grids import Grid
from app.kinds.triangle_reserve.pooled.reading import PooledSheet
from app.kinds.triangle_reserve.projection import Projection
from app.kinds.triangle_reserve.schema import TriangleRequest

_MATERIAL = 0.05


def sheet_projection(
    request: TriangleRequest, grid: Grid, index: int, own: PooledSheet, paid: Triangles, reserve: PooledReserve
) -> Projection:
    """What the pool projects after a triangle's own oldest age is its tail, with any that the request adds."""
    sheet, extent, (triangles, rows, columns) = own.sheet, grid.extents[index], grid.place(index)
    known, oldest = sheet.triangles, sheet.triangles.oldest_age

    def by_origin(values: np.ndarray) -> np.ndarray:
        placed = np.zeros(known.amounts.shape[:2] + values.shape[2:])
        placed[:, extent.rows] = values[triangles][:, rows]
        return placed

    def by_age(values: np.ndarray, blank: float) -> np.ndarray:
        """Take the steps, on the last axis, that each triangle has of its own."""
        placed = np.full((*values.shape[:-1], len(sheet.columns)), blank)
        placed[..., extent.columns[:-1]] = values[..., columns[:-1]]
        is_own = np.arange(len(sheet.columns)) < oldest[:, None]
        return np.where(is_own[:, None] if values.ndim == 3 else is_own, placed, blank)

    payments, developing = by_origin(reserve.payments), by_origin(paid.ahead[:, :, :-1])
    before = ((known.latest[:, :, None] + payments.cumsum(axis=2) - payments) * developing).sum(axis=1)
    factors, collective_factors = (
        1 + np.where(before > 0, ratio_or_zero(steps.sum(axis=1), before), np.nan)
        for steps in (payments, by_origin(reserve.collective_payments))
    )
    square = chain_ladder.completed(known, known.latest[:, :, None] + by_age(payments, 0.0).cumsum(axis=2))
    tail = _tail(request, own, factors, columns[0] - extent.columns[0])
    reached = (known.latest + payments.sum(axis=2)) * known.present
    square[:, :, -1] = reached * tail[:, None]

    at_oldest, ultimates = square[:, :, -2].sum(axis=1), square[:, :, -1].sum(axis=1)
    whole_tail = np.where(np.abs(ultimates - at_oldest) <= 1e-12 * np.abs(ultimates), 1.0, ultimates / at_oldest)
    shown = by_age(factors, 1.0)
    shown = np.where(np.isnan(shown), own.pattern.factors, shown)
    shown[:, -1] = np.clip(whole_tail, 1e-3, 1e3)
    unknown = np.full(shown.shape, np.nan)
    pattern = replace(own.pattern, factors=shown, variances=unknown, factor_variances=unknown, undefined=unknown > 0)
    errors = SquaredErrors(by_origin(reserve.origin_variances), reserve.variances[triangles])
    uncovered = reserve.last_states[triangles] - np.maximum(ultimates - reached.sum(axis=1), 0)
    message = (
        f"Case reserves of over {_MATERIAL:.0%} of the reserve are projected to remain at the oldest age, beyond any "
        "tail. The table `groups` has them as `remaining_case_reserve`, and `tail` adds later payments."
    )
    return Projection(
        pattern,
        square,
        errors if request.tail == 1 else _with_tail(errors, own, tail, reached),
        factor_columns={
            "own_factor": np.where((own.pattern.ratios > 0) & ~own.pattern.undefined, own.pattern.factors, np.nan),
            "collective_factor": by_age(collective_factors, np.nan),
            "credibility": by_age(reserve.age_credibilities[triangles], np.nan),
        },
        origin_columns={
            "to_ultimate": np.where(
                known.latest > 0, square[:, :, -1] / known.latest, known.at_latest(pattern.to_ultimate)
            )
        },
        group_columns={
            "credibility": reserve.credibilities[triangles],
            "remaining_case_reserve": np.where(reserve.uses_case_reserves, reserve.last_states, np.nan)[triangles],
        },
        residuals=by_age(by_origin(reserve.residuals), 0.0)[:, :, :-1],
        findings=((uncovered > _MATERIAL * np.abs(payments.sum(axis=(1, 2))), "case_reserves_remain", message),),
    )


def _tail(request: TriangleRequest, own: PooledSheet, factors: Matrix, offset: int) -> Vector:
    """Return the factor after the last age of each triangle's pool. `factors` are those of the grid."""
    if request.tail != "exponential":
        return np.full(len(factors), request.tail)
    padded = np.column_stack([np.nan_to_num(factors, nan=1.0), np.ones(len(factors))])
    last = np.maximum(padded.shape[1] - (padded != 1)[:, ::-1].argmax(axis=1), 1) % padded.shape[1]
    oldest = np.maximum(last, own.sheet.triangles.oldest_age + offset).clip(0, padded.shape[1] - 1)
    first = tail_column(request, own.sheet) + offset if request.tail_from is not None else 0
    found = tails.exponential_tails(replace(own.pattern, factors=padded), np.arange(padded.shape[1]), oldest, first)
    detail = "The development factors do not die away, so no exponential tail fits them. Give `tail` as a number."
    own.sheet.failures.refuse(np.isnan(found), detail, "tail")
    return found


def _with_tail(errors: SquaredErrors, own: PooledSheet, tail: Vector, reached: Matrix) -> SquaredErrors:
    """Add the uncertainty that Mack's method gives a tail of that size."""
    pattern = tails.with_tails(own.pattern, tail, own.sheet.columns, own.sheet.triangles.oldest_age)
    process, estimation = (np.nan_to_num(values[:, -1]) for values in (pattern.variances, pattern.factor_variances))
    separate = process[:, None] * (np.abs(reached) if pattern.average == "volume" else reached**2)
    return SquaredErrors(
        errors.origins * tail[:, None] ** 2 + separate + estimation[:, None] * reached**2,
        errors.totals * tail**2 + separate.sum(axis=1) + estimation * reached.sum(axis=1) ** 2,
    )
