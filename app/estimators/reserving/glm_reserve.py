"""The GLM reserve of Zhou (2011), chapter 5, with its error of prediction and a check of its lag curve."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.groups import Groups, ratio_or_zero
from app.estimators.reserving.book import Book
from app.estimators.reserving.cells import Cells, Integrator, Nodes, Policies
from app.estimators.reserving.classes import Estimates
from app.estimators.reserving.discounting import YieldCurve
from app.estimators.reserving.frequency_trend import FrequencyTests, TimedFrequency, check_frequency
from app.estimators.reserving.lag_curves import LagCurve
from app.estimators.reserving.lag_regression import Lag
from app.estimators.reserving.severity import Inflation, LagEffect, Severity, SeverityFit, fit_severity
from app.estimators.reserving.timeline import Timeline
from app.estimators.reserving.trends import NO_TRENDS, Trends
from app.estimators.reserving.unsettled import Development, Unsettled, from_reported_claims, from_settled_claims
from app.estimators.reserving.valuation import Valuation

_YEARS_OF_INFLATION = 30  # after an accident, with assumptions. Without an end, a Pareto lag has no finite reserve


@dataclass(frozen=True)
class GlmReserve:
    book: Book
    development: Development
    severity: SeverityFit
    valuation: Valuation

    def parameter_variance(self, origin: int | None = None) -> float:
        """Return the variance that the estimates give the reserve of one origin, or of all, by the delta method.

        A longer lag raises the reserve twice: more of each claim is unpaid, and more claims are thought unseen.
        """
        valuation, gross_up, design = self.valuation, self.development.gross_up, self.book.design
        classes, known = valuation.unsettled.integrator.cells.classes, valuation.unsettled.open_claims
        reserves, by_scale, rows = valuation.reserves, valuation.scale_slopes, slice(None)
        if origin is not None:
            inside, rows = valuation.origins.codes == origin, slice(origin, origin + 1)
            reserves, by_scale = reserves * inside, by_scale * inside
        by_bend, by_slope = valuation.bend_slopes[rows].sum(), valuation.severity_slopes[rows].sum(axis=0)

        def through(estimates: Estimates, cell_classes: Codes, by_predictor: Vector, others: Vector | float) -> float:
            by_coefficient = design.transposed_times(Groups(cell_classes, design.rows).sum(by_predictor))
            return estimates.variance(np.append(by_coefficient, others))

        variance = through(self.severity.estimates, classes, reserves, by_slope)
        if gross_up is not None:
            emergence, through_time = gross_up.emergence, [np.zeros(1)] * len(gross_up.visible_slopes)
            if isinstance(emergence, TimedFrequency) and len(emergence.basis):
                by_age = valuation.estimated_reserves * (origin is None or self.book.timeline.periods_by_age == origin)
                own, influence, of_age = emergence.influences(reserves[known:], by_age)
                moved = emergence.visibility.exposure_slopes(emergence.relativities * of_age)
                variance, through_time = variance + own, [emergence.rates * slope for slope in moved]
            else:
                influence = emergence.influence(reserves[known:])
                variance += float((emergence.rates * emergence.visible) @ influence**2)
            by_visible = -emergence.rates * influence
            if gross_up.unreported is not None:
                by_visible -= ratio_or_zero(reserves[known:], gross_up.unreported)
            unseen_by_scale, *bend = (
                by_visible * slope - timed for slope, timed in zip(gross_up.visible_slopes, through_time, strict=True)
            )
            unseen_by_bend = float(np.sum(bend))
            if gross_up.unreported is None:
                by_scale, by_bend = by_scale + unseen_by_scale, by_bend + unseen_by_bend
            else:
                variance += through(gross_up.lag.estimates, classes[known:], unseen_by_scale, unseen_by_bend)
        return variance + through(self.development.lag.estimates, classes, by_scale, by_bend)

    def frequency_tests(self) -> FrequencyTests | None:
        """Test for a trend and for seasons, where the reserve rests on a fitted frequency."""
        gross_up = self.development.gross_up
        if gross_up is None or not isinstance(gross_up.emergence, TimedFrequency):
            return None
        return check_frequency(gross_up.emergence, gross_up.lag.estimates)

    def lag_check(self) -> tuple[Codes, Vector, Vector]:
        """Return some lags, the share of the settled claims that took no longer, and the share that the fit expects."""
        book, claims, runoff = self.book, self.book.settled, self.valuation.runoff
        lags = np.unique(np.quantile(claims.lags, np.linspace(0.025, 1, 40), method="lower")).astype(np.intp)
        cells = Cells.of_points(claims.classes, claims.days)
        counts = Integrator(cells, self.valuation.unsettled.integrator.nodes, book.timeline).spread(cells.sizes)
        ages = np.arange(counts.shape[1])
        entered, seen = runoff.reaching(ages - book.window + 1), runoff.seen(book.window, len(ages))
        weights = ratio_or_zero(counts, seen)
        fitted = [(weights * np.clip(entered - runoff.unsettled[:, [lag]], 0.0, seen)).sum() for lag in lags]
        return lags, np.bincount(claims.lags).cumsum()[lags] / len(claims.lags), np.array(fitted) / len(claims.lags)


def fit_reserve(
    book: Book,
    curve: type[LagCurve],
    *,
    use_open_claims: bool = False,
    severity_by_lag: bool | None = None,
    force: float | YieldCurve = 0.0,
    held_out: int = 0,
    progress: Callable[[float], None] = lambda share: None,
    trends: Trends = NO_TRENDS,
) -> GlmReserve:
    development = (from_reported_claims if use_open_claims else from_settled_claims)(book, curve, trends)
    progress(0.6)
    paid, step = book.settled, book.timeline.step
    severity = fit_severity(
        book.design, paid.classes, paid.amounts, paid.lags, step, severity_by_lag, book.ages(paid), trends
    )
    progress(0.8)
    valuation = Valuation(development.unsettled, development.lag, severity, force, held_out)
    return GlmReserve(book, development, severity, valuation)


def value_assumptions(
    timeline: Timeline,
    policies: Policies,
    frequencies: Vector,
    means: Vector,
    dispersion: float,
    lag: Lag,
    force: float | YieldCurve,
    trends: Trends = NO_TRENDS,
) -> Valuation:
    """Value classes whose frequency, mean severity and lag are given."""
    cells, has_origins = Cells.of_policies(policies, len(means), timeline)
    integrator = Integrator(cells, Nodes.of(lag), timeline).weighted(trends.given_frequencies(timeline))
    reach = int(_YEARS_OF_INFLATION / timeline.step) if trends.inflation and trends.by_settlement else 0
    severity = Severity(means, dispersion, LagEffect(), inflation=Inflation(trends.inflation or 0.0, reach))
    return Valuation(Unsettled(integrator, frequencies[cells.classes], has_origins), lag, severity, force)
