"""CSV and its relatives into columns of text."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from app.limits import MIB, Limits
from app.problems import InputError, quoted
from app.tabular.cells import Cells, check_size
from app.tabular.dialects import DELIMITER_NAMES, OPEN_QUOTE, find_dialect, lines_of, records
from app.tabular.headers import HEAD_ROWS
from app.tabular.layout import Layout, find_layout
from app.tabular.notes import Notes
from app.tabular.options import ReadOptions
from app.tabular.unpacking import peek, unreadable

BATCH_BYTES = 32 * MIB  # a larger file is read in batches of about this size
_CELLS_IN_A_BLOCK = 200_000
_LONGEST_LINE = 4 * MIB
# Lines that begin with a letter or digit are not blank, which is far quicker to see than to split them into cells.
_UNBROKEN = re.compile(rb'(?:"?[0-9A-Za-z][^\r\n]*+\r?\n?|\Z){1200}')


class DelimitedFile:
    """A file of UTF-8 text, whose rows can be read as often as needed."""

    def __init__(self, file: IO[bytes], options: ReadOptions, limits: Limits, notes: Notes) -> None:
        self.file, self.options, self.limits, self.start = file, options, limits, file.tell()
        self.dialect = find_dialect(head := peek(file, _LONGEST_LINE), options, notes)
        self._is_unbroken = _UNBROKEN.match(head) is not None
        self.end = file.seek(-1, io.SEEK_END) + (file.read(1) != b"\x1a") if peek(file, 1) else self.start  # DOS's end
        self.is_large = self.end - self.start > BATCH_BYTES
        self._has_quotes = True  # in the batch last read, as far as is known
        self.layout = self._layout(notes)
        self.names = self.layout.header.names

    def batches(self, notes: Notes) -> Iterator[list[Cells]]:
        """Yield the rows after the header in at least one batch, under their names as written."""
        shaper, count = _Shaper(len(self.names), self.dialect.delimiter), 0
        is_usual = not (self.layout.is_cut or self.dialect.alignment or self.dialect.escapes_quotes)
        for columns in self._parsed(shaper) if is_usual and self.dialect.delimiter != " " else self._split(shaper):
            check_size(max(count + len(columns[0]) - HEAD_ROWS, 0), len(columns), self.limits)  # some may be totals
            if self._has_quotes:
                _refuse_swallowed_rows(columns, self.dialect.delimiter, count)
            count += len(columns[0])
            yield [Cells(name, column) for name, column in zip(self.names, columns, strict=True)]
        if shaper.short_rows:
            which = f"{shaper.short_rows:,} of the lines, from line {shaper.first_short_row} on,"
            notes.add("short_rows", f"{which} had fewer cells than the header. Their last columns were read as empty.")

    def _layout(self, notes: Notes) -> Layout:
        return find_layout(self._rows(self._lines()), self.options, notes, is_unbroken=self._is_unbroken)

    def _lines(self) -> Iterator[str]:
        return chain.from_iterable(map(lines_of, _pieces(self.file, self.start, self.end, MIB)))

    def _rows(self, lines: Iterator[str]) -> Iterator[list[str]]:
        """Yield every row from the top, slowly."""
        dialect = self.dialect
        rows = dialect.alignment.rows(lines) if dialect.alignment else records(lines, dialect, 0)
        for at, row in enumerate(islice(rows, HEAD_ROWS)):
            if not self.options.range:
                check_size(0, len(row), self.limits)
            yield row if at else [] if dialect.is_declared else ["", *row] if dialect.has_row_names else row
        yield from rows

    def _lines_above_data(self) -> list[str]:
        taken: list[str] = []

        def lines() -> Iterator[str]:
            for line in self._lines():
                taken.append(line)
                yield line

        list(islice(self._rows(lines()), self.layout.header.first_data_row))
        return taken

    def _split(self, shaper: "_Shaper") -> Iterator[list[pa.ChunkedArray]]:
        layout = self._layout(Notes())
        blocks = shaper.blocks(layout.rows, layout.header.first_data_row)
        in_a_batch = max(1, BATCH_BYTES // (8 * _CELLS_IN_A_BLOCK)) if self.is_large else None
        yield shaper.joined(list(islice(blocks, in_a_batch)))
        while batch := list(islice(blocks, in_a_batch)):
            yield shaper.joined(batch)

    def _parsed(self, shaper: "_Shaper") -> Iterator[list[pa.ChunkedArray]]:
        above, delimiter = self._lines_above_data(), self.dialect.delimiter
        start = counted = self.start + len("".join(above).encode())
        lines = len(above)  # up to `counted`. Only the slow way names lines, so they are counted when it is taken.
        size = (self.end - start) // ((self.end - start) // BATCH_BYTES + 1) + 1 if self.is_large else self.end
        for piece in _pieces(self.file, start, self.end, size) if start < self.end else [b""]:
            self._has_quotes = b'"' in piece
            columns = _read_regular(piece, delimiter, len(self.names), self._has_quotes)
            if columns is None:
                passed = _pieces(self.file, counted, start, size)
                lines, counted = lines + sum(each.count(b"\n") or each.count(b"\r") for each in passed), start
                columns = shaper.joined(list(shaper.blocks(records(lines_of(piece), self.dialect, lines), lines)))
            start += len(piece)
            del piece
            yield columns


@dataclass
class _Shaper:
    """Makes columns of rows whose lengths may differ."""

    width: int
    delimiter: str
    short_rows: int = 0
    first_short_row: int = 0

    def blocks(self, rows: Iterator[list[str]], lines_before: int) -> Iterator[list[pa.Array]]:
        padded = (self._padded(row, line) for line, row in enumerate(rows, lines_before + 1) if row)
        while block := list(islice(padded, _CELLS_IN_A_BLOCK // self.width + 1)):
            yield [pa.array([cell or None for cell in cells], pa.string()) for cells in zip(*block, strict=True)]

    def joined(self, blocks: list[list[pa.Array]]) -> list[pa.ChunkedArray]:
        return [pa.chunked_array([block[at] for block in blocks], pa.string()) for at in range(self.width)]

    def _padded(self, row: list[str], line: int) -> list[str]:
        if len(row) == self.width:
            return row
        if any(map(str.strip, row[self.width :])):
            detail = (
                f"Line {line} has {len(row)} cells, but the header has {self.width}: "
                f"{quoted(self.delimiter.join(row))}. Put quotation marks around any cell that holds a "
                f"{DELIMITER_NAMES[self.delimiter]}, or set `delimiter`, `header_row` or `range`."
            )
            raise unreadable(detail)
        if len(row) < self.width and sum(bool(cell.strip()) for cell in row) > 1:
            self.short_rows, self.first_short_row = self.short_rows + 1, self.first_short_row or line
        return (row + [""] * self.width)[: self.width]


def _pieces(file: IO[bytes], start: int, end: int, size: int) -> Iterator[bytes]:
    """Yield about `size` bytes at a time, up to the end of a line that is not within quotes."""
    while start < end:
        file.seek(start)
        piece = file.read(min(size, end - start))
        if start + len(piece) < end:
            rest = file.read(min(_LONGEST_LINE, end - start - len(piece)))
            piece += rest[: _end_of_row(rest, b'"' in piece and piece.count(b'"') % 2 == 1)]
        start += len(piece)
        yield piece


def _end_of_row(rest: bytes, is_quoted: bool) -> int:
    first, done = None, 0
    for line_break in re.finditer(rb"\r\n?|\n", rest):
        is_quoted ^= rest.count(b'"', done, line_break.end()) % 2 == 1
        first, done = first or line_break.end(), line_break.end()
        if not is_quoted:
            return done
    if first is None and len(rest) == _LONGEST_LINE:
        raise unreadable(f"A line has over {_LONGEST_LINE:,} characters, so it is not a row of a table.")
    return first or len(rest)  # a lone quotation mark, as in 5" pipe, opens nothing


def _read_regular(body: bytes, delimiter: str, width: int, has_quotes: bool) -> list[pa.ChunkedArray] | None:
    """Read rows that all have the header's width, quickly. None if they do not."""
    names = [str(at) for at in range(width)]
    if has_quotes and b" " in body and f'{delimiter} "'.encode() in body:
        return None
    arguments = (
        pa.BufferReader(body),
        pyarrow.csv.ReadOptions(column_names=names, block_size=MIB, use_threads=len(body) > MIB),
        pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), null_values=[""], strings_can_be_null=True, check_utf8=False
        ),
    )
    try:
        return list(pyarrow.csv.read_csv(*arguments).columns)
    except pa.ArrowInvalid:
        return None


def _refuse_swallowed_rows(columns: list[pa.ChunkedArray], delimiter: str, rows_before: int) -> None:
    a_row = rf"[\r\n](?:[^\r\n{delimiter}]*[{delimiter}]){{{min(max(len(columns) - 1, 1), 50)}}}"
    for column in columns:
        if any(_has_line_break(chunk) for chunk in column.chunks):
            at = pc.index(pc.match_substring_regex(column, a_row), True).as_py()
            if at >= 0:
                row = rows_before + at + 1
                detail = f"{OPEN_QUOTE} from row {row}: {quoted(column[at].as_py())}. Close or remove it."
                raise InputError(detail, code="unreadable_file", row=row)


def _has_line_break(texts: pa.Array) -> bool:
    characters = texts.buffers()[2].to_pybytes() if texts.buffers()[2] else b""
    return b"\n" in characters or b"\r" in characters
