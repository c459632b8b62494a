"""Labels of years, quarters, months and days, however they are written, as the dates that each covers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Literal

from app.problems import InputError, quoted
from app.tabular.date_text import EPOCH, ORDERS, Datings, read_day
from app.tabular.label_words import Wording, wordings, year_so_far
from app.tabular.months import USUAL_YEAR
from app.tabular.options import DateOrder
from app.tabular.period_spellings import SPELLINGS, Spelling, Unit

YearKind = Literal["calendar", "fiscal", "split"]
_EARLIER_YEAR = 1985  # with which 65 to 75 stay in one century
_RANGE = re.compile(r"(.{6,}?)(?: ?[–—] ?| - | to | bis | au |(?<=-\d\d)/|(?<=[/.]\d{4})-|(?<=/\d\d)-)(.{6,})")
_DAY = timedelta(days=1)


@dataclass(frozen=True)
class Span:
    """The days that a label covers. A date has `first == last`."""

    first: date
    last: date
    # A fiscal or split year does not say in which month it begins, so FY2020 stands at 2020, and 2019/20 at 2019.
    year: YearKind = "calendar"
    partial: bool = False  # "2023 YTD". `last` is the true end only where the label gives it
    and_prior: bool = False  # "2019 & Prior": all earlier periods are in this one


@dataclass(frozen=True)
class Calendar:
    """Labels read together, in the order given."""

    spelling: str  # "date", or a key of SPELLINGS
    unit: Unit
    length: int  # of one period, in `unit`
    starts: list[int]  # in months from January of the year 0, or in days from 1970
    spans: list[Span]
    date_order: DateOrder | None = None


def read_calendar(labels: Sequence[str]) -> Calendar | None:
    """Return None unless all labels are periods or dates. Dates with an open order of day and month are an error."""
    if not labels or not re.search(r"[0-9]", "".join(labels[:2])):
        return None
    readings = [wordings(label) for label in labels]
    if len(labels) > 1 and all(ways and ways[0].prior == 0 for ways in readings):  # "Paid up to 2019"
        readings = [[replace(way, prior=None) for way in ways] for ways in readings]
    if bare := [at for at, ways in enumerate(readings) if ways and ways[0].prior and not ways[0].core]:
        return _with_prior(labels, bare[0]) if len(bare) == 1 else None
    for key, spelling in SPELLINGS.items():
        if calendar := _in_spelling(key, spelling, readings):
            return _with_aside(calendar, labels) if key == "year" else calendar
    return _as_dates(readings) or _with_part_of_a_year(labels, readings)


def span_of(label: str) -> Span | None:
    """Read one label by itself."""
    calendar = read_calendar([label])
    return calendar.spans[0] if calendar else None


def locate(label: str, likely: Sequence[str], near: int, date_order: DateOrder | None) -> tuple[Unit, int, int] | None:
    """Return the unit, start and length of one more label beside a column, trying the `likely` spellings first."""
    ways = wordings(label)
    usual = (key for key, spelling in SPELLINGS.items() if spelling.stands_alone)
    for key in (*likely, *usual, *["serial"] * ("date" in likely)):
        if (spelling := SPELLINGS.get(key)) and (found := _read(spelling, ways, near)):
            return spelling.unit, found[1], spelling.length
    for way in ways:
        days = {order: read_day(_ends(way.core)[0], order) for order in ORDERS}
        possible = {days[date_order]} if date_order and days[date_order] else {days["dmy"], days["mdy"]}
        if len(dates := list(filter(None, possible))) == 1:
            return "day", dates[0].toordinal() - EPOCH, 1
    return None


def readable(labels: Sequence[str]) -> list[list[bool]]:
    """Return, for each spelling, the labels that are written in it."""
    readings = [wordings(label) for label in labels]
    usual = [spelling for spelling in SPELLINGS.values() if spelling.stands_alone]
    periods = [[_read(spelling, ways, USUAL_YEAR) is not None for ways in readings] for spelling in usual]
    return [*periods, [_dated(ways) is not None for ways in readings]]


def first_day(unit: Unit, start: int) -> date:
    return date.fromordinal(start + EPOCH) if unit == "day" else date(start // 12, start % 12 + 1, 1)


def _read(spelling: Spelling, ways: list[Wording], near: int) -> tuple[Wording, int] | None:
    for way in ways:
        if (start := spelling.read(way.core, near)) is not None:
            return way, start - (way.prior or 0) * spelling.length
    return None


def _in_spelling(key: str, spelling: Spelling, readings: list[list[Wording]]) -> Calendar | None:
    found: list[tuple[Wording, int]] = []
    for near in (USUAL_YEAR, _EARLIER_YEAR):
        attempt = []
        for ways in readings:
            if (reading := _read(spelling, ways, near)) is None:
                return None
            attempt.append(reading)
        found = attempt if not found or _extent(attempt) < _extent(found) else found
        if spelling.unit == "day" or _extent(found) < 50 * 12:
            break
    chosen, starts = [way for way, _ in found], [start for _, start in found]
    # AY19 and '19 are years by their words, but AY01 may be the first year of a count.
    named = key == "short year" and all(way.is_year and len(way.core) == 2 and way.core != "01" for way in chosen)
    if not (named or spelling.suits(sorted(set(starts)))) or not _are_consistent(chosen, starts):
        return None
    spans = [_span(key, spelling, way, start) for way, start in found]
    return Calendar(
        "date" if spelling.unit == "day" and spelling.length == 1 else key,
        spelling.unit,
        spelling.length,
        starts,
        spans,
    )


def _extent(found: list[tuple[Wording, int]]) -> int:
    return max(start for _, start in found) - min(start for _, start in found)


def _are_consistent(chosen: list[Wording], starts: list[int]) -> bool:
    """ "Paid 2019" and "Total 2019" are not one period, and nothing comes before "2019 & Prior"."""
    words: dict[int, tuple[str, ...]] = {}
    earliest = min(starts)
    return all(
        words.setdefault(start, way.words) == way.words and (way.prior is None or start == earliest)
        for way, start in zip(chosen, starts, strict=True)
    )


def _span(key: str, spelling: Spelling, way: Wording, start: int) -> Span:
    length = way.months_so_far if way.months_so_far and spelling.length == 12 else spelling.length
    first, following = first_day(spelling.unit, start), first_day(spelling.unit, start + length)
    is_fiscal = way.is_fiscal and spelling.length > 1
    year: YearKind = "split" if key.endswith("split year") else "fiscal" if is_fiscal else "calendar"
    return Span(first, following - _DAY, year, way.is_partial, way.prior is not None)


def _ends(core: str) -> list[str]:
    """Return a date, or both ends of a range such as "01/07/2019 - 30/06/2020"."""
    match = _RANGE.fullmatch(core)
    return [
        re.sub(r"^((?:18|19|20|21)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", end)
        for end in (match.groups() if match else [core])
    ]


def _dated(ways: list[Wording]) -> Wording | None:
    return next(
        (way for way in ways if all(any(read_day(end, order) for order in ORDERS) for end in _ends(way.core))), None
    )


def _as_dates(readings: list[list[Wording]]) -> Calendar | None:
    chosen = []
    for ways in readings:
        if (way := _dated(ways)) is None:
            return None
        chosen.append(way)
    ends = [_ends(way.core) for way in chosen]
    datings = Datings.of([end for pair in ends for end in pair], None)
    order = datings.evident_order() or _order_of_month_starts(datings)
    if order is None and (doubtful := datings.open_to_doubt()):
        detail = f"{quoted(doubtful)} does not show which part is the day and which the month."
        raise InputError(f"{detail} Write dates as 2025-03-31.", code="ambiguous_file")
    days = iter(datings.readings[order or next(iter(datings.readings))])
    spans = []
    for way, pair in zip(chosen, ends, strict=True):
        dated = [day for _ in pair if (day := next(days))]
        if len(dated) < len(pair) or dated[0] > dated[-1]:
            return None
        runs_up_to = dated[0] < dated[-1] and dated[0].day == dated[-1].day  # 1 July to 1 July
        spans.append(Span(dated[0], dated[-1] - runs_up_to * _DAY, "calendar", way.is_partial, way.prior is not None))
    starts = [span.first.toordinal() - EPOCH for span in spans]
    shown = order if datings.depend_on_order() else None
    return Calendar("date", "day", 1, starts, spans, shown) if _are_consistent(chosen, starts) else None


def _order_of_month_starts(datings: Datings) -> DateOrder | None:
    """01/07/2019 and 01/07/2020 are the first of July, where nobody would count periods from 7 January."""
    firsts = [
        order
        for order, days in datings.readings.items()
        if all(day and day.day == 1 for day in days) and len({day.year for day in days if day}) > 1
    ]
    return firsts[0] if len(firsts) == 1 else None


def _with_prior(labels: Sequence[str], at: int) -> Calendar | None:
    """A row called just "Prior" stands one period before the first."""
    others = read_calendar([*labels[:at], *labels[at + 1 :]])
    if others is None or others.unit != "month" or any(span.and_prior for span in others.spans):
        return None
    following = min(others.spans, key=lambda span: span.first)
    start = min(others.starts) - others.length
    span = Span(first_day("month", start), following.first - _DAY, following.year, and_prior=True)
    return _inserted(others, at, start, span)


def _with_part_of_a_year(labels: Sequence[str], readings: list[list[Wording]]) -> Calendar | None:
    """Whole years, and then the year so far: 2021, 2022, Sep 2023."""
    odd = [at for at, ways in enumerate(readings) if not _read(SPELLINGS["year"], ways, USUAL_YEAR)]
    if len(odd) != 1 or len(labels) < 3:
        return None
    if (years := read_calendar([*labels[: odd[0]], *labels[odd[0] + 1 :]])) is None:
        return None
    label, year = labels[odd[0]], max(years.starts) // 12 + 1
    says_more = re.findall(r"\d{4,}", label) == [str(year)] and re.search(r"[^\W\d]", label)
    if (part := span_of(label) or _so_far(label)) is None and says_more:
        # What it says is not understood, but the year may well not be whole.
        return _inserted(years, odd[0], 12 * year, Span(date(year, 1, 1), date(year, 12, 31), partial=True))
    if part is None or part.year != "calendar" or part.last.year != year:
        return None
    span = replace(part, first=date(part.last.year, 1, 1), partial=(part.last.month, part.last.day) != (12, 31))
    return _inserted(years, odd[0], part.last.year * 12, span)


def _with_aside(years: Calendar, labels: Sequence[str]) -> Calendar:
    """The last year may say beside it how far it has come: "2023 (Sep)". Where others say the like, all are alike."""
    parts = {at: part for at, label in enumerate(labels) if not label.isdecimal() and (part := _so_far(label))}
    if list(parts) != [last := years.starts.index(max(years.starts))] or len(labels) < 2:
        return years
    if years.spans[last].year != "calendar":  # Its months are not known.
        parts[last] = replace(years.spans[last], partial=True)
    span = replace(parts[last], and_prior=years.spans[last].and_prior)
    return replace(years, spans=[*years.spans[:last], span, *years.spans[last + 1 :]])


def _so_far(label: str) -> Span | None:
    if (found := year_so_far(label)) is None:
        return None
    year, months = found
    return Span(date(year, 1, 1), first_day("month", 12 * year + months) - _DAY, partial=months < 12)


def _inserted(calendar: Calendar, at: int, start: int, span: Span) -> Calendar:
    starts, spans = calendar.starts, calendar.spans
    return replace(calendar, starts=[*starts[:at], start, *starts[at:]], spans=[*spans[:at], span, *spans[at:]])
