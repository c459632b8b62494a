"""The ways in which people write a period. A column is read in the first spelling that fits all of its labels."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from typing import Literal

from app.tabular.date_text import EPOCH, SERIAL_OF_1970
from app.tabular.label_words import HALF, MONTH, QUARTER, WEEK
from app.tabular.months import MONTHS, full_year

Unit = Literal["number", "month", "day"]
Reader = Callable[[str, int], int | None]
_YEAR, _SHORT_YEAR = r"(?P<year>(?:18|19|20|21)\d\d)", r"'?(?P<year>(?:18|19|20|21)?\d\d)"
_GAP = r"[ _/.,:-]{0,3}"


@dataclass(frozen=True)
class Spelling:
    """`read` gives the start of a period: in months from January of the year 0, or in days from 1970."""

    unit: Unit
    length: int  # of one period, in `unit`
    read: Reader  # takes the core of a label, and a year near those of two digits; None if it is spelled otherwise
    # Whether a whole column, given as the distinct starts in order, is better read this way than in a later spelling.
    suits: Callable[[Sequence[int]], bool] = lambda starts: True
    stands_alone: bool = True  # whether one label shows this spelling without a column around it


def _part_of_year(months: int, *patterns: str) -> Reader:
    """Return a reader of a year and the number, or the month's name, of one of its parts."""
    compiled = [re.compile(pattern.replace(r"\d", "[0-9]")) for pattern in patterns]

    def read(label: str, near: int) -> int | None:
        for pattern in compiled:
            if match := pattern.fullmatch(label):
                text = match.groupdict().get("part", "1")
                part = (int(text) if text.isdecimal() else MONTHS.get(text, 0)) - 1
                if 0 <= part * months < 12:
                    return full_year(match["year"], near) * 12 + part * months
        return None

    return read


def _lettered(letters: str) -> list[str]:
    mark, part = f"(?:{letters})", r"(?P<part>\d\d?)"
    return [
        rf"{_YEAR}(?:[/-]\d\d)?{_GAP}{mark} ?{part}",
        f"{_SHORT_YEAR}{_GAP}{mark} ?{part}",
        rf"{mark} ?(?P<part>0?\d){_GAP}{_SHORT_YEAR}",
        rf"{mark} ?(?P<part>\d){_GAP}{_YEAR}[/-]\d\d",
        f"{part}[. ]{{0,2}}{mark}{_GAP}{_SHORT_YEAR}",
        f"{_YEAR}{_GAP}{part} ?{mark}",
    ]


def _split_year(label: str, near: int) -> int | None:
    """Read 2005/06, 2005-2006 or 05/06, a year that does not begin in January."""
    match = re.fullmatch(rf"{_SHORT_YEAR}(?: ?[/–-] ?|[._])'?(\d\d|\d{{4}})", label, re.ASCII)
    return year * 12 if match and str((year := full_year(match[1], near)) + 1).endswith(match[2]) else None


def _packed_split_year(label: str, near: int) -> int | None:
    """Read 9899 and 9900, or 199899."""
    return _split_year(f"{label[:-2]}/{label[-2:]}", near) if len(label) in (4, 6) and label.isdecimal() else None


def _decimal_year(label: str, near: int) -> int | None:
    if not re.fullmatch(rf"{_YEAR}(\.\d+)?", label, re.ASCII):
        return None
    months = float(label) * 12
    return round(months) if abs(months - round(months)) < 0.05 else None


def _with_lost_zeros(pattern: str, decimals: int, read: Reader) -> Reader:
    """A numeric column makes 2003.1 of 2003.10, and 10.202 of 10.2020."""

    def padded(label: str, near: int) -> int | None:
        whole, _, fraction = label.partition(".")
        return read(f"{whole}.{fraction.ljust(decimals, '0')}", near) if re.fullmatch(pattern, label) else None

    return padded


def _week(*patterns: str) -> Reader:
    def read(label: str, near: int) -> int | None:
        match = next(filter(None, (re.fullmatch(pattern, label, re.ASCII) for pattern in patterns)), None)
        try:
            return match and date.fromisocalendar(int(match["year"]), int(match["part"]), 1).toordinal() - EPOCH
        except ValueError:
            return None

    return read


def _serial(label: str, near: int) -> int | None:
    return int(label) - SERIAL_OF_1970 if re.fullmatch(r"[2-5][0-9]{4}", label) else None


def _mark_months(days: Sequence[int]) -> bool:
    return len(days) > 2 and any(all(date.fromordinal(EPOCH + day + on).day == 1 for day in days) for on in (0, 1))


def _spans_years(starts: Sequence[int]) -> bool:
    return starts[0] // 12 < starts[-1] // 12


def _runs_into_a_new_year(months: int) -> Callable[[Sequence[int]], bool]:
    """202304 and 202401 are neighbouring quarters, rather than months with May to December missing."""
    return lambda starts: any(later % 12 == 0 and later - start == months for start, later in pairwise(starts))


def _is_regular(starts: Sequence[int]) -> bool:
    return len(starts) > 2 and {later - start for start, later in pairwise(starts)} in ({1}, {3})


