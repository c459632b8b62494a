"""From a request to its result."""

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.kinds.kind import Context
from app.kinds.results import Result
from app.kinds.shared.reserves import scores
from app.kinds.triangle_reserve.batches import Batches, read_batches
from app.kinds.triangle_reserve.factors import check_choices
from app.kinds.triangle_reserve.methods import project
from app.kinds.triangle_reserve.notices import triangle_notices
from app.kinds.triangle_reserve.pooled import benchmark
from app.kinds.triangle_reserve.projection import Projection
from app.kinds.triangle_reserve.ranges import find_ranges
from app.kinds.triangle_reserve.schema import (
    TriangleDiagnostics,
    TriangleParameters,
    TriangleRequest,
)
from app.kinds.triangle_reserve.scoring import side_by_side
from app.kinds.triangle_reserve.tables import all_tables
from app.kinds.triangle_reserve.totals import TOTAL
from app.problems import Notice


def estimate(request: TriangleRequest, context: Context) -> Result[TriangleParameters]:
    unfitted = read_batches(request, context)
    check_choices(request, unfitted)
    batches = unfitted.for_another_method()
    projections = project(request, batches, context)
    by_group, tables = all_tables(request, batches, projections)
    tables |= side_by_side(request, unfitted, batches, projections, context)
    notices = triangle_notices(request, batches, projections)
    ranges = find_ranges(request, batches, projections, by_group, context)
    tables = {name: tables[name] for name in ("origins", "groups")} | {"percentiles": ranges.table} | tables
    if collectives := [projection.collective for projection in projections if projection.collective is not None]:
        tables[benchmark.TABLE] = pa.concat_tables(collectives, promote_options="permissive")
    parameters = _parameters(batches, projections[0], by_group, ranges.parameters)
    return Result(parameters, _diagnostics(batches), [*notices, *_ignored(request), *ranges.notices], tables)


def _ignored(request: TriangleRequest) -> list[Notice]:
    unused = [] if request.distribution == "bootstrap" else ["draws", "seed"]
    if request.valuation is None:  # with it, the methods beside this one use them
        unused += ["loss_ratio", "average"] if request.method == "pooled" else ["reported", "pool", "benchmark"]
    defaults = TriangleRequest.model_fields
    given = [f"`{name}`" for name in unused if getattr(request, name) != defaults[name].default]
    return [Notice("field_ignored", f"This method and distribution do not use {' or '.join(given)}.")] if given else []


def _diagnostics(batches: Batches) -> TriangleDiagnostics:
    largest, errors = max(batches.sheets, key=lambda sheet: sheet.failures.sound.sum()), batches.errors
    latest = int(largest.valued_at[largest.failures.sound].max())
    return TriangleDiagnostics(
        rows_used=sum(int(sheet.groups.sizes @ sheet.failures.sound) for sheet in batches.sheets),
        triangles=len(batches.paths) - len(errors),
        failed_triangles=sum(error.code != TOTAL for error in errors.values()),
        valuation=largest.calendar.label(latest),
        valuation_date=largest.calendar.end_date(latest),
        development_years=largest.calendar.years,
    )


def _parameters(
    batches: Batches, projection: Projection, by_group: dict[str, Vector], errors: dict[str, float]
) -> TriangleParameters:
    is_single, blend, oldest = len(batches.paths) == 1, projection.blend, batches.sheets[0].triangles.oldest_age[0]
    totals = {name: np.nansum(by_group[name]) for name in ("reserve", "discounted_reserve", "latest", "ultimate")}
    held_out = [np.nan if np.isnan(v).all() else np.nansum(v) for v in (by_group["actual"], by_group["expected"])]
    within = raw_between = np.nan
    if is_single and blend is not None and blend.within is not None and blend.raw_between is not None:
        within, raw_between = blend.within[0], blend.raw_between[0]
    return TriangleParameters(
        **totals,
        **scores(*np.array(held_out)),
        **errors,
        credibility=by_group["credibility"][0] if is_single and "credibility" in by_group else None,
        development_factors=projection.pattern.factors[0, :oldest].tolist() if is_single else None,
        tail_factor=by_group["tail_factor"][0] if is_single else None,
        loss_ratio=by_group["loss_ratio"][0] if is_single else None,
        within_variance=within,
        between_variance=np.maximum(raw_between, 0.0),
        raw_between_variance=raw_between,
    )
