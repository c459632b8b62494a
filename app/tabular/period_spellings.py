"""The ways in which people write a period. A column is read in the first spelling that fits all of its labels."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Literal

Unit = Literal["number", "month", "day"]
EPOCH = date(1970, 1, 1).toordinal()
MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTHS = {name[:length]: month for month, name in enumerate(MONTH_NAMES) for length in (3, 4, 9)}
_YEAR, _SHORT_YEAR = r"(?P<year>(?:18|19|20|21)\d\d)", r"'?(?P<year>(?:18|19|20|21)?\d\d)"
_BASIS, _GAP = r"(?:(?:ay|uy|uwy|fy|cy|py|ry|year|yr|y)[ _-]?)?", r"[ _/.,:-]{0,3}"


@dataclass(frozen=True)
class Spelling:
    """`read` gives the start of a period: in months from January of the year 0, in days from 1970, or as a number."""

    unit: Unit
    length: int  # of one period, in `unit`
    read: Callable[[str], int | None]  # takes a label in lower case; None if it is not spelled this way
    # Whether a whole column, given as the starts of its periods, is better read this way than in a later spelling.
    suits: Callable[[Sequence[int]], bool] = lambda starts: True


def _full_year(text: str) -> int:
    year = int(text)
    return year if len(text) == 4 else year + (1900 if year >= 69 else 2000)


def _part_of_year(months: int, *patterns: str) -> Callable[[str], int | None]:
    """Return a reader of a year and the number, or the month's name, of one of its parts."""
    compiled = [re.compile(_BASIS + pattern, re.ASCII) for pattern in patterns]

    def read(label: str) -> int | None:
        for pattern in compiled:
            if match := pattern.fullmatch(label):
                text = match.groupdict().get("part", "1")
                part = int(text) - 1 if text.isdigit() else _MONTHS.get(text, -1)
                if 0 <= part * months < 12:
                    return _full_year(match["year"]) * 12 + part * months
        return None

    return read


def _lettered(letters: str) -> list[str]:
    mark, part = f"(?:{letters})", r"(?P<part>\d\d?)"
    return [
        f"{_SHORT_YEAR}{_GAP}{mark} ?{part}",
        rf"{mark} ?(?P<part>\d){_GAP}{_BASIS}{_SHORT_YEAR}",
        f"{part}{mark}{_GAP}{_SHORT_YEAR}",
        f"{_YEAR}{_GAP}{part}{mark}",
    ]


def _split_year(label: str) -> int | None:
    """Read 2005/06 or 2005-2006, a year that does not begin in January."""
    match = re.fullmatch(rf"{_BASIS}{_YEAR} ?[/–-] ?(\d\d|\d{{4}})", label, re.ASCII)
    return int(match[1]) * 12 if match and str(int(match[1]) + 1).endswith(match[2]) else None


def _decimal_year(label: str) -> int | None:
    if not re.fullmatch(rf"{_YEAR}(\.\d+)?", label, re.ASCII):
        return None
    months = float(label) * 12
    return round(months) if abs(months - round(months)) < 0.05 else None


def _dotted_month(label: str) -> int | None:
    """Read 2003.09, and 2003.1, which is what a numeric column makes of 2003.10."""
    match = re.fullmatch(rf"{_YEAR}\.(0[1-9]|1[012]?)", label, re.ASCII)
    return int(match[1]) * 12 + int(match[2].ljust(2, "0")) - 1 if match else None


def _day(label: str) -> int | None:
    """Read an ISO date or week."""
    if not re.fullmatch(rf"{_YEAR}(-\d\d-\d\d|\d{{4}}|-?w\d\d)", label, re.ASCII):
        return None
    try:
        return date.fromisoformat(label.upper()).toordinal() - EPOCH
    except ValueError:
        return None


def _counted(label: str) -> int | None:
    """Read a whole number with a word beside it, such as "P7", "year 3" or "12 months"."""
    match = re.fullmatch(r"(?:[^\W\d_]+[ _.#-]{0,2}){0,3}([0-9]{1,9})(?: ?[^\W\d_]+)?", label)
    return int(match[1]) if match else None


def _spans_years(starts: Sequence[int]) -> bool:
    return len({start // 12 for start in starts}) > 1


_NUMBERED = (rf"{_YEAR}[ _/.-]?(?P<part>\d)", rf"(?P<part>\d)[ _/-]{_YEAR}")
_NAME = r"(?P<part>[a-z]{3,9})"

SPELLINGS: dict[str, Spelling] = {
    "year": Spelling("month", 12, _part_of_year(12, _YEAR)),
    "quarter": Spelling("month", 3, _part_of_year(3, *_lettered("q|qtr|quarter"))),
    "half": Spelling("month", 6, _part_of_year(6, *_lettered("h|s|half"))),
    "split year": Spelling("month", 12, _split_year, _spans_years),
    # 2005/1, 2005/2, 2006/1 are half-years only if no year goes on to a third part.
    "numbered half": Spelling("month", 6, _part_of_year(6, *_NUMBERED), lambda s: _spans_years(s) and len(s) > 3),
    "numbered quarter": Spelling("month", 3, _part_of_year(3, *_NUMBERED)),
    "month": Spelling(
        "month",
        1,
        _part_of_year(
            1,
            rf"{_YEAR}(?:[ _/-]|{_GAP}m)(?P<part>\d\d?)",
            rf"{_YEAR}(?P<part>\d\d)",
            rf"(?P<part>\d\d?)[ _/.-]{_YEAR}",
            f"{_YEAR}{_GAP}{_NAME}",
            f"{_NAME}{_GAP}{_SHORT_YEAR}",
        ),
    ),
    "dotted month": Spelling("month", 1, _dotted_month),
    "decimal year": Spelling("month", 1, _decimal_year),
    "date": Spelling("day", 1, _day),
    "month name": Spelling("number", 1, lambda label: _MONTHS[label] + 1 if label in _MONTHS else None),
    "counted": Spelling("number", 1, _counted),
}