def _runs_into_a_new_century(starts: Sequence[int]) -> bool:
    """97, 98, 99, 0, 1 are years. 0, 12, … 96 and 1, 2, 3, 99 are not."""
    old, new = ([start // 12 for start in starts if (start < 2000 * 12) == side] for side in (True, False))
    if not old or not new or new[-1] - old[0] > 60:
        return False
    steps = [later - year for side in (old, new) for year, later in pairwise(side)]
    return new[0] - old[-1] <= max([*steps, 4 if min(len(old), len(new)) > 1 else 1]) <= 5


def _in_halves(starts: Sequence[int]) -> bool:
    """2005/1, 2005/2, 2006/1 are half-years only if no year goes on to a third part."""
    return _spans_years(starts) and len(starts) > 3


_NUMBERED = (rf"{_YEAR}[ _/.-]?(?P<part>\d)", rf"(?P<part>\d)[ _/-]{_YEAR}")
_PADDED = (rf"{_YEAR}[ _/.-]?(?P<part>00?\d)", rf"(?P<part>0{{0,2}}\d)[ _/.-]{_YEAR}")
_NAME = r"(?P<part>[^\W0-9_]{3,10})"
_MONTH_FIRST = rf"(?P<part>\d\d?)[ _/.-]{_YEAR}"

SPELLINGS: dict[str, Spelling] = {
    # Before "year", since 1912 and 2001 are neighbours here.
    "short month": Spelling(
        "month",
        1,
        _part_of_year(1, r"(?P<year>\d\d)[/-]?(?P<part>\d\d)"),
        lambda starts: _is_regular(starts) and _spans_years(starts),
        stands_alone=False,
    ),
    "short quarter": Spelling(
        "month",
        3,
        _part_of_year(3, r"(?P<year>\d\d)0(?P<part>\d)"),
        lambda starts: _is_regular(starts) and _spans_years(starts),
        stands_alone=False,
    ),
    "packed split year": Spelling("month", 12, _packed_split_year, lambda starts: len(starts) > 1, stands_alone=False),
    "year": Spelling("month", 12, _part_of_year(12, _YEAR)),
    "short year": Spelling("month", 12, _part_of_year(12, r"(?P<year>\d\d?)"), _runs_into_a_new_century, False),
    "quarter": Spelling("month", 3, _part_of_year(3, *_lettered(QUARTER))),
    "half": Spelling("month", 6, _part_of_year(6, *_lettered(HALF))),
    "split year": Spelling("month", 12, _split_year, lambda starts: len(starts) > 1 or starts[0] // 12 % 100 > 12),
    "numbered half": Spelling("month", 6, _part_of_year(6, *_NUMBERED), _in_halves),
    "numbered quarter": Spelling("month", 3, _part_of_year(3, *_NUMBERED)),
    "padded half": Spelling("month", 6, _part_of_year(6, *_PADDED), _in_halves, stands_alone=False),
    "padded quarter": Spelling("month", 3, _part_of_year(3, *_PADDED), _runs_into_a_new_year(3), stands_alone=False),
    "month": Spelling(
        "month",
        1,
        _part_of_year(
            1,
            rf"{_YEAR}(?:[ _/-]|{_GAP}(?:{MONTH}|年) ?)(?P<part>\d\d?)",
            rf"{_YEAR}(?P<part>\d\d)",
            rf"{_YEAR}[/.]?0(?P<part>\d\d)",  # SAP's posting periods
            rf"0(?P<part>\d\d)[/.]{_YEAR}",
            f"(?:(?:{MONTH}) ?)?{_MONTH_FIRST}",
            f"{_YEAR}{_GAP}{_NAME}",
            f"{_NAME}{_GAP}{_SHORT_YEAR}",
        ),
    ),
    "month first": Spelling(
        "month",
        1,
        _part_of_year(1, r"(?P<part>\d\d?)[/-](?P<year>\d\d)", rf"(?P<part>\d\d?){_YEAR}"),
        _is_regular,
        False,
    ),
    "dotted quarter first": Spelling(
        "month",
        3,
        _with_lost_zeros(r"\d\.\d{1,4}", 4, _part_of_year(3, _MONTH_FIRST)),
        _runs_into_a_new_year(3),
        stands_alone=False,
    ),
    "dotted month first": Spelling(
        "month",
        1,
        _with_lost_zeros(r"\d\d?\.\d{1,4}", 4, _part_of_year(1, _MONTH_FIRST)),
        lambda starts: any(start // 12 % 10 for start in starts) and starts[-1] - starts[0] < 24 * len(starts),
        stands_alone=False,
    ),
    "dotted month": Spelling(
        "month", 1, _with_lost_zeros(r"\d{4}\.(0[1-9]|1[012]?)", 2, _part_of_year(1, rf"{_YEAR}\.(?P<part>\d\d)"))
    ),
    "decimal year": Spelling("month", 1, _decimal_year),
    # Only text keeps October, 2022.10, apart from January.
    "unpadded dotted month": Spelling(
        "month",
        1,
        _part_of_year(1, rf"{_YEAR}\.(?P<part>\d\d?)"),
        lambda starts: any(start % 12 == 9 for start in starts) and starts[-1] - starts[0] < 1.15 * len(starts),
        stands_alone=False,
    ),
    "week": Spelling(
        "day", 7, _week(rf"{_YEAR}{_GAP}(?:{WEEK}) ?(?P<part>\d\d?)", rf"(?:{WEEK}) ?(?P<part>\d\d?){_GAP}{_YEAR}")
    ),
    "numbered week": Spelling(
        "day",
        7,
        _week(rf"{_YEAR}[/-]?(?P<part>\d\d)"),
        lambda days: len(days) > 3 and days[-1] - days[0] < 9 * len(days),
        stands_alone=False,
    ),
    "serial": Spelling("day", 1, _serial, _mark_months, stands_alone=False),
}
