"""The pooled method: sheets into one portfolio, and its reserves back into a projection of each."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Codes
from app.estimators.reserving.pooled import fit_pooled
from app.estimators.reserving.pooled_model import Portfolio
from app.estimators.reserving.triangles import Triangles
from app.kinds.kind import Context
from app.kinds.triangle_reserve.batches import Batches
from app.kinds.triangle_reserve.pooled.benchmark import Key, StoredBenchmark, collective_table
from app.kinds.triangle_reserve.pooled.grids import Grid, grids_of
from app.kinds.triangle_reserve.pooled.notices import about_the_pools, beside_benchmark, lacks_case_reserves
from app.kinds.triangle_reserve.pooled.projection import sheet_projection
from app.kinds.triangle_reserve.pooled.reading import PooledSheet, require_reported
from app.kinds.triangle_reserve.projection import Projection
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.kinds.triangle_reserve.sheets import Sheet
from app.problems import InputError, Notice, listed, require_memory
from app.tabular.labels import label_of

_MOST_AGES = 241  # the work grows as the cube of their number
_BYTES_A_PAIR_OF_AGES, _BYTES_A_CELL = 800, 450


def project_pooled(request: TriangleRequest, batches: Batches, context: Context) -> list[Projection]:
    for sheet in batches.sheets:
        amounts = sheet.triangles.amounts
        detail = "The pooled method needs positive amounts. Turn the sign of recoveries, or use the chain ladder."
        sheet.failures.refuse((amounts < 0).any(axis=(1, 2)) & (amounts <= 0).all(axis=(1, 2)), detail, "value")
    batches.require_one()
    stored = None if request.benchmark is None else StoredBenchmark.load(request.benchmark, context)
    inputs = {id(sheet): PooledSheet.read(request, sheet, batches.paths) for sheet in batches.sheets}
    require_reported(request, list(inputs.values()))
    grids = grids_of(batches.sheets)
    found: dict[int, Projection] = {}
    if len(grids) > 1:
        message = f"Triangles borrow only from those on the same ages. Some have {grids[0].spacing}, and some"
        context.warn(Notice("pool_split", f"{message} {grids[1].spacing}."))
    for grid in grids:
        own = [inputs[id(extent.sheet)] for extent in grid.extents]
        found |= dict(zip(map(id, own), _project_grid(request, grid, own, batches.paths, stored, context), strict=True))
    return [found.get(id(own)) or own.unfitted() for own in inputs.values()]


def _project_grid(
    request: TriangleRequest,
    grid: Grid,
    inputs: list[PooledSheet],
    paths: pa.Array,
    stored: StoredBenchmark | None,
    context: Context,
) -> Iterator[Projection]:
    if stored is not None:
        grid, stored = stored.widened(grid)
        stored.check_date(request, grid, context)
    _require_room(grid, context)
    keys, pools = _pools(request, grid, paths, stored)
    benchmark = None if stored is None else stored.of_pools(keys, grid)
    known = grid.stack([extent.cells for extent in grid.extents])
    paid = Triangles(grid.stack([own.sheet.triangles.amounts for own in inputs]) * known, known)
    usable = grid.stack([np.pad(np.asarray(own.pattern.used), ((0, 0), (0, 0), (0, 1))) for own in inputs])
    case_known = grid.stack([own.case_known for own in inputs]) & known
    findings = [] if benchmark is None else list(beside_benchmark(benchmark, pools, paid, case_known))
    if benchmark is not None:
        case_known &= ~lacks_case_reserves(benchmark)[pools, None, None]
    portfolio = Portfolio(
        paid,
        grid.stack([own.case_reserves for own in inputs]) * known,
        grid.stack([own.premiums for own in inputs]),
        grid.origin_years,
        grid.spacing.ages,
        usable[:, :, :-1] & paid.links,
        pools,
        len(keys),
    )
    reserve, collective = fit_pooled(portfolio, case_known, benchmark, lambda: context.progress(0.5))
    findings += about_the_pools(paid, reserve)
    for index, own in enumerate(inputs):
        triangles = grid.place(index)[0]
        concerns = (*own.findings, *((np.asarray(mask)[triangles], code, words) for mask, code, words in findings))
        table = None if index else collective_table(grid, keys, collective)
        projection = sheet_projection(request, grid, index, own, paid, reserve)
        yield replace(projection, findings=(*concerns, *projection.findings), collective=table)


def _require_room(grid: Grid, context: Context) -> None:
    count, origins, ages = len(grid.members), len(grid.origin_years), len(grid.spacing.ages)
    if not 1 < ages <= _MOST_AGES:
        cure = "Give a `benchmark` that has later ages." if ages == 1 else "Sum the triangles into longer periods."
        raise InputError(
            f"The pooled method needs 2 to {_MOST_AGES} ages, and there are {ages:,}. {cure}", field="method"
        )
    needed = count * ages * (ages * _BYTES_A_PAIR_OF_AGES + origins * _BYTES_A_CELL) + 24 * origins**2
    require_memory(needed, f"pooling {count:,} triangles of {ages:,} ages", context.limits.fit_memory_bytes)


def _pools(
    request: TriangleRequest, grid: Grid, paths: pa.Array, stored: StoredBenchmark | None
) -> tuple[list[Key], Codes]:
    """Return the pools, and each triangle's. With no `pool`, those of a benchmark are looked for in the table."""
    places = [request.by.index(name) for name in request.pool]
    keys = [tuple(path[at] for at in places) for path in paths.take(grid.members).to_pylist()]
    if stored is not None and stored.pool_columns and not request.pool:
        found = [_values_by_triangle(extent.sheet, stored.pool_columns) for extent in grid.extents]
        if all(found):
            keys = [key for part in found for key in part]
        elif len(stored.keys) > 1:
            pools = listed(" / ".join(key) for key in stored.keys)
            detail = f"The benchmark has a collective for each value of {listed(stored.pool_columns)}: {pools}."
            cure = "Give the table such columns, with one value for each triangle, or name yours in `pool`."
            raise InputError(f"{detail} {cure}", field="benchmark")
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return list(numbers), np.array([numbers[key] for key in keys], dtype=np.intp)


def _values_by_triangle(sheet: Sheet, names: list[str]) -> list[Key]:
    """Return none unless the table has the columns, and each triangle one value in each."""
    rows, columns = sheet.groups.representatives(), []
    for name in names:
        if name not in sheet.table.schema.names:
            return []
        labels = sheet.table.labels(name, "benchmark")
        if (labels.codes != labels.codes[rows][sheet.groups.codes]).any():
            return []
        columns.append(map(label_of, labels.names.take(labels.codes[rows]).to_pylist()))
    return list(zip(*columns, strict=True))
