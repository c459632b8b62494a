"""How a text file separates its cells."""

import contextlib
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, islice, pairwise

from app.problems import InputError
from app.tabular.aligned import Alignment, find_alignment
from app.tabular.headers import HEAD_ROWS, is_figure
from app.tabular.notes import Notes
from app.tabular.options import ReadOptions
from app.tabular.unpacking import unreadable

_DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}  # a tie goes to the earlier
DELIMITER_NAMES = {delimiter: name for name, delimiter in _DELIMITERS.items()}
_OPENING_LINES = 300
OPEN_QUOTE = 'A quotation mark (") is not closed, so that rows run together'


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    alignment: Alignment | None = None
    is_declared: bool = False  # by a first line such as "sep=;"
    has_row_names: bool = False
    escapes_quotes: bool = False  # with a backslash, as R does


def lines_of(text: bytes, errors: str = "strict") -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(text), "utf-8", errors, newline="")


def _opening(head: bytes) -> list[str]:
    lines = list(islice(lines_of(head, "ignore"), _OPENING_LINES))
    if lines and re.match(r"\s*<(\?xml|!doctype|html|table)", lines[0], re.I):
        raise unreadable("The file is HTML or XML. Open it in a spreadsheet and save it as xlsx or CSV.")
    return lines


def find_dialect(head: bytes, options: ReadOptions, notes: Notes) -> Dialect:
    lines = _opening(head)
    declared = re.match(r'"?sep=([,;\t|])', lines[0]) if lines else None
    delimiter = _DELIMITERS[options.delimiter] if options.delimiter else declared[1] if declared else _sniff(lines)
    rows = _head(lines, delimiter)
    may_be_aligned = delimiter == " " or (not (options.delimiter or declared) and _is_misaligned(rows, delimiter))
    if may_be_aligned and (alignment := find_alignment(lines)):
        if not options.delimiter:
            notes.add("delimiter_inferred", "Cells were split at runs of blanks and tabs, with `delimiter=space`.")
        return Dialect(" ", alignment)
    if delimiter != "," and not options.delimiter:
        notes.add("delimiter_inferred", f"Cells were split with `delimiter={DELIMITER_NAMES[delimiter]}`.")
    is_quoted = bool(lines and re.fullmatch(rf'"[^"]+"(?:[{delimiter}]"[^"]+")+\s*', lines[0]))
    escapes = is_quoted and any(re.search(rf'\\"(?![{delimiter}\r\n])', line) for line in lines)
    rows = _head(lines, delimiter, escapes) if escapes else rows
    has_row_names = _has_row_names(rows, delimiter, is_quoted and all(line.startswith('"') for line in lines[:3]))
    return Dialect(delimiter, None, bool(declared), has_row_names, escapes)


def records(lines: Iterator[str], dialect: Dialect, lines_before: int) -> Iterator[list[str]]:
    escape = "\\" if dialect.escapes_quotes else None
    reader = csv.reader(lines, delimiter=dialect.delimiter, skipinitialspace=True, escapechar=escape)
    try:
        yield from reader
    except csv.Error as error:
        if lines_before + reader.line_num == 1:
            raise unreadable("The first line is too long to be the header of a table.") from error
        raise unreadable(f"{OPEN_QUOTE} before line {lines_before + reader.line_num}. Close or remove it.") from error


def _head(lines: list[str], delimiter: str, escapes_quotes: bool = False) -> list[list[str]]:
    """Return the first rows that hold anything, as far as they can be read."""
    rows: list[list[str]] = []
    with contextlib.suppress(InputError):
        for row in islice(records(iter(lines), Dialect(delimiter, escapes_quotes=escapes_quotes), 0), HEAD_ROWS):
            rows += [row] if any(map(str.strip, row)) else []
    return rows


def _has_row_names(rows: list[list[str]], delimiter: str, are_quoted: bool) -> bool:
    """R's write.table gives the column of row names no cell in the header."""
    if len(rows) < 3 or len(rows[0]) < 2 or not all(rows[0]) or any(len(row) != len(rows[0]) + 1 for row in rows[1:]):
        return False
    columns = list(zip(*rows[1:], strict=True))
    if len(set(columns[0])) < len(columns[0]) or not any(columns[-1]):
        return False
    # In 1,234 a comma that lacks its quotes adds a cell too.
    is_cut = delimiter == "," and any(
        all(re.fullmatch(r"-?\d+,\d{1,3}(\.\d+)?", f"{a},{b}") for a, b in zip(left, right, strict=True))
        for left, right in pairwise(columns[1:])
    )
    return are_quoted or (not is_cut and all(map(str.isdecimal, columns[0])) and all(columns[-1]))


def _sniff(lines: list[str]) -> str:
    if lines and re.fullmatch(r'"[^"]+"( "[^"]+")+\s*', lines[0]):
        return " "  # R's write.table

    def regularity(delimiter: str) -> tuple[int, int]:
        widths = [len(row) for row in _head(lines, delimiter)]
        longest_run = max((len(list(run)) for width, run in groupby(widths) if width > 1), default=0)
        return longest_run, sum(width > 1 for width in widths)

    text = "".join(lines)
    found = [delimiter for delimiter in "\t;|," if delimiter in text] or [","]
    return max(found, key=regularity) if len(found) > 1 else found[0]


def _is_misaligned(rows: list[list[str]], delimiter: str) -> bool:
    """Whether a delimiter fails to give a table, so that blanks and tabs may only line the columns up."""
    if delimiter == "\t":
        filled = [[at for at, cell in enumerate(row) if cell.strip()] for row in rows]
        first = next((at for at, places in enumerate(filled) if len(places) > 1), 0)
        named, body = filled[first] if filled else [], filled[first + 1 :]
        # Cells stand under no name, though no row has more of them than there are names.
        strays = any(at not in named for places in body for at in places if at)
        return strays and all(len(places) <= len(named) for places in body) and any(map(is_figure, rows[-1]))
    if delimiter != "," or all(len(row) != 1 for row in rows[:6]):
        return False
    spaced = sum(len(" ".join(row).split()) > len(row) for row in rows)
    is_in_numbers = not any(re.search(r"(?<!\d),|,(?!\d)", ",".join(row)) for row in rows[1:])
    return is_in_numbers and 2 * spaced > len(rows)
