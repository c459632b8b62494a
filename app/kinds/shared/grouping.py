"""Rows grouped by their labels, by their numbers, or by combinations of these."""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Codes, Vector
from app.estimators.groups import Groups
from app.tabular.labels import Labels, compact
from app.tabular.table import Table


def by_labels(rows: int, columns: Iterable[Labels]) -> Groups:
    return combined(rows, (Groups(labels.codes, labels.count) for labels in columns))


def groups_of(table: Table, columns: Sequence[str]) -> Groups:
    """Return the rows grouped by the combinations of labels in some columns."""
    return by_labels(len(table), map(table.labels, columns))


def by_number(numbers: Vector) -> Groups:
    """Return the rows grouped by equal numbers, from the smallest up."""
    whole = np.abs(numbers).max() < 2**53 and np.array_equal(integers := numbers.astype(np.int64), numbers)
    codes = compact(integers)[0] if whole else np.unique(numbers, return_inverse=True)[1]
    return Groups(codes, int(codes.max()) + 1)


def combined(rows: int, groupings: Iterable[Groups]) -> Groups:
    """Return the rows grouped by the combinations that occur, in order, with the last grouping running fastest."""
    keys, span = np.zeros(rows, np.int64), 1
    for groups in groupings:
        if span * groups.count >= 2**62:
            keys, span = _ranks(keys, span)
        keys *= groups.count
        keys += groups.codes
        span *= groups.count
    return Groups(*_ranks(keys, span))


def class_objects(columns: dict[str, pa.Array]) -> pa.Array:
    """Return each class as an object. Parquet has no object without fields, so a lone class gets a name."""
    columns = columns or {"portfolio": pa.array(["all"])}
    return pa.StructArray.from_arrays(list(columns.values()), list(columns))


def _ranks(keys: Codes, span: int) -> tuple[Codes, int]:
    """Return the rank of each key among the distinct ones, and their number. Keys lie in range(span)."""
    bits = len(keys).bit_length()
    if span <= 4 * len(keys) or span.bit_length() + bits > 62:
        ranks, distinct = compact(keys)
        return ranks, len(distinct)
    # Sorting the keys with each row's number in the low bits is several times quicker than `argsort`.
    packed = np.sort(keys << bits | np.arange(len(keys)))
    in_order = np.append(0, np.cumsum(np.diff(packed >> bits) > 0))
    ranks = np.empty(len(keys), np.intp)
    ranks[packed & (2**bits - 1)] = in_order
    return ranks, int(in_order[-1]) + 1
