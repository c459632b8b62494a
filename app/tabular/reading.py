"""The one reader of users' tables, for uploads, inline data and the command line."""

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from app.limits import Limits
from app.problems import InputError, Notice
from app.tabular.arrow_tables import columns_of_table, read_parquet
from app.tabular.batches import Batches, Typed, typed_at_once, typed_in_batches
from app.tabular.cells import Cells, check_size
from app.tabular.dashes import with_zeros
from app.tabular.decoding import as_utf8
from app.tabular.delimited import DelimitedFile
from app.tabular.filler import without_empty_columns, without_filler, without_foot
from app.tabular.headers import column_names
from app.tabular.inference import Inference, Points, named_columns
from app.tabular.json_tables import columns_of, is_json, read_json
from app.tabular.notes import Notes
from app.tabular.number_text import holds, plain_numbers
from app.tabular.options import ReadOptions
from app.tabular.pandas_tables import index_columns, note_fiscal_periods
from app.tabular.pivots import note_groups, unfolded
from app.tabular.sums import Mask
from app.tabular.total_labels import suspect_labels
from app.tabular.totals import find_totals, point_out, rows_to_drop
from app.tabular.unpacking import peek, unpacked

__all__ = ["ReadOptions", "Reading", "read_file", "read_frame", "read_inline"]

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # xlsx and xls
_POINTS: dict[str, Points] = {",": "decimal", ";": "doubtful"}
_ROWS_CHECKED_AS_GIVEN = 10_000  # a longer table in memory is a program's, and is not searched for totals


@dataclass(frozen=True)
class Reading:
    table: pa.Table  # columns of int64, float64, string, bool or date32
    notices: list[Notice] = field(default_factory=list)  # what was inferred
    # A large table lies on disk. This frees the memory taken by what has been read of it, which stays readable.
    release: Callable[[], None] = lambda: None


def read_file(content: bytes | IO[bytes], options: ReadOptions, limits: Limits) -> Reading:
    """Read a file, recognised by its content. An open file must be seekable and at its start."""
    notes = Notes()
    with ExitStack() as files:
        file = unpacked(io.BytesIO(content) if isinstance(content, bytes) else content, limits, files)
        head = peek(file, 100)
        if head.startswith(_WORKBOOKS):
            from app.tabular.workbooks import read_workbook

            typed = _from_grid(read_workbook(file.read(), options, limits, notes), options, notes, "likely")
        elif head.startswith(b"PAR1") and b"\0" in head:
            typed = _from_records(read_parquet(file.read(), limits, notes), options, notes)
        elif is_json(peek(file := as_utf8(file, options.encoding, notes, files), 2**16)):
            typed = _from_records(read_json(file.read().removesuffix(b"\x1a"), limits), options, notes)
        else:
            typed = _from_text(DelimitedFile(file, options, limits, notes), options, notes)
    check_size(typed.table.num_rows, typed.table.num_columns, limits)
    notes.extend(typed.notes)
    return Reading(typed.table, notes.notices(), typed.release)


def read_inline(data: list[dict[str, Any]] | dict[str, list[Any]], limits: Limits) -> Reading:
    """Read a list of records, or an object of equally long columns."""
    return _as_given(columns_of(data, limits), Notes())


def read_frame(frame: Any, limits: Limits) -> Reading:
    """Read a pandas, Polars or Arrow table, or a mapping of arrays."""
    notes = Notes()
    if isinstance(frame, Mapping) or hasattr(frame, "iloc"):
        named = [*index_columns(frame), *frame.items()]
        columns = [cells for name, items in named for cells in _frame_column(str(name), items, limits, notes)]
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
    kind = getattr(getattr(items, "dtype", None), "name", "")
    if kind.startswith(("period", "interval")):
        note_fiscal_periods(name, kind, notes)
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


def _from_text(file: DelimitedFile, options: ReadOptions, notes: Notes) -> Typed:
    points = _POINTS.get(file.dialect.delimiter, "likely")
    if not file.is_large:
        [columns] = file.batches(notes)
        return _from_grid(columns, options, notes, points)
    names = column_names(file.names, notes)

    def batches(notes: Notes) -> Iterator[list[Cells]]:
        held, count = None, 0  # until it is known to be the last
        for columns in file.batches(notes):
            if len((filled := without_filler(columns, notes))[0]):
                if held:
                    count += len(held[0])
                    yield held
                held = [replace(cells, name=name) for cells, name in zip(filled, names, strict=True)]
        yield without_foot(held or _named([], notes), options.totals, notes, count)

    typed = typed_in_batches(batches, options, points)
    if found := _totals(typed, options, notes):
        typed = typed_in_batches(_without(batches, found[0]), options, points)
    table = typed.table
    unused = [
        name for name, own in zip(names, file.names, strict=True) if not own and table[name].null_count == len(table)
    ]
    return replace(typed, table=table.drop_columns(unused))


