"""A column of periods, as people write them, into positions on an evenly spaced time axis."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from app.problems import InputError, quoted
from app.tabular.calendar_labels import Span, first_day, locate, read_calendar, readable
from app.tabular.labels import Labels, compact, label_of
from app.tabular.months import MONTH_NAMES, USUAL_YEAR
from app.tabular.options import DateOrder
from app.tabular.period_spellings import Unit
from app.tabular.seasons import month_of, opening, quarter_of
from app.tabular.table import Table

Grain = Literal["number", "day", "week", "month", "quarter", "half-year", "year"]
_GRAINS: dict[Unit, tuple[tuple[int, Grain], ...]] = {
    "number": ((1, "number"),),
    "month": ((12, "year"), (6, "half-year"), (3, "quarter"), (1, "month")),
    "day": ((7, "week"), (1, "day")),
}
_CURE = "Write every period in one way, such as 7, 2005, 2005Q4, 2005/4, 2003-Oct, 2003-10 or 2003-10-31."
_JANUARY_1970 = 1970 * 12
_FINEST = 10**6  # numbers with a fraction are placed to six decimals
_LARGEST = 2.0**53


@dataclass(frozen=True)
class TimeAxis:
    """Period p begins at `first + p * step`. The fields are plain values: `TimeAxis(**asdict(axis))` restores one."""

    unit: Unit  # months count from January of the year 0, and days from 1970
    first: int
    step: int
    spelling: str | None = None  # a calendar's, or a key of _UNDATED; None for plain numbers
    scale: int = 1  # plain numbers are multiplied by this to make them whole
    date_order: DateOrder | None = None  # of labels such as 03/04/2025
    cycle: int | None = None  # 12 for months, or 4 for quarters, that have no year and run across New Year

    @property
    def grain(self) -> Grain:
        """The longest calendar period that divides the step."""
        return next(grain for length, grain in _GRAINS[self.unit] if self.step % length == 0)

    @property
    def years(self) -> float | None:
        """The length of one step in years. None where the periods are plain numbers."""
        return {"number": None, "month": self.step / 12, "day": self.step / 365.25}[self.unit]

    def place(self, value: object, *, last: bool = False) -> int | None:
        """Return the position of one more label, which may lie outside the data. None if it is not a period here.

        A label that covers several periods (2005 among quarters) gives the first of them, or the `last`.
        """
        span = self.span(value)
        if span is None or (self.unit == "number" and (span[0] - self.first) % self.step):
            return None
        return (span[last] - self.first) // self.step

    def span(self, value: object) -> tuple[int, int] | None:
        """Return the first and last month, day or number that a label covers."""
        label = label_of(value)
        if self.unit == "number":
            return None if (number := self._number(label)) is None else (number, number)
        # 2005/4 is a quarter among quarters and a month among months, and 2004-05 is a month before it is a year.
        likely = (str(self.spelling), *(("numbered quarter", "month") if self.grain == "quarter" else ("month",)))
        near = self.first // 12 if self.unit == "month" and self.first < 1980 * 12 else USUAL_YEAR
        if (found := locate(label, likely, near, self.date_order)) is None:
            return None
        unit, start, length = found
        if unit == self.unit:
            return start, start + length - 1
        if self.unit == "month":
            day = first_day(unit, start)
            return (day.year * 12 + day.month - 1,) * 2
        first, following = _first_days(np.array([start, start + length]))
        return int(first), int(following) - 1

    def label(self, position: int) -> str:
        """Return a name for any position, such as a period of the future."""
        start = self.first + position * self.step
        if self.cycle and self.first <= start < self.first + self.cycle and self.spelling:
            part = (start - 1) % self.cycle
            return MONTH_NAMES[part][:3].title() if self.cycle == 12 else f"Q{part + 1}"
        if self.unit == "number":
            return label_of(start / self.scale)
        if self.unit == "day":
            return str(np.datetime64(start, "D"))
        year, month = divmod(start, 12)
        if self.grain == "year" and month == 0:  # Among 1920 and 2122, the label 2021 is the year 2020/21.
            return f"{year % 100:02}{(year + 1) % 100:02}" if self.spelling == "packed split year" else str(year)
        if self.grain == "half-year" and month % 6 == 0:
            return f"{year}H{month // 6 + 1}"
        return f"{year}Q{month // 3 + 1}" if self.grain == "quarter" and month % 3 == 0 else f"{year}-{month + 1:02}"

    def _number(self, label: str) -> int | None:
        if self.spelling is not None:
            number = next((found for read in _UNDATED.values() if (found := read(label)) is not None), None)
        else:
            exact, slack = _number(label) * self.scale, 0.0 if self.scale == 1 else 0.5
            number = round(exact) if abs(exact) < _LARGEST and abs(exact - round(exact)) <= slack else None
        return number + self.cycle if self.cycle and number and 0 < number < self.first else number


@dataclass(frozen=True)
class Periods:
    """A column of periods. The earliest has position 0, and a period that no row has keeps its place."""

    axis: TimeAxis
    labels: Labels  # the distinct periods in order of time, as the user wrote them, and each row's rank among them
    distinct: NDArray[np.intp]  # (labels.count,), the position of each of them, increasing
    spans: list[Span] | None = None  # the dates that each of them covers; None where the labels name no year

    @property
    def positions(self) -> NDArray[np.intp]:
        """(rows,), each row's position on the axis."""
        return self.labels.codes if self.distinct[-1] < len(self.distinct) else self.distinct[self.labels.codes]


