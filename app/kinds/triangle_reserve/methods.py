"""Triangles completed by the method that a request names."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Matrix
from app.estimators.reserving import chain_ladder, priors
from app.estimators.reserving.one_year import one_year_errors
from app.estimators.reserving.prior_errors import blend_errors
from app.kinds.kind import Context
from app.kinds.triangle_reserve.batches import Batches
from app.kinds.triangle_reserve.factors import average_pattern, select_pattern
from app.kinds.triangle_reserve.pooled.fitting import project_pooled
from app.kinds.triangle_reserve.projection import Projection
from app.kinds.triangle_reserve.reading import read_volumes
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.kinds.triangle_reserve.sheets import Sheet


def project(request: TriangleRequest, batches: Batches, context: Context) -> list[Projection]:
    """Return a projection of each sheet. A triangle that the method cannot complete joins its sheet's failures."""
    if request.method == "pooled":
        projections = project_pooled(request, batches, context)
    else:
        projections = [_complete(request, request.method, sheet, batches.paths) for sheet in batches.sheets]
    overflow = "The projection leaves the range of floating point. Check the amounts for extreme values."
    for sheet, projection in zip(batches.sheets, projections, strict=True):
        sums = projection.square.sum(axis=(1, 2)) + projection.pattern.to_ultimate.sum(axis=1)
        sheet.failures.refuse(~np.isfinite(sums), overflow, "value")
    batches.require_one()
    return projections


def _complete(
    request: TriangleRequest, method: Literal["chain-ladder", priors.PriorMethod], sheet: Sheet, paths: pa.Array
) -> Projection:
    triangles, computed = sheet.triangles, average_pattern(request, sheet, paths)
    pattern = select_pattern(request, sheet, computed)
    if method == "chain-ladder":
        square = chain_ladder.project(triangles, pattern)
        soon = one_year_errors(triangles, pattern, square, sheet.calendar.age_years(sheet.columns))
        projection = Projection(
            pattern,
            square,
            chain_ladder.mack_errors(triangles, pattern, square),
            origin_columns={"one_year_standard_error": np.sqrt(soon.origins)},
            group_columns={"one_year_standard_error": np.sqrt(soon.totals)},
        )
    else:
        level = 1.0 if request.prior_ultimate else request.loss_ratio
        volumes = _volumes(request, sheet, pattern)
        blend = priors.blend(triangles, pattern, method, volumes, level)
        errors = blend_errors(triangles, pattern, blend, volumes, is_given=level is not None and method != "cape-cod")
        message = "The triangle has too few cells to show its noise, so there is no standard error and no range."
        findings = ((np.isnan(errors.totals), "not_identified", message),)
        projection = Projection(
            pattern, priors.project_blend(triangles, pattern, blend.expected), errors, blend, findings=findings
        )
    if not request.selected_factors or pattern.selected is None:
        return projection
    return replace(projection, factor_columns={"computed_factor": np.where(pattern.selected, computed.factors, np.nan)})


def _volumes(request: TriangleRequest, sheet: Sheet, pattern: chain_ladder.Pattern) -> Matrix:
    field = "prior_ultimate" if request.prior_ultimate else "premium"
    volumes = read_volumes(sheet, str(request.prior_ultimate or request.premium), field, sheet.triangles.present)
    detail = f"`{field}` is 0 for every origin. Give amounts, or use the chain ladder."
    sheet.failures.refuse(~volumes.any(axis=1), detail, field)
    detail = (
        "A development factor is 0 or negative, so the known share of the ultimate has no meaning. "
        "Check for cumulative amounts that fall to 0 or change sign, or use the chain ladder."
    )
    sheet.failures.refuse((pattern.factors <= 0).any(axis=1), detail, "method")
    return volumes
