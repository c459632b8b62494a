"""Where a table ends, if factors, averages or a second table stand beneath it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from app.tabular.cells import MISSING
from app.tabular.headers import Header, Row, are_periods, is_figure
from app.tabular.total_labels import STATISTICS, names_a_total

Role = Literal["blank", "data", "copy", "total", "summary", "header", "title", "stray"]
_SUMMARY = (
    f"{STATISTICS}|ave|cv|wtd|simple|volume|vwa?|medial|"
    "geometric|select(?:ed|ion)?|factors?|ldfs?|cdfs?|ata|atu|link|ratios?|tail|ult|ultimate|cumulative|latest|last|"
    "pattern|development|age|industry|benchmark|ibnr|reserves?|facteurs?|faktor(?:en)?"
)
_IN_A_SUMMARY = re.compile(rf"(?<![^\W\d])(?:{_SUMMARY})(?![^\W\d])", re.I)
_JUST_A_SUMMARY = re.compile(rf"(?:(?:{_SUMMARY}|all|years?|yrs?|to|of)(?![^\W\d])|[\W\d])+", re.I)
_COUNTED = re.compile(r"(?:[^\W\d]+ ?)?0*([0-9]{1,4})")
_SENTENCE = re.compile(r"[^\W\d]{2} [^\W\d]{2}")
_LABEL_COLUMNS = 4


@dataclass(frozen=True)
class _Shape:
    """What the first rows show of a table."""

    names: Row
    figures: list[int]  # the columns that hold figures
    labels: int  # how many columns, from the left, tell the rows apart
    is_triangle: bool  # the last of those holds origins, and the headings after it are ages or dates

    @classmethod
    def of(cls, names: Row, rows: list[Row]) -> "_Shape":
        columns = [[_cell(row, at) for row in rows] for at in range(len(names))]
        figures = [at for at, cells in enumerate(columns) if 2 * sum(map(is_figure, cells)) > sum(map(bool, cells))]
        used = [at for at, cells in enumerate(columns) if any(cells)]
        for at in used[:_LABEL_COLUMNS]:
            headings = sum(bool(re.search(r"\d", name)) for name in names[at + 1 :])
            if headings > 1 and _are_origins([cell for cell in columns[at] if cell][:3]):
                return cls(names, figures, at + 1, is_triangle=True)
        amounts = [at for at in figures if at > used[0] and not are_periods(columns[at][:3])]
        return cls(names, figures, amounts[0] if amounts else len(names), is_triangle=False)

    def role(self, row: Row) -> Role:
        if not any(row):
            return "blank"
        if not self.is_triangle and all(is_figure(_cell(row, at)) for at in self.figures):
            return "summary" if _is_a_summary(row[0]) else "data"
        if all(_cell(row, at) == name for at, name in enumerate(self.names)):
            return "copy"
        if self.is_triangle and _is_an_origin(_cell(row, self.labels - 1)) and not self._names_columns(row):
            is_numbered_note = len(_cell(row, self.labels - 1)) < 3 and _SENTENCE.search(_cell(row, self.labels))
            return "title" if is_numbered_note and not any(row[self.labels + 1 :]) else "data"
        words = [cell for cell in row if cell and not is_figure(cell)]
        has_figures = len(words) < sum(map(bool, row))
        if self._names_columns(row):
            return "header"
        if words and has_figures and (_IN_A_SUMMARY.search if self.is_triangle else _is_a_summary)(words[0]):
            return "summary"
        if words and has_figures and names_a_total(words[0]):
            return "total"
        if not has_figures and (len(words) == 1 or (self.is_triangle and not MISSING & set(map(str.lower, words)))):
            return "title"
        return "stray" if self.is_triangle else "data"

    def _names_columns(self, row: Row) -> bool:
        over = [_cell(row, at) for at in self.figures if at >= self.labels or not self.is_triangle]
        words = [cell for cell in over if not is_figure(cell) and cell.lower() not in MISSING and cell[0] != "#"]
        if self.is_triangle:
            ages = self.names[self.labels : self.labels + 2]
            repeats_ages = list(row[self.labels : self.labels + 2]) == list(ages)
            return not is_figure(_cell(row, self.labels - 1)) and (repeats_ages or len(words) > 1)
        figures = [cell for cell in row if is_figure(cell)]
        if figures:
            are_ages = figures[:3] in (["12", "24", "36"], ["1", "2", "3"], ["0", "1", "2"])
            return bool(words) and len(figures) > 2 and (are_ages or are_periods(figures[:3]))
        # One word in place of a figure is a bad cell.
        return len(words) > 1 or (bool(words) and any(row[len(self.names) :]))


def could_be_a_triangle(header: Header) -> bool:
    """Any other table can end only at a blank row."""
    return sum(bool(re.search(r"\d", name)) for name in header.names) > 1


def could_have_a_blank_row(rows: Iterable[Sequence[Any]]) -> bool:
    """A quick look at the first cells of rows as they were read."""
    return any(not row or not str(row[0]).strip() for row in rows)


def end_of_first_block(rows: Sequence[Row], header: Header) -> int | None:
    """Return the first row that is no longer part of the table. Cells have no stray spaces.

    Blank rows, subtotals and repeated headers do not end a table, as long as new data follow them.
    """
    start = header.first_data_row
    filled = [at for at in range(start, len(rows)) if any(rows[at])]
    if len(filled) < 3:
        return None
    has_gaps = filled[-1] - filled[0] >= len(filled)
    shape = _Shape.of([name.strip() for name in header.names], [rows[at] for at in filled[:3]])
    if not shape.figures or not (shape.is_triangle or has_gaps):
        return None
    seen: set[tuple[str, ...]] = set()
    key: tuple[str, ...] = ("",) * shape.labels
    others: list[tuple[int, Role]] = []  # since the last row of data
    last, are_distinct = filled[0], True
    for at in filled:
        role = shape.role(rows[at])
        if role in ("data", "stray") or not shape.is_triangle or shape.labels > 1:
            key = tuple(_cell(rows[at], place) or before for place, before in enumerate(key))  # as a pivot shows them
        if role == "data" and shape.is_triangle and at > last + 1 and _restates_an_origin(key, seen):
            role = "summary"
        if role != "data":
            others.append((at, role))
            continue
        if len(seen) > 1 and at > last + 1:
            roles = {role for _, role in others}
            is_apart = bool(others) and others[0][0] > last + 1
            repeats = are_distinct and key in seen and (shape.is_triangle or {"title", "copy"} <= roles)
            if repeats or ("header" in roles and (is_apart or shape.is_triangle)):
                return next((row for row, role in others if role != "total"), at)
        are_distinct = are_distinct and key not in seen
        seen.add(key)
        others, last = [], at
    return _end_of_the_data(rows, shape, last, others) if len(seen) > 1 else None


def _end_of_the_data(rows: Sequence[Row], shape: _Shape, last: int, others: list[tuple[int, Role]]) -> int | None:
    """Totals and a few footnotes are left to be judged by their figures, and so is what may be a mistyped origin."""
    beyond = [(at, role) for at, role in others if role != "total"]
    roles = {role for _, role in beyond}
    are_footnotes = len(beyond) < 4 and not any(_cell(rows[at], 1) for at, role in beyond if role == "title")
    if not beyond or (roles <= {"title", "copy"} and are_footnotes):
        return None
    end = beyond[0][0]
    is_apart = not any(rows[end - 1]) or not any(rows[last + 1])
    if not shape.is_triangle:
        return end if is_apart else None
    is_longer = sum(map(bool, rows[end][shape.labels :])) > sum(map(bool, rows[last][shape.labels :]))
    if beyond[0][1] == "stray" and end == last + 1:
        has_narrowed = sum(map(bool, rows[last])) < sum(map(bool, rows[last - 1]))  # so no older origin comes next
        label = _cell(rows[end], shape.labels - 1)
        if is_longer and (len(beyond) > 1 or not label or (has_narrowed and not re.search(r"\d", label))):
            return end
        return next((at for at, role in beyond if role != "stray" or not any(rows[at - 1])), None)
    return end


def _restates_an_origin(key: tuple[str, ...], seen: set[tuple[str, ...]]) -> bool:
    """As "Paid in 2023" does beneath the row 2023."""
    return key not in seen and (*key[:-1], re.sub(r"^\D+ ", "", key[-1])) in seen


def _cell(row: Row, at: int) -> str:
    return row[at] if at < len(row) else ""


def _is_a_summary(label: str) -> bool:
    return len(label) < 60 and bool(_IN_A_SUMMARY.search(label) and _JUST_A_SUMMARY.fullmatch(label))


def _are_origins(cells: list[str]) -> bool:
    counts = [int(match[1]) for cell in cells if (match := _COUNTED.fullmatch(cell))]
    counted = len(counts) == 3 and (counts[1] - counts[0]) % 100 == (counts[2] - counts[1]) % 100 == 1
    return len(set(cells)) == 3 and (counted or are_periods(cells))


def _is_an_origin(cell: str) -> bool:
    if cell.isdecimal() or cell.lower() == "prior":
        return True
    is_labelled = _IN_A_SUMMARY.search(cell) or names_a_total(cell)
    return not is_labelled and bool(
        _COUNTED.fullmatch(cell) or are_periods([cell]) or re.fullmatch(r"\d+[/.-]\d+", cell)
    )
