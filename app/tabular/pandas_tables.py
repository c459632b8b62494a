"""What pandas keeps outside the plain columns of a table: its index, and periods stored as counts."""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from app.problems import InputError, quoted
from app.tabular.notes import Notes

_UNNAMED = "__index_level_"
_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")


def index_columns(frame: Any) -> list[tuple[str, Any]]:
    """Return the levels of a data frame's index, unless they only number the rows or are columns too."""
    index = getattr(frame, "index", None)
    if not hasattr(index, "get_level_values") or index is None:
        return []
    levels = [(name, index.get_level_values(at).to_series()) for at, name in enumerate(index.names)]
    return [
        (_name(name, at, len(levels)), level)
        for at, (name, level) in enumerate(levels)
        if _name(name, at, len(levels)) not in frame.columns
        and (name is not None or level.dtype.kind != "i" or not _number_rows(level.to_numpy()))
    ]


def note_fiscal_periods(name: str, frequency: str, notes: Notes) -> None:
    """pandas calls July 2022 "2023Q1" in a year to June, and the label alone does not say so."""
    if match := re.search(r"\b[YAQ]-(?!DEC)([A-Z]{3})", frequency):
        what = f"the periods are of a year that ends in {match[1].title()}, but were read by their labels alone"
        cure = "Where dates matter, as for `valuation`, send their first days, or give `year_end` for whole years"
        notes.column("dates_inferred", name, f"{what}. {cure}")


def with_pandas_meanings(table: pa.Table, notes: Notes) -> Iterator[tuple[str, pa.ChunkedArray]]:
    """Yield the columns of a table that pandas may have written."""
    if counted := _range_index(table):
        yield counted
    unnamed = [name for name in table.column_names if name.startswith(_UNNAMED)]
    for field, column in zip(table.schema, table.columns, strict=True):
        name, column = field.name, _with_periods(field, column, notes)
        if name not in unnamed:
            yield name, column
        elif not pa.types.is_integer(column.type) or not _number_rows(column.to_numpy()):
            name = _name(None, unnamed.index(name), len(unnamed))
            yield f"{name}_0" if name in table.column_names else name, column


def _name(name: object, level: int, levels: int) -> str:
    return str(name) if name is not None else "index" if levels == 1 else f"level_{level}"


def _number_rows(numbers: Any) -> bool:
    """Whether an index without a name counts from 0, perhaps with rows taken out or shuffled."""
    if not len(numbers) or (low := np.min(numbers)) == 0:
        return True
    return bool(low < min(len(numbers), 1900) and np.max(numbers) - low >= len(numbers))


def _range_index(table: pa.Table) -> tuple[str, pa.ChunkedArray] | None:
    """An index in equal steps, such as years, is stored only as its ends."""
    with contextlib.suppress(KeyError, TypeError, ValueError, OverflowError):
        [index] = json.loads(table.schema.metadata[b"pandas"])["index_columns"]
        steps = range(index["start"], index["stop"], index["step"])
        is_default = index["name"] is None and steps == range(len(table))
        if not is_default and len(steps) == len(table) and index["name"] not in table.column_names:
            numbers = np.arange(steps.start, steps.stop, steps.step, dtype=np.int64)
            if index["name"] is not None or not _number_rows(numbers):
                return _name(index["name"], 0, 1), pa.chunked_array([numbers])
    return None


def _with_periods(field: pa.Field, column: pa.ChunkedArray, notes: Notes) -> pa.ChunkedArray:
    """Return periods as pandas shows them, and a week as its first day. It stores how many have passed since 1970."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        about, column = field.type.__arrow_ext_serialize__(), column.cast(field.type.storage_type)
    elif (field.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period":
        about = field.metadata.get(b"ARROW:extension:metadata", b"")
    else:
        return column
    unit, _, anchor = about.decode(errors="replace").split('"')[-2:][0].lstrip("0123456789").partition("-")
    note_fiscal_periods(field.name, f"{unit}-{anchor}", notes)
    encoded = column.dictionary_encode().combine_chunks()
    counts = encoded.dictionary.to_pylist() if column.type == pa.int64() else None
    if counts is None or unit not in ("Y", "A", "Q", "M", "W", "D") or any(abs(count) > 100_000 for count in counts):
        detail = f"Column {quoted(field.name)} holds periods other than years, quarters, months, weeks or days."
        raise InputError(f"{detail} Make it dates or text.", column=field.name)
    if unit in ("D", "W"):
        first = _WEEKDAYS.index(anchor) - 10 if anchor in _WEEKDAYS else -10
        labels = pa.array([count if unit == "D" else 7 * count + first for count in counts], pa.date32())
    elif unit == "Q":
        labels = pa.array([f"{1970 + count // 4}Q{count % 4 + 1}" for count in counts], pa.string())
    elif unit == "M":
        labels = pa.array([f"{1970 + count // 12}-{count % 12 + 1:02}" for count in counts], pa.string())
    else:
        labels = pa.array([1970 + count for count in counts], pa.int64())
    return pa.chunked_array([labels.take(encoded.indices)])
