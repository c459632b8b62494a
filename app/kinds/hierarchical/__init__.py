"""Jewell's hierarchical credibility: a premium for every node of a tree."""

from app.kinds.declarations import Prediction, Report, Structure
from app.kinds.hierarchical.examples import examples
from app.kinds.hierarchical.fitting import estimate
from app.kinds.hierarchical.quotes import quoter
from app.kinds.hierarchical.schema import (
    HierarchicalNode,
    HierarchicalParameters,
    HierarchicalQuote,
    HierarchicalRequest,
)
from app.kinds.hierarchical.simulating import SIMULATOR
from app.kinds.kind import Kind
from app.kinds.parameters import given_in
from app.kinds.results import LikelihoodDiagnostics, Result
from app.kinds.shared.adjust import ADJUSTMENT_TABLES
from app.kinds.shared.rating import LIKELIHOODS, sources_of_differences
from app.problems import quoted

_QUICK_DEPTH = 5  # a likelihood's search grows as the cube of the depth
_ESTIMATORS = {
    "ohlsson": "the unbiased estimators of Ohlsson (2005), applied level by level from the bottom",
    "buhlmann-gisler": "the estimators of Bühlmann and Gisler (2005), which average over the parents of each level",
    "iterative": "the iterative pseudo-estimators, eqs. 2.16 and 2.17 of Ohlsson (2005)",
    **LIKELIHOODS,
}


def reference(request: HierarchicalRequest) -> str:
    return (
        "Jewell's hierarchical model: each node's experience is blended with its parent's premium. "
        f"The variances come from {_ESTIMATORS[request.method]}."
    )


def finding(request: HierarchicalRequest, result: Result[HierarchicalParameters]) -> str:
    variances = {quoted(level): variance for level, variance in result.parameters.between_variances.items()}
    subject = "premium" if request.expected is None else "modifier"
    return sources_of_differences(subject, result.parameters.collective_mean, "risks", variances)


KIND = Kind(
    name="hierarchical",
    summary="Experience rating in a hierarchy, such as states, counties and towns",
    description="Rates risks that lie in nested groups, at any depth. Each node's own experience is blended with its "
    "parent's premium, so that a small risk borrows from its neighbours before it borrows from the whole portfolio. "
    "A new risk is quoted at its nearest known parent.",
    task="Experience rating",
    request=HierarchicalRequest,
    parameters=HierarchicalParameters,
    diagnostics=LikelihoodDiagnostics,
    tables={"nodes": HierarchicalNode, **ADJUSTMENT_TABLES},
    estimate=estimate,
    examples=examples,
    reference=reference,
    finding=finding,
    quote=HierarchicalQuote,
    quoter=quoter,
    is_slow=lambda request: request.method in ("ml", "reml") and len(request.levels) > _QUICK_DEPTH,
    quote_columns=lambda request, result: [*request.levels, *filter(None, [request.expected])],
    has_modifier=lambda request: request.expected is not None,
    prediction=Prediction(risks=lambda request: request.levels),
    structure=Structure(
        ("collective_mean", "between_variances", "within_variance"), lambda request, result: given_in(request.known)
    ),
    simulator=SIMULATOR,
    report=Report("Experience rating in a hierarchy", ["rating.levels"]),
)
