"""What an actuary should know about triangles that were fitted all the same."""

from collections.abc import Iterator

import numpy as np

from app.estimators.arrays import Mask
from app.kinds.triangle_reserve.batches import Batches
from app.kinds.triangle_reserve.fitting import Projection
from app.kinds.triangle_reserve.reading import Sheet
from app.kinds.triangle_reserve.schema import NEGLIGIBLE_RESERVE, TriangleRequest
from app.problems import Notice, listed, quoted

_Finding = tuple[Mask | np.bool_ | bool, str, str]  # the triangles that it concerns, (G,), its code and its message


def triangle_notices(request: TriangleRequest, batches: Batches) -> list[Notice]:
    concerns: dict[tuple[str, str], list[int]] = {}
    for batch in batches.fitted:
        read = request, batch.sheet, batch.projection
        for concerned, code, message in (
            *_about_the_calendar(*read),
            *_about_the_cells(*read),
            *_about_the_fit(request, batch.projection),
        ):
            concerns.setdefault((code, message), []).extend(batch.members[concerned & batch.sheet.failures.sound])
    notices = list(_about_the_request(request, batches))
    for (code, message), groups in concerns.items():
        if groups:
            notices.append(
                Notice(code, f"{message} This concerns {_named(batches, groups)}." if request.by else message)
            )
    return notices


def _named(batches: Batches, groups: list[int]) -> str:
    names = listed(" / ".join(path) for path in batches.paths.take(sorted(groups)[:3]).to_pylist())
    return f"{names} and {len(groups) - 3:,} more" if len(groups) > 3 else names


def _about_the_request(request: TriangleRequest, batches: Batches) -> Iterator[Notice]:
    if failed := list(batches.errors):
        message = f"The totals leave out {len(failed):,} of {len(batches.paths):,} triangles that could not be fitted"
        yield Notice("groups_failed", f"{message}: {_named(batches, failed)}. The table `groups` says why.")
    unused = {"chain-ladder": ("premium", "loss_ratio", "prior_ultimate"), "cape-cod": ("loss_ratio",)}
    if given := [f"`{name}`" for name in unused.get(request.method, ()) if getattr(request, name) is not None]:
        yield Notice("field_ignored", f"The method {request.method} does not use {' or '.join(given)}.")
    if len({batch.sheet.ages.clock.years for batch in batches.fitted}) > 1:
        message = "The triangles develop by periods of different lengths. Each has its own calendar in `cash_flows`."
        yield Notice("mixed_periods", message)
    if request.valuation is not None and all(
        np.array_equal(batch.projection.triangles.known, batch.sheet.triangles.known) for batch in batches.fitted
    ):
        yield Notice("nothing_held_out", f"The data ends by {quoted(request.valuation)}, so there is nothing to score.")


def _about_the_calendar(request: TriangleRequest, sheet: Sheet, projection: Projection) -> Iterator[_Finding]:
    clock = sheet.ages.clock
    length = f"A development period is taken to last {clock.years * 12:g} months; `development_grain` sets that."
    yield clock.is_assumed and request.force_of_interest != 0, "period_assumed", f"The origins are not dates. {length}"
    message = f"The ages are unevenly spaced, and each leads straight to the next. {length}"
    yield (np.diff(sheet.columns) > 1).any(), "uneven_ages", message
    yield (
        (projection.pattern.factors[:, -1] != 1) & (projection.tail_decay == 0) & (request.force_of_interest != 0),
        "tail_paid_at_once",
        "The factors show no rate of decay, so the whole tail is paid in one period, and may be discounted too little.",
    )


def _about_the_cells(request: TriangleRequest, sheet: Sheet, projection: Projection) -> Iterator[_Finding]:
    triangles, stride, both = projection.triangles, sheet.ages.clock.stride, (1, 2)
    changes = np.diff(triangles.amounts, axis=2) * triangles.links
    newest = np.where(triangles.present, sheet.origins.distinct, 0).max(axis=1)
    beyond = triangles.known & (sheet.calendar >= ((newest + 1) * stride)[:, None, None])
    written = triangles.amounts[:, :, 1:] if request.cumulative else changes
    yield (
        beyond.any(axis=both) & ~(written * beyond[:, :, 1:]).any(axis=both) & triangles.amounts.any(axis=both),
        "zeros_in_the_future",
        "Every cell after the latest origin's first period is 0, and was read as an amount. If those cells are "
        "not known yet, the reserve is wrong: leave them empty.",
    )
    yield (
        (triangles.amounts < 0).any(axis=both),
        "negative_amounts",
        "Some cumulative amounts are negative. Where they nearly cancel the others, a factor can be wild.",
    )
    if request.cumulative:
        yield (
            (changes < 0).sum(axis=both) > 0.5 * triangles.links.sum(axis=both),
            "mostly_falling",
            "Most amounts fall from one age to the next. If they are increments, set `cumulative` to false.",
        )
    yield (
        (triangles.known.argmax(axis=2) > triangles.known.any(axis=1).argmax(axis=1)[:, None]).any(axis=1),
        "late_start",
        "Some origins have no value at the first ages. They give link ratios from their first value on.",
    )
    reached = sheet.calendar[np.arange(len(sheet.calendar)), triangles.latest_age]
    is_young = triangles.present & (triangles.latest_age < triangles.oldest_age[:, None])
    yield (
        (is_young & (reached < projection.valued_at[:, None])).any(axis=1),
        "behind_the_diagonal",
        "Some origins end before the latest diagonal. They are projected from their last value; "
        "if nothing was paid since, add those cells.",
    )
    yield (
        (triangles.present & (sheet.triangles.latest_age > triangles.oldest_age[:, None])).any(axis=1),
        "actual_beyond_pattern",
        "`actual` includes ages that no origin had reached at the valuation, for which `expected` has nothing.",
    )


def _about_the_fit(request: TriangleRequest, projection: Projection) -> Iterator[_Finding]:
    triangles, pattern, blend = projection.triangles, projection.pattern, projection.blend
    begun = np.logical_or.accumulate(triangles.known.any(axis=1), axis=1)
    yield (
        (pattern.undefined & begun).any(axis=1),
        "factor_undefined",
        "At some age there is no amount to develop from, so the factor there is taken as 1. "
        "The reserve of origins that have yet to pass that age may be too low.",
    )
    yield pattern.factors[:, -1] > 2, "large_tail", "Over half of the ultimate lies in the tail, beyond all the data."
    if projection.errors is not None:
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
