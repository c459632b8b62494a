"""Rows that are not data: blank ones, repeated headers, totals and footnotes."""

import math
import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from app.problems import listed, quoted
from app.tabular.cells import MISSING, Cells, tidied
from app.tabular.headers import is_figure
from app.tabular.notes import Notes
from app.tabular.number_text import Numerals, holds, matches, try_cast
from app.tabular.options import DecimalMark

_WORDS = (
    "totals?|totale|totaal|totalt|totaux|sum|summe|summa|somme|gesamt|gesamtergebnis|insgesamt|итого|合计|合計|总计"
)
_TOTAL = re.compile(rf"\W*(?:grand |sub-? ?|overall )?(?:{_WORDS})(?: général| general)?\W*", re.I)
_PERHAPS_TOTAL = rf"(?i)(?:^|[ (-])(?:sub)?(?:{_WORDS})(?:$|[ :)])|^(?:all|overall)(?:$| )"
_SUMMARY = re.compile(r"(?:weighted )?(?:average|avg|mean|count|min|max|minimum|maximum|median)\W*", re.I)
_FOOT_ROWS = 12
_MARKS: tuple[DecimalMark, ...] = ("point", "comma")


def without_filler(columns: list[Cells], notes: Notes) -> list[Cells]:
    """Drop blank rows, copies of the header, and columns with neither a name nor a value."""
    columns = [cells for cells in columns if cells.name or not pc.all(cells.blank(), min_count=0).as_py()]
    if not columns:
        return columns
    blank = repeated = pa.scalar(True)
    for cells in sorted(columns, key=lambda cells: cells.values is None):
        if cells.values is not None and not cells.values.null_count:
            return columns
        if not holds(blank := pc.and_(blank, cells.blank())):
            break
    for cells in columns:
        if not holds(repeated := pc.and_(repeated, pc.equal(cells.written().fill_null(""), cells.name))):
            break
    if any(is_figure(cells.name) for cells in columns[:1]):
        repeated = blank  # a header of numbers may equal a row by chance
    for mask, what in ((blank, "Blank rows"), (pc.and_not(repeated, blank), "Copies of the header")):
        if holds(mask):
            notes.add("rows_skipped", f"{what} were skipped: {pc.sum(mask).as_py():,} in all.")
    filler = pc.or_(blank, repeated)
    return [cells.select(pc.invert(filler)) for cells in columns] if holds(filler) else columns


def without_foot(columns: list[Cells], option: str | None, notes: Notes) -> list[Cells]:
    """Drop the totals and footnotes below the last row of data. `option` is the option `totals`."""
    count = len(columns[0])
    if option == "keep" or count < 2:
        return columns
    start = max(count - _FOOT_ROWS - 20, 0)
    written = [cells.select(slice(start, None)).written().fill_null("").to_pylist() for cells in columns]
    rows = [[cell.strip() for cell in row] for row in zip(*written, strict=True)]
    end, has_totals = len(rows), False
    while end > max(1, len(rows) - _FOOT_ROWS):
        row = rows[end - 1]
        if _is_footnote(row, rows[: end - 1]):
            notes.add("rows_skipped", f"A note below the table was skipped: {quoted(next(filter(None, row)))}.")
        elif (option == "drop" and not has_totals) or _is_totals(row, rows[: end - 1], columns, start + end - 1):
            has_totals = True
            what = f"Row {start + end} was left out as totals: {listed(filter(None, row), 5)}"
            notes.add("totals_dropped", f"{what}. If it is data, set `totals=keep`.")
        else:
            break
        end -= 1
    return [cells.select(slice(0, start + end)) for cells in columns] if end < len(rows) else columns


