"""The diagonals that a fit may use: none that only fills the future, and none after the valuation."""

from dataclasses import replace

import numpy as np

from app.estimators.arrays import Mask
from app.estimators.reserving.part_periods import on_part_ages
from app.estimators.reserving.triangles import filled_future
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.kinds.triangle_reserve.sheets import Sheet
from app.problems import InputError, quoted


def without_filled_future(sheet: Sheet, last: int | None) -> Sheet:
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


def at_valuation(request: TriangleRequest, sheet: Sheet, last: int) -> Sheet:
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


def with_part_period(sheet: Sheet, diagonal: int, elapsed: float) -> Sheet:
    """Move the earlier diagonals to the time of year of the last, so that all link ratios span a whole period."""
    calendar, short = sheet.calendar, 1 - elapsed
    how = sheet.diagonals == diagonal, elapsed, calendar.first_age + sheet.columns[0]
    paid, reported = on_part_ages(sheet.triangles, *how), sheet.reported and on_part_ages(sheet.reported, *how)
    moved = replace(
        calendar,
        first_age=calendar.first_age - short,
        first_shown=calendar.first_shown - short * calendar.step_shown * calendar.has_own_ages,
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


def _only(sheet: Sheet, cells: Mask) -> Sheet:
    return replace(sheet, triangles=sheet.triangles.only(cells), reported=sheet.reported and sheet.reported.only(cells))
