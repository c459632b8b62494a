"""The tables of a triangle reserve. A triangle that failed has a row in `groups` and in no other."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Codes, Mask, Matrix, Stack, Vector
from app.estimators.reserving import tails
from app.kinds.shared.reserves import scores
from app.kinds.triangle_reserve.batches import Batches
from app.kinds.triangle_reserve.fitting import Projection
from app.kinds.triangle_reserve.reading import Sheet
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.tabular.building import build_table
from app.tabular.labels import compact

_LONGEST_TAIL = 5  # times the triangle's own length


def all_tables(request: TriangleRequest, batches: Batches) -> tuple[dict[str, Vector], dict[str, pa.Table]]:
    """Return each group's totals, which are NaN for one that failed, and the tables."""
    parts = [_Tables(request, batch.sheet, batch.projection, batch.members) for batch in batches.fitted]
    totals = {name: np.full(len(batches.paths), np.nan) for name in parts[0].by_group}
    for part in parts:
        for name, values in part.by_group.items():
            totals[name][part.members] = values

    def joined(pieces: list[pa.Table]) -> pa.Table:
        table = (
            pieces[0] if len(pieces) == 1 else pa.concat_tables(pieces, promote_options="permissive").sort_by("group")
        )
        return table.set_column(0, "group", batches.paths.take(table["group"].to_numpy()))

    return totals, {
        "origins": joined([part.origins() for part in parts]),
        "groups": _groups(batches, totals),
        "factors": joined([part.factors() for part in parts]),
        "projection": joined([part.cells() for part in parts]),
        "cash_flows": joined([part.cash_flows() for part in parts]),
    }


def _groups(batches: Batches, totals: dict[str, Vector]) -> pa.Table:
    columns, errors = dict(totals), [batches.errors.get(group) for group in range(len(batches.paths))]
    scored = scores(columns.pop("actual"), columns.pop("expected"))
    return build_table(
        group=batches.paths,
        status=["succeeded" if error is None else "failed" for error in errors],
        **columns,
        **scored,
        error=pa.array([None if error is None else error.detail for error in errors], pa.string()),
    )


@dataclass(frozen=True)
class _Cells:
    """The observed and projected cells of all sound triangles, in order."""

    group: Codes
    origin: Codes
    period: Codes  # of development
    incremental: Vector
    cumulative: Vector
    observed: Mask
    tail: Mask
    due: Codes  # the calendar period of payment, or of the first for a tail
    discounted: Vector  # 0 for an observed cell