def _without(batches: Batches, dropped: Mask) -> Batches:
    def kept(notes: Notes) -> Iterator[list[Cells]]:
        start = 0
        for columns in batches(notes):
            keep, start = pa.array(~dropped[start : start + len(columns[0])]), start + len(columns[0])
            if keep.true_count:
                yield [cells.select(keep) for cells in columns]

    return kept


def _from_grid(columns: list[Cells], options: ReadOptions, notes: Notes, points: Points) -> Typed:
    """Read what a person laid out, in which any cell may be text."""
    columns = _named(without_filler(without_empty_columns(columns), notes), notes)
    columns = without_foot(columns, options.totals, notes)
    columns = unfolded(columns, named_columns(columns, options, "text_columns"), notes)
    return _without_totals(_named(columns, notes), options, notes, points)[1]


def _from_records(columns: list[Cells], options: ReadOptions, notes: Notes) -> Typed:
    """Read what a program wrote. If it wrote numbers anywhere, then its digits in quotes are identifiers."""
    if options.range:
        raise InputError("`range` is for workbooks and text, and this is Parquet or JSON. Leave it out.", field="range")
    columns = without_foot(_named(columns, notes), options.totals, notes)
    columns, typed = _without_totals(columns, options, notes, "decimal")
    table = typed.table
    if any(cells.values is not None for cells in columns):
        for at, cells in enumerate(columns):
            if cells.values is None and table.column(at).type == pa.int64() and plain_numbers(cells.texts) is not None:
                table = table.set_column(at, cells.name, cells.texts)
    return replace(typed, table=table)


def _without_totals(
    columns: list[Cells], options: ReadOptions, notes: Notes, points: Points
) -> tuple[list[Cells], Typed]:
    typed = typed_at_once(columns, options, points)
    if found := _totals(typed, options, notes):
        dropped, groups = found
        for name in groups:
            note_groups(name.rpartition(" group")[0], name, notes)
        columns = [*(Cells(name, labels) for name, labels in groups.items()), *columns]
        columns = _named([cells.select(pa.array(~dropped)) for cells in columns], notes)
        typed = typed_at_once(columns, options, points)  # a year is a number again without "Total"
    return columns, typed


def _totals(typed: Typed, options: ReadOptions, notes: Notes) -> tuple[Mask, dict[str, pa.Array]] | None:
    totals = None if options.totals == "keep" else find_totals(typed.table, typed.suspects, typed.release)
    typed.release()
    if (
        totals is None
        or not (dropped := rows_to_drop(typed.table, totals, typed.suspects, options.totals, notes)).any()
    ):
        return None
    return dropped, totals.groups


def _as_given(columns: list[Cells], notes: Notes) -> Reading:
    """Text stays text until a fit asks for numbers or dates. Only a column that mixes it with them is inferred."""
    names = column_names([cells.name for cells in columns], notes)
    arrays: dict[str, pa.ChunkedArray] = {}
    dashed: dict[str, Cells] = {}
    for name, cells in zip(names, columns, strict=True):
        if cells.texts is None:
            arrays[name] = cells.values
        elif cells.values is None:
            empty = pc.equal(pc.binary_length(cells.texts), 0)
            arrays[name] = pc.if_else(empty, None, cells.texts) if holds(empty) else cells.texts
        else:
            inference = Inference([replace(cells, name=name)], ReadOptions(), notes, "decimal")
            # An ambiguous cell is refused, with its row, by the fit that needs it.
            arrays |= inference.columns_by_name(defers_doubts=True)
            dashed |= inference.dashed
    table = with_zeros(pa.table(arrays), dashed, None, notes)
    if len(table) <= _ROWS_CHECKED_AS_GIVEN:
        suspects = {name: suspect_labels(table[name].unique()) for name in names if table[name].type == pa.string()}
        if totals := find_totals(table, suspects, only_marked=True):
            point_out(table, totals, notes)
    return Reading(table, notes.notices())
