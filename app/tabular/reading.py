"""The one reader of users' tables, for uploads, inline data and the command line."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from app.limits import Limits
from app.problems import InputError, Notice
from app.tabular.arrow_tables import columns_of_table, read_parquet
from app.tabular.cells import Cells, check_size
from app.tabular.decoding import as_utf8
from app.tabular.delimited import read_delimited
from app.tabular.headers import column_names
from app.tabular.inference import Inference, Points
from app.tabular.json_tables import columns_of, is_json, read_json
from app.tabular.notes import Notes
from app.tabular.number_text import holds, plain_numbers
from app.tabular.options import ReadOptions
from app.tabular.totals import subtotal_rows, without_filler, without_foot
from app.tabular.unpacking import unpacked

__all__ = ["ReadOptions", "Reading", "read_file", "read_frame", "read_inline"]

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # xlsx and xls
_POINTS: dict[str, Points] = {",": "decimal", ";": "doubtful"}


@dataclass(frozen=True)
class Reading:
    table: pa.Table  # columns of int64, float64, string, bool or date32
    notices: list[Notice] = field(default_factory=list)  # what was inferred


def read_file(content: bytes, options: ReadOptions, limits: Limits) -> Reading:
    """Read a file, recognised by its content."""
    notes, content = Notes(), unpacked(content, limits)
    if content.startswith(_WORKBOOKS):
        from app.tabular.workbooks import read_workbook

        table = _from_grid(read_workbook(content, options, limits, notes), options, notes, "likely")
    elif content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content[:100]):
        table = _from_records(read_parquet(content, limits, notes), options, notes)
    elif is_json(content := as_utf8(content, options.encoding, notes)):
        table = _from_records(read_json(content, limits), options, notes)
    else:
        columns, delimiter = read_delimited(content, options, limits, notes)
        table = _from_grid(columns, options, notes, _POINTS.get(delimiter, "likely"))
    check_size(table.num_rows, table.num_columns, limits)
    return Reading(table, notes.notices())


def read_inline(data: list[dict[str, Any]] | dict[str, list[Any]], limits: Limits) -> Reading:
    """Read a list of records, or an object of equally long columns."""
    return _as_given(columns_of(data, limits), Notes())


def read_frame(frame: Any, limits: Limits) -> Reading:
    """Read a pandas, Polars or Arrow table, or a mapping of arrays."""
    notes = Notes()
    if isinstance(frame, Mapping) or hasattr(frame, "iloc"):
        if any(getattr(getattr(frame, "index", None), "names", ())):
            frame = frame.reset_index()
        columns = [cells for name, items in frame.items() for cells in _frame_column(str(name), items, limits, notes)]
        if len(set(map(len, columns))) > 1:
            raise InputError("The columns of the table must be equally long.")
    else:
        try:
            columns = columns_of_table(pa.table(frame), notes)
        except (TypeError, pa.ArrowException) as error:
            detail = f"A {type(frame).__name__} is not a table. Give a path, a data frame, records or columns."
            raise InputError(detail) from error
    check_size(len(columns[0]) if columns else 0, len(columns), limits)
    return _as_given(columns, notes)


def _frame_column(name: str, items: Any, limits: Limits, notes: Notes) -> list[Cells]:
    if getattr(getattr(items, "dtype", None), "name", "").startswith(("period", "interval")):
        items = items.astype(str).where(items.notna())
    try:
        return columns_of_table(pa.table({name: items}), notes)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        mixed = items.astype(object).where(items.notna(), None) if hasattr(items, "notna") else items
        return columns_of({name: list(mixed)}, limits)


def _named(columns: list[Cells], notes: Notes) -> list[Cells]:
    if not columns or not len(columns[0]):
        raise InputError("The file has no rows of data. Send a header and at least one row.", code="empty_table")
    names = column_names([cells.name for cells in columns], notes)
    return [replace(cells, name=name) for cells, name in zip(columns, names, strict=True)]


def _from_grid(columns: list[Cells], options: ReadOptions, notes: Notes, points: Points) -> pa.Table:
    """Read what a person laid out, in which any cell may be text."""
    columns = without_foot(_named(without_filler(columns, notes), notes), options.totals, notes)
    inferred = Notes()
    inference = Inference(columns, options, inferred, points)
    table = inference.table()
    if options.totals != "keep" and (subtotals := subtotal_rows(table, inference.spellings, notes)) is not None:
        table = Inference([cells.select(pa.array(~subtotals)) for cells in columns], options, notes, points).table()
    else:
        notes.extend(inferred)
    if all(column.null_count for column in table.columns):
        filled = reduce(pc.or_, (column.is_valid() for column in table.columns))
        if holds(filled) and holds(pc.invert(filled)):
            notes.add("rows_skipped", "Rows in which every cell is missing were skipped.")
            return table.filter(filled)
    return table


def _from_records(columns: list[Cells], options: ReadOptions, notes: Notes) -> pa.Table:
    """Read what a program wrote. If it wrote numbers anywhere, then its digits in quotes are identifiers."""
    columns = without_foot(_named(columns, notes), options.totals, notes)
    table = Inference(columns, options, notes, "decimal").table()
    if any(cells.values is not None for cells in columns):
        for at, cells in enumerate(columns):
            if cells.values is None and table.column(at).type == pa.int64() and plain_numbers(cells.texts) is not None:
                table = table.set_column(at, cells.name, cells.texts)
    return table


def _as_given(columns: list[Cells], notes: Notes) -> Reading:
    """Text stays text until a fit asks for numbers or dates. Only a column that mixes it with them is inferred."""
    arrays = []
    for cells in columns:
        if cells.texts is None:
            arrays.append(cells.values)
        elif cells.values is None:
            empty = pc.equal(pc.binary_length(cells.texts), 0)
            arrays.append(pc.if_else(empty, None, cells.texts) if holds(empty) else cells.texts)
        else:
            arrays.append(_mixed(cells, notes))
    return Reading(pa.Table.from_arrays(arrays, column_names([c.name for c in columns], notes)), notes.notices())


def _mixed(cells: Cells, notes: Notes) -> pa.ChunkedArray:
    try:
        return Inference([cells], ReadOptions(), notes, "decimal").table().column(0)
    except InputError:
        return cells.written()  # an ambiguous cell is refused, with its row, by the fit that needs it
