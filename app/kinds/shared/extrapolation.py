"""Which columns of a quote lie outside the data that was fitted."""

from collections.abc import Mapping, Sequence
from typing import Annotated, TypeAlias

import numpy as np
from pydantic import Field

from app.estimators.arrays import Mask, Vector

OutsideData: TypeAlias = Annotated[
    list[str],
    Field(
        description="The columns whose value lies beyond the range that was fitted, or was never seen. The model was "
        "not tested there, and the standard error does not allow for that."
    ),
]


def ranges_of(numbers: Mapping[str, Vector]) -> dict[str, list[float]]:
    """Return each column's least and greatest value, as plain data for a fit's state."""
    return {name: [float(np.nanmin(values)), float(np.nanmax(values))] for name, values in numbers.items()}


def beyond(ranges: Mapping[str, Sequence[float]], numbers: Mapping[str, Vector]) -> dict[str, Mask]:
    """Return the rows of each column that lie beyond its range. A column with no stored range is left out."""
    return {name: (x < ranges[name][0]) | (x > ranges[name][1]) for name, x in numbers.items() if name in ranges}


def outside_data(rows: int, *flags: Mapping[str, Mask]) -> list[list[str]]:
    """Return the quotes' `outside_data`: for each row, the columns that any of `flags` marks, each once."""
    columns: list[list[str]] = [[] for _ in range(rows)]
    for marked in flags:
        for name, mask in marked.items():
            for row in mask.nonzero()[0].tolist():
                if name not in columns[row]:
                    columns[row].append(name)
    return columns