def read_periods(table: Table, name: str, field: str | None = None) -> Periods:
    """Read a column of at least one row. Three or more periods that are all k apart make k the step."""
    labels = table.labels(name, field)
    texts: list[str] = labels.names.to_pylist()
    try:
        calendar = read_calendar(texts)
    except InputError as error:
        cure = "Write dates as 2025-03-31, or upload a file and set `date_order`."
        what = f"{quoted(texts[labels.codes[0]])}, whose day and month are ambiguous,"
        raise table.error(0, name, field, what, cure) from error
    if calendar:
        starts = np.array(calendar.starts, dtype=np.int64)
        axis = TimeAxis(calendar.unit, 0, calendar.length, calendar.spelling, date_order=calendar.date_order)
    elif undated := _read_undated(texts, labels):
        axis, starts = undated
    else:
        raise _not_periods(table, name, field, labels, texts)
    ends = False
    if axis.spelling == "date" and (monthly := _as_months(starts)):
        axis, (starts, ends) = replace(axis, unit="month"), monthly
    ranks, ordered = compact(starts)
    step = int(np.gcd.reduce(np.diff(ordered))) or axis.step
    if len(ordered) < 3 and axis.scale == 1:
        # One gap is no evidence of a rhythm: 2005 and 2007 are two years apart.
        step = (
            next(size for size, _ in _GRAINS[axis.unit] if step % size == 0) if axis.spelling == "date" else axis.step
        )
    if calendar and calendar.unit == "month" and calendar.length == 1:
        ends = step % 3 == 0 and _closes_its_period(texts[0], int(ordered[0]) % 12 + 1, step)
    axis = replace(axis, first=int(ordered[0]) - (step - 1 if ends else 0), step=step)
    written = np.empty(len(ordered), dtype=np.intp)
    written[ranks] = np.arange(len(ranks))
    codes = labels.codes if np.array_equal(ranks, np.arange(len(ranks))) else ranks[labels.codes]
    distinct = ((ordered - ordered[0]) // step).astype(np.intp)
    spans = [calendar.spans[at] for at in written] if calendar else None
    return Periods(axis, Labels(codes, labels.names.take(written)), distinct, spans)


def _closes_its_period(label: str, month: int, step: int) -> bool:
    """Sep-22 closes a quarter and Dec-22 a year, but Jun-22 may well open a treaty's year."""
    if said := re.search(r"(?i)\b(?:(end\w*|f?ye|qe|to)|from|start\w*|begin\w*|incept\w*)\b", label):
        return said[1] is not None
    return month % (12 if step % 12 == 0 else 3) == 0


def _read_undated(texts: list[str], labels: Labels) -> tuple[TimeAxis, NDArray[np.int64]] | None:
    """Return an axis that is yet to be placed, and the number of each label."""
    for key, read in _UNDATED.items():
        counts = [count for text in texts if (count := read(text)) is not None]
        if len(counts) == len(texts) and (key != "counted" or _share_a_word(texts)):
            cycle = 12 if key == "month name" else 4 if all(map(quarter_of, texts)) else None
            return _across_new_year(TimeAxis("number", 0, 1, key), np.array(counts), labels, cycle)
    numbers = np.array([_number(text) for text in texts])
    scale = 1 if (numbers == np.round(numbers)).all() else _FINEST
    if not (np.abs(numbers) * scale < _LARGEST).all():
        return None
    starts = np.round(numbers * scale).astype(np.int64)
    could_be_months = scale == 1 and starts.min() >= 1 and starts.max() <= 12
    return _across_new_year(TimeAxis("number", 0, 1, None, scale), starts, labels, 12 if could_be_months else None)


def _across_new_year(
    axis: TimeAxis, starts: NDArray[np.int64], labels: Labels, cycle: int | None
) -> tuple[TimeAxis, NDArray[np.int64]]:
    first = opening(starts.tolist(), labels.codes, cycle, named=axis.spelling is not None) if cycle else 0
    if cycle is None or first == starts.min():
        return axis, starts
    return replace(axis, cycle=cycle), np.where(starts < first, starts + cycle, starts)


def _not_periods(table: Table, name: str, field: str | None, labels: Labels, texts: list[str]) -> InputError:
    """Return an error at the first row that is not in the commonest spelling."""
    numbers = np.abs([_number(text) for text in texts]) * _FINEST < _LARGEST
    months = [month_of(text) is not None for text in texts]
    rows = np.bincount(labels.codes)
    odd = ~max(map(np.array, (numbers, months, *readable(texts))), key=lambda usual: int(rows[usual].sum()))
    index = int(np.argmax(odd[labels.codes]))
    what = f"{quoted(texts[labels.codes[index]])}, which is not a period"
    is_beneath = not odd.all() and odd[labels.codes[index:]].all()
    cure = f"{_CURE} If the table ends above that row, set `range`, such as A1:K11." if is_beneath else _CURE
    return table.error(index, name, field, what + ("," if odd.all() else " like the others,"), cure)


def _counted(label: str) -> int | None:
    """Read a whole number with a word beside it, such as "P7", "year 3" or "12 months"."""
    match = re.fullmatch(r"(?:[^\W\d_]+[ _.#-]{0,2}){0,3}([0-9]{1,9})(?: ?[^\W\d_]+)?", label)
    return int(match[1]) if match else None


_UNDATED: dict[str, Callable[[str], int | None]] = {"month name": month_of, "counted": _counted}


def _share_a_word(texts: list[str]) -> bool:
    words = {re.sub(r"[0-9 _.#-]|s$", "", text.lower()) for text in texts}
    return len(words) == 1 and words != {""}


def _number(text: str) -> float:
    try:
        return float(text) if "_" not in text else math.nan
    except ValueError:
        return math.nan


def _first_days(months: NDArray[np.int64]) -> NDArray[np.int64]:
    return (months - _JANUARY_1970).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _as_months(days: NDArray[np.int64]) -> tuple[NDArray[np.int64], bool] | None:
    """Return the months of dates that each stand for one, and whether they stand at its end. Weekends may move them."""
    months = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) + _JANUARY_1970
    if len(np.unique(months)) < len(np.unique(days)):
        return None
    if (_first_days(months + 1) - days <= 4).all():
        return months, True
    return (months, False) if np.ptp(days - _first_days(months)) <= 4 else None
