"""The tables of a triangle reserve. A triangle that failed has a row in `groups` and in no other."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Codes, Mask, Matrix, Vector
from app.estimators.reserving import link_ratios, tails
from app.estimators.reserving.discounting import YieldCurve
from app.estimators.reserving.payments import Payments, future_payments
from app.kinds.shared.reserves import scores
from app.kinds.triangle_reserve.batches import Batches
from app.kinds.triangle_reserve.factors import tail_column
from app.kinds.triangle_reserve.projection import Projection
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.kinds.triangle_reserve.scoring import has_held_out, held_out
from app.kinds.triangle_reserve.sheets import Sheet
from app.tabular.building import build_table, list_column
from app.tabular.labels import compact


def all_tables(
    request: TriangleRequest, batches: Batches, projections: list[Projection]
) -> tuple[dict[str, Vector], dict[str, pa.Table]]:
    """Return each group's totals, which are NaN for one that failed, and the tables."""
    fitted = zip(batches.sheets, projections, strict=True)
    parts = [_Tables(request, sheet, projection) for sheet, projection in fitted if sheet.failures.sound.any()]
    totals: dict[str, Vector] = {}
    for part in parts:
        for name, values in part.by_group.items():
            totals.setdefault(name, np.full(len(batches.paths), np.nan))[part.sheet.members] = values

    def joined(pieces: list[pa.Table]) -> pa.Table:
        table = (
            pieces[0] if len(pieces) == 1 else pa.concat_tables(pieces, promote_options="permissive").sort_by("group")
        )
        return table.set_column(0, "group", _taken(batches.paths, table["group"].to_numpy()))

    return totals, {
        "origins": joined([part.origins() for part in parts]),
        "groups": _groups(batches, totals),
        "factors": joined([part.factors() for part in parts]),
        "projection": joined([part.cells() for part in parts]),
        "cash_flows": joined([part.cash_flows() for part in parts]),
        "link_ratios": joined([part.link_ratios() for part in parts]),
        "assumption_tests": joined([part.assumption_tests() for part in parts]),
    }


def _taken(paths: pa.Array, groups: Codes) -> pa.Array:
    """Return `paths.take(groups)`. Taking the labels themselves is quicker than taking their lists."""
    labels = paths.flatten()
    width = len(labels) // len(paths)
    places = np.arange(len(labels), dtype=np.int32).reshape(len(paths), width).take(groups, axis=0)
    return list_column(labels.take(places.ravel()), len(groups), width)


def _places(cells: Mask) -> list[Codes]:
    """Return `np.nonzero(cells)`, which is slow in three dimensions."""
    indices: tuple[Codes, ...] = np.indices(cells.shape, sparse=True)
    return [np.broadcast_to(index, cells.shape)[cells] for index in indices]


def _groups(batches: Batches, totals: dict[str, Vector]) -> pa.Table:
    columns, errors = dict(totals), list(map(batches.errors.get, range(len(batches.paths))))
    scored = scores(columns.pop("actual"), columns.pop("expected"))
    return build_table(
        group=batches.paths,
        status=["succeeded" if error is None else "failed" for error in errors],
        **columns,
        **scored,
        error=pa.array([None if error is None else error.detail for error in errors], pa.string()),
    )


