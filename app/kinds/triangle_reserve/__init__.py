"""Reserves from development triangles: the chain ladder, the methods that lean on a prior, and the pooled method."""

from app.kinds.declarations import PLOTTED, Listing, Report
from app.kinds.kind import Kind
from app.kinds.results import Result
from app.kinds.shared.reserve_report import HEADLINES, LISTINGS, telling_columns
from app.kinds.shared.reserves import reserve_finding
from app.kinds.triangle_reserve import schema
from app.kinds.triangle_reserve.examples import examples
from app.kinds.triangle_reserve.fitting import estimate
from app.kinds.triangle_reserve.schema import TriangleParameters, TriangleRequest

_REFERENCES = {
    "chain-ladder": "The chain ladder, with the standard errors of Mack (1993).",
    "bornhuetter-ferguson": "Bornhuetter–Ferguson: the prior ultimate, times the share that is still to develop.",
    "benktander": "Benktander: Bornhuetter–Ferguson once more, with its own ultimate as the prior.",
    "cape-cod": "Cape Cod: Bornhuetter–Ferguson with the loss ratio of the premium that has been used up.",
    "credibility": "The chain ladder weighed against the prior, by Bühlmann–Straub on the incremental loss ratios.",
    "pooled": (
        "The regression credibility of Hachemeister (1975), with triangles as the entities. Each age's payments are "
        "regressed on case reserves, or the last payment, and on expected losses. "
        "Its ranges are calibrated on held-out diagonals."
    ),
}


def finding(request: TriangleRequest, result: Result[TriangleParameters]) -> str:
    found = result.parameters
    words = reserve_finding(found.reserve, found.standard_error, found.discounted_reserve, found)
    if not request.by:
        return words
    groups = result.tables["groups"]
    return f"{words} That covers {len(groups) - groups['reserve'].null_count:,} of {len(groups):,} triangles."


def remark(request: TriangleRequest, result: Result[TriangleParameters]) -> str:
    if request.method == "pooled" or result.parameters.standard_error is None:
        return ""
    if request.method == "chain-ladder":
        return f"{schema.MACK_ON_REAL_DATA} The pooled method's ranges allow for what it leaves out."
    return "The standard error takes the pattern to hold. Shocks to calendar years and changes of speed come on top."


KIND = Kind(
    name="triangle-reserve",
    summary="Reserves from development triangles",
    description=(
        "Completes one triangle, or one for each group, by the chain ladder, by a method with a prior, or by "
        "credibility across triangles. It gives percentiles, discounts the cash flows, and can score itself "
        "on diagonals that are held out."
    ),
    task="Reserving",
    request=TriangleRequest,
    parameters=TriangleParameters,
    diagnostics=schema.TriangleDiagnostics,
    tables={
        "origins": schema.TriangleOrigin,
        "groups": schema.TriangleGroup,
        "percentiles": schema.TrianglePercentile,
        "factors": schema.TriangleFactor,
        "projection": schema.TriangleProjection,
        "cash_flows": schema.TriangleCashFlow,
        "link_ratios": schema.TriangleLinkRatio,
        "assumption_tests": schema.TriangleTest,
        "methods": schema.TriangleMethod,
        "held_out": schema.TriangleHeldOut,
    },
    estimate=estimate,
    examples=examples,
    reference=lambda request: _REFERENCES[request.method],
    finding=finding,
    is_slow=lambda request: request.method == "pooled" or request.distribution == "bootstrap",
    to_ultimate=lambda request, result: result.tables["origins"].select(["group", "origin", "to_ultimate"]),
    report=Report(
        plots=[
            "reserves.development",
            "reserves.link_ratios",
            "reserves.origins",
            "reserves.methods",
            "reserves.cash_flows",
            "reserves.groups",
            "ranges.percentiles",
            "pooled.credibilities",
            "pooled.factors",
        ],
        headlines=HEADLINES,
        remark=remark,
        listings={
            **LISTINGS,
            "link_ratios": PLOTTED,
            "held_out": PLOTTED,
            "percentiles": Listing(largest=(), most_rows=24),
            "assumption_tests": Listing(mixed_units=True),
            "groups": Listing(
                lambda table: telling_columns(table) if len(table) > 1 else [], ["reserve"], failure="error"
            ),
        },
    ),
)
