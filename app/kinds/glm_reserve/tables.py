"""The tables of a GLM reserve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.groups import Groups
from app.estimators.reserving.classes import Estimates
from app.estimators.reserving.glm_reserve import GlmReserve
from app.estimators.reserving.lag_regression import LagFit
from app.estimators.reserving.trends import Trends
from app.estimators.reserving.valuation import Valuation
from app.kinds.shared.layout import Layout
from app.kinds.shared.reserves import scores
from app.tabular.building import build_table
from app.tabular.periods import TimeAxis

_MOST_WORK = 30_000_000  # cells times origins, past which the origins get no standard errors


@dataclass(frozen=True)
class Tables:
    valuation: Valuation
    names: pa.Array  # of the classes
    exposure: Vector | None  # (K,), unit-years
    frequencies: Vector | None
    fitted: GlmReserve | None = None
    actual: Vector | None = None  # (origins,)

    def all(self) -> dict[str, pa.Table]:
        tables = {"origins": self._origins(), "classes": self._classes()}
        if self.valuation.unsettled.has_origins:
            tables["class_origins"] = self._class_origins()
        return tables | {"projection": self._projection(), "cash_flows": self._cash_flows()}

    @cached_property
    def by_class(self) -> Groups:
        return Groups(self.valuation.unsettled.integrator.cells.classes, len(self.names))

    @cached_property
    def mean_lags(self) -> Vector:
        return np.exp(self.valuation.lag.log_scales) * self.valuation.lag.curve.mean

    @cached_property
    def settled_claims(self) -> Codes:
        if self.fitted is None:
            return np.zeros(len(self.names), np.intp)
        return np.bincount(self.fitted.book.settled.classes, minlength=len(self.names))

    @cached_property
    def held_out(self) -> tuple[Vector, Vector]:
        """What was paid on each origin after the valuation, and what was projected for the same time."""
        if self.actual is None:
            return np.full(len(self._paid), np.nan), np.full(len(self._paid), np.nan)
        return self.actual, self.valuation.paid_within_held_out()

    @cached_property
    def _paid(self) -> Matrix:
        """(origins, calendar periods)."""
        count = self.valuation.timeline.origin_count
        if self.fitted is None:
            return np.zeros((count, count))
        book, claims = self.fitted.book, self.fitted.book.settled
        cells = (
            book.timeline.origins[claims.days] * count + book.timeline.periods_by_age[book.ages(claims) - claims.lags]
        )
        return np.bincount(cells, claims.amounts, count * count).reshape(count, count).astype(float)

    def _labels(self, periods: Codes) -> list[str]:
        timeline = self.valuation.timeline
        axis = TimeAxis("month", 1970 * 12 + timeline.first_period * timeline.grain, timeline.grain)
        return [axis.label(period) for period in periods.tolist()]

    @cached_property
    def _origin_names(self) -> pa.Array:
        return pa.array(self._labels(np.arange(len(self._paid))))

    def _reserved(self, groups: Groups) -> dict[str, Vector]:
        valuation = self.valuation
        return {
            "reserve": groups.sum(valuation.reserves),
            "discounted_reserve": groups.sum(valuation.discounted_reserves),
            "unsettled_claims": groups.sum(valuation.claim_counts),
        }

    def _classes(self) -> pa.Table:
        missing = pa.nulls(len(self.names), pa.float64())
        return build_table(
            **{"class": self.names},
            exposure=missing if self.exposure is None else self.exposure,
            settled_claims=missing.cast(pa.int64()) if self.fitted is None else self.settled_claims,
            frequency=missing if self.frequencies is None else self.frequencies,
            severity=self.valuation.mean_severities,
            mean_lag=self.mean_lags,
            **self._reserved(self.by_class),
        )

    def _class_origins(self) -> pa.Table:
        pairs, classes, origins = self.by_class.split_by(self.valuation.origins)
        columns = self._reserved(pairs)
        shown = columns["reserve"] > 0
        names = {"class": self.names.take(classes[shown]), "origin": self._origin_names.take(origins[shown])}
        return build_table(**names, **{name: values[shown] for name, values in columns.items()})

    def _origins(self) -> pa.Table:
        schedule, latest = self.valuation.schedule, self._paid.sum(axis=1)
        reserves = schedule.payments.sum(axis=1)
        return build_table(
            origin=self._origin_names,
            latest=latest,
            ultimate=latest + reserves,
            reserve=reserves,
            discounted_reserve=schedule.discounted.sum(axis=1),
            standard_error=np.sqrt(self._origin_variances()),
            **scores(*self.held_out),
        )

    def _origin_variances(self) -> Vector:
        origins = self.valuation.origins
        if not self.valuation.unsettled.has_origins or len(origins.codes) * origins.count > _MOST_WORK:
            return np.full(origins.count, np.nan)
        variances = origins.sum(self.valuation.process_variances)
        if self.fitted is not None:
            variances += [self.fitted.parameter_variance(origin) for origin in range(origins.count)]
        return variances

    def _projection(self) -> pa.Table:
        """A period that the valuation cuts in two has an observed row and a projected one."""
        schedule, count = self.valuation.schedule, len(self._paid)
        periods = np.concatenate([np.arange(count), schedule.periods, schedule.periods[-1:] + 1])
        amounts, first = np.hstack([self._paid, schedule.payments]), count
        if self.fitted is not None:
            first = int(self.valuation.timeline.periods_by_age.take(self.fitted.book.window - 1, mode="clip"))
        shown = (periods >= np.arange(count)[:, None]) & (np.arange(len(periods)) >= first)
        origin, column = np.nonzero(shown)
        return build_table(
            origin=self._origin_names.take(origin),
            development=periods[column] - origin + 1,
            incremental=amounts[shown],
            cumulative=amounts.cumsum(axis=1)[shown],
            observed=column < count,
            tail=column == len(periods) - 1,
        )

    def _cash_flows(self) -> pa.Table:
        schedule = self.valuation.schedule
        labels = self._labels(schedule.periods)
        return build_table(
            period=[*labels, f"after {labels[-1]}"],
            amount=schedule.payments.sum(axis=0),
            discounted=schedule.discounted.sum(axis=0),
        )


def coefficients_table(fitted: GlmReserve, layout: Layout, assumed: Trends) -> pa.Table:
    """Return all the coefficients in the user's units."""
    development, effect, step = fitted.development, fitted.severity.effect, fitted.book.timeline.step
    edges = [f"{lag * step:.3g}" for lag in (0, *effect.knots, effect.reach)]
    slopes = [f"log(lag)[{edges[index]} to {edges[index + 1]} years]" for index in range(len(effect.slopes))]
    slopes = ["trend"] * (assumed.inflation is None) + slopes
    times = ["trend"] * (assumed.frequency is None) + [f"month[{n}]" for n in range(1, 13) if assumed.seasons is None]
    frequency = development.frequency
    parts = [] if frequency is None else [_rows("frequency", frequency.estimates, layout, times)]
    parts += [_rows("severity", fitted.severity.estimates, layout, slopes), _lag_rows("lag", development.lag, layout)]
    if development.gross_up is not None and development.gross_up.unreported is not None:
        parts.append(_lag_rows("report", development.gross_up.lag, layout))
    return pa.concat_tables(parts)


def _lag_rows(model: str, lag: LagFit, layout: Layout) -> pa.Table:
    estimates, shape = lag.estimates, lag.curve.shape
    slopes = np.append(np.ones(len(layout.names)), 1.0 if shape is None else lag.curve.shape_slope)
    values = np.append(estimates.values[:-1], shape or 0.0)
    shown = Estimates(values, estimates.covariance * np.outer(slopes, slopes), estimates.known)
    rows = _rows(model, shown, layout, ["shape" if model == "lag" else f"shape[{lag.curve.name}]"])
    return rows[:-1] if shape is None else rows


def _rows(model: str, estimates: Estimates, layout: Layout, more: list[str]) -> pa.Table:
    names, width = [*layout.names, *more], len(layout.names)
    change = np.eye(len(names))
    change[:width, :width] = layout.uncentring
    errors = np.sqrt(((change @ estimates.covariance) * change).sum(axis=1))
    return build_table(
        model=[model] * len(names),
        term=names,
        estimate=np.where(estimates.known, change @ estimates.values, np.nan),
        standard_error=np.where(estimates.known & (errors > 0), errors, np.nan),
    )
