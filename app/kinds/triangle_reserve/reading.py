"""Cells into a stack of triangles as they were known at the valuation. What is wrong with one is kept for its row."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from app.estimators.arrays import Codes, Mask, Matrix, Vector
from app.estimators.reserving.part_periods import on_part_ages
from app.estimators.reserving.triangles import Triangles, filled_future
from app.kinds.triangle_reserve.cells import Cells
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
        sheet = _without_filled_future(sheet, cells.last)
    if cells.last is not None:
        sheet = _at_valuation(request, sheet, cells.last)
    if (part := sheet.calendar.part) and (cells.last is None or cells.last >= part.diagonal):
        sheet = _on_part_ages(sheet, part.diagonal, part.elapsed)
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
    has_begun = (has_rows & (diagonals <= (cells.last or 0))).any(axis=2)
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


def _only(sheet: Sheet, cells: Mask) -> Sheet:
    return replace(sheet, triangles=sheet.triangles.only(cells), reported=sheet.reported and sheet.reported.only(cells))


def _without_filled_future(sheet: Sheet, last: int | None) -> Sheet:
    """Leave out a future that a spreadsheet has filled with 0 or with the latest amount."""
    whole, diagonals = sheet.outcome, sheet.diagonals
    newest = whole.present.shape[1] - 1 - whole.present[:, ::-1].argmax(axis=1)
    if (whole.latest_age[np.arange(len(newest)), newest] < np.minimum(whole.oldest_age, sheet.calendar.stride)).all():
        return sheet  # the latest origins are still open, as in any triangle
    moved, is_filled = filled_future(whole, diagonals, sheet.calendar.stride)
    is_filled &= sheet.failures.sound
    end = int(moved.max())
    if (is_filled & (moved == end)).any() and (last is None or last <= end):
        message = (
            f"Nothing moves after {sheet.calendar.label(end)}: the later cells are 0 or repeat the amount before, so "
            "they are read as not yet known. If they are real, give the last of them as `valuation`."
        )
        concerned = (whole.known & (diagonals > end)).any(axis=(1, 2))
        sheet = replace(_only(sheet, diagonals <= end), outcome=whole.only(diagonals <= end))
        return sheet.noting(concerned, "zeros_in_the_future", message)
    message = (
        "Nothing moves on the last diagonals: the cells are 0 or repeat the amount before, and were read as amounts. "
        "If they are not known yet, the reserve is wrong: leave them empty, or end before them with `valuation`."
    )
    # With less evidence, a triangle in which nothing moves once the last origin has begun is still in doubt.
    is_still = (moved >= 0) & (moved < diagonals[newest, 0] + sheet.calendar.stride) & (sheet.valued_at > moved)
    is_still &= (whole.latest_age[np.arange(len(newest)), newest] >= sheet.calendar.stride) & (last is None)
    return sheet.noting(is_filled | is_still, "zeros_in_the_future", message)


def _at_valuation(request: TriangleRequest, sheet: Sheet, last: int) -> Sheet:
    sheet = _only(sheet, sheet.diagonals <= last)
    empty = np.flatnonzero(~sheet.triangles.present.any(axis=1))

    def too_early(at: int) -> InputError:
        origin = np.argmax(sheet.outcome.present[empty[at]])
        row = sheet.table.row_number(
            np.argmax((sheet.groups.codes == empty[at]) & (sheet.origins.labels.codes == origin))
        )
        detail = f"The valuation {quoted(request.valuation)} is before all the data: the first origin is"
        cure = "Choose a later valuation."
        return InputError(f"{detail} {sheet.origin_name(origin)}, in row {row}. {cure}", field="valuation", row=row)

    sheet.failures.add(empty, too_early)
    sheet.failures.require_one()
    return sheet


def _on_part_ages(sheet: Sheet, diagonal: int, elapsed: float) -> Sheet:
    """Move the earlier diagonals to the time of year of the last, so that all link ratios span a whole period."""
    calendar, short = sheet.calendar, 1 - elapsed
    how = sheet.diagonals == diagonal, elapsed, calendar.first_age + sheet.columns[0]
    paid, reported = on_part_ages(sheet.triangles, *how), sheet.reported and on_part_ages(sheet.reported, *how)
    moved = replace(
        calendar,
        first_age=calendar.first_age - short,
        first_shown=calendar.first_shown - short * calendar.step_shown * (calendar.step_shown > 1),
        early_ends={diagonal: calendar.end_day(diagonal)},
        part=None,
    )
    message = (
        f"The last diagonal is {elapsed:.0%} of a period after the one before, so the earlier cells are interpolated "
        "to the same ages. That smooths them: the standard error is too small, and the latest origin's reserve, which "
        "is for the whole of its period, is rough. For exact ages send `transactions`, or end at "
        f"{quoted(calendar.end_date(diagonal - 1) or calendar.label(diagonal - 1))} with `valuation`."
    )
    columns = np.append(sheet.columns, sheet.columns[-1] + 1)
    sheet = replace(sheet, calendar=moved, columns=columns, triangles=paid, reported=reported, outcome=paid)
    return sheet.noting(True, "part_period", message)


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
