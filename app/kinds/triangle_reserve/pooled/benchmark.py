"""The collective of a pooled fit: kept in a table that replies do not show, and read back as a benchmark."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.estimators.reserving.pooled import Benchmark, Calibrated
from app.estimators.reserving.pooled_model import PoolStructure
from app.estimators.reserving.pooled_regression import Collective
from app.kinds.kind import Context
from app.kinds.triangle_reserve.pooled.grids import Grid, Spacing
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.problems import InputError, Notice, listed
from app.tabular.building import build_table

TABLE = "_collective"
Key = tuple[str, ...]  # a pool's values in the `pool` columns
_RESPONSES = {"paid": ("payment",), "reported": ("payment", "change")}
_FIRST_YEAR = 1800  # origins that are smaller numbers are not years


def collective_table(grid: Grid, keys: list[Key], found: Benchmark) -> pa.Table:
    """Return a row for each pool that has data enough to be a benchmark."""
    count, spacing = len(keys), grid.spacing
    columns: dict[str, Any] = {
        "pool": pa.array(keys, pa.list_(pa.string())),
        "development_years": np.full(count, spacing.development),
        "origin_years": np.full(count, spacing.origin),
        "ages": np.tile(spacing.ages, (count, 1)),
        "origins": np.tile(grid.origin_years, (count, 1)),
        "valued_at": np.full(count, grid.valued_at),
    }
    for name, model in (("paid", found.paid), ("reported", found.reported)):
        if model is not None:
            parts = {"multiples": model.multiples, "shares": model.shares}
            parts |= {
                "factors": model.structure.factors,
                "trends": model.structure.trends,
                "cycle": model.structure.cycle,
            }
            for response, collective in zip(_RESPONSES[name], model.structure.regressions, strict=True):
                parts |= {f"{response}_{field}": values for field, values in vars(collective).items()}
            columns |= {f"{name}_{field}": values for field, values in parts.items()}
    return build_table(**columns).filter(~np.isnan(found.paid.multiples))


@dataclass(frozen=True)
class StoredBenchmark:
    pool_columns: list[str]
    rows: list[dict[str, Any]]

    @classmethod
    def load(cls, identifier: str, context: Context) -> "StoredBenchmark":
        fit = context.load_fit(identifier)
        if not isinstance(fit.request, TriangleRequest) or TABLE not in fit.result.tables:
            method = fit.request.method if isinstance(fit.request, TriangleRequest) else fit.kind.name
            detail = f'The benchmark is a {method} fit. Give the id of a triangle-reserve with the method "pooled".'
            raise InputError(detail, field="benchmark")
        if not (rows := fit.result.tables[TABLE].to_pylist()):
            detail = "The benchmark has too few link ratios to be a collective. Give a fit of more triangles."
            raise InputError(detail, field="benchmark")
        return cls(fit.request.pool, rows)

    @property
    def keys(self) -> list[Key]:
        return list(dict.fromkeys(tuple(row["pool"]) for row in self.rows))

    def widened(self, grid: Grid) -> tuple[Grid, "StoredBenchmark"]:
        """Return the grid with the benchmark's ages too, and the part of the benchmark that suits it."""
        spacing, suited = grid.spacing, []
        for row in self.rows:
            if joined := spacing.joined(_spacing(row)):
                spacing = joined
                suited.append(row)
        if not suited:
            detail = f"The benchmark has {_spacing(self.rows[0])}, but this table has {grid.spacing}."
            cure = "Fit the benchmark at the same grain, or set `development_grain` if the ages were misread."
            raise InputError(f"{detail} {cure}", field="benchmark")
        return replace(grid, spacing=spacing), replace(self, rows=suited)

    def check_date(self, request: TriangleRequest, grid: Grid, context: Context) -> None:
        ends = grid.valued_at, max(row["valued_at"] for row in self.rows)
        if min(ends) > _FIRST_YEAR and ends[1] > ends[0] + 1e-6:
            message = "The benchmark was fitted to diagonals after this fit's last"
            if request.valuation is not None:
                cure = "Fit the benchmark with the same `valuation`."
                raise InputError(f"{message}, so it would bring in what is held out. {cure}", field="benchmark")
            context.warn(Notice("benchmark_is_later", f"{message}, so the reserve rests on what was not known then."))

    def of_pools(self, keys: list[Key], grid: Grid) -> Benchmark:
        """Return the collective of each of some pools, on a grid, with NaN for what the benchmark lacks."""
        by_key = {tuple(row["pool"]): row for row in self.rows}
        rows = [by_key.get(key if self.pool_columns and key else self.keys[0], {}) for key in keys]
        if not any(rows):
            theirs, ours = (listed(" / ".join(key) for key in each) for each in (self.keys, keys))
            detail = f"The benchmark has the pools {theirs}, but not {ours}. Label the triangles as it does."
            raise InputError(detail, field="benchmark")
        spacing = grid.spacing
        blank = Collective.unknown(len(keys), len(spacing.ages) - 1)

        def read(name: str, like: np.ndarray) -> np.ndarray:
            values = like.copy()
            for index, row in enumerate(rows):
                if row.get(name) is not None:
                    start = np.searchsorted(spacing.ages, row["ages"][0])
                    place = (index, slice(start, start + len(row["ages"]) - 1))[: like.ndim]
                    values[place] = np.array(row[name], dtype=float)
            return values

        def model(name: str) -> Calibrated:
            regressions = [
                Collective(*(read(f"{name}_{response}_{f.name}", getattr(blank, f.name)) for f in fields(Collective)))
                for response in _RESPONSES[name]
            ]
            cycle = np.array([_by_origin(row, f"{name}_cycle", grid.origin_years) for row in rows])
            trends, multiples, shares = (
                read(f"{name}_{part}", blank.between) for part in ("trends", "multiples", "shares")
            )
            return Calibrated(
                PoolStructure(read(f"{name}_factors", blank.noise), regressions, trends, cycle), multiples, shares
            )

        return Benchmark(model("paid"), model("reported"))


def _by_origin(row: dict[str, Any], name: str, origins: Vector) -> Vector:
    dated = zip(row.get("origins", ()), row.get(name) or (), strict=False)
    values = {year: value for year, value in dated if year > _FIRST_YEAR}
    return np.array([values.get(year) for year in origins.tolist()], dtype=float)


def _spacing(row: dict[str, Any]) -> Spacing:
    return Spacing(row["development_years"], row["origin_years"], np.array(row["ages"]))
