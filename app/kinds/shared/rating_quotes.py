"""The numbers of a quote from a Bühlmann–Straub, hierarchical or crossed fit."""

from typing import Any

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.kinds.experience import INTERVAL_QUANTILE
from app.kinds.quoting import LARGE_BATCH, QuoteRows
from app.tabular.building import column_array

_QUOTED = ("premium", "standard_error", "lower", "upper", "own", "collective", "credibility")


def quote_matrix(premiums: Vector, errors: Vector, own: Vector, collective: Vector, credibility: Vector) -> Vector:
    """Return the numbers of a quote, one row for each premium. `errors` are mean squared errors."""
    root = np.sqrt(errors)
    margin = INTERVAL_QUANTILE * root
    return np.column_stack([premiums, root, premiums - margin, premiums + margin, own, collective, credibility])


def quote_columns(matrix: Vector, rows: QuoteRows, expected: str | None) -> dict[str, Any]:
    """Name the columns of a fresh `quote_matrix` of these rows, after applying the rows' manual rates to it."""
    if expected is None:
        return dict(zip(_QUOTED, matrix.T.tolist() if len(matrix) < LARGE_BATCH else matrix.T, strict=True))
    manual = rows.numbers(expected)
    if manual.min() <= 0:
        index = int(np.argmax(manual <= 0))
        raise rows.error(index, expected, f"has a manual rate of {manual[index]:g}. Manual rates must be above 0.")
    modifiers = matrix[:, 0].tolist()
    matrix[:, :-1] *= manual[:, None]
    return quote_columns(matrix, rows, None) | {"modifier": modifiers}


def on_model_scale(table: pa.Table) -> tuple[Vector, Vector, Vector]:
    """Return a table's premiums, mean squared errors and means on the model's scale, undoing `node_columns`."""
    rates = column_array(table, "expected") if "expected" in table.column_names else 1.0
    premiums, roots, means = (column_array(table, name) / rates for name in ("premium", "standard_error", "mean"))
    return premiums, roots**2, means
