"""From a request to the book as it stood at the valuation. What came later is kept apart, to score the projection."""

from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.reserving.book import Book, Claims
from app.estimators.reserving.cells import Policies
from app.estimators.reserving.timeline import Timeline, first_days, months_of
from app.kinds.glm_reserve.records import (
    LONGEST_YEARS,
    NEVER,
    ClaimRecords,
    PolicyRecords,
    day_number,
    day_text,
    within,
)
from app.kinds.glm_reserve.request import ClaimsTable, GlmReserveRequest
from app.kinds.glm_reserve.risk_classes import RiskClasses, read_classes
from app.kinds.kind import Context
from app.kinds.shared.reserves import GRAIN_MONTHS
from app.problems import InputError, Notice

_UNLIKELY_GAP = 10  # claims that would be expected in a stretch that has none


@dataclass(frozen=True)
class Reading:
    book: Book
    classes: RiskClasses
    uses_open_claims: bool
    exposure: Vector | None  # (K,), unit-days
    actual: Vector | None  # (origins,), paid after the valuation
    held_out: int  # the steps in which that was paid
    notices: list[Notice]


def read_book(request: GlmReserveRequest, columns: ClaimsTable, context: Context) -> Reading:
    notices: list[Notice] = []
    with within("claims"):
        everything = ClaimRecords.read(context.table(columns), columns)
        timeline = _timeline(request, everything, notices)
        window = timeline.ages[0] + 1
        if request.settlements_from is not None:
            window = timeline.steps_before(day_number(request.settlements_from)) + 1
        records = _in_scope(everything, timeline, int(window), notices)
        actual, held_out = _held_out(everything, records, timeline)
        has_open = bool((everything.settlements == NEVER).any())
        may_use_open = has_open if request.use_open_claims is None else request.use_open_claims
        records = records.take((records.reports if may_use_open else records.settlements) <= timeline.valuation)
        _require_settled(records, timeline)

    policies = exposure = None
    if request.policies is None:
        with within("claims"):
            classes = read_classes(records.table, request, np.ones(len(records.table)), context.limits)
        codes = classes.codes
    else:
        with within("policies"):
            cover = PolicyRecords.read(context.table(request.policies), request.policies)
            if request.accidents_from is None:
                earlier = _from_first_cover(timeline, cover, len(records.table), notices)
                if actual is not None:
                    actual = np.append(np.zeros(earlier.origin_count - len(actual)), actual)
                timeline = earlier
            classes, policies, exposure = _read_cover(request, cover, timeline, context, notices)
        with within("claims"):
            codes = classes.of_claims(records.table)
            _require_cover(records, codes, policies, timeline)

    if request.settlements_from is None:
        window = timeline.ages[0] + 1
    book = Book(timeline, classes.design, _claims(records, codes, timeline), policies, int(window))
    uses_open = may_use_open and _trust_open_claims(request, book, notices)
    if has_open and request.use_open_claims is False:
        notices.append(Notice("rows_ignored", "The open claims were left out, as `use_open_claims` asks."))
    book = book if uses_open else replace(book, claims=book.settled)
    return Reading(book, classes, uses_open, exposure, actual, held_out, [*notices, *classes.notices])


