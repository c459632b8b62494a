"""CSV and its relatives into columns of text."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import groupby, islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from app.limits import MIB, Limits
from app.problems import InputError, quoted
from app.tabular.cells import Cells, check_size
from app.tabular.headers import HEAD_ROWS, find_header
from app.tabular.notes import Notes
from app.tabular.options import ReadOptions
from app.tabular.unpacking import unreadable

_DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}  # a tie goes to the earlier
_NAMES = {delimiter: name for name, delimiter in _DELIMITERS.items()}
_CELLS_IN_A_BLOCK = 200_000
_LONGEST_LINE = 4 * MIB
_READ_AT_ONCE = 128 * MIB  # in several threads; a larger file is counted as it is read
_OPEN_QUOTE = 'A quotation mark (") is not closed, so that rows run together'


def read_delimited(content: bytes, options: ReadOptions, limits: Limits, notes: Notes) -> tuple[list[Cells], str]:
    """Return the columns of UTF-8 text under their names as written, and the delimiter."""
    wanted = HEAD_ROWS + (options.header_row or 0)
    opening = io.TextIOWrapper(io.BytesIO(content[:_LONGEST_LINE]), "utf-8", "ignore", newline="")
    lines = list(islice(opening, 3 * wanted))
    if lines and re.match(r"\s*<(\?xml|!doctype|html|table)", lines[0], re.I):
        raise unreadable("The file is HTML or XML. Open it in a spreadsheet and save it as xlsx or CSV.")
    declared = re.match(r'"?sep=([,;\t|])', lines[0]) if lines else None
    delimiter = _DELIMITERS[options.delimiter] if options.delimiter else declared[1] if declared else _sniff(lines)
    if delimiter != "," and not options.delimiter:
        notes.add("delimiter_inferred", f"Cells were split with `delimiter={_NAMES[delimiter]}`.")
    head, ends = _head(lines, delimiter, wanted)
    check_size(0, max(map(len, head), default=0), limits)
    if declared:
        head[0] = []
    if delimiter != "," and _has_row_names(head):
        head[0].insert(0, "")
    header = find_header(head, options.header_row, notes)
    skipped = ends[header.first_data_row - 1] if header.first_data_row else 0
    start = len("".join(lines[:skipped]).encode())
    body, names = pa.py_buffer(content).slice(start), header.names
    has_quotes, has_spaces = (content.find(mark, start) >= 0 for mark in (b'"', b" "))
    regular = delimiter != " " and not (has_quotes and has_spaces and f'{delimiter} "'.encode() in content)
    columns = _read_regular(body, delimiter, len(names), has_quotes, limits) if regular else None
    if columns is None:
        columns = _read_ragged(body, delimiter, len(names), skipped, limits, notes)
    if has_quotes:
        _refuse_swallowed_rows(columns, delimiter)
    return [Cells(name, column) for name, column in zip(names, columns, strict=True)], delimiter


def _head(lines: list[str], delimiter: str, wanted: int) -> tuple[list[list[str]], list[int]]:
    """Return the first rows, and the number of lines up to the end of each."""
    reader, rows, ends = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [], []
    try:
        for row in islice(reader, wanted):
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error as error:
        if not rows:
            raise unreadable("The first line is too long to be the header of a table.") from error
    return rows, ends


def _has_row_names(head: list[list[str]]) -> bool:
    """R's write.table gives the column of row names no cell in the header."""
    rows = [row for row in head[1:] if row]
    if len(rows) < 2 or len(head[0]) < 2 or not all(head[0]) or any(len(row) != len(head[0]) + 1 for row in rows):
        return False
    return all(row[-1].strip() and row[0].isdecimal() for row in rows) and len({row[0] for row in rows}) == len(rows)


def _sniff(lines: list[str]) -> str:
    if lines and re.fullmatch(r'"[^"]+"( "[^"]+")+\s*', lines[0]):
        return " "  # R's write.table

    def regularity(delimiter: str) -> tuple[int, int]:
        try:
            widths = [len(row) for row in _head(lines, delimiter, HEAD_ROWS)[0] if any(map(str.strip, row))]
        except InputError:
            return 0, 0
        longest_run = max((len(list(run)) for width, run in groupby(widths) if width > 1), default=0)
        return longest_run, sum(width > 1 for width in widths)

    scores = {delimiter: regularity(delimiter) for delimiter in "\t;|," if any(delimiter in line for line in lines)}
    return max(scores, key=scores.__getitem__, default=",")


