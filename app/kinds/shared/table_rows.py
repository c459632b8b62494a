"""For kinds that run other kinds: a table as a request for quotes, and a request for a table already read."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from app.estimators.arrays import Vector
from app.kinds.quoting import Quoter, QuoteRows
from app.kinds.requests import TableRequest
from app.kinds.shared.wide import WEIGHTS
from app.problems import InputError, quoted
from app.tabular.names import fold
from app.tabular.table import Table

RequestT = TypeVar("RequestT", bound=TableRequest)


def for_long_table(request: RequestT) -> RequestT:
    """Return a request for a wide table as one for the long table that `read_experience` makes of it."""
    wide = {name: f"{name}_columns" for name in ("value", "total")} | {"weight": WEIGHTS}
    used = {name: field for name, field in wide.items() if vars(request).get(field)}
    return request.model_copy(update={**used, **dict.fromkeys(used.values())})


def columns_in(terms: Sequence[str | Sequence[str]]) -> list[str]:
    """Return the columns of terms, each of which is a column or a list of them."""
    return list(dict.fromkeys(name for term in terms for name in ([term] if isinstance(term, str) else term)))


class TableRows(QuoteRows):
    """Errors name the row of the user's file. A quote that asks for a `hidden` column is refused."""

    def __init__(self, table: Table, hidden: Sequence[str] = ()) -> None:
        super().__init__([dict.fromkeys(table.schema.names)] * len(table))  # A row itself only tells its columns.
        self.table, self._hidden = table, {fold(name) for name in hidden}
        self._present = {fold(name) for name in table.schema.names}
        self._values: dict[str, list[Any]] = {}
        self._labels: dict[str, list[str]] = {}

    def quotes(self, quoter: Quoter, fields: Sequence[str] = ("premium",)) -> dict[str, Vector]:
        """Return some numeric fields of the rows' quotes, with NaN for null. Every premium is finite."""
        columns = self.priced(quoter)
        return {name: np.asarray(columns[name], dtype=float) for name in fields}

    def values(self, column: str) -> list[Any]:
        if fold(column) in self._hidden:
            raise InputError(
                f"Its premium needs {quoted(column)}, which is the outcome being predicted.", column=column
            )
        if column not in self._values:
            present = fold(column) in self._present
            self._values[column] = self.table.column(column).to_pylist() if present else [None] * len(self)
        return self._values[column]

    def labels(self, column: str) -> list[str]:
        if column not in self._labels:
            self._labels[column] = super().labels(column)
        return self._labels[column]

    def error(self, index: int, column: str | None, what: str) -> InputError:
        row = self.table.row_number(index)
        return InputError(f"Row {row} {what}", row=row, column=column)

    def _missing(self, index: int, column: str) -> InputError:
        return self.error(index, column, f"has no value for {quoted(column)}, which this fit needs.")
