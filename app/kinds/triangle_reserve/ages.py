"""Development as people give it (ages, months, valuation dates) placed on one calendar with the origins."""

from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.kinds.triangle_reserve.schema import DevelopmentGrain
from app.problems import InputError, quoted
from app.tabular.periods import Periods, TimeAxis

_MONTHS: dict[str, int] = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}
_LONGEST = 100_000  # periods that origins or ages may span


@dataclass(frozen=True)
class Clock:
    """Time counts in development periods, from the start of the first origin."""

    origins: TimeAxis
    stride: int  # development periods in an origin period
    years: float  # in a development period
    is_assumed: bool = False  # nothing in the data says how long a period is

    def label(self, period: int) -> str:
        if self.stride == 1 or self.origins.unit != "number":
            return self._calendar.label(period)
        return f"{self.origins.label(period // self.stride)} ({period % self.stride + 1}/{self.stride})"

    def place(self, label: object) -> int | None:
        """Return the last development period of a valuation."""
        if self.origins.unit != "number" and not self._is_origin_date(label):
            return self._calendar.place(label, last=True)
        origin = self.origins.place(label, last=True)
        return None if origin is None else (origin + 1) * self.stride - 1

    @property
    def _calendar(self) -> TimeAxis:
        return replace(self.origins, step=self.origins.step // self.stride)

    def _is_origin_date(self, label: object) -> bool:
        """Whether a label is the date by which the data names a whole origin period, its first day."""
        span = self.origins.span(label)
        return (
            self.origins.spelling == "date"
            and span is not None
            and not (span[0] - self.origins.first) % self.origins.step
        )


@dataclass(frozen=True)
class Ages:
    periods: Codes  # (cells,), the development period that each cell ends, from 0; negative before its origin
    clock: Clock
    first: float = 1.0  # period p is shown as the age `first + p × step`
    step: float = 1.0

    def shown(self, periods: Codes) -> Vector:
        return np.round(self.first + periods * self.step, 6)


def read_ages(origins: Periods, origin_codes: Codes, development: Periods, grain: DevelopmentGrain | None) -> Ages:
    """Place each cell, given as its origin's code and its row of `development`."""
    for column, field in ((origins, "origin"), (development, "development")):
        if column.distinct[-1] > _LONGEST:
            ends = " to ".join(quoted(column.labels.names[index].as_py()) for index in (0, -1))
            raise InputError(f"The {field} runs from {ends}, over {_LONGEST:,} periods. Check those two.", field=field)
    if development.axis.unit != "number" or _counts_calendar_periods(origins, origin_codes, development):
        return _from_valuations(origins, origin_codes, development, grain)
    axis = development.axis
    gap = int(np.gcd.reduce(development.distinct)) * axis.step
    # Two ages alone, such as 12 and 24, have no step of their own yet.
    step = gap if gap in (3, 6, 12) or (axis.first in (3, 6, 12) and gap) else axis.step
    periods = development.positions * axis.step // step
    in_months = step * 12 / axis.scale if axis.scale > 1 else step if step > 1 else None
    months = _MONTHS[grain] if grain else round(in_months) if in_months and round(in_months) in (1, 3, 6, 12) else None
    clock = _clock(origins.axis, months, _diagonal_stride(origins, origin_codes, periods))
    return Ages(periods, clock, axis.first / axis.scale, step / axis.scale)


def _clock(axis: TimeAxis, months: int | None, stride: int | None) -> Clock:
    """`months` is the development period that the labels imply, and `stride` what the triangle's shape implies."""
    if axis.unit == "number":
        return Clock(axis, stride or 1, months / 12 if months else 1 / (stride or 1), is_assumed=months is None)
    if axis.unit == "day":
        return Clock(axis, 1, axis.step / 365.25)
    if months is None:
        months = axis.step // stride if stride and axis.step % stride == 0 else _MONTHS[axis.grain]
    if axis.step % months:
        raise _too_coarse()
    return Clock(axis, axis.step // months, months / 12)


def _diagonal_stride(origins: Periods, origin_codes: Codes, periods: Codes) -> int | None:
    """Return by how many ages each origin is younger than the one before, if the latest diagonal is straight."""
    latest = np.full(origins.labels.count, -1)
    np.maximum.at(latest, origin_codes, periods)
    young = (latest >= 0) & (latest < latest.max())
    slopes = np.unique(-np.diff(latest[young]) / np.diff(origins.distinct[young]))
    return int(slopes[0]) if len(slopes) == 1 and slopes[0] in (1, 2, 3, 4, 6, 12) else None


def _counts_calendar_periods(origins: Periods, origin_codes: Codes, development: Periods) -> bool:
    """Whether numbered origins each begin at the development of their own number, as valuations do."""
    ours, theirs = origins.axis, development.axis
    if ours.unit != "number" or ours.scale != theirs.scale or len(np.unique(origin_codes)) < 2:
        return False
    first = np.full(origins.labels.count, _LONGEST + 1)
    np.minimum.at(first, origin_codes, development.positions)
    begins = theirs.first + first * theirs.step == ours.first + origins.distinct * ours.step
    return bool((begins | (first > _LONGEST)).all())


def _from_valuations(
    origins: Periods, origin_codes: Codes, development: Periods, grain: DevelopmentGrain | None
) -> Ages:
    axis, names = origins.axis, development.labels.names.to_pylist()
    spans = [span for name in names if (span := axis.span(name)) is not None]
    if len(spans) < len(names):
        detail = f"The development holds valuations such as {quoted(names[0])}, but the origins are not dated alike."
        raise InputError(f"{detail} Write both as calendar periods, or give ages.", field="development")
    ends = np.array([last for _, last in spans]) - axis.first
    gap = int(np.gcd.reduce(np.diff(ends)))
    step = int(np.gcd(gap, axis.step))
    if gap > step and len(ends) > 2 and origins.labels.count > 1:
        raise _too_coarse()
    stride = axis.step // step
    periods = (ends // step)[development.labels.codes] - origins.distinct[origin_codes] * stride
    if development.axis.spelling == "date" and periods.min() == stride and all(name.endswith("01") for name in names):
        periods -= 1  # a valuation on 1 January closes the year before
    if axis.unit == "number":
        return Ages(periods, _clock(axis, _MONTHS[grain] if grain else None, stride))
    return Ages(periods, Clock(axis, stride, step / (12 if axis.unit == "month" else 365.25)))


def _too_coarse() -> InputError:
    detail = "The development periods are longer than the origin periods, so the origins share no ages."
    return InputError(f"{detail} Sum the origins to the length of a development period.", field="development")
