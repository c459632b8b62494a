"""A sheet of an Excel workbook into columns."""

import io
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from app.limits import Limits
from app.problems import InputError, listed, quoted
from app.tabular.cells import Cells, cells_of, check_size, joined
from app.tabular.headers import HEAD_ROWS
from app.tabular.layout import CellRange, find_layout
from app.tabular.names import fold
from app.tabular.notes import Notes
from app.tabular.number_text import try_cast
from app.tabular.options import ReadOptions
from app.tabular.unpacking import unpacking, unreadable
from app.tabular.workbook_parts import WorkbookParts

_CELLS_IN_A_BLOCK = 200_000
Shown = dict[tuple[int, int], str]


def read_workbook(content: bytes, options: ReadOptions, limits: Limits, notes: Notes) -> list[Cells]:
    """Return the columns of one sheet, under their names as written."""
    try:
        with unpacking("workbook"):
            parts = WorkbookParts(content, limits) if content.startswith(b"PK") else None
            book = CalamineWorkbook.from_filelike(io.BytesIO(content))
            wanted = (options.range and CellRange.of(options.range).sheet) or options.sheet
            sheet, shown = _chosen_sheet(book, parts, wanted, notes)
        check_size(max(sheet.height - HEAD_ROWS, 0), sheet.width, limits)
        shown = shown if parts else _error_cells(content, sheet.name, notes)
        layout = find_layout(_rows(sheet, shown), options, notes, (sheet.start or (0, 0))[0])
        header, body = layout.header, filter(None, layout.rows)
        blocks: list[list[Cells]] = [[] for _ in header.names]
        while block := list(islice(body, _CELLS_IN_A_BLOCK // len(header.names) + 1)):
            for column, name, items in zip(blocks, header.names, zip(*block, strict=True), strict=True):
                column.append(cells_of(name, [None if item == "" else item for item in items]))
    except CalamineError as error:
        raise unreadable("The workbook is damaged, or has a password. Save it again as xlsx without one.") from error
    return [_with_whole_numbers(joined(name, column)) for name, column in zip(header.names, blocks, strict=True)]


def _chosen_sheet(
    book: CalamineWorkbook, parts: WorkbookParts | None, wanted: str | None, notes: Notes
) -> tuple[CalamineSheet, Shown]:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]

    def opened(name: str) -> tuple[CalamineSheet, Shown]:
        shown = parts.sheet_facts(name).shown if parts else {}
        return book.get_sheet_by_name(name), shown

    if wanted is not None:
        by_key = {str(at): name for at, name in enumerate(names, 1)} | {fold(name): name for name in names}
        if fold(wanted) not in by_key:
            raise InputError(f"There is no sheet {quoted(wanted)}. Set `sheet` to {listed(names)}.", field="sheet")
        if len(names) > 1:  # so that a report can say what repeats its fit
            notes.add("sheet_chosen", f"The sheet {quoted(by_key[fold(wanted)])} was read, as `sheet` asked.")
        return opened(by_key[fold(wanted)])
    visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible] or names
    if not visible:
        raise InputError("The workbook has no worksheet. Send one that holds a table.", code="empty_table")
    chosen = next((found for found in map(opened, visible) if _holds_a_table(found[0])), None) or opened(visible[0])
    if len(names) > 1:
        others = listed(name for name in names if name != chosen[0].name)
        notes.add("sheet_chosen", f"The sheet {quoted(chosen[0].name)} was read. For {others}, set `sheet`.")
    return chosen


def _error_cells(content: bytes, name: str, notes: Notes) -> Shown:
    """Return the errors, such as #REF!, in a sheet of an xls file. The quicker parser reads them as empty."""
    import xlrd

    try:
        with xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), on_demand=True, ragged_rows=True) as book:
            sheet = book.sheet_by_name(name)
    except Exception:  # xlrd meets a malformed file with errors of every type
        what = "The workbook could not be searched for errors such as #REF!, so any were read as empty cells"
        notes.add("missing_values", f"{what}. Save it as xlsx.")
        return {}
    return {
        (row, column): xlrd.error_text_from_code.get(sheet.cell_value(row, column), "#VALUE!")
        for row in range(sheet.nrows)
        if xlrd.XL_CELL_ERROR in (types := sheet.row_types(row))
        for column, kind in enumerate(types)
        if kind == xlrd.XL_CELL_ERROR
    }


def _holds_a_table(sheet: CalamineSheet) -> bool:
    """A cover sheet has one column, or no figures."""
    if sheet.height < 2 or sheet.width < 2:
        return False
    rows = (row for row in sheet.iter_rows() if len(row) - row.count("") > 1)
    return sum(any(type(cell) in (int, float) for cell in row) for row in islice(rows, HEAD_ROWS)) > 1


def _rows(sheet: CalamineSheet, shown: Shown) -> Iterator[list[Any]]:
    """Yield the rows from the top of the sheet. A cell merged over several rows gives its value to each."""
    if sheet.start is None or sheet.end is None:
        return
    changes: dict[int, dict[int, str]] = {}
    for (row, column), text in shown.items():
        changes.setdefault(row, {})[column] = text
    merged: dict[int, dict[int, int]] = {}
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if bottom > top:
            merged.setdefault(top, {})[left] = bottom
    carried: dict[int, tuple[int, Any]] = {}
    width = max([sheet.end[1], *(column for _, column in shown)]) + 1
    # The parser's sheet ends at its last value, above any errors that follow it.
    beneath = range(sheet.end[0], max(changes, default=0))
    rows: Iterator[list[Any]] = chain(sheet.iter_rows(), ([""] * width for _ in beneath))
    for at, cells in enumerate(rows):
        if len(cells) < width:
            cells = [""] * (sheet.end[1] + 1 - len(cells)) + cells + [""] * (width - sheet.end[1] - 1)
        for column, text in changes.get(at, {}).items():
            cells[column] = text
        if carried:
            carried = {column: pair for column, pair in carried.items() if pair[0] >= at}
            for column, (_, value) in carried.items():
                cells[column] = value
        for column, bottom in merged.get(at, {}).items():
            # An amount merged over rows would be counted again in each, so only labels at the left are carried.
            if column < width and (isinstance(cells[column], str) or column <= sheet.start[1] + 1):
                carried[column] = bottom, cells[column]
        yield cells


def _with_whole_numbers(cells: Cells) -> Cells:
    """A sheet has only floats, and shows 7.0 as 7."""
    if cells.values is None or cells.values.type != pa.float64() or pc.max(pc.abs(cells.values)).as_py() > 2**53:
        return cells
    whole = try_cast(cells.values, pa.int64())
    return cells if whole is None else Cells(cells.name, cells.texts, whole)
