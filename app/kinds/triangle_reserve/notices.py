"""What an actuary should know about triangles that were fitted all the same."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from app.estimators.reserving import tails
from app.estimators.reserving.discounting import YieldCurve
from app.estimators.reserving.triangles import Triangles
from app.kinds.triangle_reserve.batches import Batches
from app.kinds.triangle_reserve.factors import tail_column
from app.kinds.triangle_reserve.labelled import period_length
from app.kinds.triangle_reserve.projection import Projection
from app.kinds.triangle_reserve.schema import NEGLIGIBLE_RESERVE, TriangleRequest
from app.kinds.triangle_reserve.scoring import has_held_out
from app.kinds.triangle_reserve.sheets import Finding, Sheet
from app.kinds.triangle_reserve.totals import TOTAL
from app.problems import Notice, quoted
from app.tabular.notes import which_rows

_STILL_DEVELOPING = 1.02  # a last factor above which a triangle that is shorter than the others wants a tail


def triangle_notices(request: TriangleRequest, batches: Batches, projections: list[Projection]) -> list[Notice]:
    fitted = [pair for pair in zip(batches.sheets, projections, strict=True) if pair[0].failures.sound.any()]
    sheets = [sheet for sheet, _ in fitted]
    latest = max(sheet.calendar.times(sheet.valued_at[sheet.failures.sound].max()) for sheet in sheets)
    oldest = max(_oldest_years(sheet)[sheet.failures.sound].max() for sheet in sheets)
    concerns: dict[tuple[str, str], list[int]] = {}
    for sheet, projection in fitted:
        sound = sheet.failures.sound
        for concerned, code, message in (
            *sheet.findings,
            *_about_the_calendar(sheet, projection),
            *_about_the_cells(request, sheet),
            *_beside_the_others(sheet, projection, float(latest), float(oldest)),
            *_about_the_tail(request, sheet, projection),
            *_about_the_fit(request, sheet, projection),
            *projection.findings,
        ):
            concerns.setdefault((code, message), []).extend(sheet.members[concerned & sound].tolist())
    notices = list(_about_the_request(request, batches, sheets))
    for (code, message), groups in concerns.items():
        if groups:
            notices.append(Notice(code, f"{message} This concerns {batches.named(groups)}." if request.by else message))
    return notices


def _about_the_request(request: TriangleRequest, batches: Batches, sheets: list[Sheet]) -> Iterator[Notice]:
    errors = batches.errors
    if failed := [group for group, error in errors.items() if error.code != TOTAL]:
        message = f"The totals leave out {len(failed):,} of {len(batches.paths):,} triangles that could not be fitted"
        yield Notice("groups_failed", f"{message}: {batches.named(failed)}. The table `groups` says why.")
    if totals := [group for group, error in errors.items() if error.code == TOTAL]:
        message = f"{which_rows(batches.row_numbers(totals))} left out, as the sum of other triangles"
        yield Notice("totals_dropped", f"{message}: {batches.named(totals)}.")
    is_scored = any(map(has_held_out, sheets))
    unused = {"chain-ladder": ("premium", "loss_ratio", "prior_ultimate"), "cape-cod": ("loss_ratio",)}
    ignored = () if is_scored else unused.get(request.method, ())  # the methods beside it use them
    if given := [f"`{name}`" for name in ignored if getattr(request, name) is not None]:
        yield Notice("field_ignored", f"The method {request.method} does not use {' or '.join(given)}.")
    if request.tail_from is not None and request.tail == 1:
        yield Notice("field_ignored", 'There is no tail, so `tail_from` is not used. Set `tail` to "exponential".')
    if len({sheet.calendar.years for sheet in sheets}) > 1:
        message = "The triangles develop by periods of different lengths. Each has its own calendar in `cash_flows`."
        yield Notice("mixed_periods", message)
    if request.valuation is not None and not is_scored:
        yield Notice("nothing_held_out", f"The data ends by {quoted(request.valuation)}, so there is nothing to score.")


def _about_the_calendar(sheet: Sheet, projection: Projection) -> Iterator[Finding]:
    for doubt in sheet.calendar.doubts:
        yield True, doubt.code, doubt.message
    message = f"The ages are unevenly spaced, and each leads straight to the next. {period_length(sheet.calendar)}"
    yield (np.diff(sheet.columns) > 1).any(), "uneven_ages", message
    if part := sheet.calendar.part:
        message = (
            f"The last held-out diagonal is {part.elapsed:.0%} of a period after the one before, "
            "so `expected` has only a part of that period's payments, by interpolation."
        )
        yield True, "part_period", message
    if sheet.origins.spans and sheet.origins.spans[0].and_prior:
        message = (
            f"The origin {sheet.origin_name(0)} is read as one period. If it adds up several, its link ratios are "
            "those of older claims, and lower the factors: leave them out with `exclude`."
        )
        used = sheet.triangles.links if projection.pattern.used is None else projection.pattern.used
        yield used[:, 0].any(axis=1), "origin_and_prior", message


def _oldest_years(sheet: Sheet) -> np.ndarray:
    return sheet.calendar.age_years(sheet.columns[sheet.triangles.oldest_age])


def _beside_the_others(sheet: Sheet, projection: Projection, latest: float, oldest: float) -> Iterator[Finding]:
    """`latest` is the time of the last diagonal of any triangle, and `oldest` the greatest age of any, in years."""
    yield (
        sheet.calendar.times(sheet.valued_at) < latest - 1e-9,
        "behind_the_diagonal",
        "A triangle ends before the others do. Its reserve is as at its own last diagonal, and may have been paid "
        "since: add the later cells, or leave it out with `where`.",
    )
    factors, age = projection.pattern.factors, sheet.triangles.oldest_age
    is_cut_off = (_oldest_years(sheet) < oldest - 1e-9) & (
        factors[np.arange(len(age)), np.maximum(age - 1, 0)] > _STILL_DEVELOPING
    )
    is_lone = sheet.triangles.known.any(axis=1).sum(axis=1) == 1
    yield (
        (is_cut_off | is_lone) & (factors[:, -1] == 1),
        "factor_undefined",
        "A triangle is too young to show how it develops, so the factor after its oldest age is taken as 1, "
        "and its reserve is too low. Fit it by itself with a `tail`, or let the pooled method borrow later ages.",
    )


def _about_the_tail(request: TriangleRequest, sheet: Sheet, projection: Projection) -> Iterator[Finding]:
    if request.tail == 1:
        return
    pattern, first = projection.pattern, tail_column(request, sheet)
    tail = pattern.factors[:, -1]
    yield tail > 2, "large_tail", "Over half of the ultimate lies in the tail, beyond all the data."
    is_discounted = YieldCurve.of(request.force_of_interest).discounts
    yield (
        (tail != 1) & (tails.decay_rates(pattern, sheet.columns, first) == 0) & is_discounted,
        "tail_paid_at_once",
        "The factors show no rate of decay, so the whole tail is paid in one period, and may be discounted too little.",
    )
    if request.tail == "exponential":
        inside = replace(pattern, factors=np.column_stack([pattern.factors[:, :-1], np.ones(len(tail))]))
        is_doubtful = tails.contradicts_line(inside, sheet.columns, sheet.triangles.oldest_age, first)
        message = "The last factors show that development has ended or reversed, so the tail is 1. `tail` sets another."
        yield is_doubtful & (tail == 1), "tail_doubtful", message
        message = (
            "The last factors lie well below the line that the tail continues, so the tail may be too large. "
            "Fit it to later ages with `tail_from`, or give `tail` as a number."
        )
        yield is_doubtful & (tail != 1), "tail_doubtful", message


def _look_cumulative(triangles: Triangles) -> np.ndarray:
    """Increments die away, at the later ages at least. Amounts to date that were taken for them do not."""
    increments = np.diff(triangles.amounts, axis=2, prepend=0.0)
    counted = triangles.links & (increments[:, :, :-1] > 0)
    holds_up = counted & (increments[:, :, 1:] >= 0.9 * increments[:, :, :-1])
    is_late = (2 * np.arange(counted.shape[2]) + 1 >= triangles.oldest_age[:, None])[:, None, :]
    count, late = counted.sum(axis=(1, 2)), (counted & is_late).sum(axis=(1, 2))
    is_level = (holds_up.sum(axis=(1, 2)) >= 0.8 * count) & ((holds_up & is_late).sum(axis=(1, 2)) >= 0.8 * late)
    return np.asarray(is_level & (count >= 3) & (late > 0) & (triangles.oldest_age > 1))


def _about_the_cells(request: TriangleRequest, sheet: Sheet) -> Iterator[Finding]:
    triangles, both = sheet.triangles, (1, 2)
    yield (
        (triangles.amounts < 0).any(axis=both),
        "negative_amounts",
        "Some cumulative amounts are negative. Where they nearly cancel the others, a factor can be wild.",
    )
    if request.transactions:
        has_moved = triangles.amounts != 0
        first_paid = np.where(has_moved, sheet.diagonals, sheet.diagonals.max() + 1).min(axis=both)
        is_older = has_moved.any(axis=2) & (sheet.diagonals[:, 0] + sheet.calendar.stride <= first_paid[:, None])
        yield (
            (
                is_older
                & (has_moved & (sheet.diagonals < first_paid[:, None, None] + sheet.calendar.stride)).any(axis=2)
            ).sum(axis=1)
            > 1,
            "late_start",
            "The payments begin long after the first origins. If earlier ones are missing, the factors are too high: "
            "leave those origins out.",
        )
        message = (
            "The payments do not die away with age. `transactions` adds rows up, so none may be an amount to date."
        )
        yield _look_cumulative(triangles), "mostly_rising", message
    elif request.cumulative:
        falls = triangles.links & (triangles.amounts[:, :, 1:] < triangles.amounts[:, :, :-1])
        yield (
            falls.sum(axis=both) > 0.5 * triangles.links.sum(axis=both),
            "mostly_falling",
            "Most amounts fall from one age to the next. If they are increments, set `cumulative` to false.",
        )
    else:
        message = "The increments do not die away with age. If they are amounts to date, set `cumulative` to true."
        yield _look_cumulative(triangles), "mostly_rising", message
    starts_late = triangles.known.argmax(axis=2) > triangles.begun.argmax(axis=1)[:, None]
    yield (
        (starts_late & (triangles.links.any(axis=2) | (triangles.latest != 0))).any(axis=1),
        "late_start",
        "Some origins have no value at the first ages. They give link ratios from their first value on.",
    )
    reached = sheet.diagonals[np.arange(len(sheet.diagonals)), triangles.latest_age]
    is_young = triangles.present & (triangles.latest_age < triangles.oldest_age[:, None])
    yield (
        (is_young & (reached < sheet.valued_at[:, None])).any(axis=1),
        "behind_the_diagonal",
        "Some origins end before the latest diagonal. They are projected from their last value; "
        "if nothing was paid since, add those cells.",
    )
    yield (
        (triangles.present & (sheet.outcome.latest_age > triangles.oldest_age[:, None])).any(axis=1),
        "actual_beyond_pattern",
        "`actual` includes ages that no origin had reached at the valuation, for which `expected` has nothing.",
    )


def _about_the_fit(request: TriangleRequest, sheet: Sheet, projection: Projection) -> Iterator[Finding]:
    triangles, pattern, blend = sheet.triangles, projection.pattern, projection.blend
    yield (
        (pattern.undefined & triangles.begun).any(axis=1),
        "factor_undefined",
        "At some age there is no amount to develop from, or no link ratio left, so the factor there is taken as 1. "
        "The reserve of origins that have yet to pass that age may be too low.",
    )
    if request.selected_factors and pattern.selected is not None:
        message = "A triangle lacks the age of a selected factor, or ends at it, and does not use that factor."
        yield pattern.selected.sum(axis=1) < len(request.selected_factors), "selection_unused", message
    if request.method == "chain-ladder" and projection.errors is not None:
        is_nil = triangles.present & (triangles.latest == 0) & (triangles.at_latest(pattern.to_ultimate) > 1)
        message = (
            "An origin with nothing to date gets no reserve from the chain ladder. A method with a prior gives one."
        )
        yield is_nil.any(axis=1), "nothing_to_develop", message
        message = (
            "No age has two link ratios, so there is no standard error. The total's leaves such triangles out "
            f"if they hold at most {NEGLIGIBLE_RESERVE:.0%} of the reserve, and is null otherwise."
            if request.by
            else "No age has two link ratios, so there is no standard error."
        )
        yield np.isnan(projection.errors.totals), "not_identified", message
    if blend is not None:
        has_none = triangles.present & (blend.prior == 0) & (triangles.at_latest(pattern.to_ultimate) > 1)
        yield has_none.any(axis=1), "prior_is_zero", "An origin that is still developing has a prior of 0. Check it."
    if blend is not None and blend.raw_between is not None:
        message = "The origins differ by no more than chance explains, so the prior gets all the weight."
        yield blend.raw_between < 0, "variance_truncated", message
        message = "No origin has two increments from which to estimate credibility, so the prior gets all the weight."
        yield np.isnan(blend.raw_between), "not_identified", message
