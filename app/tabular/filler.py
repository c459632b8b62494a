"""Rows that are no data by their look alone: blank ones, repeated headers, footnotes and a last row of totals."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from app.problems import listed, quoted
from app.tabular.cells import MISSING, Cells, is_missing
from app.tabular.headers import are_periods, is_figure
from app.tabular.notes import Notes
from app.tabular.number_text import holds
from app.tabular.total_labels import STATISTICS, TOTAL

_SUMMARY = re.compile(rf"(?:(?:{STATISTICS})\b\W*){{1,3}}", re.I)
_FOOT_ROWS = 12


def without_empty_columns(columns: list[Cells]) -> list[Cells]:
    """Drop the columns with neither a name nor a value."""
    return [cells for cells in columns if cells.name or not pc.all(cells.blank(), min_count=0).as_py()]


def without_filler(columns: list[Cells], notes: Notes) -> list[Cells]:
    """Drop blank rows, rows in which every cell is missing, and copies of the header."""
    if not columns or any(cells.values is not None and not cells.values.null_count for cells in columns):
        return columns
    blank = _all_missing(columns)
    repeated = pa.scalar(True)
    for cells in columns:
        same = pc.equal(cells.written(), cells.name).fill_null(not cells.name)
        if not holds(repeated := pc.and_(repeated, same)):
            break
    if any(is_figure(cells.name) for cells in columns[:1]):
        repeated = blank  # a header of numbers may equal a row by chance
    for mask, what in ((blank, "Rows with no values"), (pc.and_not(repeated, blank), "Copies of the header")):
        if holds(mask):
            notes.add("rows_skipped", f"{what} were skipped: {pc.sum(mask).as_py():,} in all.")
    filler = pc.or_(blank, repeated)
    return [cells.select(pc.invert(filler)) for cells in columns] if holds(filler) else columns


def without_foot(columns: list[Cells], option: str | None, notes: Notes, rows_before: int = 0) -> list[Cells]:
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
        elif (option == "drop" and not has_totals) or _is_totals(row, rows[: end - 1], columns):
            has_totals = True
            what = f"Row {rows_before + start + end} was left out as totals: {listed(filter(None, row), 5)}"
            notes.add("totals_dropped", f"{what}. If it is data, set `totals=keep`.")
        else:
            break
        end -= 1
    return [cells.select(slice(0, start + end)) for cells in columns] if end < len(rows) else columns


def _all_missing(columns: list[Cells]) -> pa.ChunkedArray:
    """A cell that begins with a digit is not missing, which rules out most rows quickly."""
    missing = None
    for cells in sorted(columns, key=lambda cells: not (cells.texts and str(cells.texts[0])[:1].isdigit())):
        if cells.values is not None:
            missing = cells.values.is_null() if missing is None else pc.and_(missing, cells.values.is_null())
        if cells.texts is not None:
            could_be = pc.invert(pc.ascii_is_decimal(cells.texts)).fill_null(True)
            if holds(could_be):
                could_be = pc.or_(pc.less(cells.texts, "0"), pc.greater_equal(cells.texts, ":")).fill_null(True)
            missing = could_be if missing is None else pc.and_(missing, could_be)
        if not holds(missing):
            return missing
    for texts in (cells.texts for cells in columns if cells.texts is not None):
        missing = pc.and_(missing, is_missing(pc.utf8_trim_whitespace(texts.fill_null(""))))
    return missing


def _is_footnote(row: list[str], above: list[list[str]]) -> bool:
    cells = [cell for cell in row if cell]
    if len(row) < 2 or len(cells) != 1 or not row[0] or is_figure(row[0]) or row[0] in (other[0] for other in above):
        return False
    longest = max((len(other[0].split()) for other in above if sum(map(bool, other)) > 1), default=99)
    return len(row[0].split()) > longest or bool(re.match(r"\*|#(?![A-Z/0]+[!?])", row[0])) or ":" in row[0]


def _is_totals(row: list[str], above: list[list[str]], columns: list[Cells]) -> bool:
    """Whether a row is called a total and could not be a risk of that name. Other rows are judged by their sums."""
    first, label = next(((at, cell) for at, cell in enumerate(row) if cell), (0, ""))
    if not _names_a_summary(label) or not _occurs_once(columns[first], label):
        return False
    # A workbook that was never calculated has zeros or formulas in place of its sums.
    has_no_sums = TOTAL.fullmatch(label) and not any(is_figure(cell) and re.search("[1-9]", cell) for cell in row)
    return bool(has_no_sums) or _lacks_a_label(row, above, first)


def _names_a_summary(label: str) -> bool:
    return bool(TOTAL.fullmatch(label) or _SUMMARY.fullmatch(label))


def _lacks_a_label(row: list[str], above: list[list[str]], named: int) -> bool:
    """Whether a row is empty where the others have their first cell or a word, or has a word among figures."""
    for at, cell in enumerate(row):
        others = [other[at] for other in above[:20] if not any(map(_names_a_summary, other))]
        if (
            cell.lower() in MISSING
            and all(others)
            and (at == 0 or are_periods(others) or not any(map(is_figure, others)))
        ):
            return True
        if at == named and cell and not is_figure(cell) and all(map(is_figure, others)):
            return True
    return False


def _occurs_once(cells: Cells, text: str) -> bool:
    return bool(pc.sum(pc.equal(pc.utf8_trim_whitespace(cells.written()), text)).as_py() == 1)
