"""Where a table begins among the first rows of a sheet or text file, and what its columns are called."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from app.problems import InputError, listed, quoted
from app.tabular.cells import MISSING
from app.tabular.names import distinct_names
from app.tabular.notes import Notes

HEAD_ROWS = 100
Row = Sequence[str]
_FIGURE = re.compile(r"[-+(]?\s*[^\w\s]?\s*[-+(]?\d[\d\s.,'/:-]*(?:[eE][-+]?\d+)?\s*[^\w\s]{0,2}")
_UNIT = re.compile(
    r"[(\[].*[)\]]|-{3,}|(?:in )?(?:[%$€£#]|usd|eur|gbp|chf|units?|count|number|years?|days?|text|date)", re.I
)


@dataclass(frozen=True)
class Header:
    names: list[str]  # as written; "" where a column has none
    first_data_row: int  # from 0


def find_header(head: Sequence[Row], given: int | None, notes: Notes) -> Header:
    """`head` holds the first rows, blank ones included. `given` is the option `header_row`."""
    rows = [[cell.strip() for cell in row] for row in head]
    filled = [at for at, row in enumerate(rows) if any(row)]
    if not filled:
        raise InputError("The file is empty. Send a table with a header and at least one row.", code="empty_table")
    if given == 0:
        return Header([""] * max(map(len, rows)), 0)
    if given is not None and given - 1 not in filled:
        raise InputError(f"Row {given} is empty, so it cannot be the `header_row`.", field="header_row")
    at = _header_row(rows, filled) if given is None else given - 1
    if given is None and at > filled[0]:
        above = f"What stands above it, from {quoted(next(filter(None, rows[filled[0]])))}, was skipped"
        notes.add("rows_skipped", f"Row {at + 1} was read as the header. {above}. If that is wrong, set `header_row`.")
    names = _with_groups(rows[at], rows[at - 1] if at else [], notes)
    below = [row for row in filled if row > at]
    if len(below) < 2:
        return Header(names, at + 1)
    second, third = rows[below[0]], rows[below[1]]
    if _holds_units(second, third):
        notes.add("rows_skipped", f"Row {below[0] + 1} was skipped as units: {listed(filter(None, second), 5)}.")
        return Header(names, below[0] + 1)
    # pandas writes the name of a pivot's first column in a row of its own.
    alone = second[0] and not is_figure(second[0]) and not any(second[1:]) and len(second) > 1
    if alone and _axis(rows[at]) and (is_figure(third[0]) or names != rows[at]):
        notes.add("rows_skipped", f"{quoted(second[0])} in row {below[0] + 1} was read as the first column's name.")
        return Header([second[0], *names[1:]], below[0] + 1)
    return Header(names, at + 1)


def column_names(written: Sequence[str], notes: Notes) -> list[str]:
    """Return distinct names without stray spaces."""
    printable = (re.sub(r"[\x00\u200b\ufeff\ud800-\udfff]", "", name) for name in written)
    tidy = [" ".join(unicodedata.normalize("NFC", name).split())[:500] for name in printable]
    names = distinct_names([name or f"column_{at}" for at, name in enumerate(tidy, 1)])
    if renamed := [name for name, before in zip(names, tidy, strict=True) if name != before]:
        notes.add("columns_renamed", f"Columns with a repeated name, or none, were named {listed(renamed, 10)}.")
    return names


def is_figure(cell: str) -> bool:
    return len(cell) < 50 and _FIGURE.fullmatch(cell) is not None


def _header_row(rows: list[list[str]], filled: list[int]) -> int:
    """Return the first row that spans the table, unless a row of names below it has the better claim."""
    places = {at: {column for column, cell in enumerate(rows[at]) if cell} for at in filled}
    wide = [at for at in filled if len(places[at]) > 1]
    if not wide:
        return filled[0]
    counts = Counter(column for at in wide for column in places[at])
    used = {column for column, count in counts.items() if 3 * count >= len(wide)}
    cover = {at: len(places[at] & used) for at in wide}
    first = next((at for at in wide if 2 * cover[at] > len(used)), wide[0])
    later = [at for at in wide if at > first][:20]
    for position, at in enumerate(later[:-1]):
        above, below = [first, *later[:position]], rows[later[position + 1]]
        if position < 3 and _heads_axis(rows[above[-1]], rows[at]):
            return at
        if not _holds_names(rows[at], below) or _holds_units(rows[at], below):
            continue
        narrower = all(len(places[row]) < len(places[at]) for row in above)
        apart = not any(rows[at - 1]) and rows[at] != rows[first]
        details = apart and (above == [first] or all(len(places[row]) == 2 for row in above))
        title = above == [first] and any(map(is_figure, rows[first])) and not _axis(rows[first])
        groups = above == [first] and len(set(filter(None, rows[first]))) < len(places[first])
        return at if narrower or details or title or groups else first
    return first


def _axis(row: Row) -> list[int]:
    """Return the places of numbers that rise in equal steps after a row's labels: 12, 24, 36, perhaps repeated."""
    places = [at for at, cell in enumerate(row) if is_figure(cell)]
    if not places or places[0] == 0 or not all(row[at].isdecimal() for at in places):
        return []
    numbers = [int(row[at]) for at in places]
    distinct = list(dict.fromkeys(numbers))
    steps = {later - earlier for earlier, later in pairwise(distinct)}
    regular = len(steps) == 1 and min(steps) > 0 and numbers == distinct * (len(numbers) // len(distinct))
    return places if regular and (len(numbers) > 2 or numbers[0] >= 12) else []


def _heads_axis(above: Row, row: Row) -> bool:
    """Whether a row counts periods beneath a row that has too few words to name their columns."""
    places = _axis(row)
    over = [above[at] if at < len(above) else "" for at in places]
    return bool(places) and not any(map(is_figure, over)) and ("" in over or 2 * len(set(over)) <= len(over))


def _with_groups(names: list[str], above: Row, notes: Notes) -> list[str]:
    """Tell repeated names apart by the group above them: Losses 2023, Losses 2024, Payroll 2023, Payroll 2024."""
    counts = Counter(filter(None, names))
    groups: list[str] = []
    for at in range(len(names)):
        groups.append(above[at] if at < len(above) and above[at] else "".join(groups[-1:]))
    joined = [
        f"{group} {name}".strip() if counts[name] > 1 else name for name, group in zip(names, groups, strict=True)
    ]
    if joined == names or len(set(filter(None, joined))) < counts.total():
        return names
    renamed = [name for name, before in zip(joined, names, strict=True) if name != before]
    notes.add("columns_renamed", f"Repeated names were joined to the groups above them: {listed(renamed, 10)}.")
    return joined


def _holds_names(row: Row, below: Row) -> bool:
    """Whether a row has distinct words, and has them above figures."""
    cells = [cell for cell in row if cell]
    if len(set(cells)) < len(cells) or any(is_figure(cell) or cell.lower() in MISSING for cell in cells):
        return False
    return any(cell and is_figure(under) for cell, under in zip(row, below, strict=False))


def _holds_units(row: Row, below: Row) -> bool:
    cells = [cell for cell in row if cell.lower() not in MISSING]
    if not all(_UNIT.fullmatch(cell) and not is_figure(cell) for cell in cells):
        return False
    return any(cell in cells and is_figure(under) for cell, under in zip(row, below, strict=False))
