"""Quotes by entity: a look-up, or with decay a forecast for the period that is asked for."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from app.estimators.arrays import Matrix
from app.estimators.classical.drift import Levels
from app.estimators.classical.posterior import at_horizons
from app.kinds.buhlmann_straub.schema import BuhlmannStraubParameters, BuhlmannStraubRequest
from app.kinds.quoting import Positions, QuoteColumns, Quoter, QuoteRows
from app.kinds.results import Result
from app.kinds.shared.rating_quotes import Premiums, on_model_scale, quote_columns
from app.problems import quoted
from app.tabular.building import column_array
from app.tabular.periods import TimeAxis

_FARTHEST = 2**60


def quoter(request: BuhlmannStraubRequest, result: Result[BuhlmannStraubParameters]) -> Quoter:
    entities, collective = result.tables["entities"], result.parameters.collective_mean
    unseen, entity, expected = entities.num_rows, request.entity, request.expected
    positions = Positions(entities.column("entity"))
    state, between = result.state, result.parameters.between_variance
    of_new = state["error"] + state["excess_error"] + between
    widened = of_new
    if "law" in state:
        widened = state["error_scale"] * (state["interval_error"] + state["unseen"][0]) + state["excess_error"]
    matrix = (
        Premiums.of(entities)
        .followed_by(collective, of_new, widened)
        .matrix(
            np.append(on_model_scale(entities, "mean"), np.nan),
            np.full(unseen + 1, collective),
            np.append(column_array(entities, "credibility"), 0.0),
            state.get("law"),
        )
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
        on_model_scale(result.tables["entities"], "mean"),
        column_array(stored, "credibility"),
        column_array(stored, "errors"),
    )
    place, latest = lru_cache(256)(axis.place), levels.periods.tolist()
    by_horizon = column_array(stored, "by_horizon") if "by_horizon" in stored.column_names else None
    of_excess = column_array(stored, "excess_errors") if "excess_errors" in stored.column_names else None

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
            excess = state["excess_error"] if of_excess is None else of_excess[entities]
            added = 0.0 if by_horizon is None else at_horizons(by_horizon[entities], periods - levels.periods[entities])
            forecasts = Premiums(premiums, errors + excess, state.get("error_scale", 1.0) * (errors + added) + excess)
            numbers[indices] = forecasts.matrix(levels.means[entities], collective, credibility, state.get("law"))

    return move
