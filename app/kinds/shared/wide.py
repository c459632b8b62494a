"""Experience kept with one column for each period, as the rows of a long table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pydantic import Field

from app.kinds.requests import Column
from app.problems import InputError, listed, quoted
from app.tabular.names import fold
from app.tabular.periods import read_periods
from app.tabular.table import Table

PeriodColumns = Annotated[list[Column], Field(min_length=1, max_length=2000)] | Column
WEIGHTS = "weight_columns"


@dataclass(frozen=True, kw_only=True)
class _LongTable(Table):
    """Errors name the row and column of the wide table."""

    wide: Table
    cells: NDArray[np.intp]  # each row's place in the wide table: row × periods + period
    stacked: Mapping[str, Sequence[str]]  # the wide columns behind a long one

    def row_number(self, index: int | np.integer) -> int:
        return self.wide.row_number(self._place(index)[0])

    def row_numbers(self) -> NDArray[np.intp]:
        return self.wide.row_numbers()[self.cells[super().row_numbers() - 1] // self._periods]

    def error(self, index: int | np.integer, name: str, field: str | None, what: str, cure: str) -> InputError:
        if name in self.stacked:
            name, field = self.stacked[name][self._place(index)[1]], name
        return super().error(index, name, field, what, cure)

    @property
    def _periods(self) -> int:
        return len(next(iter(self.stacked.values())))

    def _place(self, index: int | np.integer) -> tuple[int, int]:
        return divmod(int(self.cells[super().row_number(index) - 1]), self._periods)


def lengthen(wide: Table, field: str, values: PeriodColumns, weights: PeriodColumns | None, period: str) -> Table:
    """Return a row for each filled cell, with new columns called `period`, `field` and, if given, WEIGHTS."""
    stacked = {field: _columns(wide, values, field)}
    periods = _periods(stacked[field])
    if weights is not None:
        stacked[WEIGHTS] = _matched(_columns(wide, weights, WEIGHTS), stacked[field], field)
    if fold(period) in map(fold, wide.schema.names):
        detail = f"The table has a column {quoted(period)} already. Give the periods another name in `period`."
        raise InputError(detail, field="period", column=period)
    grids = {
        key: np.column_stack([wide.numbers(name, key, missing_ok=True) for name in names])
        for key, names in stacked.items()
    }
    # A period in which an entity did not exist is no row. An entity with none keeps one, to be reported as ignored.
    filled = ~np.isnan(grids[field])
    if weights is not None:
        filled |= np.nan_to_num(grids[WEIGHTS]) != 0
    filled[:, 0] |= ~filled.any(axis=1)
    cells = np.flatnonzero(filled)
    rows, places = np.divmod(cells, len(periods))
    added = {key: pa.array(grid.ravel()[cells], from_pandas=True) for key, grid in grids.items()}
    added[period] = periods.take(places)

    def load(name: str) -> pa.ChunkedArray:
        return pa.chunked_array([added[name]]) if name in added else wide.column(name).take(rows)

    kept = [column for column in wide.schema if column.name not in added]
    schema = pa.schema([*kept, *((name, column.type) for name, column in added.items())])
    return _LongTable(schema, load, len(cells), wide=wide, cells=cells, stacked=stacked)


def _columns(table: Table, given: PeriodColumns, field: str) -> list[str]:
    if isinstance(given, str):
        start, star, end = fold(given).partition("*")
        names = [name for name in table.schema.names if fold(name).startswith(start) and fold(name).endswith(end)]
        if not star or not names:
            detail = (
                f'No columns match {quoted(given)}. Give a list of columns, or a pattern such as "ratio.*". '
                f"The columns are {listed(table.schema.names, 100)}."
            )
            raise InputError(detail, code="unknown_column", field=field)
        if len(names) > 1 and _named_periods(names) is None:
            detail = f"{quoted(given)} matches {listed(names)}, which are not all periods. List the columns instead."
            raise InputError(detail, field=field)
        return names
    names = [table.resolve(name, field) for name in given]
    if len(set(names)) < len(names):
        raise InputError(f"`{field}` names a column twice. Name each period's column once.", field=field)
    return names


def _matched(weights: list[str], values: list[str], field: str) -> list[str]:
    """Return the weights in the order of the values: by the periods in their names, or else as listed."""
    if len(weights) != len(values) or set(weights) & set(values):
        detail = (
            f"Each period needs one column of values and another of weights, but `{field}` has {listed(values)} "
            f"and `{WEIGHTS}` has {listed(weights)}."
        )
        raise InputError(detail, field=WEIGHTS)
    of_values, of_weights = _named_periods(values) or [], _named_periods(weights) or []
    if not set(of_values) & set(of_weights):
        return weights
    if set(of_values) != set(of_weights):
        detail = f"{listed(values)} and {listed(weights)} are not of the same periods. Correct `{WEIGHTS}`."
        raise InputError(detail, field=WEIGHTS)
    return [weights[of_weights.index(label)] for label in of_values]


def _periods(names: list[str]) -> pa.Array:
    return pa.array(_named_periods(names) or range(1, len(names) + 1))


def _named_periods(names: list[str]) -> list[int | str] | None:
    """Return the periods in names such as ratio.1, AY2019 or "loss 2020Q1", if each has its own."""
    parts = [re.fullmatch(r"(\D*)([0-9]{1,9})(\D*)", fold(name)) for name in names]
    if all(parts) and len({(part[1], part[3]) for part in parts if part}) == 1:
        numbers: list[int | str] = [int(part[2]) for part in parts if part]
        return numbers if len(set(numbers)) == len(names) else None
    start, end = _shared_words(names), _shared_words([name[::-1] for name in names])
    labels: list[int | str] = [name[start : len(name) - end] for name in names]
    try:
        distinct = read_periods(Table.of(pa.table({"period": labels})), "period").labels.count
    except InputError:
        return None
    return labels if distinct == len(names) else None


def _shared_words(names: list[str]) -> int:
    """Return the length of the words, with no digit among them, that all names begin with."""
    ends = [gap.end() for gap in re.finditer(r"[\W_]", re.split(r"\d", names[0])[0])]
    return max((end for end in ends if all(name.startswith(names[0][:end]) for name in names)), default=0)
