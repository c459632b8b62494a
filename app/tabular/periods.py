"""A column of periods, as people write them, into positions on an evenly spaced time axis."""

import math
import re
from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from app.problems import InputError, quoted
from app.tabular.labels import Labels, compact, label_of
from app.tabular.period_spellings import EPOCH, SPELLINGS, Spelling, Unit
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
    spelling: str | None = None  # a key of SPELLINGS; None for plain numbers
    scale: int = 1  # plain numbers are multiplied by this to make them whole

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
        label = label_of(value).lower()
        if self.spelling is None:
            number, slack = _number(label) * self.scale, 0.0 if self.scale == 1 else 0.5
            return (round(number),) * 2 if abs(number) < _LARGEST and abs(number - round(number)) <= slack else None
        # 2005/4 is a quarter among quarters and a month among months, and 2004-05 is a month before it is a year.
        likely = ("numbered quarter", "month") if self.grain == "quarter" else ("month",)
        for spelling in (SPELLINGS[key] for key in (self.spelling, *likely, *SPELLINGS)):
            if (spelling.unit == "number") == (self.unit == "number") and (start := spelling.read(label)) is not None:
                return self._converted(spelling, start)
        return None

    def label(self, position: int) -> str:
        """Return a name for any position, such as a period of the future."""
        start = self.first + position * self.step
        if self.unit == "number":
            return label_of(start / self.scale)
        if self.unit == "day":
            return str(np.datetime64(start, "D"))
        year, month = divmod(start, 12)
        if self.grain == "year" and month == 0:
            return str(year)
        if self.grain == "half-year" and month % 6 == 0:
            return f"{year}H{month // 6 + 1}"
        return f"{year}Q{month // 3 + 1}" if self.grain == "quarter" and month % 3 == 0 else f"{year}-{month + 1:02}"

    def _converted(self, spelling: Spelling, start: int) -> tuple[int, int]:
        if spelling.unit == self.unit:
            return start, start + spelling.length - 1
        if self.unit == "month":
            day = date.fromordinal(start + EPOCH)
            return (day.year * 12 + day.month - 1,) * 2
        first, following = _first_days(np.array([start, start + spelling.length]))
        return int(first), int(following) - 1


@dataclass(frozen=True)
class Periods:
    """A column of periods. The earliest has position 0, and a period that no row has keeps its place."""

    axis: TimeAxis
    labels: Labels  # the distinct periods in order of time, as the user wrote them, and each row's rank among them
    distinct: NDArray[np.intp]  # (labels.count,), the position of each of them, increasing

    @property
    def positions(self) -> NDArray[np.intp]:
        """(rows,), each row's position on the axis."""
        return self.labels.codes if self.distinct[-1] < len(self.distinct) else self.distinct[self.labels.codes]


def read_periods(table: Table, name: str, field: str | None = None) -> Periods:
    """Read a column of at least one row. Three or more periods that are all k apart make k the step."""
    labels = table.labels(name, field)
    texts = [text.lower() for text in labels.names.to_pylist()]
    spelling, starts, scale = _read_labels(table, name, field, labels, texts)
    unit, length = (SPELLINGS[spelling].unit, SPELLINGS[spelling].length) if spelling else ("number", 1)
    ends = False
    if unit == "day" and (monthly := _as_months(starts)):
        unit, (starts, ends) = "month", monthly
    ranks, ordered = compact(starts)
    step = int(np.gcd.reduce(np.diff(ordered))) or length
    if len(ordered) < 3 and scale == 1:
        # One gap is no evidence of a rhythm: 2005 and 2007 are two years apart.
        step = next(size for size, _ in _GRAINS[unit] if step % size == 0) if spelling == "date" else length
    axis = TimeAxis(unit, int(ordered[0]) - (step - 1 if ends else 0), step, spelling, scale)
    written = np.empty(len(ordered), dtype=np.intp)
    written[ranks] = np.arange(len(ranks))
    codes = labels.codes if np.array_equal(ranks, np.arange(len(ranks))) else ranks[labels.codes]
    return Periods(axis, Labels(codes, labels.names.take(written)), ((ordered - ordered[0]) // step).astype(np.intp))


def _read_labels(
    table: Table, name: str, field: str | None, labels: Labels, texts: list[str]
) -> tuple[str | None, NDArray[np.int64], int]:
    """Return the column's spelling, the start of each distinct label, and the scale of plain numbers."""
    for key, spelling in SPELLINGS.items():
        starts = _read_all(spelling, texts)
        if starts and spelling.suits(starts) and (key != "counted" or _share_a_word(texts)):
            return key, np.array(starts, dtype=np.int64), 1
    numbers = np.array([_number(text) for text in texts])
    scale = 1 if (numbers == np.round(numbers)).all() else _FINEST
    if (np.abs(numbers) * scale < _LARGEST).all():
        return None, np.round(numbers * scale).astype(np.int64), scale
    if np.isnan(numbers).all():
        try:
            days = Table.of(pa.table({name: labels.names})).dates(name)
            return "date", days.astype(np.int64), 1
        except InputError:
            pass
    odd = ~max(
        (np.abs(numbers) * scale < _LARGEST, *(_readable(key, texts) for key in SPELLINGS if key != "counted")),
        key=lambda readable: int(np.count_nonzero(readable[labels.codes])),
    )
    index = int(np.argmax(odd[labels.codes]))
    what = f"{quoted(labels.names[labels.codes[index]].as_py())}, which is not a period"
    raise table.error(index, name, field, what + ("," if odd.all() else " like the others,"), _CURE)


def _read_all(spelling: Spelling, texts: list[str]) -> list[int]:
    """Return the start of every label, or nothing as soon as one of them is spelled otherwise."""
    starts = []
    for text in texts:
        if (start := spelling.read(text)) is None:
            return []
        starts.append(start)
    return starts


def _readable(key: str, texts: list[str]) -> NDArray[np.bool_]:
    return np.array([SPELLINGS[key].read(text) is not None for text in texts])


def _share_a_word(texts: list[str]) -> bool:
    words = {re.sub(r"[0-9 _.#-]|s$", "", text) for text in texts}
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
