"""The claims that are not settled at the valuation, and the lag that they follow, for the two kinds of file.

A file of settled claims is truncated: it shows a claim only if the lag was short enough. A file that also has the open
claims is censored, and lacks only those not yet reported.
"""

from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.groups import ratio_or_zero
from app.estimators.reserving.book import Book, Claims
from app.estimators.reserving.cells import Cells, Integrator, Nodes
from app.estimators.reserving.emergence import Emergence
from app.estimators.reserving.frequency_trend import TimedFrequency, Visibility, fit_timed_frequency
from app.estimators.reserving.lag_curves import CURVES, Exponential, LagCurve
from app.estimators.reserving.lag_regression import Lag, LagFit, Spans, fit_lag, truncated
from app.estimators.reserving.runoff import NUDGE, Runoff
from app.estimators.reserving.trends import NO_TRENDS, Trends
from app.problems import InputError


@dataclass(frozen=True)
class Unsettled:
    """In cells of exposure, `counts` are accidents a unit-year. In cells of single claims, unsettled claims."""

    integrator: Integrator
    counts: Vector
    has_origins: bool = True  # each cell lies within one origin
    open_claims: int = 0  # the first cells are this many claims that are known to exist


@dataclass(frozen=True)
class GrossUp:
    """How the counts of the other cells were estimated, for the error that this adds."""

    emergence: Emergence
    lag: LagFit  # of the event that puts a claim in the file
    visible_slopes: list[Vector]  # the derivatives of the visible exposure in that lag's η and bend
    unreported: Vector | None = None  # the exposure whose claims are still to be reported, where that is the event


@dataclass(frozen=True)
class Development:
    lag: LagFit
    unsettled: Unsettled
    gross_up: GrossUp | None
    frequency: TimedFrequency | None


def from_settled_claims(book: Book, curve: type[LagCurve], trends: Trends = NO_TRENDS) -> Development:
    claims = book.settled
    spans = truncated(claims.classes, claims.lags, book.earliest_lags(claims), book.ages(claims))
    lag = _require_determined(fit_lag(curve, book.design, spans, book.timeline))
    cells, has_origins, counts = _cells(book, claims, with_policies=True)
    integrator = Integrator(cells, Nodes.of(lag), book.timeline)
    visibility = _visibility(integrator, lag, book.window)
    emergence, relativities = _emergence(book, claims, counts, visibility, trends)
    return Development(
        lag,
        Unsettled(integrator.weighted(relativities), emergence.rates, has_origins),
        GrossUp(emergence, lag, visibility.exposure_slopes(relativities)),
        emergence if isinstance(emergence, TimedFrequency) else None,
    )


def from_reported_claims(book: Book, curve: type[LagCurve], trends: Trends = NO_TRENDS) -> Development:
    """The claims not yet reported are unsettled too, so their expected number joins the open ones in the likelihood."""
    claims, settled = book.claims, book.settled
    waiting, earliest = claims.take(~claims.is_settled), book.earliest_lags(claims)
    classes, days, counts = waiting.classes, waiting.days, np.ones(len(waiting.days))

    def fit(classes: Codes, days: Codes, counts: Vector) -> LagFit:
        ages = book.timeline.ages[days]
        spans = [Spans(settled.classes, settled.lags, settled.lags, np.ones(len(settled.lags)))]
        spans.append(Spans(classes, ages + 1, None, counts))
        if earliest.any():
            spans.append(Spans(settled.classes, book.earliest_lags(settled), None, -np.ones(len(settled.lags))))
            spans.append(Spans(classes, np.maximum(ages - book.window + 1, 0), None, -counts))
        return _require_determined(fit_lag(curve, book.design, spans, book.timeline))

    delay = _fit_delay(book)
    lag = fit(classes, days, counts) if delay is None or earliest.any() else None
    reported = _Reported.of(book, delay, lag, trends, with_policies=True)
    frequency = reported.emergence if isinstance(reported.emergence, TimedFrequency) else None
    if delay is not None and not reported.has_origins:
        reported = _Reported.of(book, delay, lag, trends, with_policies=False)
    gross_up = None
    if delay is not None:
        gross_up = GrossUp(reported.emergence, delay, reported.visible_slopes, reported.unreported)
        classes, days = np.append(classes, reported.cells.classes), np.append(days, reported.unreported_days)
        counts = np.append(counts, reported.emergence.rates * reported.unreported)
    if delay is not None or lag is None:
        lag = fit(classes[counts > 0], days[counts > 0], counts[counts > 0])
    integrator = Integrator(Cells.of_points(classes, days), Nodes.of(lag), book.timeline)
    return Development(lag, Unsettled(integrator, counts, open_claims=len(waiting.days)), gross_up, frequency)


