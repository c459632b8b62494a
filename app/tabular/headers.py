"""Where a table begins among the first rows of a sheet or text file, and what its columns are called."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, compress, pairwise

from app.problems import InputError, listed, quoted
from app.tabular.calendar_labels import read_calendar
from app.tabular.cells import MISSING
from app.tabular.names import distinct_names
from app.tabular.notes import Notes

HEAD_ROWS = 100
Row = Sequence[str]
_FIGURE = re.compile(r"[-+(]?\s*[^\w\s]?\s*[-+(]?\d[\d\s.,'/:-]*(?:[eE][-+]?\d+)?\s*[^\w\s]{0,2}")
_COLUMN_NUMBER = re.compile(r"[(\[](\d{1,3})[)\]](?: ?=.*)?")
_ONLY_NUMBERS = "Row {} was skipped, since it only numbers the columns."
_UNIT = re.compile(
    r"[(\[].*[)\]]|-{3,}|(?:in )?(?:[%$€£#]|usd|eur|gbp|chf|units?|count|number|years?|days?|text|date)", re.I
)


@dataclass(frozen=True)
class Header:
    names: list[str]  # as written; "" where a column has none
    first_data_row: int  # from 0


def find_header(rows: list[list[str]], given: int | None, notes: Notes) -> Header:
    """`rows` are the first ones, blank ones included, without stray spaces. `given` is the option `header_row`."""
    filled = [at for at, row in enumerate(rows) if any(row)]
    if given is None and len(filled) > 2 and (numbered := [at for at in filled[:6] if _numbers_columns(rows[at])]):
        return _beside_column_numbers(rows, numbered[0], notes)
    if not filled:
        raise InputError("The file is empty. Send a table with a header and at least one row.", code="empty_table")
    if given == 0:
        return Header([""] * max(map(len, rows)), 0)
    if given is not None and given - 1 not in filled:
        raise InputError(f"Row {given} is empty, so it cannot be the `header_row`.", field="header_row")
    at = _header_row(rows, filled) if given is None else given - 1
    below = [row for row in filled if row > at]
    if given is None and _is_data(rows[at], [rows[row] for row in below[:20]]):
        what = f"Row {at + 1} holds data ({listed(filter(None, rows[at]), 4)}), so the table was read without a header"
        notes.add("no_header", f"{what}. If it names the columns, set `header_row={at + 1}`.")
        return Header([""] * max(len(rows[row]) for row in (at, *below)), at)
    if given is None and at > filled[0]:
        above = f"What stands above it, from {quoted(next(filter(None, rows[filled[0]])))}, was skipped"
        notes.add("rows_skipped", f"Row {at + 1} was read as the header. {above}. If that is wrong, set `header_row`.")
    names = _with_groups(rows[at], rows[at - 1] if at else [], notes)
    if len(below) < 2:
        return Header(names, at + 1)
    second, third = rows[below[0]], rows[below[1]]
    if len(second) > 3 and second == [str(place) for place in range(1, len(second) + 1)] and third[0] != "2":
        notes.add("rows_skipped", _ONLY_NUMBERS.format(below[0] + 1))
        return Header(names, below[0] + 1)
    if _holds_units(second, third):
        notes.add("rows_skipped", f"Row {below[0] + 1} was skipped as units: {listed(filter(None, second), 5)}.")
        return Header(names, below[0] + 1)
    # pandas writes the name of a pivot's first column in a row of its own.
    alone = second[0] and not is_figure(second[0]) and not any(second[1:]) and len(second) > 1
    if alone and _axis(rows[at]) and (is_figure(third[0]) or names != rows[at]):
        notes.add("rows_skipped", f"{quoted(second[0])} in row {below[0] + 1} was read as the first column's name.")
        return Header([second[0], *names[1:]], below[0] + 1)
    return Header(names, at + 1)


def _numbers_columns(row: Row) -> bool:
    """Whether a row is an exhibit's (1), (2), (3) = (1) / (2)."""
    found = [_COLUMN_NUMBER.fullmatch(cell) for cell in row if cell]
    return len(found) > (2 if row[0] else 1) and all(match and int(match[1]) == at for at, match in enumerate(found, 1))


def _beside_column_numbers(rows: list[list[str]], at: int, notes: Notes) -> Header:
    header = find_header([*rows[:at], [], *rows[at + 1 :]], None, notes)
    if any(map(any, rows[header.first_data_row : at])):  # It stands among the data.
        return header
    notes.add("rows_skipped", _ONLY_NUMBERS.format(at + 1))
    return Header(header.names, max(header.first_data_row, at + 1))


