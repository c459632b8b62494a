"""The tables of a regression fit."""

from typing import Any

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.estimators.groups import Groups
from app.estimators.regression.estimate import Estimate
from app.estimators.regression.prediction import Lines
from app.kinds.regression.schema import RegressionParameters, RegressionRequest
from app.kinds.results import Result
from app.tabular.building import build_column, build_table, column_array

_PLOTTED_ENTITIES, _PLOTTED_ROWS = 12, 2000
_SHARED = ("centres", "rotation", "shared", "shared_errors")


def entities(
    request: RegressionRequest, fitted: Estimate, names: pa.Array, weights: Vector, factors: Vector | None
) -> pa.Table:
    coefficients, matrices, own = fitted.coefficients, fitted.credibility_matrices, fitted.own_coefficients
    if not (np.isfinite(coefficients).all() and np.isfinite(matrices).all()):
        raise OverflowError
    own_column, missing = build_column(own), np.isnan(own[:, 0])
    if missing.any():
        own_column = own_column.take(pa.array(np.arange(len(own)), mask=missing))
    return build_table(
        entity=names,
        weight=weights,
        own_coefficients=own_column,
        coefficients=coefficients,
        credibility_matrix=matrices,
        slope_credibility=matrices[:, 1, 1] if request.intercept == "own" and len(request.terms) == 1 else None,
        growth_rates=np.expm1(coefficients[:, 1:]) if request.trend == "exponential" and request.terms else None,
        size_factor=None if factors is None else factors[:-1],
    )


def plotted_rows(entities: Groups, weights: Vector) -> np.ndarray:
    """Return the rows of the heaviest entities, thinned evenly if they are many."""
    count = min(_PLOTTED_ENTITIES, entities.count)
    heavy = np.zeros(entities.count, dtype=bool)
    heavy[np.argpartition(weights, -count)[-count:]] = True
    rows = np.flatnonzero(heavy.take(entities.codes))
    rows = rows[np.argsort(entities.codes[rows], kind="stable")]
    return rows[:: -(-len(rows) // _PLOTTED_ROWS)]


def stored(lines: Lines) -> tuple[pa.Table, dict[str, Any]]:
    """Return a row for each entity and a last one for a new entity, and what all of them share."""
    count, errors = len(lines.entities), lines.entity_errors
    table = build_table(
        line=lines.entities.reshape(count, -1), errors=None if errors is None else errors.reshape(count, -1)
    )
    state = {name: array.tolist() for name in _SHARED if (array := getattr(lines, name)) is not None}
    return table, {**state, "unseen_factor": lines.unseen_factor}


def restored(result: Result[RegressionParameters]) -> Lines:
    """Undo `stored`."""
    table, state, size = result.tables["_lines"], result.state, len(result.parameters.terms)
    by_entity = {name: column_array(table, name).reshape(len(table), size, -1) for name in table.column_names}
    return Lines(
        by_entity["line"],
        entity_errors=by_entity.get("errors"),
        unseen_factor=state.get("unseen_factor", 1.0),
        **{name: np.array(state[name]) for name in _SHARED if name in state},
    )
