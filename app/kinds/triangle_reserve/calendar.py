"""The one calendar of a triangle, which gives each cell its date, and the valuation's place in it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.reserving.timeline import DAYS_A_YEAR, first_days, months_of
from app.problems import InputError, Notice, quoted
from app.tabular.calendar_labels import Span, span_of
from app.tabular.date_text import EPOCH
from app.tabular.labels import label_of
from app.tabular.periods import TimeAxis

JANUARY_1970 = 1970 * 12  # a `TimeAxis` counts months from the year 0, and NumPy from 1970


@dataclass(frozen=True)
class PartPeriod:
    """A last diagonal that falls short of a whole development period."""

    diagonal: int
    elapsed: float  # the share of the period that had run


@dataclass(frozen=True)
class Calendar:
    """The cell of the origin at position i and the development period p lies on the diagonal i × stride + p.

    Diagonal d ends `first_age` + d development periods after the first origin begins. Days count from 1970.
    """

    origins: TimeAxis  # as labelled, so that a fiscal year stands at a calendar year
    stride: int  # development periods in an origin period
    years: float  # in a development period
    first_age: float = 1.0  # at the end of period 0, in development periods: 1.25 for the ages 15, 27, 39
    first_shown: float = 1.0  # period p is shown as the age `first_shown + p × step_shown`
    step_shown: float = 1.0
    has_own_ages: bool = False  # the data numbers the ages, which are otherwise counted from 1
    year: str = "calendar"  # the origins' kind of year, as in `Span`
    shift: int | None = 0  # months from where the origins' labels stand to where they begin; None if unknown
    early_ends: Mapping[int, int] = field(default_factory=dict)  # the days of diagonals that end before their month
    day_of_month: int = 31  # on which every diagonal ends, where the month is that long
    labelled: Mapping[int, int] = field(default_factory=dict)  # the diagonal that each date in the data stands for
    part: PartPeriod | None = None
    doubts: tuple[Notice, ...] = ()  # what had to be assumed, where it bears on the result

    @property
    def step(self) -> int:
        """The months or days in a development period."""
        return self.origins.step // self.stride

    @property
    def is_dated(self) -> bool:
        return self.origins.unit != "number" and self.shift is not None

    def shown(self, periods: Any) -> Vector:
        return np.asarray(np.round(self.first_shown + periods * self.step_shown, 6))

    def age_years(self, periods: Any) -> Vector:
        """Return the time from the start of an origin to the end of development periods."""
        return np.asarray((self.first_age + periods) * self.years)

    def times(self, diagonals: Any) -> Vector:
        """Return when diagonals end, on a scale that other calendars of the same column of origins share."""
        begins = self.origins.first + (self.shift or 0)
        ends = begins + (self.first_age + diagonals) * self.origins.step / self.stride
        return np.asarray(ends / {"month": 12, "day": DAYS_A_YEAR, "number": self.origins.scale}[self.origins.unit])

    def end_day(self, diagonal: int) -> int:
        periods = diagonal - 1 + self.part.elapsed if self.part and diagonal == self.part.diagonal else diagonal
        following = self.origins.first + (self.shift or 0) + round((self.first_age + periods) * self.step)
        last = min(self._first_day(following), self._first_day(following - 1) + self.day_of_month) - 1
        return self.early_ends.get(diagonal, last)

    def end_date(self, diagonal: int) -> str | None:
        return date_text(self.end_day(diagonal)) if self.is_dated else None

    def label(self, diagonal: int) -> str:
        """Name the period, counted in step with the origins, in which a diagonal ends."""
        period, axis = diagonal + math.ceil(self.first_age - 1e-9) - 1, self.origins
        if axis.unit == "number":
            part = f" ({period % self.stride + 1}/{self.stride})" if self.stride > 1 else ""
            return axis.label(period // self.stride) + part
        if self.year != "calendar" and self.step == 12:
            year = axis.first // 12 + period
            return f"FY{year}" if self.year == "fiscal" else f"{year}/{(year + 1) % 100:02}"
        return replace(axis, first=axis.first + (self.shift or 0), step=self.step).label(period)

    def ahead(self) -> "Calendar":
        """Return the calendar of payments to come, whose periods are whole even where the data's last is not."""
        return replace(self, part=None, early_ends={})

    def doubting(self, code: str, message: str) -> "Calendar":
        return replace(self, doubts=(*self.doubts, Notice(code, message)))

    def with_year_end(self, month: int) -> "Calendar":
        """Place fiscal years that end with a month, from 1. A year with one number is the one in which it ends."""
        return replace(self, shift=month if self.year == "split" else month - 12)

    def valued(self, valuation: object) -> tuple["Calendar", int]:
        """Return the calendar with what the valuation tells of it, and the last diagonal that has ended by then."""
        if self.origins.unit == "number":
            if (origin := self.origins.place(valuation, last=True)) is None:
                raise self._not_a_period(valuation)
            return self, math.floor((origin + 1) * self.stride - self.first_age + 1e-9)
        span = _span(valuation)
        if span and span.first == span.last and (day := span.last.toordinal() - EPOCH) in self.labelled:
            return self, self.labelled[day]
        calendar, day = self.last_day(valuation)
        ticks = int(months_of(day)) + JANUARY_1970 if self.origins.unit == "month" else day
        diagonal = (ticks - self.origins.first - (calendar.shift or 0)) // self.step - math.floor(self.first_age) + 2
        while calendar.end_day(diagonal) > day:
            diagonal -= 1
        return calendar, diagonal

    def last_day(self, valuation: object) -> tuple["Calendar", int]:
        """Return the calendar with what the valuation tells of it, and the last day that the valuation covers."""
        axis, span = self.origins, _span(valuation)
        if (ticks := axis.span(valuation)) is None:
            raise self._not_a_period(valuation)
        first, last = ticks
        if span and span.first == span.last and first == last:
            day = span.last.toordinal() - EPOCH
            if axis.spelling != "date" or (first - axis.first) % axis.step or self._first_day(first) != day:
                return self._placed_by(day, valuation), day
            end = self._first_day(first + axis.step) - 1
            message = (
                f"The valuation {quoted(valuation)} is an origin's label, so it is read as the end of that origin, "
                f"{date_text(end)}. To end before that origin, give {date_text(day - 1)}."
            )
            return self.doubting("valuation_at_end_of_origin", message) if end > day else self, end
        year = span.year if span and axis.unit == "month" and (span.year != "split" or last - first == 11) else None
        if year and (year == self.year or (self.year == "fiscal" and last - first == 11)):
            # A year of the origins' own kind. The fiscal year 2023 is the split year 2022/23.
            is_split = year == "split" and self.year == "fiscal"
            return self, self._first_day(last + 1 + 12 * is_split + (self.shift or 0)) - 1
        if year == "fiscal" and self.year == "split":
            return self, self._first_day(last + 1 - 12 + (self.shift or 0)) - 1
        if year in ("fiscal", "split"):
            opens = (axis.first + (self.shift or 0)) % 12
            if axis.step != 12 or (year == "split" and not opens):
                raise self._not_a_period(valuation, "Give the date on which that year ends, or write it")
            last += opens - 12 * (year == "fiscal" and opens > 0)
        day = self._first_day(last + 1) - 1
        return self._placed_by(day, valuation), day

    def _placed_by(self, day: int, valuation: object) -> "Calendar":
        """Fiscal years that nothing has placed are taken to have a diagonal at the valuation."""
        if self.shift is not None:
            return self
        if self.step != 12:
            detail = f"The origins are fiscal years, so the valuation {quoted(valuation)} has no place among them."
            raise InputError(f"{detail} Give `year_end`, or write the valuation as an origin.", field="valuation")
        month = (int(months_of(day + 1)) - round(self.first_age * 12) - 1) % 12 + 1
        message = f"The fiscal years are taken to end with month {month}, to suit the valuation. `year_end` sets that."
        return self.with_year_end(month).doubting("year_end_assumed", message)

    def _first_day(self, tick: int) -> int:
        return int(first_days(tick - JANUARY_1970)) if self.origins.unit == "month" else tick

    def _not_a_period(self, valuation: object, cure: str = "Write it") -> InputError:
        detail = f"The valuation {quoted(valuation)} is not a period of this triangle."
        example = quoted(replace(self, first_age=1.0).label(0) if self.stride == 1 else self.origins.label(0))
        return InputError(f"{detail} {cure} as the origins are written, such as {example}.", field="valuation")


def date_text(day: int) -> str:
    return str(np.datetime64(day, "D"))


def _span(valuation: object) -> Span | None:
    try:
        return span_of(label_of(valuation))
    except InputError as error:
        raise InputError(error.detail, field="valuation") from error