def _read_regular(
    body: pa.Buffer, delimiter: str, width: int, has_quotes: bool, limits: Limits
) -> list[pa.ChunkedArray] | None:
    """Read rows that all have the header's width, quickly. None if they do not."""
    names = [str(at) for at in range(width)]
    at_once = body.size <= _READ_AT_ONCE
    arguments = (
        pa.BufferReader(body),
        pyarrow.csv.ReadOptions(column_names=names, block_size=MIB, use_threads=at_once and body.size > MIB),
        pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), null_values=[""], strings_can_be_null=True, check_utf8=False
        ),
    )
    batches, rows = [], 0
    try:
        for batch in pyarrow.csv.read_csv(*arguments).to_batches() if at_once else pyarrow.csv.open_csv(*arguments):
            rows += batch.num_rows
            check_size(max(rows - HEAD_ROWS, 0), width, limits)  # some may be blank, or totals
            batches.append(batch)
    except pa.ArrowInvalid:
        return None
    return list(pa.Table.from_batches(batches).columns) if batches else None


def _read_ragged(
    body: pa.Buffer, delimiter: str, width: int, skipped: int, limits: Limits, notes: Notes
) -> list[pa.ChunkedArray]:
    text = io.TextIOWrapper(pa.BufferReader(body), "utf-8", newline="")
    reader, short = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True), [0, 0]

    def padded() -> Iterator[list[str]]:
        for row in reader:
            if len(row) > width and any(map(str.strip, row[width:])):
                detail = (
                    f"Line {skipped + reader.line_num} has {len(row)} cells, but the header has {width}: "
                    f"{quoted(delimiter.join(row))}. Put quotation marks around any cell that holds a "
                    f"{_NAMES[delimiter]}, or set `delimiter` or `header_row`."
                )
                raise unreadable(detail)
            if len(row) < width and sum(bool(cell.strip()) for cell in row) > 1:
                short[:] = short[0] + 1, short[1] or skipped + reader.line_num
            if row:
                yield row if len(row) == width else (row + [""] * width)[:width]

    rows, count = padded(), 0
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    try:
        while block := list(islice(rows, _CELLS_IN_A_BLOCK // width + 1)):
            count += len(block)
            check_size(max(count - HEAD_ROWS, 0), width, limits)
            for column, cells in zip(chunks, zip(*block, strict=True), strict=True):
                column.append(pa.array([cell or None for cell in cells], pa.string()))
    except csv.Error as error:
        raise unreadable(f"{_OPEN_QUOTE} before line {skipped + reader.line_num}. Close or remove it.") from error
    if short[0]:
        which = f"{short[0]:,} of the lines, from line {short[1]} on,"
        notes.add("short_rows", f"{which} had fewer cells than the header. Their last columns were read as empty.")
    return [pa.chunked_array(column, pa.string()) for column in chunks]


def _lines(text: io.TextIOWrapper) -> Iterator[str]:
    while line := text.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise unreadable(f"A line has over {_LONGEST_LINE:,} characters, so it is not a row of a table.")
        yield line


def _refuse_swallowed_rows(columns: list[pa.ChunkedArray], delimiter: str) -> None:
    a_row = rf"[\r\n](?:[^\r\n{delimiter}]*[{delimiter}]){{{min(max(len(columns) - 1, 1), 50)}}}"
    for column in columns:
        if any(_has_line_break(chunk) for chunk in column.chunks):
            row = pc.index(pc.match_substring_regex(column, a_row), True).as_py()
            if row >= 0:
                detail = f"{_OPEN_QUOTE} from row {row + 1}: {quoted(column[row].as_py())}. Close or remove it."
                raise InputError(detail, code="unreadable_file", row=row + 1)


def _has_line_break(texts: pa.Array) -> bool:
    characters = texts.buffers()[2].to_pybytes() if texts.buffers()[2] else b""
    return b"\n" in characters or b"\r" in characters