def _timeline(request: GlmReserveRequest, records: ClaimRecords, notices: list[Notice]) -> Timeline:
    months, index = records.step_months(), np.argmin(records.accidents)
    first, valuation = int(records.accidents[index]), day_number(request.valuation_date)
    if request.accidents_from is not None:
        first = day_number(request.accidents_from)
        if (np.diff(months_of([first, records.accidents[index]]))[0] > 12) and request.policies is None:
            first = int(records.accidents[index])  # there is nothing to say about the empty years
    if months:
        steps = months_of([first, valuation]) // months
        first, following = first_days((steps + np.array([0, 1])) * months).tolist()
        valuation, period = following - 1, next(name for name, length in GRAIN_MONTHS.items() if length == months)
        message = f"The claims are dated to the {period}, so each date is read as its whole {period}"
        notices.append(Notice("coarse_dates", f"{message}, and the valuation is on {day_text(valuation)}."))
    if records.accidents[index] > valuation:
        cure = f"The valuation date, {request.valuation_date}, is before all the data. Choose a later one."
        raise records.accident_error(index, "the first of all", cure)
    if valuation - first > LONGEST_YEARS * 366:
        cure = "Check that date and `valuation_date`, or set `accidents_from`."
        if first < records.accidents[index] - 366:
            raise InputError(
                f"`accidents_from` is over {LONGEST_YEARS} years back. Set it later.", field="accidents_from"
            )
        raise records.accident_error(index, f"over {LONGEST_YEARS} years before the valuation", cure)
    return Timeline(first, valuation, max(GRAIN_MONTHS[request.grain], months), months)


def _in_scope(records: ClaimRecords, timeline: Timeline, window: int, notices: list[Notice]) -> ClaimRecords:
    too_old = records.accidents < timeline.first
    too_early = ~too_old & (timeline.steps_before(np.minimum(records.settlements, timeline.valuation)) >= window)
    for left_out, why in (
        (too_old, "happened before `accidents_from`"),
        (too_early, "settled before `settlements_from`"),
    ):
        if left_out.any():
            first = records.table.row_number(np.argmax(left_out))
            message = f"{left_out.sum():,} claims {why} and were left out, the first of them in row {first}."
            notices.append(Notice("rows_ignored", message))
    return records.take(~too_old & ~too_early & (records.accidents <= timeline.valuation))


def _held_out(everything: ClaimRecords, records: ClaimRecords, timeline: Timeline) -> tuple[Vector | None, int]:
    index = np.argmax(np.where(everything.settlements < NEVER, everything.settlements, -NEVER))
    last = int(everything.settlements[index])
    if last <= timeline.valuation or last == NEVER:
        return None, 0
    if last - timeline.valuation > LONGEST_YEARS * 366:
        what = f"a settlement on {day_text(last)}, over {LONGEST_YEARS} years after the valuation,"
        cure = "Leave the date empty for a claim that is open."
        raise everything.table.error(index, everything.columns.settlement_date, "claims.settlement_date", what, cure)
    later = (records.settlements > timeline.valuation) & (records.settlements < NEVER)
    origins = timeline.origins[records.accidents[later] - timeline.first]
    paid = np.bincount(origins, records.amounts[later], timeline.origin_count).astype(float)
    return paid, -int(timeline.steps_before(last))


def _require_settled(records: ClaimRecords, timeline: Timeline) -> None:
    settled, cure = records.settlements <= timeline.valuation, "Give `classes` with assumptions instead"
    if not settled.any():
        detail = (
            f"No claim had settled by the valuation date, {day_text(timeline.valuation)}, so there is nothing to fit."
        )
        raise InputError(f"{detail} {cure}, or choose a later date.", field="valuation_date")
    if not records.amounts[settled].any():
        raise InputError(f"Every settled claim has the amount 0. {cure}, or check the column.", field="claims.amount")
    lags = timeline.steps_before(records.accidents[settled]) - timeline.steps_before(records.settlements[settled])
    if not lags.any():
        detail = (
            f"Every claim settled on the date of its accident, so there is no lag to fit. {cure}, or check the dates."
        )
        raise InputError(detail, field="claims.settlement_date")


def _from_first_cover(timeline: Timeline, cover: PolicyRecords, claims: int, notices: list[Notice]) -> Timeline:
    """Count the cover before the first accident too, unless there is so much that the file must lack its claims."""
    first = max(int(cover.starts.min()), timeline.valuation - LONGEST_YEARS * 365)
    if first >= timeline.first:
        return timeline
    early = cover.take(cover.starts < timeline.first).earned_days(first, timeline.first).sum()
    if claims * early <= _UNLIKELY_GAP * cover.earned_days(timeline.first, timeline.valuation + 1).sum():
        return replace(timeline, first=first)
    message = f"Cover begins on {day_text(first)}, but the first accident is on {day_text(timeline.first)}."
    notices.append(Notice("cover_ignored", f"{message} The cover before it was left out; `accidents_from` sets that."))
    return timeline


