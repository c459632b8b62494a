"""Arrays into the Arrow tables of a result."""

from typing import Any

import numpy as np
import pyarrow as pa


def build_table(**columns: Any) -> pa.Table:
    """Return a table of the columns that are not None.

    An array of shape (n, m) becomes a column of lists, and (n, m, k) one of matrices. NaN and infinity become null.
    """
    return pa.table({name: build_column(values) for name, values in columns.items() if values is not None})


def build_column(values: Any) -> pa.Array:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if not isinstance(values, np.ndarray):
        return pa.array(values, from_pandas=True)
    if values.ndim > 1:
        rows, width = values.shape[:2]
        return list_column(build_column(values.reshape(rows * width, *values.shape[2:])), rows, width)
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        return pa.array(values, mask=~finite)
    return pa.array(values)


def list_column(items: pa.Array, rows: int, width: int) -> pa.Array:
    """Return `rows` lists of `width` consecutive items."""
    return pa.ListArray.from_arrays(pa.array(np.arange(rows + 1) * width, pa.int32()), items)


def column_array(table: pa.Table, name: str) -> np.ndarray:
    """Undo `build_column` for a numeric column whose lists are equally long. Null becomes NaN."""
    column, shape = table.column(name).combine_chunks(), [table.num_rows]
    while pa.types.is_list(column.type):
        items = column.flatten()
        shape.append(len(items) // max(len(column), 1))
        column = items
    return np.asarray(column.to_numpy(zero_copy_only=False)).reshape(shape)
