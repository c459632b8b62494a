"""Bühlmann–Straub credibility: one premium for each entity."""

from typing import Literal

import numpy as np
from pydantic import Field

from app.estimators.classical import buhlmann_straub
from app.estimators.groups import Groups
from app.examples import example_columns
from app.kinds.experience import ExperienceRequest, read_experience
from app.kinds.kind import Context, Example, Kind
from app.kinds.quoting import QuoteColumns, Quoter, QuoteRows
from app.kinds.requests import Column
from app.kinds.results import Diagnostics, Reply, Result
from app.tabular.building import build_table, column_array


class BuhlmannStraubRequest(ExperienceRequest):
    entity: Column = Field(description="The column that identifies each risk.")
    method: Literal["unbiased"] = "unbiased"


class BuhlmannStraubParameters(Reply):
    collective_mean: float
    within_variance: float
    between_variance: float


class BuhlmannStraubEntity(Reply):
    entity: str
    weight: float
    mean: float
    credibility: float
    premium: float


class BuhlmannStraubQuote(Reply):
    premium: float
    known_entity: bool


def estimate(request: BuhlmannStraubRequest, context: Context) -> Result[BuhlmannStraubParameters]:
    experience = read_experience(request, context)
    entities = experience.table.labels(request.entity, "entity")
    fitted = buhlmann_straub.fit(Groups(entities.codes, entities.count), experience.values, experience.weights)
    table = build_table(
        entity=entities.names,
        weight=fitted.weights,
        mean=fitted.means,
        credibility=fitted.credibility,
        premium=fitted.collective + fitted.credibility * (fitted.means - fitted.collective),
    )
    parameters = BuhlmannStraubParameters(
        collective_mean=fitted.collective, within_variance=fitted.within, between_variance=fitted.between
    )
    return Result(parameters, Diagnostics(rows_used=len(experience.values)), experience.notices, {"entities": table})


def quoter(request: BuhlmannStraubRequest, result: Result[BuhlmannStraubParameters]) -> Quoter:
    entities = result.tables["entities"]
    positions = {name: index for index, name in enumerate(entities.column("entity").to_pylist())}
    unseen = len(positions)
    premiums = np.append(column_array(entities, "premium"), result.parameters.collective_mean)

    def quote(rows: QuoteRows) -> QuoteColumns:
        found = np.array([positions.get(label, unseen) for label in rows.labels(request.entity)])
        return {"premium": premiums[found], "known_entity": found != unseen}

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
    diagnostics=Diagnostics,
    tables={"entities": BuhlmannStraubEntity},
    estimate=estimate,
    examples=examples,
    reference=lambda request: "Bühlmann and Straub (1970), with the unbiased estimators in Ohlsson (2005).",
    finding=lambda request, result: f"The collective premium is {result.parameters.collective_mean:,.6g}.",
    quote=BuhlmannStraubQuote,
    quoter=quoter,
)
