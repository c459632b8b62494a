"""The cells of a table with their labels, and the calendar that their origins give."""

from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Codes, Mask, Vector
from app.estimators.reserving.discounting import YieldCurve
from app.estimators.reserving.timeline import DAYS_A_YEAR
from app.kinds.shared.reserves import GRAIN_MONTHS
from app.kinds.triangle_reserve.calendar import Calendar
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.problems import InputError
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
    if request.year_end and axis.spelling != "date":
        return replace(calendar, year="split" if year == "split" else "fiscal").with_year_end(request.year_end)
    return calendar


def period_length(calendar: Calendar) -> str:
    return f"A development period is taken to last {calendar.years * 12:g} months; `development_grain` sets that."


def too_coarse() -> InputError:
    detail = "The development periods are longer than the origin periods, so the origins share no ages."
    cure = "Sum the origins to the length of a development period, as `transactions` with `origin_grain` does."
    return InputError(f"{detail} {cure}", field="development")
