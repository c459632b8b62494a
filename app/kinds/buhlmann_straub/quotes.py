"""Quotes by entity: a look-up, or with decay a forecast for the period that is asked for."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from app.estimators.arrays import Matrix
from app.estimators.classical.drift import Levels
from app.kinds.buhlmann_straub.schema import BuhlmannStraubParameters, BuhlmannStraubRequest
from app.kinds.quoting import Positions, QuoteColumns, Quoter, QuoteRows
from app.kinds.results import Result
from app.kinds.shared.rating_quotes import on_model_scale, quote_columns, quote_matrix
from app.problems import quoted
from app.tabular.building import column_array
from app.tabular.periods import TimeAxis

_FARTHEST = 2**60


def quoter(request: BuhlmannStraubRequest, result: Result[BuhlmannStraubParameters]) -> Quoter:
    entities, collective = result.tables["entities"], result.parameters.collective_mean
    unseen, entity, expected = entities.num_rows, request.entity, request.expected
    positions = Positions(entities.column("entity"))
    premiums, errors, means = on_model_scale(entities)
    of_new = result.state["error"] + result.state["excess_error"] + result.parameters.between_variance
    matrix = quote_matrix(
        np.append(premiums, collective),
        np.append(errors, of_new),
        np.append(means, np.nan),
        np.full(unseen + 1, collective),
        np.append(column_array(entities, "credibility"), 0.0),
    )
    move = None if request.decay is None else _forecaster(str(request.period), result)

    def quote(rows: QuoteRows) -> QuoteColumns:
        found = positions.of(rows.labels(entity))
        numbers = matrix.take(found, 0)
        if move is not None:
            move(numbers, found, rows)
        columns = quote_columns(numbers, rows, expected)
        columns["known_entity"] = [position != unseen for position in found]
        return columns

    return quote


def _forecaster(
    column: str, result: Result[BuhlmannStraubParameters]
) -> Callable[[Matrix, list[int], QuoteRows], None]:
    """Return what moves quotes, in place, from the next period to the one that their row names."""
    parameters, state, stored = result.parameters, result.state, result.tables["_levels"]
    axis, unseen = TimeAxis(**state["axis"]), stored.num_rows
    levels = Levels(
        parameters.collective_mean,
        state["error"],
        parameters.between_variance,
        parameters.decay or 0.0,
        column_array(stored, "periods"),
        on_model_scale(result.tables["entities"])[2],
        column_array(stored, "credibility"),
        column_array(stored, "errors"),
    )
    place, latest = lru_cache(256)(axis.place), levels.periods.tolist()

    def move(numbers: Matrix, found: list[int], rows: QuoteRows) -> None:
        moved = []
        for index, (label, entity) in enumerate(zip(rows.optional_labels(column), found, strict=True)):
            period = state["next"] if label is None else place(label)
            if period is None:
                like = f"Write it as in the data: the next is {quoted(parameters.next_period)}."
                raise rows.error(index, column, f"has {quoted(label)}, which is not a period. {like}")
            if entity != unseen and period < latest[entity]:
                cure = f"A fit with decay quotes this entity from {quoted(axis.label(latest[entity]))} on."
                raise rows.error(index, column, f"asks for {quoted(label)}, which is in the past. {cure}")
            if entity != unseen and period != state["next"]:
                moved.append((index, entity, min(period, _FARTHEST)))
        if moved:
            indices, entities, periods = np.array(moved).T
            credibility, premiums, errors = levels.forecast(entities, periods)
            collective = np.full(len(moved), levels.collective)
            errors += state["excess_error"]
            numbers[indices] = quote_matrix(premiums, errors, levels.means[entities], collective, credibility)

    return move