@dataclass(frozen=True)
class _Tables:
    """The rows of one sheet, in which `group` is still a number."""

    request: TriangleRequest
    sheet: Sheet
    projection: Projection

    @cached_property
    def by_group(self) -> dict[str, Vector]:
        """The sums over each triangle's origins, and what else it has one of. NaN for one that failed."""
        errors, blend, missing = self.projection.errors, self.projection.blend, np.full(len(self._sound), np.nan)
        columns = {name: values.sum(axis=1) for name, values in self._by_origin.items()}
        columns["standard_error"] = missing if errors is None else np.sqrt(errors.totals)
        columns["tail_factor"] = self.projection.pattern.factors[:, -1]
        columns["loss_ratio"] = missing if blend is None or self.request.prior_ultimate else blend.level
        columns |= self.projection.group_columns
        return {name: np.where(self._sound, values, np.nan) for name, values in columns.items()}

    @cached_property
    def _sound(self) -> Mask:
        return self.sheet.failures.sound

    @cached_property
    def _payments(self) -> Payments:
        sheet, pattern = self.sheet, self.projection.pattern
        triangles = sheet.triangles if self._sound.all() else sheet.triangles.only(self._sound[:, None, None])
        rates = tails.decay_rates(pattern, sheet.columns, tail_column(self.request, sheet))
        run_off = tails.run_off(pattern, rates, triangles.oldest_age)
        return future_payments(
            triangles, self.projection.square, sheet.diagonals, sheet.valued_at, run_off, sheet.calendar.years
        )

    @cached_property
    def _discounted(self) -> Vector:
        return self._payments.discounted(YieldCurve.of(self.request.force_of_interest))

    @cached_property
    def _by_origin(self) -> dict[str, Matrix]:
        payments, square, latest = self._payments, self.projection.square, self.sheet.triangles.latest
        discounted = np.bincount(payments.triangle * latest.shape[1] + payments.origin, self._discounted, latest.size)
        actual = expected = np.full(latest.shape, np.nan)
        if has_held_out(self.sheet):
            actual, expected = (amounts.sum(axis=2) for amounts in held_out(self.sheet, self.projection))
        return {
            "latest": latest,
            "ultimate": square[:, :, -1],
            "reserve": square[:, :, -1] - latest,
            "discounted_reserve": discounted.reshape(latest.shape).astype(float),
            "actual": actual,
            "expected": expected,
        }

    def origins(self) -> pa.Table:
        triangles, projection, blend = self.sheet.triangles, self.projection, self.projection.blend
        shown = triangles.present & self._sound[:, None]
        group, origin = np.nonzero(shown)
        columns, missing = dict(self._by_origin), np.full(shown.shape, np.nan)
        scored = scores(columns.pop("actual"), columns.pop("expected"))
        columns |= {
            "standard_error": missing if projection.errors is None else np.sqrt(projection.errors.origins),
            "to_ultimate": triangles.at_latest(projection.pattern.to_ultimate),
            "prior_ultimate": missing if blend is None else blend.prior,
            "credibility": missing if blend is None else blend.credibility,
            **scored,
            **projection.origin_columns,
        }
        return build_table(
            group=self.sheet.members[group],
            origin=self.sheet.origins.labels.names.take(origin),
            **{name: values[shown] for name, values in columns.items()},
        )

    def factors(self) -> pa.Table:
        pattern, begun, oldest = self.projection.pattern, self.sheet.triangles.begun, self.sheet.triangles.oldest_age
        group, age = np.nonzero(begun & (np.arange(begun.shape[1]) <= oldest[:, None]) & self._sound[:, None])
        column = np.where(age == oldest[group], -1, age)
        columns = {
            "factor": pattern.factors,
            "to_ultimate": pattern.to_ultimate,
            "sigma": np.sqrt(pattern.variances),
            "standard_error": np.sqrt(pattern.factor_variances),
            "link_ratios": pattern.ratios,
            **self.projection.factor_columns,
        }
        return build_table(
            group=self.sheet.members[group],
            development=self.sheet.ages[age],
            **{name: values[group, column] for name, values in columns.items()},
        )

    def cells(self) -> pa.Table:
        triangles, square, columns = self.sheet.triangles, self.projection.square, self.sheet.columns
        oldest, width = triangles.oldest_age, len(columns)
        shown = np.empty(square.shape, dtype=bool)
        shown[:, :, :-1] = (triangles.known | triangles.ahead) & (np.arange(width) <= oldest[:, None, None])
        shown[:, :, -1] = triangles.present & (self.projection.pattern.factors[:, -1:] != 1)
        shown &= self._sound[:, None, None]
        group, origin, column = _places(shown)
        ages = self.sheet.shown(np.column_stack([np.tile(columns, (len(oldest), 1)), columns[oldest] + 1]))
        increments = square.copy()
        increments[:, :, 1:] -= square[:, :, :-1]
        return build_table(
            group=self.sheet.members[group],
            origin=self.sheet.origins.labels.names.take(origin),
            development=np.broadcast_to(ages[:, None, :], shown.shape)[shown],
            incremental=increments[shown],
            cumulative=square[shown],
            observed=(np.arange(width + 1) <= triangles.latest_age[:, :, None])[shown],
            tail=column == width,
        )

    def cash_flows(self) -> pa.Table:
        payments, calendar = self._payments, self.sheet.calendar
        due, periods = compact(self.sheet.valued_at[payments.triangle] + payments.wait)
        row, keys = compact(payments.triangle * len(periods) + due)
        group, period = np.divmod(keys, max(len(periods), 1))
        to_come = calendar.ahead()
        return build_table(
            group=self.sheet.members[group],
            period=pa.array(map(to_come.label, periods.tolist()), pa.string()).take(period),
            amount=np.bincount(row, payments.amounts, len(keys)).astype(float),
            discounted=np.bincount(row, self._discounted, len(keys)).astype(float),
            end_date=pa.array(map(to_come.end_date, periods.tolist()), pa.string()).take(period),
        )

    def link_ratios(self) -> pa.Table:
        triangles, used = self.sheet.triangles, self.projection.pattern.used
        shown = np.isfinite(triangles.link_ratios) & self._sound[:, None, None]
        group, origin, age = _places(shown)
        return build_table(
            group=self.sheet.members[group],
            origin=self.sheet.origins.labels.names.take(origin),
            development=self.sheet.ages[age],
            ratio=triangles.link_ratios[shown],
            used=(triangles.links if used is None else used)[shown],
            outlier=link_ratios.outliers(triangles, self.request.average)[shown],
        )

    def assumption_tests(self) -> pa.Table:
        ratios = self.sheet.triangles.link_ratios
        tests = (
            link_ratios.calendar_effects(ratios, self.sheet.diagonals[:, 1:]),
            link_ratios.correlated_factors(ratios),
        )
        statistic, mean, variance, p_value = np.stack(
            [(test.statistic, test.mean, test.variance, test.p_value) for test in tests], axis=2
        )
        shown = (variance > 0) & self._sound[:, None]
        group, test = np.nonzero(shown)
        return build_table(
            group=self.sheet.members[group],
            test=pa.array(["calendar effects", "correlated factors"]).take(test),
            statistic=statistic[shown],
            expected=mean[shown],
            standard_error=np.sqrt(variance[shown]),
            p_value=p_value[shown],
        )
