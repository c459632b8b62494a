"""Jewell's hierarchical credibility: a premium for every node of a tree."""

from typing import Any

from app.examples import example_columns
from app.kinds.declarations import Prediction, Report, Structure
from app.kinds.hierarchical.fitting import estimate
from app.kinds.hierarchical.quotes import quoter
from app.kinds.hierarchical.schema import (
    HierarchicalNode,
    HierarchicalParameters,
    HierarchicalQuote,
    HierarchicalRequest,
)
from app.kinds.hierarchical.simulating import SIMULATOR
from app.kinds.kind import Example, Kind
from app.kinds.parameters import given_in
from app.kinds.results import LikelihoodDiagnostics, Result
from app.problems import figure, quoted

_QUICK_DEPTH = 5  # a likelihood's search grows as the cube of the depth
_ESTIMATORS = {
    "ohlsson": "the unbiased estimators of Ohlsson (2005), applied level by level from the bottom",
    "buhlmann-gisler": "the estimators of Bühlmann and Gisler (2005), which average over the parents of each level",
    "iterative": "the iterative pseudo-estimators, eqs. 2.16 and 2.17 of Ohlsson (2005)",
    "ml": "maximum likelihood under normal theory",
    "reml": "restricted maximum likelihood under normal theory",
}


def examples() -> list[Example]:
    request = {"levels": ["cohort", "state"], "value": "severity", "weight": "claims"}
    rows: list[dict[str, Any]] = [
        {"cohort": "A", "state": 1},
        {"cohort": "A", "state": "new"},
        {"cohort": "B"},
    ]
    return [Example("Hachemeister's states in two cohorts", {**request, "data": example_columns("hachemeister")}, rows)]


def reference(request: HierarchicalRequest) -> str:
    return (
        "Jewell's hierarchical model: each node's experience is blended with its parent's premium. "
        f"The variances come from {_ESTIMATORS[request.method]}."
    )


def finding(request: HierarchicalRequest, result: Result[HierarchicalParameters]) -> str:
    variances = result.parameters.between_variances
    subject = "premium" if request.expected is None else "modifier"
    opening = f"The collective {subject} is {figure(result.parameters.collective_mean)}."
    if (total := sum(variances.values())) == 0:
        return f"{opening} The risks differ no more than chance explains, so all of them get it."
    shares = ", ".join(f"{quoted(level)} {variance / total:.0%}" for level, variance in variances.items())
    return f"{opening} The real differences between risks arise at these levels: {shares}."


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
    tables={"nodes": HierarchicalNode},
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
