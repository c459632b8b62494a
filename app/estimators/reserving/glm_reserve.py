"""The GLM reserve of Zhou (2011), chapter 5, with its error of prediction and a check of its lag curve."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.groups import Groups, ratio_or_zero
from app.estimators.reserving.book import Book
from app.estimators.reserving.cells import Cells, Integrator, Nodes, Policies
from app.estimators.reserving.classes import Estimates
from app.estimators.reserving.lag_curves import LagCurve
from app.estimators.reserving.lag_regression import Lag
from app.estimators.reserving.severity import LagEffect, Severity, SeverityFit, fit_severity
from app.estimators.reserving.timeline import Timeline
from app.estimators.reserving.unsettled import Development, Unsettled, from_reported_claims, from_settled_claims
from app.estimators.reserving.valuation import Valuation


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
            emergence = gross_up.emergence
            influence = emergence.influence(reserves[known:])
            variance += float((emergence.rates * emergence.visible) @ influence**2)
            by_visible = -emergence.rates * influence
            if gross_up.unreported is not None:
                by_visible -= ratio_or_zero(reserves[known:], gross_up.unreported)
            scale, *bend = gross_up.visible_slopes
            unseen_by_scale, unseen_by_bend = by_visible * scale, sum(float(by_visible @ slope) for slope in bend)
            if gross_up.unreported is None:
                by_scale, by_bend = by_scale + unseen_by_scale, by_bend + unseen_by_bend
            else:
                variance += through(gross_up.lag.estimates, classes[known:], unseen_by_scale, unseen_by_bend)
        return variance + through(self.development.lag.estimates, classes, by_scale, by_bend)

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
    force: float = 0.0,
    held_out: int = 0,
    progress: Callable[[float], None] = lambda share: None,
) -> GlmReserve:
    development = (from_reported_claims if use_open_claims else from_settled_claims)(book, curve)
    progress(0.6)
    paid = book.settled
    severity = fit_severity(book.design, paid.classes, paid.amounts, paid.lags, book.timeline.step, severity_by_lag)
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
    force: float,
) -> Valuation:
    """Value classes whose frequency, mean severity and lag are given."""
    cells, has_origins = Cells.of_policies(policies, len(means), timeline)
    unsettled = Unsettled(Integrator(cells, Nodes.of(lag), timeline), frequencies[cells.classes], has_origins)
    return Valuation(unsettled, lag, Severity(means, dispersion, LagEffect()), force)
