"""Dates as people write them: 31/01/2024, Jan 31, 2024 and Excel's serial numbers."""

import re
from dataclasses import dataclass
from datetime import date
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.tabular.months import MONTHS, full_year
from app.tabular.number_text import holds, try_cast
from app.tabular.options import DateOrder

_ZONE = r"(?:Z|[A-Z]{3,4}|[A-Z]+/[A-Z_]+|(?:GMT|UTC)?[-+]\d\d?:?(?:\d\d)?)"
# Oracle and Db2 put points between the hours, minutes and seconds.
TIME_OF_DAY = (
    r"(?i)(?:,?[T :] *\d\d?:\d\d(?::\d\d(?:[.,:]\d+)?)?|[ -]\d\d?\.\d\d\.\d\d(?:[.,]\d+)?)"
    rf" ?(?:[ap]\.?m\.?)? ?{_ZONE}?$"
)
_YEAR_FIRST = re.compile(r"(\d{4}) ?[-/._年] ?(\d\d?|[^\W\d_]{3,10}) ?[-/._月] ?(\d\d?)日?")
_DAY_NAME = re.compile(
    r"(\d\d?)(?:st|nd|rd|th|er)?(?: de | of |[-/._ ]{0,2})([^\W\d_]{3,10})(?: de |[-/.,_ ]{0,2})(\d{4}|\d\d)"
)
_NAME_DAY = re.compile(r"([^\W\d_]{3,10})[-/._ ]{1,2}(\d\d?)(?:st|nd|rd|th)?[-/,._ ]{1,2}(\d{4}|\d\d)")
_NUMERIC = re.compile(r"(\d\d?)([-/._])(\d\d?)\2(\d{4}|\d\d)")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
SERIAL_OF_1970 = 25569
EPOCH = date(1970, 1, 1).toordinal()
_SERIALS = 10_000, 80_000  # 1927 to 2119; smaller numbers are years or counts


def plain_dates(texts: pa.Array) -> pa.Array | None:
    """Return dates if all texts are written as 2025-03-31, and none in the year 0, which Python lacks."""
    days = try_cast(texts, pa.date32())
    return None if days is None or holds(pc.starts_with(texts, "0000")) else days


def without_times(texts: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(texts, TIME_OF_DAY, "")


def looks_like_date(text: str) -> bool:
    return any(read_day(text, order) for order in ORDERS)


@dataclass(frozen=True)
class Datings:
    """Texts read under each order of day, month and year that makes dates of the most of them."""

    texts: list[str | None]
    readings: dict[DateOrder, list[date | None]]

    @classmethod
    def of(cls, texts: list[str | None], given: DateOrder | None) -> "Datings":
        first = [read_day(text, "dmy") if text else None for text in texts]
        numeric = {
            at: match
            for at, text in enumerate(texts)
            if text and (match := _NUMERIC.fullmatch(_WEEKDAY.sub("", text.lower())))
        }
        readings = {order: first.copy() for order in ORDERS}
        for order, at in product(ORDERS[1:], numeric):
            readings[order][at] = read_day(texts[at] or "", order)
        counts = {order: len(days) - days.count(None) for order, days in readings.items()}
        best = [order for order in ORDERS if counts[order] == max(counts.values())]
        separators = {match[2] for match in numeric.values()}
        if given in best:
            best = [given]
        elif separators == {"."} and "dmy" in best:
            best = ["dmy"]  # no country puts the month first between points
        elif "-" not in separators and best != ["ymd"]:
            best = [order for order in best if order != "ymd"]
        return cls(texts, {order: readings[order] for order in best})

    def evident_order(self) -> DateOrder | None:
        """Return the order that these dates show by themselves."""
        if len(self.readings) == 1:
            return next(iter(self.readings))
        for order, reading in self.readings.items():
            # The first of several months, year after year, is not the first days of each January.
            days = {day for day in reading if day}
            if {day.day for day in days} == {1} and len({day.year for day in days}) > 1:
                months = {day.month for day in days}
                if len(months) > 3 and len(days) > len(months):
                    return order
        return None

    def depend_on_order(self) -> bool:
        return any(text and _NUMERIC.fullmatch(text) for text in self.texts)

    def open_to_doubt(self) -> str | None:
        """Return a text whose date depends on the order."""
        readings = zip(self.texts, *self.readings.values(), strict=True)
        return next((text for text, *days in readings if len(set(days)) > 1), None)


def written_dates(texts: pa.Array) -> pa.Array:
    """Respell the texts that are dates beyond doubt as 2025-03-31, and leave the others."""
    readings = Datings.of(without_times(texts).to_pylist(), None).readings.values()
    agreed = [days[0] if len(set(days)) == 1 else None for days in zip(*readings, strict=True)]
    spelled = pc.coalesce(pa.array(agreed, pa.date32()).cast(pa.string()), texts)
    spelled = pc.replace_substring_regex(spelled, r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3")
    serials = pc.if_else(pc.match_substring_regex(texts, r"^[1-7]\d{4}(\.\d+)?$"), texts, None).cast(pa.float64())
    days = serial_dates(serials)
    return spelled if days is None else pc.coalesce(days.cast(pa.string()), spelled)


def serial_dates(numbers: pa.Array) -> pa.Array | None:
    """Return the dates of Excel's serial numbers, or None if any number is unlikely to be one."""
    if len(numbers) and (first := numbers[0].as_py()) is not None and (first < _SERIALS[0] or first > _SERIALS[1]):
        return None
    for part in (numbers[:100], numbers):
        low, high = (bound.as_py() for bound in pc.min_max(part).values())
        if low is not None and not _SERIALS[0] <= low <= high <= _SERIALS[1]:
            return None
    if low is None or pc.any(pc.is_nan(numbers)).as_py():
        return None
    return pc.subtract(pc.floor(numbers), SERIAL_OF_1970).cast(pa.int32()).cast(pa.date32())


def mark_months(days: pa.Array) -> bool:
    """Whether three or more dates are all the first, or all the last, of their month, which no amounts would be."""
    distinct = np.asarray(days.drop_null().unique().to_numpy(zero_copy_only=False), dtype="datetime64[D]")
    return len(distinct) > 2 and any((day == day.astype("datetime64[M]")).all() for day in (distinct, distinct + 1))


def read_day(text: str, order: DateOrder) -> date | None:
    """Read a date with no time of day. The order matters only where the date is all digits."""
    if len(text) > 40:
        return None
    text = _WEEKDAY.sub("", text.lower())
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = match.groups()
    elif match := _NUMERIC.fullmatch(text):
        first, separator, second, third = match.groups()
        if len(third) == 2 and separator != "/" and len(text) < 8:
            return None  # 1.2.10 is a code
        parts = dict(zip(order, (first, second, third), strict=True))
        year, month, day = parts["y"], parts["m"], parts["d"]
    elif match := _DAY_NAME.fullmatch(text):
        day, month, year = match.groups()
    elif match := _NAME_DAY.fullmatch(text):
        month, day, year = match.groups()
    else:
        return None
    try:
        found = date(full_year(year), int(month) if month.isdecimal() else MONTHS.get(month, 0), int(day))
    except ValueError:
        return None
    return found if len(year) > 1 and (1800 <= found.year < 2300 or found.year == 9999) else None