@dataclass(frozen=True)
class _Reported:
    cells: Cells
    has_origins: bool
    emergence: Emergence
    visible_slopes: list[Vector]
    unreported: Vector
    unreported_days: Codes  # the mean day of accident of each cell's unreported claims

    @classmethod
    def of(
        cls, book: Book, delay: LagFit | None, lag: Lag | None, trends: Trends, *, with_policies: bool
    ) -> "_Reported":
        timeline, ages = book.timeline, int(book.timeline.ages[0]) + 1
        cells, has_origins, counts = _cells(book, book.claims, with_policies)
        reporting = delay or Lag(Exponential(), np.full(book.design.rows, -100.0))  # at once
        integrator = Integrator(cells, Nodes.of(reporting), timeline)
        visibility, waiting = _visibility(integrator, reporting, ages), _runoff(integrator, reporting).unsettled
        still_possible: Vector | float = 1.0
        if lag is not None and book.window < ages:
            settling = Integrator(cells, Nodes.of(lag), timeline)
            kept = settling.integrate(_runoff(settling, lag).reaching(np.arange(ages) - book.window + 1))
            whole, late = integrator.integrate(np.ones_like(waiting)), integrator.integrate(waiting)
            visibility = replace(visibility, shares=np.clip(ratio_or_zero(kept, whole), 0.0, 1.0))
            still_possible = np.clip(ratio_or_zero(kept, late), 0.0, 1.0)
        emergence, relativities = _emergence(book, book.claims, counts, visibility, trends)
        waiting = waiting * relativities
        unreported = np.maximum(integrator.integrate(waiting), 0.0)
        mean_ages = ratio_or_zero(integrator.integrate(waiting * np.arange(ages)), unreported)
        edges = np.append(cells.block_starts if cells.block_starts is not None else 0, timeline.days)
        ends = edges[np.searchsorted(edges, cells.starts) + 1] - 1
        days = np.clip(np.searchsorted(-timeline.ages, -np.round(mean_ages)), cells.starts, ends)
        slopes = visibility.exposure_slopes(relativities)
        return cls(cells, has_origins, emergence, slopes, unreported * still_possible, days)


def _fit_delay(book: Book) -> LagFit | None:
    """Fit the delay to the report by whichever curve has the lowest AIC. None if claims are reported at once."""
    # An earlier accident's claim is in the file only if it settled late, which goes with a late report.
    claims = book.claims.take(book.earliest_lags(book.claims) == 0)
    if claims.delays is None or not claims.delays.any():
        return None
    spans = truncated(claims.classes, claims.delays, np.zeros_like(claims.delays), book.ages(claims))
    fits = [fit_lag(curve, book.design, spans, book.timeline) for curve in CURVES.values()]
    best = min(fits, key=lambda fit: (not fit.is_determined, fit.estimates.known.sum() - fit.log_likelihood))
    if not best.is_determined:
        detail = "Reports show no sign of slowing with age, so the file cannot say how many claims are still to come."
        raise InputError(f"{detail} Use a longer history, or check the report dates.", field="claims.report_date")
    return best


def _require_determined(lag: LagFit) -> LagFit:
    if not lag.is_determined:
        raise InputError(
            "Settlements show no sign of slowing with age, so the file cannot say how many claims are still to come. "
            "Use a longer history, add the open claims, choose another `development`, or give `classes` instead.",
            code="not_identified",
            field="claims",
        )
    return lag


def _cells(book: Book, claims: Claims, with_policies: bool) -> tuple[Cells, bool, Codes | None]:
    """Return the cells, whether they have origins, and their claims unless a model of the classes is to pool them."""
    if with_policies and book.policy_cells is not None:
        return *book.policy_cells, None
    cells, counts = Cells.of_claims(claims.classes, claims.days, book.design.rows, book.timeline)
    return cells, True, counts


def _emergence(
    book: Book, claims: Claims, counts: Codes | None, visibility: Visibility, trends: Trends
) -> tuple[Emergence, Vector]:
    """Return the rates, and the frequency of each age against them. A cell's own count follows any trend."""
    if counts is None:
        fitted = fit_timed_frequency(book.design, visibility, claims.classes, book.ages(claims), trends)
        return fitted, fitted.relativities
    level = np.ones(visibility.seen.shape[1])
    visible = np.maximum(visibility.exposure(level), 0.0)
    return Emergence(ratio_or_zero(counts.astype(float), visible), visible), level


def _runoff(integrator: Integrator, lag: Lag) -> Runoff:
    timeline = integrator.timeline
    return Runoff(lag.curve, integrator.nodes.log_scales, timeline.step, int(timeline.ages[0]) + 1)


def _visibility(integrator: Integrator, lag: Lag, window: int) -> Visibility:
    runoff = _runoff(integrator, lag)
    seen = runoff.seen(window, runoff.length)
    slopes: list[Matrix] = [
        (moved.seen(window, runoff.length) - seen) / NUDGE for moved in runoff.nudged(runoff.length)
    ]
    return Visibility(integrator, seen, slopes)
