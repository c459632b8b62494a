"""Single payments or claims, each with the dates of its origin and its own, placed in the cells of a triangle.

Development periods end on the day of the valuation, so that in mid-year the ages are 6, 18 and 30 months, and the
latest diagonal is like every other.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Codes, Mask
from app.estimators.groups import Groups
from app.estimators.reserving.timeline import first_days, months_of
from app.kinds.shared.reserves import GRAIN_MONTHS
from app.kinds.triangle_reserve.calendar import JANUARY_1970, Calendar, PartPeriod, date_text
from app.kinds.triangle_reserve.cells import Cells
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.problems import InputError, quoted
from app.tabular.labels import Labels
from app.tabular.periods import Periods, TimeAxis
from app.tabular.table import Table

_CHANCE = 0.1  # the data ends early if the rest of its last period would be empty less often than this
_QUIET = 6  # days without a payment, for each month of the last period, that put its end in doubt
_BUSY = 5  # payments, in as many days as the data ends before the valuation, that show it to be cut short
_FAR, _FEW = 20, 0.02  # the last few payments are astray after a year's silence that is this many usual gaps long


def read_transactions(request: TriangleRequest, table: Table, groups: Groups) -> Cells:
    origin_months = GRAIN_MONTHS[request.origin_grain or "year"]
    step = GRAIN_MONTHS[request.development_grain or request.origin_grain or "year"]
    calendar, position = _read_origins(request, table, origin_months, step)
    rows, values, (first, days), calendar = _read_payments(request, table, calendar)
    begins = calendar.origins.first + (calendar.shift or 0) - JANUARY_1970

    end = _end_of_data(days, begins, step)
    if request.valuation is None:
        _refuse_strays(request, table, rows, days)
        valued = end
        if end - days.max() > _QUIET * step:
            message = f"The last payment is on {date_text(int(days.max()))}, and the data is taken to run to"
            calendar = calendar.doubting("valuation_assumed", f"{message} {date_text(end)}. `valuation` sets that.")
    else:
        calendar, valued = calendar.last_day(request.valuation)
        calendar, valued = _within_data(calendar, days, valued, end, _period_end(int(days.max()), begins, step))
    end = end if days.max() > valued else valued
    grid = _Grid(valued, begins, step)
    diagonals, last = grid.diagonals(days), int(grid.diagonals(valued))
    if (straddles := grid.diagonals(first) != diagonals).any():
        cure = "Give exact dates, a longer `development_grain`, or a `valuation` at the end of such a period."
        what = "a period that lies in two development periods"
        raise table.error(rows[straddles.argmax()], str(request.development), "development", what, cure)

    final = int(grid.diagonals(end))
    calendar = grid.calendar(calendar, final, end)
    if valued != _period_end(valued, begins, origin_months):
        message = (
            f"Development is counted back from {date_text(valued)}, when the latest origin is incomplete. Its reserve "
            "is for the whole of its period, claims still to occur included. "
            "If the data runs to a later day, give that as `valuation`."
        )
        calendar = calendar.doubting("part_period", message)
    count = max(int(position.max()), final // calendar.stride) + 1
    names = [replace(calendar, stride=1, first_age=1.0).label(at) for at in range(count)]
    origins = Periods(calendar.origins, Labels(position, pa.array(names)), np.arange(count))
    is_early = days < first_days(begins + np.arange(count) * origin_months)[position[rows]]
    periods = np.where(is_early, -1, diagonals - position[rows] * calendar.stride)
    columns = np.arange(max(final, 0) + 1)
    return Cells(table, groups, origins, rows, values, periods, periods.clip(0), None, columns, calendar, last, final)


class _Grid:
    """Development periods of `step` months, one of which ends on `day`. The first origin begins in month `begins`."""

    def __init__(self, day: int, begins: int, step: int) -> None:
        month = int(months_of(day))
        self.step, self.first_age = step, (month - begins) % step + 1
        self.closes = begins + self.first_age - 1  # the month in which diagonal 0 ends
        self.days_in = 31 if day + 1 == first_days(month + 1) else day - int(first_days(month))

    def diagonals(self, days: Codes | int) -> Codes:
        every = np.arange(np.min(days), np.max(days) + 1)  # far fewer than the rows of a large file
        months = months_of(every)
        diagonals = -((self.closes - months - (every - first_days(months) > self.days_in)) // self.step)
        return np.asarray(diagonals[days - every[0]])

    def ends(self, diagonals: Codes) -> Codes:
        months = self.closes + diagonals * self.step
        return np.asarray(np.minimum(first_days(months) + self.days_in, first_days(months + 1) - 1))

    def calendar(self, calendar: Calendar, final: int, end: int) -> Calendar:
        """Return the calendar of data whose last diagonal is `final` and whose last day is `end`."""
        opens, closes = self.ends(np.array([final - 1, final])).tolist()
        part = PartPeriod(final, (end - opens) / (closes - opens)) if end < closes else None
        return replace(
            calendar, first_age=self.first_age / self.step, day_of_month=min(self.days_in + 1, 31), part=part
        )


def _read_origins(request: TriangleRequest, table: Table, months: int, step: int) -> tuple[Calendar, Codes]:
    """Return a calendar of whole periods, and the position of each row's origin."""
    first, last = (months_of(days) for days in table.date_spans(request.origin, "origin"))
    opens = (request.year_end or 12) % 12
    periods = (first - opens) // months
    if (straddles := periods != (last - opens) // months).any():
        what = "a period that lies in several origins"
        cure = "Give the dates of the claims, or an `origin_grain` and `year_end` that suit these periods."
        raise table.error(straddles.argmax(), request.origin, "origin", what, cure)
    begins = int(periods.min()) * months + opens + JANUARY_1970
    if months == 12 and opens:
        axis = TimeAxis("month", begins - opens, 12, "split year")
        return Calendar(axis, 12 // step, step / 12, year="split", shift=opens), periods - periods.min()
    return Calendar(TimeAxis("month", begins, months), months // step, step / 12), periods - periods.min()


def _read_payments(
    request: TriangleRequest, table: Table, calendar: Calendar
) -> tuple[Codes, np.ndarray, tuple[Codes, Codes], Calendar]:
    """Return the rows that have a date, their amounts, and the first and last day of each date."""
    name = str(request.development)
    values = table.numbers(str(request.value), "value", missing_ok=True)
    first, last = table.date_spans(name, "development", missing_ok=True)
    is_undated, is_empty = np.isnat(last), np.isnan(values)
    if (lost := is_undated & ~is_empty & (values != 0)).any():
        raise table.error(lost.argmax(), name, "development", "no date for an amount", "Fill it in, or remove the row.")
    if (is_undated | is_empty).all():
        raise InputError(f"Column {quoted(request.value)} has no dated values. Fill them in.", field="value")
    blank: Mask = is_empty & ~is_undated
    if blank.any() and request.reported is None:
        message = f"{blank.sum():,} rows have a date and no amount, from row {table.row_number(blank.argmax())} on."
        calendar = calendar.doubting("rows_ignored", f"{message} They count as 0.")
    rows = np.flatnonzero(~is_undated)
    return rows, np.nan_to_num(values[rows]), (first[rows].astype(np.intp), last[rows].astype(np.intp)), calendar


def _period_end(day: int, begins: int, step: int) -> int:
    return int(first_days(begins + ((months_of(day) - begins) // step + 1) * step)) - 1


def _end_of_data(days: Codes, begins: int, step: int) -> int:
    """Return the end of the last payment's period, month or day: the first that the payments could have run up to."""
    latest = int(days.max())
    for months in (step, 1):
        end = _period_end(latest, begins, months)
        opens = int(first_days(months_of(end + 1) - months))
        earlier = days[days < opens]
        if latest == end or not len(earlier):
            return end
        # The share of earlier payments that came later in their own period than the last one does in its.
        later = np.mean(
            _Grid(latest, begins, months).diagonals(earlier) > _Grid(end, begins, months).diagonals(earlier)
        )
        if (1 - later) ** np.count_nonzero(days >= opens) >= _CHANCE:
            return end
    return latest


def _within_data(calendar: Calendar, days: Codes, valued: int, end: int, period_end: int) -> tuple[Calendar, int]:
    """A valuation after the last payment says that nothing was paid since, unless that is beyond belief."""
    latest = int(days.max())
    if valued <= end or np.count_nonzero(days > 2 * latest - valued) <= _BUSY:
        return calendar, valued
    if valued > period_end:
        return calendar, end
    message = f"The payments stop on {date_text(latest)}, and the rest of the time to the valuation is read as nil."
    return calendar.doubting("part_period", f"{message} If the data ends there, leave out `valuation`."), valued


def _refuse_strays(request: TriangleRequest, table: Table, rows: Codes, days: Codes) -> None:
    """One mistyped year would add years in which nothing is paid, and leave no reserve."""
    if np.ptp(days) <= 366:
        return
    counts = np.bincount(days - days.min())
    distinct = np.flatnonzero(counts)
    gaps = np.diff(distinct)
    at = int(gaps.argmax())
    is_few = counts[distinct[at + 1] :].sum() <= max(_FEW * len(days), 1)
    if at and is_few and gaps[at] > max(366, _FAR * distinct[at] / at):
        before = int(days.min() + distinct[at])
        index = int(np.argmax(days > before))
        what = f"{date_text(int(days[index]))}, long after the other payments end on {date_text(before)},"
        raise table.error(
            rows[index], str(request.development), "development", what, "Correct it, or give `valuation`."
        )
