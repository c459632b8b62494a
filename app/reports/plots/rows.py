"""Choosing the rows of a result that a plot has room for."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.estimators.arrays import Vector
from app.reports.formatting import text

MOST_POINTS = 1500


def numbers(table: pa.Table, name: str) -> Vector:
    """Return a column with NaN for null, and all NaN if the table lacks it."""
    if name not in table.column_names:
        return np.full(table.num_rows, np.nan)
    return np.asarray(table.column(name).cast(pa.float64()).to_numpy(), dtype=float)


def labels(table: pa.Table, name: str) -> list[str]:
    return [text(value) for value in table.column(name).to_pylist()]


def where(table: pa.Table, name: str, value: Any) -> pa.Table:
    return table.filter(pc.equal(table.column(name), value))


def parts(table: pa.Table, name: str, most: int) -> Iterator[tuple[Any, pa.Table]]:
    """Yield the first distinct values of a column, each with its rows."""
    for value in table.column(name).unique().drop_null()[:most].to_pylist():
        yield value, where(table, name, value)


def largest(table: pa.Table, name: str, most: int) -> pa.Table:
    """Return the rows that are largest in a column, in the table's order."""
    return table.take(np.sort(np.argsort(-numbers(table, name), kind="stable")[:most]))


def ordered(table: pa.Table, name: str, *, descending: bool = False) -> pa.Table:
    return table.take(np.argsort(numbers(table, name) * (-1 if descending else 1), kind="stable"))


def thinned(table: pa.Table, name: str, most: int = MOST_POINTS) -> pa.Table:
    """Return rows evenly spread through the order of a column, its extremes included."""
    if table.num_rows <= most:
        return table
    return table.take(
        np.argsort(numbers(table, name), kind="stable")[np.linspace(0, table.num_rows - 1, most, dtype=int)]
    )


def which(shown: int, count: int, what: str) -> str:
    """Return a sentence such as " Shown are 20 of 500, the heaviest.", or nothing if all are shown."""
    return f" Shown are {shown:,} of {count:,}, {what}." if shown < count else ""
