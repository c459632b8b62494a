"""Projections against the diagonals after the valuation, and all the methods side by side on those."""

from typing import get_args

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Mask, Stack
from app.estimators.reserving.part_periods import elapsed_shares
from app.kinds.kind import Context
from app.kinds.shared.reserves import scores
from app.kinds.triangle_reserve.batches import Batches
from app.kinds.triangle_reserve.methods import project
from app.kinds.triangle_reserve.projection import Projection
from app.kinds.triangle_reserve.schema import Method, TriangleRequest
from app.kinds.triangle_reserve.sheets import Sheet
from app.problems import InputError, Notice, TooLargeError
from app.tabular.building import build_table

_MOST_POOLED_WORK = 2e9  # triangles × ages³


def later_cells(sheet: Sheet) -> Mask:
    """(G, I, J), the cells after the valuation of the origins that had begun by then."""
    return sheet.outcome.known & sheet.triangles.ahead & ~sheet.triangles.known


def has_held_out(sheet: Sheet) -> bool:
    return sheet.outcome is not sheet.triangles and bool(later_cells(sheet)[sheet.failures.sound].any())


def held_out(sheet: Sheet, projection: Projection) -> tuple[Stack, Stack]:
    """Return what was paid in each of the later cells, (G, I, J), and what was projected for it."""
    later, latest, projected = later_cells(sheet), sheet.triangles.latest[:, :, None], projection.square[:, :, :-1]
    actual, expected = (
        np.where(later, np.diff(np.where(later, amounts, latest), axis=2, prepend=latest), 0.0)
        for amounts in (sheet.outcome.amounts, projected)
    )
    if part := sheet.calendar.part:
        shares = elapsed_shares(sheet.triangles, part.elapsed, sheet.calendar.first_age + sheet.columns[0])
        expected *= np.where(sheet.diagonals == part.diagonal, shares[:, None, :], 1.0)
    return actual, expected


def side_by_side(
    request: TriangleRequest, unfitted: Batches, batches: Batches, projections: list[Projection], context: Context
) -> dict[str, pa.Table]:
    """Return the tables `methods` and `held_out`. `unfitted` holds the triangles before any method has failed one."""
    if not any(map(has_held_out, batches.sheets)):
        return {}
    fits = {}
    for method in get_args(Method):
        if method == request.method:
            fits[method] = batches, projections
        elif request.allows(method):
            try:
                fits[method] = _trial(request.model_copy(update={"method": method}), unfitted, context)
            except (InputError, TooLargeError) as error:
                context.warn(Notice("method_not_compared", f"The table `methods` leaves out {method}. {error.detail}"))
    common = [
        np.logical_and.reduce([trial.sheets[at].failures.sound for trial, _ in fits.values()])
        for at in range(len(batches.sheets))
    ]
    if not any(kept.any() for kept in common):
        fits, common = {request.method: (batches, projections)}, [sheet.failures.sound for sheet in batches.sheets]
    tables = [_scored(method, batches.sheets, found, common) for method, (_, found) in fits.items()]
    return {"methods": pa.concat_tables(t[0] for t in tables), "held_out": pa.concat_tables(t[1] for t in tables)}


def _trial(request: TriangleRequest, unfitted: Batches, context: Context) -> tuple[Batches, list[Projection]]:
    work = sum(sheet.groups.count * len(sheet.columns) ** 3 for sheet in unfitted.sheets)
    if request.method == "pooled" and work > _MOST_POOLED_WORK:
        raise InputError("It would take long on triangles of this size. Ask for it in `method`.")
    batches = unfitted.for_another_method()
    return batches, project(request, batches, context)


def _scored(
    method: str, sheets: list[Sheet], projections: list[Projection], common: list[Mask]
) -> tuple[pa.Table, pa.Table]:
    reserve, by_origin, by_triangle = 0.0, [], []
    by_period: dict[str, np.ndarray] = {}
    times: dict[str, float] = {}
    for sheet, projection, kept in zip(sheets, projections, common, strict=True):
        amounts = np.stack(held_out(sheet, projection))[:, kept]  # actual and expected, (2, G, I, J)
        reserve += (projection.square[:, :, -1] - sheet.triangles.latest)[kept].sum()
        by_origin.append(amounts.sum(axis=3).reshape(2, -1))
        by_triangle.append(amounts.sum(axis=(2, 3)))
        cells = later_cells(sheet)[kept].any(axis=0)
        diagonals, codes = np.unique(sheet.diagonals[cells], return_inverse=True)
        sums = np.array([np.bincount(codes, values) for values in amounts.sum(axis=1)[:, cells]])
        for diagonal, pair in zip(diagonals.tolist(), sums.T, strict=True):
            label = sheet.calendar.label(diagonal)
            by_period[label], times[label] = by_period.get(label, 0.0) + pair, float(sheet.calendar.times(diagonal))
    actual, expected = np.hstack(by_origin)
    misses = np.abs(scores(*np.hstack(by_triangle))["relative_difference"])
    summary = build_table(
        method=[method],
        triangles=[len(misses)],
        reserve=np.array([reserve]),
        **scores(actual.sum(keepdims=True), expected.sum(keepdims=True)),
        origin_error=np.abs(expected - actual).sum(keepdims=True) / np.abs(actual).sum(),
        median_error=np.array([np.nan if np.isnan(misses).all() else np.nanmedian(misses)]),
    )
    periods = sorted(times, key=times.__getitem__)
    return summary, build_table(
        method=pa.array([method] * len(periods), pa.string()),
        period=pa.array(periods, pa.string()),
        **scores(*np.array([by_period[label] for label in periods]).reshape(-1, 2).T),
    )
