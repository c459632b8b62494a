"""Reserves from development triangles: the chain ladder, and the methods that lean on a prior."""

import numpy as np

from app.estimators.arrays import Vector
from app.examples import example_columns
from app.kinds.declarations import Listing, Report
from app.kinds.kind import Context, Example, Kind
from app.kinds.results import Result
from app.kinds.shared.reserve_report import HEADLINES, LISTINGS, telling_columns
from app.kinds.shared.reserves import reserve_finding, scores
from app.kinds.triangle_reserve import schema
from app.kinds.triangle_reserve.batches import Batches, fit_batches
from app.kinds.triangle_reserve.notices import triangle_notices
from app.kinds.triangle_reserve.schema import TriangleParameters, TriangleRequest
from app.kinds.triangle_reserve.tables import all_tables

_REFERENCES = {
    "chain-ladder": "The chain ladder, with the standard errors of Mack (1993).",
    "bornhuetter-ferguson": "Bornhuetter–Ferguson: the prior ultimate, times the share that is still to develop.",
    "benktander": "Benktander: Bornhuetter–Ferguson once more, with its own ultimate as the prior.",
    "cape-cod": "Cape Cod: Bornhuetter–Ferguson with the loss ratio of the premium that has been used up.",
    "credibility": "The chain ladder weighed against the prior, by Bühlmann–Straub on the incremental loss ratios.",
}


def estimate(request: TriangleRequest, context: Context) -> Result[TriangleParameters]:
    batches = fit_batches(request, context)
    by_group, tables = all_tables(request, batches)
    largest = max(batches.fitted, key=lambda batch: batch.sheet.failures.sound.sum())
    clock, valued_at = largest.sheet.ages.clock, largest.projection.valued_at[largest.sheet.failures.sound]
    diagnostics = schema.TriangleDiagnostics(
        rows_used=sum(int(batch.sheet.groups.sizes @ batch.sheet.failures.sound) for batch in batches.fitted),
        triangles=len(batches.paths) - len(batches.errors),
        failed_triangles=len(batches.errors),
        valuation=clock.label(int(valued_at.max())),
        development_years=clock.years,
    )
    return Result(_parameters(batches, by_group), diagnostics, triangle_notices(request, batches), tables)


def _parameters(batches: Batches, by_group: dict[str, Vector]) -> TriangleParameters:
    projection = batches.fitted[0].projection
    is_single, blend = len(batches.paths) == 1, projection.blend
    totals = {name: np.nansum(by_group[name]) for name in ("reserve", "discounted_reserve", "latest", "ultimate")}
    held_out = [np.nan if np.isnan(v).all() else np.nansum(v) for v in (by_group["actual"], by_group["expected"])]
    within = raw_between = np.nan
    if is_single and blend is not None and blend.within is not None and blend.raw_between is not None:
        within, raw_between = blend.within[0], blend.raw_between[0]
    return TriangleParameters(
        **totals,
        **scores(*np.array(held_out)),
        standard_error=_total_error(by_group["standard_error"], by_group["reserve"]),
        development_factors=projection.pattern.factors[0, : projection.triangles.oldest_age[0]].tolist()
        if is_single
        else None,
        tail_factor=by_group["tail_factor"][0] if is_single else None,
        loss_ratio=by_group["loss_ratio"][0] if is_single else None,
        within_variance=within,
        between_variance=np.maximum(raw_between, 0.0),
        raw_between_variance=raw_between,
    )


def _total_error(errors: Vector, reserves: Vector) -> float | None:
    """Add the triangles as if independent. A few small ones with no standard error do not cost the total its own."""
    unknown, sizes = np.isnan(errors), np.nan_to_num(np.abs(reserves))
    if unknown.all() or sizes[unknown].sum() > schema.NEGLIGIBLE_RESERVE * sizes.sum():
        return None
    return float(np.linalg.norm(errors[~unknown]))


def finding(request: TriangleRequest, result: Result[TriangleParameters]) -> str:
    found = result.parameters
    words = reserve_finding(found.reserve, found.standard_error, found.discounted_reserve, found)
    if not request.by:
        return words
    groups = result.tables["groups"]
    return f"{words} That covers {len(groups) - groups['reserve'].null_count:,} of {len(groups):,} triangles."


def examples() -> list[Example]:
    benefits = {"origin": "origin", "development": "development", "value": "paid", "cumulative": False}
    wide = {
        "year": [2021, 2022, 2023, 2024],
        "premium": [1500, 1650, 1800, 2000],
        "12": [410, 480, 455, 590],
        "24": [790, 935, 900, None],
        "36": [985, 1140, None, None],
        "48": [1050, None, None, None],
    }
    prior = {"method": "bornhuetter-ferguson", "premium": "premium", "loss_ratio": 0.72, "force_of_interest": 0.03}
    return [
        Example(
            "The chain ladder of Zhou's Table A.2, scored on what was paid later",
            {**benefits, "valuation": "2005Q4", "periods": 3, "data": example_columns("accident_benefits")},
        ),
        Example(
            "Bornhuetter–Ferguson on a wide table, discounted",
            {"origin": "year", "development_columns": ["12", "24", "36", "48"], **prior, "data": wide},
        ),
    ]


KIND = Kind(
    name="triangle-reserve",
    summary="Reserves from development triangles",
    description=(
        "Completes one triangle, or one for each group, by the chain ladder with Mack's standard errors or by a "
        "method with a prior. It discounts the cash flows, and can score itself on diagonals that are held out."
    ),
    task="Reserving",
    request=TriangleRequest,
    parameters=TriangleParameters,
    diagnostics=schema.TriangleDiagnostics,
    tables={
        "origins": schema.TriangleOrigin,
        "groups": schema.TriangleGroup,
        "factors": schema.TriangleFactor,
        "projection": schema.TriangleProjection,
        "cash_flows": schema.TriangleCashFlow,
    },
    estimate=estimate,
    examples=examples,
    reference=lambda request: _REFERENCES[request.method],
    finding=finding,
    report=Report(
        plots=["reserves.development", "reserves.origins", "reserves.cash_flows", "reserves.groups"],
        headlines=HEADLINES,
        listings={
            **LISTINGS,
            "groups": Listing(
                lambda table: telling_columns(table) if len(table) > 1 else [], ["reserve"], failure="error"
            ),
        },
    ),
)