def column_names(written: Sequence[str], notes: Notes) -> list[str]:
    """Return distinct names without stray spaces."""
    printable = (re.sub(r"[\x00\u200b\ufeff\ud800-\udfff]", "", name) for name in written)
    tidy = [" ".join(unicodedata.normalize("NFC", name).split())[:500] for name in printable]
    names = distinct_names([name or f"column_{at}" for at, name in enumerate(tidy, 1)])
    if any(tidy) and (renamed := [name for name, before in zip(names, tidy, strict=True) if name != before]):
        notes.add("columns_renamed", f"Columns with a repeated name, or none, were named {listed(renamed, 10)}.")
    return names


def is_figure(cell: str) -> bool:
    return len(cell) < 50 and _FIGURE.fullmatch(cell) is not None


def _header_row(rows: list[list[str]], filled: list[int]) -> int:
    """Return the first row that spans the table, unless a row of names below it has the better claim."""
    places = {at: set(compress(range(len(rows[at])), rows[at])) for at in filled}
    wide = [at for at in filled if len(places[at]) > 1]
    if not wide:
        return filled[0]
    counts = Counter(chain.from_iterable(places[at] for at in wide))
    used = {column for column, count in counts.items() if 3 * count >= len(wide)}
    cover = {at: len(places[at] & used) for at in wide}
    first = next((at for at in wide if 2 * cover[at] > len(used)), wide[0])
    later = [at for at in wide if at > first][:20]
    for position, at in enumerate(later[:-1]):
        above, below = [first, *later[:position]], rows[later[position + 1]]
        if position > 1 and all(sum(map(is_figure, rows[row])) > 1 for row in above[-2:]):
            break  # the data have begun, and any names below are those of another table
        if position < 3 and _heads_axis(rows[above[-1]], rows[at]):
            return at
        if not _holds_names(rows[at], below) or _holds_units(rows[at], below):
            continue
        narrower = all(len(places[row]) < len(places[at]) for row in above)
        apart = not any(rows[at - 1]) and rows[at] != rows[first]
        is_list = len(above) < 4 or not all(any(map(is_figure, rows[row])) for row in above[1:])
        details = apart and (above == [first] or (is_list and all(len(places[row]) == 2 for row in above)))
        title = above == [first] and any(map(is_figure, rows[first])) and not _axis(rows[first])
        groups = above == [first] and len(set(filter(None, rows[first]))) < len(places[first])
        return at if narrower or details or title or groups else first
    return first


def _is_data(row: Row, below: Sequence[Row]) -> bool:
    """Whether the row where a header should be is like those beneath it, with figures that are no ages or periods."""
    under = [[other[at] for other in below if at < len(other) and other[at]] for at in range(len(row))]
    used = [at for at in range(len(row)) if row[at] or under[at]]
    numeric = [at for at in used if 2 * sum(map(is_figure, under[at])) > len(under[at])]
    figures = [at for at in used if is_figure(row[at])]
    if not row[used[0]] or not set(figures) & set(numeric):
        return False
    if any(at not in figures and row[at].lower() not in MISSING for at in numeric):
        return False
    if any(list(row) == list(other) for other in below):
        return len(figures) == len(used)
    if any(row[at] in under[at] for at in used if at not in figures):
        return True
    if _are_headings([row[at] for at in figures], [under[at] for at in figures]):
        return False
    labelled_alike = used[0] in figures and _is_like(row[used[0]], under[used[0]])
    return labelled_alike or 2 * sum(_is_like(row[at], under[at]) for at in figures) > len(figures)


def _are_headings(cells: list[str], under: list[list[str]]) -> bool:
    """Whether figures are periods above other things, or ages in order."""
    if are_periods(cells) and not all(are_periods(column[:3]) for column in under):
        return True
    if len(cells) < 2 or not all(cell.isdecimal() for cell in cells):
        return False
    numbers = [int(cell) for cell in cells]
    steps = [later - earlier for earlier, later in pairwise(numbers)]
    counts_up = numbers[0] in (0, 1) and set(steps[:4]) == {1}
    return (
        counts_up
        or (set(steps) == {1} and are_periods(cells))
        or (min(steps) > 0 and numbers[0] <= 18 and steps[0] in (3, 6, 12) and set(steps[:3]) == {steps[0]})
    )


def are_periods(cells: Sequence[str]) -> bool:
    try:
        return read_calendar(cells) is not None
    except InputError:
        return True


def _is_like(cell: str, column: list[str]) -> bool:
    """Whether a figure is of the size and form of those beneath it."""

    def form(text: str) -> tuple[int, bool]:
        whole, *fraction = re.split(r"[.,](?!\d{3}(?!\d))", text)
        return sum(map(str.isdecimal, whole)), bool(fraction)

    digits, has_fraction = form(cell)
    forms = [form(text) for text in column if is_figure(text)]
    is_near = not forms or min(forms)[0] - 1 <= digits <= max(forms)[0] + 1
    return has_fraction or (is_near and not (len(forms) > 2 and all(fraction for _, fraction in forms)))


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
