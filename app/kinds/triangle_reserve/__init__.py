"""Reserves from development triangles: the chain ladder, and the methods that lean on a prior."""

import numpy as np

from app.examples import example_columns
from app.kinds.kind import Context, Example, Kind
from app.kinds.reserves import reserve_finding, scores
from app.kinds.results import Result
from app.kinds.triangle_reserve import schema
from app.kinds.triangle_reserve.fitting import Projection, complete
from app.kinds.triangle_reserve.notices import triangle_notices
from app.kinds.triangle_reserve.reading import read_sheet
from app.kinds.triangle_reserve.schema import TriangleParameters, TriangleRequest
from app.kinds.triangle_reserve.tables import Tables

_REFERENCES = {
    "chain-ladder": "The chain ladder, with the standard errors of Mack (1993).",
    "bornhuetter-ferguson": "Bornhuetter–Ferguson: the prior ultimate, times the share that is still to develop.",
    "benktander": "Benktander: Bornhuetter–Ferguson once more, with its own ultimate as the prior.",
    "cape-cod": "Cape Cod: Bornhuetter–Ferguson with the loss ratio of the premium that has been used up.",
    "credibility": "The chain ladder weighed against the prior, by Bühlmann–Straub on the incremental loss ratios.",
}


def estimate(request: TriangleRequest, context: Context) -> Result[TriangleParameters]:
    sheet = read_sheet(request, context.table(request), context.limits)
    context.progress(0.3)
    projection = complete(request, sheet)
    context.progress(0.6)
    tables, sound = Tables(request, sheet, projection), sheet.failures.sound
    diagnostics = schema.TriangleDiagnostics(
        rows_used=int(np.count_nonzero(sound[sheet.groups.codes])),
        triangles=int(sound.sum()),
        failed_triangles=len(sheet.failures.errors),
        valuation=sheet.ages.clock.label(int(projection.valued_at[sound].max())),
        development_years=sheet.ages.clock.years,
    )
    parameters = _parameters(projection, {name: values[sound] for name, values in tables.by_group.items()})
    return Result(parameters, diagnostics, triangle_notices(request, sheet, projection), tables.all())


def _parameters(projection: Projection, by_group: dict[str, np.ndarray]) -> TriangleParameters:
    is_single, blend = len(projection.square) == 1, projection.blend
    totals = {name: by_group[name].sum() for name in ("reserve", "discounted_reserve", "latest", "ultimate")}
    within = raw_between = np.nan
    if is_single and blend is not None and blend.within is not None and blend.raw_between is not None:
        within, raw_between = blend.within[0], blend.raw_between[0]
    return TriangleParameters(
        **totals,
        **scores(by_group["actual"].sum(), by_group["expected"].sum()),
        standard_error=float(np.linalg.norm(by_group["standard_error"])),
        development_factors=projection.pattern.factors[0, : projection.triangles.oldest_age[0]].tolist()
        if is_single
        else None,
        tail_factor=by_group["tail_factor"][0] if is_single else None,
        loss_ratio=by_group["loss_ratio"][0] if is_single else None,
        within_variance=within,
        between_variance=np.maximum(raw_between, 0.0),
        raw_between_variance=raw_between,
    )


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
)
