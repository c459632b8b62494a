"""The reserve of (5.11)–(5.14), and when it will be paid."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.groups import Groups
from app.estimators.reserving.discounting import YieldCurve
from app.estimators.reserving.lag_regression import Lag
from app.estimators.reserving.runoff import NUDGE, Runoff
from app.estimators.reserving.severity import Severity
from app.estimators.reserving.timeline import Timeline
from app.estimators.reserving.trends import accident_times
from app.estimators.reserving.unsettled import Unsettled

_HORIZONS = np.array([1, 2, 3, 5, 7, 10, 15, 20, 30])  # years of cash flows, before the rest goes into one row
_NEGLIGIBLE = 1e-4  # share of claims
_PIECES = 200  # of time, growing geometrically, in each of which a curve discounts by one factor


@dataclass(frozen=True)
class Schedule:
    """Payments by calendar period. After the last period there is one more column, for all that remains."""

    periods: Codes  # (P,), numbered as origins are
    payments: Matrix  # (origins, P + 1)
    discounted: Matrix


@dataclass(frozen=True)
class Valuation:
    """Vectors have one item for each cell of `unsettled`, unless they say otherwise."""

    unsettled: Unsettled
    lag: Lag
    severity: Severity
    force: float | YieldCurve  # δ
    held_out: int = 0  # steps after the valuation for which payments are known

    @property
    def timeline(self) -> Timeline:
        return self.unsettled.integrator.timeline

    @cached_property
    def origins(self) -> Groups:
        """Of the cells, where `unsettled.has_origins`."""
        return Groups(self.timeline.origins[self.unsettled.integrator.cells.starts], self.timeline.origin_count)

    @cached_property
    def reserves(self) -> Vector:
        return np.maximum(self._amounts * self._integral(self._outstanding), 0.0)

    @cached_property
    def discounted_reserves(self) -> Vector:
        return np.maximum(self._amounts * self._integral(self._discounted), 0.0) if self.force else self.reserves

    @cached_property
    def claim_counts(self) -> Vector:
        return np.maximum(self.unsettled.counts * self._integral(self.runoff.unsettled, power=0), 0.0)

    @cached_property
    def process_variances(self) -> Vector:
        """Compound Poisson, less the variance of the count for claims that are known to exist."""
        second = (1 + self.severity.dispersion) * self._integral(self.runoff.outstanding(self._factors**2), power=2)
        variances, known = self.unsettled.counts * self._means**2 * second, self.unsettled.open_claims
        variances[:known] -= self.reserves[:known] ** 2
        return np.maximum(variances, 0.0)

    @cached_property
    def scale_slopes(self) -> Vector:
        """The derivatives of the reserves in η, with the counts held."""
        return self._amounts * self._integral(self._lag_slopes[0])

    @cached_property
    def bend_slopes(self) -> Matrix:
        """(origins, 0 or 1), the same in the curve's bend."""
        return self._by_origin(self._lag_slopes[1:])

    @cached_property
    def severity_slopes(self) -> Matrix:
        """(origins, slopes), the same in an estimated inflation, and in the slopes of severity against the lag."""
        runoff = replace(self.runoff, length=self._level_from)
        basis = self.severity.effect.basis(np.arange(len(self._factors)))
        tables = [runoff.outstanding(self._factors * row) for row in basis]
        if self.severity.inflation.is_estimated:
            to_accident = self._outstanding[:, : self._ages] * accident_times(self.timeline)
            tables.insert(0, runoff.outstanding(self._factors * self._rising_years)[:, : self._ages] + to_accident)
        return self._by_origin(tables)

    @cached_property
    def estimated_reserves(self) -> Vector:
        """(ages,), the reserve for the claims whose number is estimated, by the age of their accident."""
        cells, known = self.unsettled.integrator.cells, self.unsettled.open_claims
        if cells.block_starts is None:
            return Groups(self.timeline.ages[cells.starts[known:]], self._ages).sum(self.reserves[known:])
        return np.asarray(np.einsum("ma,ma->a", self._weights, self._outstanding[:, : self._ages]))

    @cached_property
    def mean_severities(self) -> Vector:
        """(K,), over all lags, for an accident on the day of the valuation."""
        over_lags = self._outstanding[:, 0] + (1 - self.runoff.unsettled[:, 0]) * self._factors[0]
        return self.severity.means * self.unsettled.integrator.nodes.at_classes(over_lags)

    @cached_property
    def schedule(self) -> Schedule:
        periods, ends = self._future
        times = np.append(0, ends)
        remaining = self._remaining(self._outstanding, times)
        if isinstance(self.force, YieldCurve):
            edges, factors, last = self._on_curve(self.force)
            pieces = np.hstack([-np.diff(self._remaining(self._outstanding, edges)) * factors, self._by_origin([last])])
            present = pieces[:, ::-1].cumsum(axis=1)[:, ::-1][:, np.searchsorted(edges, times)]
        else:
            present = self._remaining(self._discounted, times) if self.force else remaining
            present = present * np.exp(-self.force * self.timeline.step * times)
        return Schedule(periods, *(np.maximum(-np.diff(left, append=0.0), 0.0) for left in (remaining, present)))

    def paid_within_held_out(self) -> Vector:
        """(origins,)."""
        return np.asarray(-np.diff(self._remaining(self._outstanding, np.array([0, self.held_out])))[:, 0])

    def share_beyond(self, lag: int) -> float:
        """Return the share of the reserve that is paid at lags longer than this."""
        beyond = self._outstanding[:, np.maximum(np.arange(self._ages), lag)]
        return float((self._weights * beyond).sum() / (self.reserves.sum() or np.nan))

    @cached_property
    def runoff(self) -> Runoff:
        length = max(self._ages + max(int(self._future[1][-1]), self.held_out), len(self._factors))
        return Runoff(self.lag.curve, self.unsettled.integrator.nodes.log_scales, self.timeline.step, length)

    @property
    def _ages(self) -> int:
        return int(self.timeline.ages[0]) + 1

    @cached_property
    def _future(self) -> tuple[Codes, Codes]:
        slow = np.quantile(self.lag.log_scales[:: len(self.lag.log_scales) // 5000 + 1], 0.99, method="higher")
        hazards = self.lag.curve.hazard(np.log(_HORIZONS) - slow)[0]
        return self.timeline.future_periods(_HORIZONS[np.count_nonzero(hazards[:-1] < -np.log(_NEGLIGIBLE))] - 1e-9)

    @cached_property
    def _factors(self) -> Vector:
        """A claim's amount at each lag, against that at the median lag and the prices of its accident."""
        years = self._rising_years
        rise: Vector = np.exp(self.severity.inflation.force * years)
        return self.severity.effect.factors(np.arange(len(years))) * rise

    @cached_property
    def _rising_years(self) -> Vector:
        """For each lag, the time for which prices rise after the accident."""
        reach = self.severity.inflation.reach
        return np.minimum(np.arange(max(self.severity.effect.reach, reach) + 1), reach) * self.timeline.step

    @cached_property
    def _prices(self) -> Vector:
        """(ages,), at the accident, against those at the valuation."""
        return np.asarray(np.exp(self.severity.inflation.force * accident_times(self.timeline)))

    @cached_property
    def _means(self) -> Vector:
        return self.severity.means[self.unsettled.integrator.cells.classes]

    @cached_property
    def _amounts(self) -> Vector:
        return self.unsettled.counts * self._means

    @cached_property
    def _outstanding(self) -> Matrix:
        return self.runoff.outstanding(self._factors)

    @cached_property
    def _discounted(self) -> Matrix:
        if not isinstance(self.force, YieldCurve):
            return self.runoff.discounted(self._factors, self.force)
        (edges, factors, last), table, ages = self._on_curve(self.force), self._outstanding, self._ages
        pieces = zip(edges, edges[1:], factors, strict=False)
        return sum((factor * (table[:, a : a + ages] - table[:, b : b + ages]) for a, b, factor in pieces), last)

    def _on_curve(self, curve: YieldCurve) -> tuple[Codes, Vector, Matrix]:
        """Return times up to the last cash flow, the discount between each two, and the value of all that is later.

        That is discounted at the forward force of the ten years that follow, unless it is negative.
        """
        ends, step = self._future[1], self.timeline.step
        edges = np.unique([0, *np.geomspace(1, ends[-1], _PIECES).astype(np.intp), *ends])
        at_end, beyond = curve.discount_factors(ends[-1] * step + np.array([0, 10]))
        later = self.runoff.discounted(self._factors, max(np.log(at_end / beyond) / 10, 0.0))
        factors = curve.discount_factors((edges[:-1] + edges[1:]) / 2 * step)
        return edges, factors, at_end * later[:, ends[-1] : ends[-1] + self._ages]

    @property
    def _level_from(self) -> int:
        """The shortest table that gives every age of the book its whole payment to come."""
        return max(self._ages, len(self._factors))

    @cached_property
    def _lag_slopes(self) -> list[Matrix]:
        """The derivatives of the table of payments to come, in η and in the bend, for the same unsettled claims."""
        now, ages = self._outstanding[:, : self._ages], self._ages
        slopes: list[Matrix] = []
        for moved in self.runoff.nudged(self._level_from):
            table = self._per_claim(moved.outstanding(self._factors), moved)
            slopes.append((table / self._per_claim(np.ones((1, ages)), self.runoff) - now) / NUDGE)
        return slopes

    @cached_property
    def _weights(self) -> Matrix:
        """(M, ages), the ultimate amounts that the tables apply to."""
        return self._per_claim(self.unsettled.integrator.spread(self._amounts), self.runoff) * self._prices

    def _per_claim(self, table: Matrix, runoff: Runoff) -> Matrix:
        """Condition a table on the claim's being unsettled, where the cells are such claims."""
        table = table[:, : self._ages]
        return (
            table / runoff.unsettled[:, : self._ages] if self.unsettled.integrator.cells.block_starts is None else table
        )

    def _integral(self, table: Matrix, power: int = 1) -> Vector:
        """`power` is that of money in the table."""
        return self.unsettled.integrator.integrate(self._per_claim(table, self.runoff) * self._prices**power)

    def _remaining(self, table: Matrix, times: Codes) -> Matrix:
        """Return each origin's sum of a table at some times after the valuation, (origins, times)."""
        return self._by_origin(table[:, time:] for time in times)

    def _by_origin(self, tables: Iterable[Matrix]) -> Matrix:
        origins = Groups(self.timeline.periods_by_age, self.timeline.origin_count)
        sums = [origins.sum(np.einsum("ma,ma->a", self._weights, table[:, : self._ages])) for table in tables]
        return np.reshape(sums, (len(sums), origins.count)).T