def subtotal_rows(table: pa.Table, spellings: Mapping[str, pa.Array], notes: Notes) -> NDArray[np.bool_] | None:
    """Return the rows that are called totals and add up the rows above them, and point out those that do not.

    `spellings` holds the distinct texts of each column of labels.
    """
    amounts = [column for column in table.columns if column.type in (pa.int64(), pa.float64())]
    for name, distinct in spellings.items():
        column = table.column(name)
        labels = distinct.filter(matches(distinct, _PERHAPS_TOTAL))
        if not len(labels):
            continue
        named = pc.is_in(column, labels).to_numpy()
        ends = np.flatnonzero(named)
        sizes = np.diff(ends, prepend=-1) - 1
        if sizes.min() > 0 and sizes.max() > 1 and any(_adds_up_in_groups(amount, ends) for amount in amounts):
            what = f"{len(ends):,} rows such as {quoted(labels[0].as_py())} (row {ends[0] + 1}) add up those above them"
            notes.column("totals_dropped", name, f"{what} and were left out. If they are data, set `totals=keep`")
            return np.asarray(named)
        if plain := [label for label in labels.to_pylist() if _TOTAL.fullmatch(label)]:
            what = f"rows called {quoted(plain[0])} were kept as data. If they are totals, remove them"
            notes.column("totals_kept", name, what)
    return None


def _is_footnote(row: list[str], above: list[list[str]]) -> bool:
    cells = [cell for cell in row if cell]
    if len(row) < 2 or len(cells) != 1 or not row[0] or is_figure(row[0]) or row[0] in (other[0] for other in above):
        return False
    longest = max((len(other[0].split()) for other in above if sum(map(bool, other)) > 1), default=99)
    return len(row[0].split()) > longest or row[0][0] in "*#" or ":" in row[0]


def _is_totals(row: list[str], above: list[list[str]], columns: list[Cells], position: int) -> bool:
    for at, cell in enumerate(row):
        is_first = not any(row[:at])
        named = _TOTAL.fullmatch(cell) or (is_first and _SUMMARY.fullmatch(cell) and _lacks_a_label(row, above, at))
        if named and _occurs_once(columns[at], cell) and (is_first or _has_sums(columns, position, row)):
            return True
    label = next((cell for cell in row if cell), "")
    return bool(re.search(_PERHAPS_TOTAL, label) or _lacks_a_label(row, above, 0)) and _has_sums(columns, position, row)


def _lacks_a_label(row: list[str], above: list[list[str]], named: int) -> bool:
    """Whether a row is empty where the others have their first cell or a word, or has a word among figures."""
    for at, cell in enumerate(row):
        others = [other[at] for other in above[:20] if not any(map(_TOTAL.fullmatch, other))]
        if cell.lower() in MISSING and all(others) and (at < 2 or not any(map(is_figure, others))):
            return True
        if at == named and cell and not is_figure(cell) and all(map(is_figure, others)):
            return True
    return False


def _occurs_once(cells: Cells, text: str) -> bool:
    return bool(pc.sum(pc.equal(pc.utf8_trim_whitespace(cells.written()), text)).as_py() == 1)


def _has_sums(columns: list[Cells], position: int, row: list[str]) -> bool:
    """Whether half of a row's figures are the sums of those above them."""
    figures = [cells for cells, cell in zip(columns, row, strict=True) if is_figure(cell)][:6]
    return bool(figures) and 2 * sum(_is_sum(cells.select(slice(0, position + 1))) for cells in figures) >= len(figures)


def _is_sum(cells: Cells) -> bool:
    numerals = Numerals.of(tidied(cells.written().combine_chunks()))
    for mark in _MARKS:
        numbers = try_cast(pc.if_else(numerals.fits[mark], numerals.plain(mark), None), pa.float64())
        values = np.zeros(1) if numbers is None else numbers.fill_null(0).to_numpy()
        if np.count_nonzero(values) > 2 and math.isclose(pc.sum(values[:-1]).as_py(), values[-1], rel_tol=1e-4):
            return True
    return False


def _adds_up_in_groups(column: pa.ChunkedArray, ends: NDArray[np.intp]) -> bool:
    values = column.cast(pa.float64(), safe=False).fill_null(0).to_numpy()[: ends[-1] + 1]
    with np.errstate(all="ignore"):
        sums = np.add.reduceat(values, np.append(0, ends[:-1] + 1)) - values[ends]
        return bool(values[ends].any() and np.allclose(sums, values[ends], rtol=1e-4, atol=0))
