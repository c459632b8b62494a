"""The rows that are sent for quotes, and the columns that answer them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from app.estimators.arrays import Vector
from app.problems import InputError, listed, quoted
from app.tabular.labels import label_of
from app.tabular.table import fold

_LABEL_TYPES = (str, int)


class QuoteRows:
    """Reads columns from records in plain Python, which is far quicker than Arrow for the usual single row."""

    def __init__(self, rows: Sequence[Mapping[str, Any]]) -> None:
        self.rows = rows

    def __len__(self) -> int:
        return len(self.rows)

    def values(self, column: str) -> list[Any]:
        """Return a column as sent, None where a row leaves it out."""
        try:
            return [row[column] for row in self.rows]
        except KeyError:
            folded = fold(column)
            return [
                row[column] if column in row else next((row[key] for key in row if fold(key) == folded), None)
                for row in self.rows
            ]

    def labels(self, column: str) -> list[str]:
        return [
            label_of(value) if type(value) in _LABEL_TYPES and value != "" else self._label(value, index, column)
            for index, value in enumerate(self.values(column))
        ]

    def optional_labels(self, column: str) -> list[str | None]:
        values = enumerate(self.values(column))
        return [None if value is None else self._label(value, index, column) for index, value in values]

    def numbers(self, column: str, *, missing_ok: bool = False) -> Vector:
        """Return finite numbers. A row that leaves the column out gives NaN if `missing_ok`, and otherwise an error."""
        values = enumerate(self.values(column))
        return np.array([math.nan if v is None and missing_ok else self._number(v, i, column) for i, v in values])

    def error(self, index: int, column: str, what: str) -> InputError:
        """Return the error `Row <n> <what>`."""
        return InputError(f"Row {index + 1} {what}", code="invalid_quote", field="rows", row=index + 1, column=column)

    def _label(self, value: Any, index: int, column: str) -> str:
        if value is None or value == "":
            raise self._missing(index, column)
        if isinstance(value, list | dict) or (isinstance(value, float) and not math.isfinite(value)):
            raise self.error(index, column, f"has {quoted(value)} for {quoted(column)}. Send one identifier.")
        return label_of(value)

    def _number(self, value: Any, index: int, column: str) -> float:
        if value is None:
            raise self._missing(index, column)
        try:
            if math.isfinite(number := float(value)):
                return number
        except (TypeError, ValueError, OverflowError):
            pass
        raise self.error(index, column, f"has {quoted(value)} for {quoted(column)}. Send a finite number.")

    def _missing(self, index: int, column: str) -> InputError:
        given = listed(self.rows[index]) or "no columns"
        return self.error(index, column, f"has no value for {quoted(column)}, which this fit needs. It has {given}.")


# The fields of the quotes, each an array or a list with one item a row. NaN is sent as null.
QuoteColumns: TypeAlias = Mapping[str, Any]
Quoter: TypeAlias = Callable[[QuoteRows], QuoteColumns]


def quote_records(quoter: Quoter, rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Return one quote for each row, in order."""
    if not rows:
        return []
    request = QuoteRows(rows)
    with np.errstate(all="ignore"):
        columns = {name: v.tolist() if isinstance(v, np.ndarray) else v for name, v in quoter(request).items()}
    if not all(map(math.isfinite, columns["premium"])):
        index = next(i for i, premium in enumerate(columns["premium"]) if not math.isfinite(premium))
        detail = f"Row {index + 1} has no finite premium: its values lie too far outside the data that was fitted."
        raise InputError(detail, code="invalid_quote", field="rows", row=index + 1)
    names = tuple(columns)
    return [dict(zip(names, values, strict=False)) for values in zip(*columns.values(), strict=True)]
