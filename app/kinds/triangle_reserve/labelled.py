"""The cells of a table with their labels, and the calendar that their origins give."""

from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Codes, Mask, Vector
from app.estimators.reserving.discounting import YieldCurve
from app.estimators.reserving.timeline import DAYS_A_YEAR
from app.kinds.shared.reserves import GRAIN_MONTHS
from app.kinds.triangle_reserve.calendar import Calendar
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.problems import InputError, quoted
from app.tabular.periods import Periods


@dataclass(frozen=True)
class Labelled:
    """The cells of a table, each with its labels."""

    origins: Periods
    origin: Codes  # (cells,), the code of each one's origin
    development: Periods  # of the cells
    values: Vector

    @property
    def positions(self) -> Codes:
        return self.origins.distinct[self.origin]

    @property
    def telling(self) -> Mask:
        """The cells that show where an origin begins. A 0 may only fill the space before it."""
        return self.values != 0 if self.values.any() else np.ones(len(self.values), dtype=bool)


def whole_periods(request: TriangleRequest, origins: Periods, months: int | None, stride: int | None) -> Calendar:
    """`months` is the development period that the labels imply, and `stride` what the triangle's shape implies."""
    axis = origins.axis
    if axis.unit == "number":
        calendar = Calendar(axis, stride or 1, months / 12 if months else 1 / (stride or 1))
        if months or not YieldCurve.of(request.force_of_interest).discounts:
            return calendar
        return calendar.doubting("period_assumed", f"The origins are not dates. {period_length(calendar)}")
    if axis.unit == "day":
        return Calendar(axis, stride or 1, axis.step / (stride or 1) / DAYS_A_YEAR)
    if months is None:
        months = axis.step // stride if stride and axis.step % stride == 0 else GRAIN_MONTHS[axis.grain]
    if axis.step % months:
        raise too_coarse()
    year = origins.spans[-1].year if origins.spans else "calendar"
    calendar = Calendar(axis, axis.step // months, months / 12, year=year, shift=0 if year == "calendar" else None)
    if request.year_end and axis.spelling != "date" and named_month(origins) is None:
        return replace(calendar, year="split" if year == "split" else "fiscal").with_year_end(request.year_end)
    return calendar


def named_month(origins: Periods) -> int | None:
    """Return the month that stands for the first origin, as Sep-22 or its first day may for a quarter or a year."""
    if not origins.spans or origins.axis.unit != "month" or origins.axis.step not in (3, 6, 12):
        return None
    first, last = origins.spans[0].first, origins.spans[0].last
    return first.year * 12 + first.month - 1 if first.day == 1 and (last - first).days < 31 else None


def placed_origins(request: TriangleRequest, origins: Periods) -> Periods:
    """Such a month opens or closes its origin, whichever agrees with `year_end`."""
    if not request.year_end or (month := named_month(origins)) is None:
        return origins
    axis = origins.axis
    begins = [first for first in (month, month - axis.step + 1) if (first - request.year_end) % axis.step == 0]
    if not begins and axis.spelling != "date":
        detail = (
            f"The origin {quoted(origins.labels.names[0].as_py())} neither opens nor closes a period of such a year."
        )
        raise InputError(f"{detail} Correct `year_end`.", field="year_end")
    return replace(origins, axis=replace(axis, first=begins[0])) if begins else origins


def doubting_named_months(request: TriangleRequest, origins: Periods, calendar: Calendar) -> Calendar:
    """January surely opens a period, but June or 1 June may as well close one."""
    month, axis = named_month(origins), origins.axis
    if month is None or request.year_end:
        return calendar
    is_clear = axis.first < month or month % 3 == 0
    message = (
        f"The origin {quoted(origins.labels.names[0].as_py())} is taken to open its period. "
        "If it closes it, the diagonal of the valuation is wrong: `year_end` settles it."
    )
    return calendar if is_clear else calendar.doubting("year_end_assumed", message)


def period_length(calendar: Calendar) -> str:
    return f"A development period is taken to last {calendar.years * 12:g} months; `development_grain` sets that."


def too_coarse() -> InputError:
    detail = "The development periods are longer than the origin periods, so the origins share no ages."
    cure = "Sum the origins to the length of a development period, as `transactions` with `origin_grain` does."
    return InputError(f"{detail} {cure}", field="development")