def _read_cover(
    request: GlmReserveRequest, cover: PolicyRecords, timeline: Timeline, context: Context, notices: list[Notice]
) -> tuple[RiskClasses, Policies, Vector]:
    if empty := len(cover.units) - np.count_nonzero(cover.units):
        notices.append(Notice("rows_ignored", f"{empty:,} rows of `policies` have no exposure and were left out."))
    earned = cover.earned_days(timeline.first, timeline.valuation + 1)
    if not earned.any():
        detail = (
            f"There is no exposure from {day_text(timeline.first)} to the valuation on {day_text(timeline.valuation)}."
        )
        raise InputError(f"{detail} Check the dates of cover, and `valuation_date`.", field="policies")
    cover, earned = cover.take(earned > 0), earned[earned > 0]
    classes = read_classes(cover.table, request, earned, context.limits)
    starts, ends = np.maximum(cover.starts - timeline.first, 0), np.minimum(cover.ends - timeline.first, timeline.days)
    return (
        classes,
        Policies(classes.codes, starts, ends, cover.units),
        np.asarray(np.bincount(classes.codes, earned), float),
    )


def _require_cover(records: ClaimRecords, codes: Codes, policies: Policies, timeline: Timeline) -> None:
    """A claim must lie between its class's first and last days of cover. An anniversary still counts."""
    count = int(policies.classes.max()) + 1
    first, last = np.full(count, timeline.days), np.zeros(count, np.intp)
    np.minimum.at(first, policies.classes, policies.starts)
    np.maximum.at(last, policies.classes, policies.ends)
    ages, begins, ends = (
        timeline.steps_before(day + timeline.first)
        for day in (records.accidents - timeline.first, first[codes], last[codes])
    )
    if (outside := (ages > begins) | (ages < ends)).any():
        index = np.argmax(outside)
        span = " to ".join(day_text(timeline.first + day) for day in (first[codes[index]], last[codes[index]] - 1))
        cure = f"The policies of that class cover {span}. Add the missing ones, or set `accidents_from`."
        raise records.accident_error(index, "when its class has no exposure", cure)


def _claims(records: ClaimRecords, codes: Codes, timeline: Timeline) -> Claims:
    days = records.accidents - timeline.first

    def steps_to(later: Codes) -> Codes:
        return np.asarray(timeline.ages[days] - timeline.ages.take(later - timeline.first, mode="clip"))

    lags = np.where(records.settlements <= timeline.valuation, steps_to(records.settlements), -1)
    return Claims(
        codes, days, lags, records.amounts, steps_to(records.reports) if records.columns.report_date else None
    )


def _trust_open_claims(request: GlmReserveRequest, book: Book, notices: list[Notice]) -> bool:
    if request.use_open_claims is None and book.lacks_open_claims():
        message = (
            "The file has too few open claims, against those that settled lately, to hold them all. "
            "So the reserve rests on the settled claims alone. Add the others, or set `use_open_claims`."
        )
        notices.append(Notice("open_claims_ignored", message))
        return False
    if book.claims.delays is not None and book.claims.delays.any():
        return True
    if request.use_open_claims is None and book.lacks_recent_claims():
        message = (
            "The file has too few recent accidents to hold them all, and no report dates to say how many are missing. "
            "So the reserve rests on the settled claims alone. Give `report_date`, or set `use_open_claims`."
        )
        notices.append(Notice("open_claims_ignored", message))
        return False
    message = "The file shows no delay in reporting, so it is taken to hold every accident up to the valuation."
    notices.append(Notice("no_unreported_claims", f"{message} Give `report_date` to reserve for claims not yet seen."))
    return True
