"""Which cells of a sheet or text file are the table: those of the option `range`, or else its first block."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from app.problems import InputError, quoted
from app.tabular.blocks import could_be_a_triangle, could_have_a_blank_row, end_of_first_block
from app.tabular.headers import HEAD_ROWS, Header, find_header
from app.tabular.labels import label_of
from app.tabular.notes import Notes
from app.tabular.options import ReadOptions

_ROWS_OF_A_BLOCK = 1000  # how far down a second block is looked for
_CELLS_OF_A_BLOCK = 300_000
_CORNER = r"\$?([A-Z]{1,3})?\$?([1-9][0-9]{0,6})?"
_RANGE = re.compile(rf"=?(?:'?(.+?)'?!)?{_CORNER}(?: ?: ?{_CORNER})?", re.I | re.A)


@dataclass(frozen=True)
class CellRange:
    sheet: str | None
    rows: slice
    columns: slice

    @classmethod
    def of(cls, text: str) -> "CellRange":
        match = _RANGE.fullmatch(text.strip())
        if match and (match[2] or match[3]) and (match[4] or match[5] or (match[2] and match[3] and ":" not in text)):
            sheet, left, top, right, bottom = match.groups()
            rows = slice(int(top or 1) - 1, int(bottom) if bottom else None)
            columns = slice(column_number(left or "A") - 1, column_number(right) if right else None)
            if all(part.stop is None or part.start < part.stop for part in (rows, columns)):
                return cls(sheet, rows, columns)
        detail = f"{quoted(text)} is not a range. Give its top left and bottom right cells, such as B3:L13."
        raise InputError(detail, field="range")

    def cut(self, rows: Iterator[list[Any]]) -> Iterator[list[Any]]:
        """Rows above the range come out empty, so that the others keep their numbers."""
        for at, row in enumerate(islice(rows, self.rows.stop)):
            yield row[self.columns] if at >= self.rows.start else []


@dataclass(frozen=True)
class Layout:
    header: Header
    rows: Iterator[list[Any]]  # those of the table, after its header
    is_cut: bool  # whether the table is less than all that follows its header


def column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(letters.upper())))


def find_layout(
    rows: Iterator[list[Any]], options: ReadOptions, notes: Notes, blank_rows: int = 0, *, is_unbroken: bool = False
) -> Layout:
    """`rows` are all the rows from the top, of which the first `blank_rows` are known to be blank.

    `is_unbroken` says that none is blank as far down as a second block is looked for.
    """
    if options.range:
        cells = CellRange.of(options.range)
        rows, blank_rows = cells.cut(rows), max(blank_rows, cells.rows.start)
        notes.add("range_chosen", f"The cells {quoted(options.range)} were read, as `range` asked.")
    head = list(islice(rows, HEAD_ROWS + blank_rows + (options.header_row or 0)))
    written = _as_text(head)
    if options.range and not any(map(any, written)):
        raise InputError(f"The cells {quoted(options.range)} are empty. Correct `range`.", field="range")
    header = find_header(written, options.header_row, notes)
    if options.range or (is_unbroken and not could_be_a_triangle(header)):
        return Layout(header, chain(head[header.first_data_row :], rows), is_cut=bool(options.range))
    more = list(islice(rows, min(_ROWS_OF_A_BLOCK, _CELLS_OF_A_BLOCK // max(len(header.names), 1))))
    head, end = head + more, None
    if could_be_a_triangle(header) or could_have_a_blank_row(head[header.first_data_row :]):
        written += _as_text(more)
        end = end_of_first_block(written, header)
    if end is None:
        return Layout(header, chain(head[header.first_data_row :], rows), is_cut=False)
    last = max(at for at in range(end) if any(written[at]))
    beneath = f"from {quoted(next(filter(None, written[end])))} in row {end + 1} on, was left out"
    what = f"The table ends in row {last + 1} of the file. What stands beneath it, {beneath}"
    notes.add("block_skipped", f"{what}. To read other cells, set `range`, such as B3:L13.")
    return Layout(header, iter(head[header.first_data_row : end]), is_cut=True)


def _as_text(rows: Sequence[Sequence[Any]]) -> list[list[str]]:
    return [[cell.strip() if type(cell) is str else label_of(cell) for cell in row] for row in rows]
