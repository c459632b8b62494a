"""A user's table, whose columns are read as numbers, labels or dates with errors that name the row."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from app.problems import InputError, Notice, listed, quoted
from app.tabular.calendar_labels import Calendar, read_calendar
from app.tabular.cells import as_text, is_missing, tidied
from app.tabular.date_text import looks_like_date, written_dates
from app.tabular.labels import Labels, encode, label_of
from app.tabular.names import fold
from app.tabular.number_text import Numerals, try_cast, written_numbers


@dataclass(frozen=True)
class Table:
    """Columns are loaded when asked for, and a subset remembers each row's number in the user's file.

    In every method, `field` is the field of the request that named the column, for error messages.
    """

    schema: pa.Schema
    load: Callable[[str], pa.ChunkedArray]
    stored_rows: int
    positions: NDArray[np.intp] | None = None  # the stored rows in this subset; None for all

    @classmethod
    def of(cls, table: pa.Table) -> "Table":
        return cls(table.schema, table.column, table.num_rows)

    def __len__(self) -> int:
        return self.stored_rows if self.positions is None else len(self.positions)

    def row_number(self, index: int | np.integer) -> int:
        """Return the number, from 1, that the row at `index` has in the user's file."""
        return int(index if self.positions is None else self.positions[index]) + 1

    def row_numbers(self) -> NDArray[np.intp]:
        return (np.arange(len(self)) if self.positions is None else self.positions) + 1

    def subset(self, keep: NDArray[np.bool_]) -> "Table":
        if keep.all():
            return self
        return replace(self, positions=np.flatnonzero(keep) if self.positions is None else self.positions[keep])

    def resolve(self, name: str, field: str | None = None) -> str:
        """Return the stored name of a column, ignoring letter case and stray spaces where that is unambiguous."""
        names: list[str] = self.schema.names
        matches = [name] if name in names else [stored for stored in names if fold(stored) == fold(name)]
        if len(matches) == 1:
            return matches[0]
        close = matches or difflib.get_close_matches(name[:200], names, n=1)
        hint = f" Did you mean {' or '.join(map(quoted, close))}?" if close else ""
        detail = f"There is no column {quoted(name)}.{hint} The columns are {listed(names, 100)}."
        raise InputError(detail, code="unknown_column", field=field, column=name)

    def column(self, name: str, field: str | None = None) -> pa.ChunkedArray:
        column = self.load(self.resolve(name, field))
        return column if self.positions is None else column.take(self.positions)

    def is_numeric(self, name: str, field: str | None = None) -> bool:
        kind = self.schema.field(self.resolve(name, field)).type
        return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))

    def is_date(self, name: str, field: str | None = None) -> bool:
        kind = self.schema.field(self.resolve(name, field)).type
        return bool(pa.types.is_date(kind) or pa.types.is_timestamp(kind))

    def error(self, index: int | np.integer, name: str, field: str | None, what: str, cure: str) -> InputError:
        """Return the error `Column "name" has <what> in row <n>. <cure>`."""
        row = self.row_number(index)
        return InputError(f"Column {quoted(name)} has {what} in row {row}. {cure}", field=field, row=row, column=name)

    def numbers(self, name: str, field: str | None = None, *, missing_ok: bool = False) -> NDArray[np.float64]:
        """Return a column of finite numbers, read-only. Empty cells are NaN if `missing_ok`, and otherwise errors."""
        column = self.column(name, field)
        if column.type == pa.string():
            column = _from_text(column, pa.float64(), written_numbers)
        numeric = self._cast(self._present(column, name, field, missing_ok), pa.float64(), name, field, _number_cure)
        values: NDArray[np.float64] = numeric.to_numpy()
        finite = np.isfinite(values)
        if len(values) - np.count_nonzero(finite) > numeric.null_count:
            index = int(np.argmax(~finite & numeric.is_valid().to_numpy()))
            what = "NaN" if np.isnan(values[index]) else "infinity"
            raise self.error(index, name, field, what, "Write a finite number there, or leave the cell empty.")
        return values

    def dates(self, name: str, field: str | None = None, *, missing_ok: bool = False) -> NDArray[np.datetime64]:
        """Return a column of days. Empty cells are NaT if `missing_ok`, and otherwise errors."""
        column = self.column(name, field)
        if not self.is_date(name):
            column = _from_text(as_text(column), pa.date32(), written_dates)
        days = self._cast(self._present(column, name, field, missing_ok), pa.date32(), name, field, _date_cure)
        return np.asarray(days.to_numpy(), dtype="datetime64[D]")

    def date_spans(
        self, name: str, field: str | None = None, *, missing_ok: bool = False
    ) -> tuple[NDArray[np.datetime64], NDArray[np.datetime64]]:
        """Return the first and last day that each row covers: one day for a date, and all of March for 2021-03."""
        try:
            return (self.dates(name, field, missing_ok=missing_ok),) * 2
        except InputError:
            texts = pc.dictionary_encode(as_text(self.column(name, field))).combine_chunks()
            distinct = tidied(texts.dictionary)
            present = pc.invert(is_missing(distinct))
            if (calendar := _calendar_of(distinct.filter(present))) is None:
                raise
        days = np.full((2, len(distinct) + 1), np.datetime64("NaT"), dtype="datetime64[D]")
        days[:, np.flatnonzero(present)] = np.array([(span.first, span.last) for span in calendar.spans]).T
        first, last = days[:, texts.indices.fill_null(len(distinct)).to_numpy()]
        self._present(pa.chunked_array([pa.array(first, from_pandas=True)]), name, field, missing_ok)
        return first, last

    def labels(self, name: str, field: str | None = None) -> Labels:
        column = self._present(self.column(name, field), name, field, missing_ok=False)
        if pa.types.is_floating(column.type):
            self.numbers(name, field)
        return encode(column)

    def where(self, conditions: Mapping[str, Any], warn: Callable[[Notice], None] = lambda notice: None) -> "Table":
        """Keep the rows whose columns hold the given value, or one of the given values."""
        table = self
        for name, wanted in conditions.items():
            allowed = [label_of(value) for value in (wanted if isinstance(wanted, list) else [wanted])]
            table = table.subset(table.column(name, "where").is_valid().to_numpy())
            labels = table.labels(name, "where")
            found = pc.is_in(labels.names, pa.array(allowed, pa.string())).to_numpy(zero_copy_only=False)
            if not found.any():
                present = listed(labels.names.to_pylist()) or "no values"
                detail = f"No row has {listed(allowed)} in column {quoted(name)}. The rows in question hold {present}."
                raise InputError(detail, field="where", column=name)
            if absent := sorted(set(allowed) - set(labels.names.filter(found).to_pylist())):
                warn(
                    Notice("where_unmatched", f"`where` asks for {listed(absent)} in {quoted(name)}, which no row has.")
                )
            table = table.subset(found[labels.codes])
        return table

    def records(self, names: Sequence[str]) -> list[dict[str, Any]]:
        """Return some columns as the rows of a request for quotes."""
        rows: list[dict[str, Any]] = pa.table({name: self.column(name) for name in names}).to_pylist()
        return rows

    def _present(self, column: pa.ChunkedArray, name: str, field: str | None, missing_ok: bool) -> pa.ChunkedArray:
        if column.null_count and not missing_ok:
            index = pc.index(column.is_null(), True).as_py()
            raise self.error(index, name, field, "no value", "Fill it in, or remove the row.")
        return column

    def _cast(
        self, column: pa.ChunkedArray, target: pa.DataType, name: str, field: str | None, cure: Callable[[str], str]
    ) -> pa.ChunkedArray:
        def attempt(part: pa.ChunkedArray) -> pa.ChunkedArray | None:
            try:
                return part.cast(target, safe=False)
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                return None

        if (converted := attempt(column)) is not None:
            return converted
        low, high = 0, len(column)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if attempt(column[low:middle]) is None else (middle, high)
        text = str(column[low].as_py())
        raise self.error(low, name, field, quoted(text), cure(text))


def _calendar_of(labels: pa.Array) -> Calendar | None:
    try:
        return read_calendar([label_of(label) for label in labels.to_pylist()])
    except InputError:
        return None


def _from_text(
    texts: pa.ChunkedArray, target: pa.DataType, respelled: Callable[[pa.Array], pa.Array]
) -> pa.ChunkedArray:
    """Return plainly written values in their type, and others respelled as far as they leave no doubt."""
    if (plain := try_cast(texts, target)) is not None:
        return plain
    encoded = pc.dictionary_encode(texts).combine_chunks()
    distinct = tidied(encoded.dictionary)
    return pa.chunked_array([respelled(pc.if_else(is_missing(distinct), None, distinct)).take(encoded.indices)])


def _number_cure(text: str) -> str:
    if Numerals.of(pa.array([text])).readable[0].as_py():
        return "Its unit or decimal mark is ambiguous here. Write it like 1234.5, or upload a file and set `decimal`."
    return "Write a number there."


def _date_cure(text: str) -> str:
    if looks_like_date(text):
        return "Its day and month are ambiguous here. Write dates as 2025-03-31, or upload a file and set `date_order`."
    return "Write dates as 2025-03-31."
