"""Cells into a stack of triangles as they were known at the valuation. What is wrong with one is kept for its row."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from app.estimators.arrays import Codes, Mask, Matrix, Vector
from app.estimators.reserving.triangles import Triangles
from app.kinds.triangle_reserve.cells import Cells
from app.kinds.triangle_reserve.diagonals import at_valuation, with_part_period, without_filled_future
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.kinds.triangle_reserve.sheets import Failures, Sheet
from app.problems import InputError, figure, quoted


def read_sheet(request: TriangleRequest, cells: Cells, members: Codes, failures: Failures) -> Sheet:
    early = np.flatnonzero(cells.periods < 0)
    failures.add(
        cells.groups.codes[cells.rows[early]],
        lambda at: _fault(request, cells, early[at], "is valued before its origin", "Correct one of the two."),
    )
    stack = _summed(cells, failures) if request.transactions else _placed(request, cells, failures)
    paid, reported = stack(cells.values), None
    if request.reported is not None:
        reported = stack(cells.table.numbers(request.reported, "reported", missing_ok=True)[cells.rows])
    failures.refuse(~paid.present.any(axis=1), "This triangle has no values. Fill them in, or remove its rows.")
    failures.require_one()

    is_later = np.zeros(len(cells.table), dtype=bool)
    if cells.last is not None and not request.development_columns:
        is_later[cells.rows] = cells.origins.positions[cells.rows] * cells.calendar.stride + cells.periods > cells.last
    where = cells.table, cells.groups, members, cells.origins, cells.calendar, cells.columns
    sheet = Sheet(*where, paid, reported, paid, is_later, failures)
    if not request.transactions:
        sheet = without_filled_future(sheet, cells.last)
    if cells.last is not None:
        sheet = at_valuation(request, sheet, cells.last)
    if (part := sheet.calendar.part) and (cells.last is None or cells.last >= part.diagonal):
        sheet = with_part_period(sheet, part.diagonal, part.elapsed)
    return _with_origins_without_claims(request, sheet, cells.last)


def _fault(request: TriangleRequest, cells: Cells, cell: int, what: str, cure: str) -> InputError:
    row, origins = cells.rows[cell], cells.origins.labels
    if cells.development is None:
        origin, age = (cells.table.column(str(name))[row].as_py() for name in (request.origin, request.development))
    else:
        origin, age = origins.names[origins.codes[row]], cells.development.names[cells.development.codes[cell]].as_py()
    number = cells.table.row_number(row)
    detail = f"Row {number} (origin {quoted(origin)}, development {quoted(age)}) {what}. {cure}"
    if request.development_columns:
        return InputError(detail, field="development_columns", row=number, column=age)
    return InputError(detail, field="development", row=number, column=request.development)


def _keys(cells: Cells) -> Codes:
    places = cells.groups.codes[cells.rows], cells.origins.labels.codes[cells.rows], cells.column
    return np.asarray(np.ravel_multi_index(places, cells.shape))


def _summed(cells: Cells, failures: Failures) -> Callable[[Vector], Triangles]:
    """Return what adds up transactions. Each triangle runs from its first origin with a row by the valuation."""
    keys, size = _keys(cells), int(np.prod(cells.shape))
    diagonals = cells.origins.distinct[:, None] * cells.calendar.stride + cells.columns
    has_rows = np.bincount(keys, minlength=size).reshape(cells.shape) > 0
    has_begun = np.asarray((has_rows & (diagonals <= (cells.last or 0))).any(axis=2))
    detail = "The valuation is before all the data: nothing had been paid by then. Choose a later valuation."
    failures.refuse(has_rows.any(axis=(1, 2)) & ~has_begun.any(axis=1), detail, "valuation")
    known = np.logical_or.accumulate(has_begun, axis=1)[:, :, None] & (diagonals <= (cells.end or 0))

    def stack(values: Vector) -> Triangles:
        return Triangles(np.bincount(keys, np.nan_to_num(values), size).reshape(cells.shape).cumsum(2) * known, known)

    return stack


def _placed(request: TriangleRequest, cells: Cells, failures: Failures) -> Callable[[Vector], Triangles]:
    """Check that each cell has one row and no origin a hole, and return what puts amounts in their cells."""
    keys, order, table = _keys(cells), np.arange(len(cells.rows)), cells.table
    owner = np.full(cells.shape, -1)
    owner.ravel()[keys[::-1]] = order[::-1]
    again = np.flatnonzero(owner.ravel()[keys] != order)

    def duplicate(at: int) -> InputError:
        first = table.row_number(cells.rows[owner.ravel()[keys[again[at]]]])
        cure = (
            "Keep one row for each cell, name the columns that tell the triangles apart in `by`, "
            "or set `transactions` to add up single payments."
        )
        return _fault(request, cells, again[at], f"is a duplicate of the cell in row {first}", cure)

    failures.add(cells.groups.codes[cells.rows[again]], duplicate)
    known = owner >= 0
    after_hole = np.argwhere(_follows_hole(known, request.cumulative))

    def hole(at: int) -> InputError:
        index, row, age = after_hole[at]
        missing = f"{cells.calendar.shown(cells.columns[age - 1]):g}"
        if len(others := np.flatnonzero(known[index, :, age - 1])) == 1:
            missing += f", which only row {table.row_number(cells.rows[owner[index, others[0], age - 1]])} has"
        cure = "Add the missing cell" + (", with the amount to date." if request.cumulative else ", as 0 if it is nil.")
        if cells.origins.axis.unit == "day":
            cure += " If the rows are single payments, set `transactions`."
        what = f"follows a hole: its origin has no value at age {missing}"
        return _fault(request, cells, owner[index, row, age], what, cure)

    failures.add(after_hole[:, 0], hole)

    def stack(values: Vector) -> Triangles:
        amounts = np.where(known, values[owner], 0.0)
        amounts = amounts if request.cumulative else np.cumsum(amounts, axis=2)
        filled = known & ~np.isnan(amounts)
        return Triangles(np.where(filled, amounts, 0.0), filled)

    return stack


def _follows_hole(known: Mask, cumulative: bool) -> Mask:
    """Cumulative amounts may begin late. Increments can be added up only from the first age."""
    begun = np.logical_or.accumulate(known if cumulative else known.any(axis=1, keepdims=True), axis=2)
    follows = np.zeros_like(known)
    follows[:, :, 1:] = known[:, :, 1:] & ~known[:, :, :-1] & begun[:, :, :-1]
    return follows


def _with_origins_without_claims(request: TriangleRequest, sheet: Sheet, last: int | None) -> Sheet:
    """An origin with a premium and no amount has 0 on the latest diagonal, where a method can use the premium."""
    triangles, has_row = sheet.triangles, np.zeros(sheet.triangles.present.shape, dtype=bool)
    has_row[sheet.groups.codes, sheet.origins.labels.codes] = True
    if not (absent := has_row & ~triangles.present).any():
        return sheet
    is_due = sheet.diagonals <= sheet.valued_at[:, None, None]
    reached = np.minimum(is_due.sum(axis=2) - 1, triangles.oldest_age[:, None])
    added = np.zeros_like(absent)
    if request.method != "chain-ladder" and (name := request.prior_ultimate or request.premium):
        field = "prior_ultimate" if request.prior_ultimate else "premium"
        added = read_volumes(sheet, name, field, absent, lenient=True) > 0
    message = "An origin with a premium begins after the latest diagonal, or too late to be on it, and has no reserve."
    sheet = sheet.noting((added & (reached < 0)).any(axis=1) & (last is None), "origin_left_out", message)
    message = (
        "An origin has no amounts, and is left out. If it has had no claims yet, write 0, "
        "or give its premium to a method with a prior."
    )
    sheet = sheet.noting((absent & ~added & (reached >= 0)).any(axis=1), "origin_left_out", message)
    cells = added[:, :, None] & (np.arange(len(sheet.columns)) == reached[:, :, None])
    sheet = replace(
        sheet, triangles=triangles.with_zeros(cells), reported=sheet.reported and sheet.reported.with_zeros(cells)
    )
    message = "An origin has a premium and no amounts, and is taken to have had no claims yet."
    return sheet.noting(cells.any(axis=(1, 2)), "origin_without_claims", message)


def read_volumes(sheet: Sheet, name: str, field: str, needed: Mask, *, lenient: bool = False) -> Matrix:
    """Return the one value, (G, I), that each origin has in a column of premiums or prior ultimates.

    A row after the valuation counts only where no other has one. If `lenient`, a wrong value is 0 and no fault.
    """
    table, values = sheet.table, sheet.table.numbers(name, field, missing_ok=True)
    group, origin = sheet.groups.codes, sheet.origins.labels.codes
    volumes, is_given = np.full(needed.shape, np.nan), ~np.isnan(values)
    for given in (np.flatnonzero(is_given & sheet.is_later)[::-1], np.flatnonzero(is_given & ~sheet.is_later)[::-1]):
        volumes[group[given], origin[given]] = values[given]
    own, wanted = volumes[group, origin], needed[group, origin] & ~sheet.is_later

    def refuse(wrong: Mask, what: Callable[[int], str], cure: str) -> None:
        rows = np.flatnonzero(wrong & wanted & (not lenient))
        sheet.failures.add(group[rows], lambda at: table.error(rows[at], name, field, what(rows[at]), cure))

    refuse(np.isnan(own), lambda row: f"no value for origin {sheet.origin_name(origin[row])}", "Give every origin one.")
    refuse(values < 0, lambda row: f"a negative value ({figure(values[row])})", "It must be 0 or more.")
    refuse(
        np.abs(values - own) > 1e-9 * np.abs(own),
        lambda row: (
            f"a second value for origin {sheet.origin_name(origin[row])} "
            f"({figure(values[row], 12)} after {figure(own[row], 12)})"
        ),
        "Give each origin one value, in any or all of its rows.",
    )
    return np.where(needed & (volumes > 0), volumes, 0.0)
