"""Tables out as CSV, xlsx and Parquet. A user's text stays text in all of them."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from typing import Any, Literal

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from app.problems import InputError
from app.tabular.names import distinct_names

ExportFormat = Literal["csv", "xlsx", "parquet"]
MEDIA_TYPES: dict[str, str] = {
    "csv": "text/csv; charset=utf-8",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "parquet": "application/vnd.apache.parquet",
}
SHEET_ROWS, SHEET_COLUMNS = 1_048_575, 16_384  # what a worksheet holds below its header

_FORMULA_START = r"^(?:[\t\r\n]|[\s\x00-\x1f]*[-=+@＝＋－＠])"
_NEGATIVE_NUMBER = r"^-[0-9]+(?:\.[0-9]+)?$"


def export_table(table: pa.Table, format: ExportFormat, name: str, *, axis_names: Sequence[str] | None = None) -> bytes:
    """Return a table as a file. `name` names the sheet; `axis_names` name the positions of lists of that length."""
    if format == "xlsx":
        return export_workbook({name: table}, axis_names=axis_names)
    flat, file = spread(table, axis_names), io.BytesIO()
    if format == "parquet":
        pq.write_table(flat, file)
        return file.getvalue()
    _write_csv(flat, file)
    # Without the mark, Excel reads UTF-8 in the machine's code page.
    return content if (content := file.getvalue()).isascii() else codecs.BOM_UTF8 + content


def export_workbook(sheets: Mapping[str, pa.Table], *, axis_names: Sequence[str] | None = None) -> bytes:
    """Return a workbook with a sheet for each table, and further sheets for one that is too long."""
    import xlsxwriter

    file, taken = io.BytesIO(), {"history"}  # Excel keeps that name for itself
    with xlsxwriter.Workbook(file, {"constant_memory": True, "use_zip64": True}) as book:
        styles = {
            "header": book.add_format({"bold": True, "bottom": 1}),
            "date": book.add_format({"num_format": "yyyy-mm-dd"}),
        }
        for name, table in sheets.items():
            flat = spread(table, axis_names)
            if flat.num_columns > SHEET_COLUMNS:
                raise InputError(f"{flat.num_columns:,} columns do not fit a worksheet. Ask for CSV or Parquet.")
            for start in range(0, max(flat.num_rows, 1), SHEET_ROWS):
                _write_sheet(book.add_worksheet(_sheet_name(name, taken)), flat.slice(start, SHEET_ROWS), styles)
    return file.getvalue()


def spread(table: pa.Table, axis_names: Sequence[str] | None = None) -> pa.Table:
    """Return a table with a column for each part of its lists, matrices and objects: `credibility_matrix[0,1]`."""
    names, columns = [], []
    for name, column in zip(table.column_names, table.columns, strict=True):
        for keys, part in _parts(column.combine_chunks(), axis_names or ()):
            names.append(f"{name}[{','.join(keys)}]" if keys else name)
            columns.append(part)
    return pa.Table.from_arrays(columns, distinct_names(names))


def _parts(column: pa.Array, axis_names: Sequence[str]) -> Iterator[tuple[tuple[str, ...], pa.Array]]:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if not pa.types.is_nested(column.type):
        yield (), column
        return
    children = _children(column, axis_names)
    if not children:
        yield (), pa.nulls(len(column), pa.string())
    for key, child in children:
        for keys, part in _parts(child, axis_names):
            yield (key, *keys), part


def _children(column: pa.Array, axis_names: Sequence[str]) -> list[tuple[str, pa.Array]]:
    if pa.types.is_struct(column.type):
        return [(field.name, child) for field, child in zip(column.type, column.flatten(), strict=True)]
    if pa.types.is_map(column.type):
        return [(str(key.as_py()), pc.map_lookup(column, key, "first")) for key in column.keys.unique()]
    lengths = pc.list_value_length(column).fill_null(0).to_numpy()
    width, starts, items = int(lengths.max(initial=0)), lengths.cumsum() - lengths, column.flatten()
    named = len(axis_names) == width and items.type != pa.string()  # a path of labels has no axis
    keys = axis_names if named else [str(position) for position in range(width)]
    return [(key, items.take(pa.array(starts + at, mask=lengths <= at))) for at, key in enumerate(keys)]


def _write_csv(table: pa.Table, file: io.BytesIO) -> None:
    header = io.StringIO()
    csv.writer(header).writerow(_defused(pa.array(table.column_names, pa.string())).to_pylist())
    file.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")
    columns = [_defused(c) if c.type in (pa.string(), pa.large_string()) else c for c in table.columns]
    safe = pa.Table.from_arrays(columns, table.column_names)
    pyarrow.csv.write_csv(safe, file, pyarrow.csv.WriteOptions(include_header=False))


def _defused(texts: pa.Array) -> pa.Array:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = pc.match_substring_regex(texts, _FORMULA_START)
    if not pc.any(risky).as_py():
        return texts
    risky = pc.and_not(risky, pc.match_substring_regex(texts, _NEGATIVE_NUMBER))
    return pc.if_else(risky, pc.utf8_replace_slice(texts, 0, 0, "'"), texts)


def _sheet_name(name: str, taken: set[str]) -> str:
    stem = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", "_", name).strip() or "table"
    chosen, count = stem[:31], 1
    while chosen.lower() in taken:
        count += 1
        chosen = f"{stem[:24]} ({count})"
    taken.add(chosen.lower())
    return chosen


def _write_sheet(sheet: Any, table: pa.Table, styles: Mapping[str, Any]) -> None:
    sheet.freeze_panes(1, 0)
    for at, name in enumerate(table.column_names):
        texts = [name, *(cell for cell in table.column(at)[:200].to_pylist() if isinstance(cell, str))]
        sheet.set_column(at, at, min(max(12, *map(len, texts)) + 2, 80))
        _write_text(sheet, 0, at, name, styles["header"])
    row = 0
    for batch in table.to_batches(10_000):
        for cells in zip(*(column.to_pylist() for column in batch.columns), strict=True):
            row += 1
            for at, cell in enumerate(cells):
                if isinstance(cell, bool):
                    sheet.write_boolean(row, at, cell)
                elif isinstance(cell, int | float):
                    if cell - cell == 0:  # NaN and infinity stay empty
                        sheet.write_number(row, at, cell)
                elif isinstance(cell, date):
                    sheet.write_datetime(row, at, cell, styles["date"])
                elif cell is not None:
                    _write_text(sheet, row, at, str(cell))


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> None:
    text = text[:32_767]  # all that a cell holds
    if text.startswith("<r>") and text.endswith("</r>"):
        # XlsxWriter would copy such a string into the sheet as XML. In pieces, it is escaped.
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], *style)
    else:
        sheet.write_string(row, column, text, *style)
