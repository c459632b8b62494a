"""From a request to its result."""

import numpy as np

from app.estimators.arrays import Vector
from app.kinds.kind import Context
from app.kinds.results import Result
from app.kinds.shared.reserves import scores
from app.kinds.triangle_reserve.batches import Batches, read_batches
from app.kinds.triangle_reserve.factors import check_choices
from app.kinds.triangle_reserve.methods import project
from app.kinds.triangle_reserve.notices import triangle_notices
from app.kinds.triangle_reserve.projection import Projection
from app.kinds.triangle_reserve.schema import (
    NEGLIGIBLE_RESERVE,
    TriangleDiagnostics,
    TriangleParameters,
    TriangleRequest,
)
from app.kinds.triangle_reserve.scoring import side_by_side
from app.kinds.triangle_reserve.tables import all_tables
from app.kinds.triangle_reserve.totals import TOTAL


def estimate(request: TriangleRequest, context: Context) -> Result[TriangleParameters]:
    unfitted = read_batches(request, context)
    check_choices(request, unfitted)
    batches = unfitted.for_another_method()
    projections = project(request, batches, context)
    by_group, tables = all_tables(request, batches, projections)
    tables |= side_by_side(request, unfitted, batches, projections, context)
    notices = triangle_notices(request, batches, projections)
    return Result(_parameters(batches, projections[0], by_group), _diagnostics(batches), notices, tables)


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


def _parameters(batches: Batches, projection: Projection, by_group: dict[str, Vector]) -> TriangleParameters:
    is_single, blend, oldest = len(batches.paths) == 1, projection.blend, batches.sheets[0].triangles.oldest_age[0]
    totals = {name: np.nansum(by_group[name]) for name in ("reserve", "discounted_reserve", "latest", "ultimate")}
    held_out = [np.nan if np.isnan(v).all() else np.nansum(v) for v in (by_group["actual"], by_group["expected"])]
    within = raw_between = np.nan
    if is_single and blend is not None and blend.within is not None and blend.raw_between is not None:
        within, raw_between = blend.within[0], blend.raw_between[0]
    return TriangleParameters(
        **totals,
        **scores(*np.array(held_out)),
        standard_error=_total_error(by_group["standard_error"], by_group["reserve"]),
        development_factors=projection.pattern.factors[0, :oldest].tolist() if is_single else None,
        tail_factor=by_group["tail_factor"][0] if is_single else None,
        loss_ratio=by_group["loss_ratio"][0] if is_single else None,
        within_variance=within,
        between_variance=np.maximum(raw_between, 0.0),
        raw_between_variance=raw_between,
    )


def _total_error(errors: Vector, reserves: Vector) -> float | None:
    """Add the triangles as if independent. A few small ones with no standard error do not cost the total its own."""
    unknown, sizes = np.isnan(errors), np.nan_to_num(np.abs(reserves))
    if unknown.all() or sizes[unknown].sum() > NEGLIGIBLE_RESERVE * sizes.sum():
        return None
    return float(np.linalg.norm(errors[~unknown]))
