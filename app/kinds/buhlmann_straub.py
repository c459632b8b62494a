"""Bühlmann–Straub credibility: one premium for each entity."""

from typing import Literal

import numpy as np
from pydantic import Field

from app.estimators.classical import hierarchy
from app.estimators.classical.tree import nest
from app.estimators.groups import Groups
from app.examples import example_columns
from app.kinds.kind import Context, Example, Kind
from app.kinds.quoting import QuoteColumns, Quoter, QuoteRows
from app.kinds.rating import (
    KnownStructure,
    RatedNode,
    RatedQuote,
    RatingRequest,
    Variance,
    Volumes,
    modelled,
    node_columns,
    quote_columns,
    quote_matrix,
    read_portfolio,
)
from app.kinds.requests import Column
from app.kinds.results import LikelihoodDiagnostics, Reply, Result
from app.tabular.building import build_table, column_array


class BuhlmannStraubKnown(KnownStructure):
    between_variance: Variance | None = Field(None, description="The variance of the entities' true means, a.")


class BuhlmannStraubRequest(RatingRequest):
    entity: Column = Field(description="The column that identifies each risk.")
    method: Literal["unbiased", "iterative", "poisson"] = "unbiased"
    known: BuhlmannStraubKnown | None = Field(None, description="Parameters to use as given, and not estimate.")


class BuhlmannStraubParameters(Reply):
    collective_mean: float
    within_variance: float
    between_variance: float
    raw_between_variance: float | None


class BuhlmannStraubEntity(RatedNode):
    entity: str


def estimate(request: BuhlmannStraubRequest, context: Context) -> Result[BuhlmannStraubParameters]:
    portfolio = read_portfolio(request, context)
    entities = portfolio.experience.table.labels(request.entity, "entity")
    tree = nest([Groups(entities.codes, entities.count)])
    given = request.known or BuhlmannStraubKnown()
    between = {} if given.between_variance is None else {0: given.between_variance}
    known = hierarchy.Known(given.collective_mean, given.within_variance, between)
    fitted = hierarchy.fit(tree, portfolio.values, portfolio.weights, request.method, known, [request.entity])
    volumes = Volumes(portfolio.experience.weights, portfolio.manual).pooled(tree.leaves)
    table = build_table(entity=entities.names, **node_columns(fitted.rating.levels[0], volumes))
    parameters = BuhlmannStraubParameters(
        collective_mean=fitted.rating.collective,
        within_variance=fitted.within,
        between_variance=fitted.between[0],
        raw_between_variance=fitted.raw_between[0],
    )
    diagnostics = LikelihoodDiagnostics(rows_used=len(portfolio.values), iterations=fitted.iterations)
    notices = [*portfolio.experience.notices, *fitted.notices]
    return Result(parameters, diagnostics, notices, {"entities": table}, {"error": fitted.rating.collective_error})


def quoter(request: BuhlmannStraubRequest, result: Result[BuhlmannStraubParameters]) -> Quoter:
    entities, collective = result.tables["entities"], result.parameters.collective_mean
    unseen = entities.num_rows
    positions = dict(zip(entities.column("entity").to_pylist(), range(unseen), strict=True))
    premiums, errors, means = modelled(entities)
    matrix = quote_matrix(
        np.append(premiums, collective),
        np.append(errors, result.state["error"] + result.parameters.between_variance),
        np.append(means, np.nan),
        np.full(unseen + 1, collective),
        np.append(column_array(entities, "credibility"), 0.0),
    )

    def quote(rows: QuoteRows) -> QuoteColumns:
        found = [positions.get(label, unseen) for label in rows.labels(request.entity)]
        columns = quote_columns(matrix.take(found, axis=0), rows, request.expected)
        columns["known_entity"] = [position != unseen for position in found]
        return columns

    return quote


def examples() -> list[Example]:
    fields = {"entity": "state", "period": "quarter", "value": "severity", "weight": "claims"}
    request = {**fields, "data": example_columns("hachemeister")}
    return [Example("Hachemeister's five states", request, [{"state": 1}, {"state": "new"}])]


KIND = Kind(
    name="buhlmann-straub",
    summary="Experience rating: one premium for each entity",
    description="Blends each entity's own mean with the portfolio's, by how much weight stands behind it.",
    task="Experience rating",
    request=BuhlmannStraubRequest,
    parameters=BuhlmannStraubParameters,
    diagnostics=LikelihoodDiagnostics,
    tables={"entities": BuhlmannStraubEntity},
    estimate=estimate,
    examples=examples,
    reference=lambda request: "Bühlmann and Straub (1970), with the unbiased estimators in Ohlsson (2005).",
    finding=lambda request, result: f"The collective premium is {result.parameters.collective_mean:,.6g}.",
    quote=RatedQuote,
    quoter=quoter,
)
