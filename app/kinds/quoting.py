"""The rows that are sent for quotes, and the columns that answer them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from app.estimators.arrays import Vector
from app.problems import InputError, listed, quoted
from app.tabular.labels import label_of
from app.tabular.names import fold

_LABEL_TYPES = (str, int)
_NEVER_NULL = ("premium", "collective")
LARGE_BATCH = 300  # From here on, arrays are quicker than lists.


class QuoteRows:
    """Reads columns from records in plain Python, which is far quicker than Arrow for the usual single row."""

    brief = False  # True where only premium, modifier, outside_data and known_entity are read: a quoter may stop there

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
        values = self.values(column)
        if len(values) >= LARGE_BATCH and _are_spelt_plainly(values):
            return values
        return [
            label_of(value) if type(value) in _LABEL_TYPES and value != "" else self._label(value, index, column)
            for index, value in enumerate(values)
        ]

    def optional_labels(self, column: str) -> list[str | None]:
        values = enumerate(self.values(column))
        return [None if value is None else self._label(value, index, column) for index, value in values]

    def numbers(self, column: str, *, missing_ok: bool = False) -> Vector:
        """Return finite numbers. A row that leaves the column out gives NaN if `missing_ok`, and otherwise an error."""
        values = enumerate(self.values(column))
        return np.array([math.nan if v is None and missing_ok else self._number(v, i, column) for i, v in values])

    def priced(self, quoter: "Quoter") -> "QuoteColumns":
        """Return the fields of the rows' quotes. Every premium is finite."""
        with np.errstate(all="ignore"):
            columns = quoter(self)
        for name in _NEVER_NULL:
            values = columns.get(name, ())
            if not (all(map(math.isfinite, values)) if len(self.rows) < LARGE_BATCH else np.isfinite(values).all()):
                what = f"has no finite {name}: its values lie too far outside the data that was fitted."
                raise self.error(int(np.argmin(np.isfinite(values))), None, what)
        return columns

    def error(self, index: int, column: str | None, what: str) -> InputError:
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


class Positions:
    """Finds labels among `names`. One that is not there gets the position after the last."""

    def __init__(self, names: pa.ChunkedArray) -> None:
        self._names, labels = names.combine_chunks(), names.to_pylist()
        self._position_of = dict(zip(labels, range(len(labels)), strict=True)).get
        self._guesses = np.zeros(1 << min((16 * len(labels)).bit_length(), 24), np.int32)
        self._guesses[self._slots(labels)] = np.arange(len(labels))

    def of(self, labels: list[str]) -> list[int]:
        position_of, unseen = self._position_of, len(self._names)
        if len(labels) < LARGE_BATCH:
            return [position_of(label, unseen) for label in labels]
        # A large dictionary waits on memory three times a label. An array waits for many labels at once.
        guesses = self._guesses[self._slots(labels)]
        wrong = pc.not_equal(self._names.take(guesses), pa.array(labels, self._names.type))
        found: list[int] = guesses.tolist()
        for index in pc.indices_nonzero(wrong).to_numpy().tolist():
            found[index] = position_of(labels[index], unseen)
        return found

    def _slots(self, labels: list[str]) -> NDArray[np.int64]:
        return np.fromiter(map(hash, labels), np.int64, len(labels)) & (len(self._guesses) - 1)


def _are_spelt_plainly(values: list[Any]) -> bool:
    """Return whether all are texts that `label_of` would leave as they are."""
    try:
        text = "".join(values)
    except TypeError:
        return False
    return text.isascii() and text.isprintable() and " " not in text and "." not in text and "" not in values


class Objects:
    """A field of the quotes that is an object in each row, held as one array or list for each of its keys."""

    def __init__(self, columns: Mapping[str, Any], rows: int) -> None:
        self.columns, self._rows = columns, rows

    def __len__(self) -> int:
        return self._rows

    def tolist(self) -> list[dict[str, Any]]:
        return _records(self.columns) if self.columns else [{} for _ in range(self._rows)]


# The fields of the quotes, each an array, a list with one item a row, or `Objects`. NaN is sent as null.
QuoteColumns: TypeAlias = Mapping[str, Any]
Quoter: TypeAlias = Callable[[QuoteRows], QuoteColumns]


def quote_records(quoter: Quoter, rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Return one quote for each row, in order."""
    return _records(QuoteRows(rows).priced(quoter)) if rows else []


def _records(columns: QuoteColumns) -> list[dict[str, Any]]:
    lists = [values.tolist() if isinstance(values, np.ndarray | Objects) else values for values in columns.values()]
    return [dict(zip(columns, values, strict=False)) for values in zip(*lists, strict=True)]


def quote_json(quoter: Quoter, rows: Sequence[Mapping[str, Any]], **about: Any) -> bytes:
    """Return `{**about, "quotes": [...]}`. A large batch is written by columns, with no dictionary for each row."""
    if len(rows) < LARGE_BATCH:
        return orjson.dumps({**about, "quotes": quote_records(quoter, rows)}, option=orjson.OPT_SERIALIZE_NUMPY)
    records = pc.binary_join_element_wise(*_json_pieces(QuoteRows(rows).priced(quoter)), b",", b"")
    text = records.buffers()[2][: pc.sum(pc.binary_length(records)).as_py() - 1]
    return b"".join((orjson.dumps({**about, "quotes": []}).removesuffix(b"]}"), text, b"]}"))


def _json_pieces(columns: QuoteColumns) -> list[Any]:
    """Return constants and arrays that, joined row by row, give each row's object."""
    pieces: list[Any] = []
    for number, (name, values) in enumerate(columns.items(), 1):
        key, ending = (
            (b"{" if number == 1 else b"") + orjson.dumps(name) + b":",
            b"}" if number == len(columns) else b",",
        )
        if isinstance(values, Objects):
            pieces += [key, *(_json_pieces(values.columns) or [b"{}"]), ending]
        else:
            pieces += [key, _json_items(values, ending)]
    return pieces


def _json_items(values: Any, ending: bytes) -> pa.Array:
    """Return each value as JSON, followed by the byte `ending`."""
    if isinstance(values, np.ndarray):
        values = np.ascontiguousarray(values) if values.dtype.kind in "fib" else values.tolist()
    text = orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)
    if b'"' in text or text.find(b"[", 1) > 0:  # Then a comma may lie within an item.
        return pa.array([orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY) + ending for value in values])
    characters = np.frombuffer(bytearray(text), np.uint8)
    marks = np.concatenate([[0], np.flatnonzero(characters == ord(",")), [len(text) - 1]], dtype=np.int32)
    characters[marks] = ord(ending)
    return pa.Array.from_buffers(pa.binary(), len(values), [None, pa.py_buffer(marks + 1), pa.py_buffer(characters)])