@dataclass(frozen=True)
class _Tables:
    """The rows of one batch, in which `group` is still a number."""

    request: TriangleRequest
    sheet: Sheet
    projection: Projection
    members: Codes

    @cached_property
    def by_group(self) -> dict[str, Vector]:
        """The sums over each triangle's origins, and what else it has one of. NaN for one that failed."""
        errors, blend, missing = self.projection.errors, self.projection.blend, np.full(len(self._sound), np.nan)
        columns = {name: values.sum(axis=1) for name, values in self._by_origin.items()}
        columns["standard_error"] = missing if errors is None else np.sqrt(errors.totals)
        columns["tail_factor"] = self.projection.pattern.factors[:, -1]
        columns["loss_ratio"] = missing if blend is None or self.request.prior_ultimate else blend.level
        return {name: np.where(self._sound, values, np.nan) for name, values in columns.items()}

    @cached_property
    def _sound(self) -> Mask:
        return self.sheet.failures.sound

    @cached_property
    def _by_origin(self) -> dict[str, Matrix]:
        cells, square, latest = self._cells, self.projection.square, self.projection.triangles.latest
        discounted = np.bincount(cells.group * latest.shape[1] + cells.origin, cells.discounted, latest.size)
        actual, expected = self._held_out(square, latest)
        return {
            "latest": latest,
            "ultimate": square[:, :, -1],
            "reserve": square[:, :, -1] - latest,
            "discounted_reserve": discounted.reshape(latest.shape).astype(float),
            "actual": actual,
            "expected": expected,
        }

    def _held_out(self, square: Stack, latest: Matrix) -> tuple[Matrix, Matrix]:
        whole, known = self.sheet.triangles, self.projection.triangles
        if not (known.present & (whole.latest_age > known.latest_age))[self._sound].any():
            return np.full(latest.shape, np.nan), np.full(latest.shape, np.nan)
        projected = np.take_along_axis(square, whole.latest_age[:, :, None], axis=2)[:, :, 0]
        return (whole.latest - latest) * known.present, (projected - latest) * known.present

    @cached_property
    def _cells(self) -> _Cells:
        triangles, square, columns = self.projection.triangles, self.projection.square, self.sheet.columns
        oldest, width, clock = triangles.oldest_age, len(columns), self.sheet.ages.clock
        shown = np.empty(square.shape, dtype=bool)
        shown[:, :, :-1] = (triangles.known | triangles.ahead) & (np.arange(width) <= oldest[:, None, None])
        shown[:, :, -1] = triangles.present & (self.projection.pattern.factors[:, -1:] != 1)
        shown &= self._sound[:, None, None]
        group, origin, column = np.nonzero(shown)
        tail, incremental = column == width, np.diff(square, axis=2, prepend=0.0)[shown]
        observed = column <= triangles.latest_age[group, origin]
        previous = columns[np.where(tail, oldest[group], column - 1)]
        period = np.where(tail, previous + 1, columns[np.minimum(column, width - 1)])
        # What an origin that lags behind the latest diagonal should have paid by now falls due at once.
        now = self.projection.valued_at[group]
        start = self.sheet.origins.distinct[origin] * clock.stride - now
        opens, closes = np.maximum(start + previous, 0), np.maximum(start + period, 1)
        discount = np.exp(-self.request.force_of_interest * clock.years * (opens + closes) / 2)
        discount[tail] *= self._tail_payments[1].sum(axis=1)[group[tail]]
        discounted = np.where(observed, 0.0, incremental * discount)
        return _Cells(group, origin, period, incremental, square[shown], observed, tail, now + closes, discounted)

    @cached_property
    def _tail_payments(self) -> tuple[Matrix, Matrix]:
        """(G, K), the share of a tail that is paid in each period, and the same discounted to the first of them."""
        projection, force = self.projection, self.request.force_of_interest * self.sheet.ages.clock.years
        factors = np.where(self._sound, projection.pattern.factors[:, -1], 1.0)
        longest = np.where(factors == 1, 1, _LONGEST_TAIL * (projection.triangles.oldest_age + 1))
        shares = tails.payment_shares(factors, projection.tail_decay, longest)
        return shares, shares * np.exp(-force * np.arange(shares.shape[1]))

    def origins(self) -> pa.Table:
        projection, blend = self.projection, self.projection.blend
        shown = projection.triangles.present & self._sound[:, None]
        group, origin = np.nonzero(shown)
        columns, missing = {name: v[shown] for name, v in self._by_origin.items()}, np.full(len(group), np.nan)
        scored = scores(columns.pop("actual"), columns.pop("expected"))
        return build_table(
            group=self.members[group],
            origin=self.sheet.origins.labels.names.take(origin),
            **columns,
            standard_error=missing if projection.errors is None else np.sqrt(projection.errors.origins[shown]),
            to_ultimate=projection.triangles.at_latest(projection.pattern.to_ultimate)[shown],
            prior_ultimate=missing if blend is None else blend.prior[shown],
            credibility=missing if blend is None else blend.credibility[shown],
            **scored,
        )

    def factors(self) -> pa.Table:
        pattern, oldest = self.projection.pattern, self.projection.triangles.oldest_age
        begun = np.logical_or.accumulate(self.projection.triangles.known.any(axis=1), axis=1)
        group, age = np.nonzero(begun & (np.arange(begun.shape[1]) <= oldest[:, None]) & self._sound[:, None])
        column = np.where(age == oldest[group], -1, age)
        return build_table(
            group=self.members[group],
            development=self._shown(self.sheet.columns[age]),
            factor=pattern.factors[group, column],
            to_ultimate=pattern.to_ultimate[group, column],
            sigma=np.sqrt(pattern.variances[group, column]),
            standard_error=np.sqrt(pattern.factor_variances[group, column]),
            link_ratios=pattern.ratios[group, column],
        )

    def cells(self) -> pa.Table:
        cells = self._cells
        return build_table(
            group=self.members[cells.group],
            origin=self.sheet.origins.labels.names.take(cells.origin),
            development=self._shown(cells.period),
            incremental=cells.incremental,
            cumulative=cells.cumulative,
            observed=cells.observed,
            tail=cells.tail,
        )

    def cash_flows(self) -> pa.Table:
        cells, (shares, present) = self._cells, self._tail_payments
        inside, owners = ~cells.observed & ~cells.tail, cells.group[cells.tail]
        tail, later = np.nonzero(shares[owners])
        source, payer = np.append(np.flatnonzero(inside), np.flatnonzero(cells.tail)[tail]), owners[tail]
        amounts, discounted, due = cells.incremental[source], cells.discounted[source], cells.due[source]
        spread = slice(np.count_nonzero(inside), None)
        amounts[spread] *= shares[payer, later]
        discounted[spread] *= present[payer, later] / present.sum(axis=1)[payer]
        due[spread] += later
        due, periods = compact(due)
        row, keys = compact(cells.group[source] * len(periods) + due)
        group, period = np.divmod(keys, max(len(periods), 1))
        return build_table(
            group=self.members[group],
            period=pa.array([self.sheet.ages.clock.label(p) for p in periods.tolist()], pa.string()).take(period),
            amount=np.bincount(row, amounts, len(keys)).astype(float),
            discounted=np.bincount(row, discounted, len(keys)).astype(float),
        )

    def _shown(self, periods: Codes) -> np.ndarray:
        ages = self.sheet.ages
        is_whole = float(ages.first).is_integer() and float(ages.step).is_integer()
        return ages.shown(periods).astype(np.int64 if is_whole else float)
