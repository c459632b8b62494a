"""Rows that are not data: blank ones, repeated headers, totals and footnotes."""

import math
import re
from collections.abc import Mapping
from itertools import islice
from operator import or_

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from app.problems import InputError, listed, quoted
from app.tabular.cells import MISSING, Cells, tidied
from app.tabular.headers import is_figure
from app.tabular.notes import Notes
from app.tabular.number_text import Numerals, holds, matches, shows_decimal_point, try_cast
from app.tabular.options import DecimalMark

_WORDS = (
    "totals?|totale|totaal|totalt|totaux|sum|summe|summa|somme|gesamt|gesamtergebnis|insgesamt|итого|合计|合計|总计"
)
_TOTAL = re.compile(rf"\W*(?:grand |sub-? ?|overall )?(?:{_WORDS})(?: général| general| result)?\W*", re.I)
_WHOLE = "all|overall|portfolio|countrywide|combined|aggregate"
_PERHAPS_TOTAL = rf"(?i)(?:^|[ (-])(?:sub)?(?:{_WORDS}|result|ergebnis)(?:$|[ :)])|^(?:{_WHOLE})(?:$| )"
_SUMMARY = re.compile(r"(?:weighted )?(?:average|avg|mean|count|min|max|minimum|maximum|median)\W*", re.I)
_FOOT_ROWS = 12
_MARKS: tuple[DecimalMark, ...] = ("point", "comma")
Amounts = NDArray[np.float64]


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
        same = pc.equal(cells.written(), cells.name).fill_null(not cells.name)
        if not holds(repeated := pc.and_(repeated, same)):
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
            if not has_totals and _stands_out(row, rows[: end - 1]) and _adds_up(columns, start + end - 1, row):
                what = f"Row {start + end} adds up the rows above it, but was kept as data: {listed(row, 5)}"
                notes.add("totals_kept", f"{what}. If it is totals, set `totals=drop`.")
            break
        end -= 1
    return [cells.select(slice(0, start + end)) for cells in columns] if end < len(rows) else columns


def subtotal_rows(table: pa.Table, spellings: Mapping[str, pa.Array], notes: Notes) -> NDArray[np.bool_] | None:
    """Return the rows that are called totals and add up other rows, and point out those that do not.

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
        plain = [label for label in labels.to_pylist() if _TOTAL.fullmatch(label)]
        has_groups = sizes.min() > 0 and sizes.max() > 1 and ends[0] < len(named) - 1  # the foot was judged before
        in_groups = has_groups and any(_adds_up_in_groups(each, ends) for each in amounts)
        if in_groups or (plain and 2 * len(ends) < len(named) and any(_halves(each, named) for each in amounts)):
            what = f"{len(ends):,} rows such as {quoted(labels[0].as_py())} (row {ends[0] + 1}) add up others"
            notes.column("totals_dropped", name, f"{what} and were left out. If they are data, set `totals=keep`")
            return np.asarray(named)
        if plain:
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
    first, label = next(((at, cell) for at, cell in enumerate(row) if cell), (0, ""))
    if _SUMMARY.fullmatch(label) and _lacks_a_label(row, above, first):
        return _occurs_once(columns[first], label)
    if _TOTAL.fullmatch(label) and _occurs_once(columns[first], label):
        has_gaps = any(cell.lower() in MISSING for cell in row) or _lacks_a_label(row, above, first)
        if has_gaps or _has_a_rough_sum(columns, position, row):
            return True
        detail = (
            f"Row {position + 1} is ambiguous: it is called {quoted(label)}, but does not add up the rows above it. "
            "Set `totals` to `drop` to leave it out, or to `keep` if it is data."
        )
        raise InputError(detail, code="ambiguous_file", field="totals", row=position + 1)
    suspect = any(re.search(_PERHAPS_TOTAL, cell) for cell in row) or _lacks_a_label(row, above, 0)
    return suspect and _adds_up(columns, position, row)


def _stands_out(row: list[str], above: list[list[str]]) -> bool:
    """Whether a row has a label of its own, and a figure no smaller than the sum of those just above it."""
    if len(above) < 3 or is_figure(row[0]) or any(other[0] == row[0] for other in above):
        return False
    texts = (pa.array(cells) for cells in zip(*above, row, strict=True) if is_figure(cells[-1]))
    return any(values[-1] >= 0.999 * values[:-1].sum() > 0 for each in islice(texts, 6) for values in _readings(each))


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


def _figures(columns: list[Cells], position: int, row: list[str]) -> list[list[Amounts]]:
    """Return the readings, down to this row, of the first columns in which it has a figure."""
    chosen = [cells for cells, cell in zip(columns, row, strict=True) if is_figure(cell)][:6]
    return [_readings(cells.select(slice(0, position + 1)).written().combine_chunks()) for cells in chosen]


def _readings(texts: pa.Array) -> list[Amounts]:
    """Return a column's numbers under each decimal mark that is still open, with 0 for any other cell."""
    if shows_decimal_point(texts[:200]) and (plain := try_cast(texts, pa.float64())) is not None:
        return [_amounts(plain)]
    if (whole := try_cast(texts, pa.int64())) is not None:
        return [_amounts(whole)]
    numerals = Numerals.of(tidied(texts))
    found = (try_cast(pc.if_else(numerals.fits[mark], numerals.plain(mark), None), pa.float64()) for mark in _MARKS)
    return [_amounts(numbers) for numbers in found if numbers is not None]


def _amounts(numbers: pa.Array) -> Amounts:
    """Bounded, so that no sum overflows."""
    values: Amounts = numbers.cast(pa.float64(), safe=False).fill_null(0).to_numpy()
    return np.nan_to_num(values).clip(-1e200, 1e200)


def _adds_up(columns: list[Cells], position: int, row: list[str]) -> bool:
    """Whether some of a row's figures are the sums of those above them, and the others could be averages."""
    figures = _figures(columns, position, row)
    sums = [any(map(_ends_in_sum, readings)) for readings in figures]
    means = [any(each[:-1].min() <= each[-1] <= each[:-1].max() for each in readings) for readings in figures]
    return any(sums) and all(map(or_, sums, means))


def _ends_in_sum(values: Amounts) -> bool:
    is_counter = (np.diff(values) == 1).all()  # 1, 2, 3
    return (
        int(np.count_nonzero(values)) > 2
        and not is_counter
        and math.isclose(values[:-1].sum(), values[-1], rel_tol=1e-4)
    )


def _has_a_rough_sum(columns: list[Cells], position: int, row: list[str]) -> bool:
    """Allow for rounded cells, formulas saved as 0, and subtotals, with which each amount stands again."""
    readings = [values for column in _figures(columns, position, row) for values in column if values[-1]]
    copies = (1, 2, 3) if position > 5 else (1,)
    return not readings or any(math.isclose(v[:-1].sum(), n * v[-1], rel_tol=0.01) for v in readings for n in copies)


def _adds_up_in_groups(column: pa.ChunkedArray, ends: NDArray[np.intp]) -> bool:
    values = _amounts(column)[: ends[-1] + 1]
    sums = np.add.reduceat(values, np.append(0, ends[:-1] + 1)) - values[ends]
    return bool(values[ends].any() and np.allclose(sums, values[ends], rtol=1e-4, atol=0))


def _halves(column: pa.ChunkedArray, named: NDArray[np.bool_]) -> bool:
    """Whether the named rows hold as much as all the others: totals on top, or one for each period."""
    values = _amounts(column)
    others = values[~named]
    return int(np.count_nonzero(others)) > 2 and math.isclose(values[named].sum(), others.sum(), rel_tol=1e-6)
