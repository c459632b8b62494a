"""Text whose columns are lined up with blanks or tabs, as R, SAS and databases print a table."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from app.problems import quoted
from app.tabular.headers import are_periods, is_figure
from app.tabular.unpacking import unreadable

Split = Callable[[str], list[str]]
_WORD = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?!\S)|(\S+)')
_WIDE_GAP = re.compile(r"[ \t]*\t[ \t]*| {2,}")
_TWO_FIGURES = re.compile(r"(?:^| )[-(]?[\d.,]*\d\)? +[-(]?\d[\d.,]*\)?(?: |$)")
_RULE = re.compile(r"[\s=_+-]*(?:--|==|__)[\s=_+-]*")
_TITLE_LINES, _FOOT_LINES, _WIDEST = 6, 3, 5000


@dataclass(frozen=True)
class Alignment:
    split: Split
    titles: int  # the lines above the header
    width: int

    def rows(self, lines: Iterator[str]) -> Iterator[list[str]]:
        for at, line in enumerate(lines):
            if not line.strip() or _RULE.fullmatch(line):
                yield []
            elif at < self.titles or (at > self.titles and _is_a_note(line)):
                yield [line.strip()]
            else:
                cells = self.split(line.rstrip("\r\n"))
                yield [""] * (self.width - len(cells)) + cells if at == self.titles else cells


def find_alignment(lines: Sequence[str]) -> Alignment | None:
    """Return the way to split the first lines of a file that gives the most columns, if any gives a table."""
    filled = [(at, line.rstrip()) for at, line in enumerate(lines) if line.strip() and not _RULE.fullmatch(line)]
    for _ in range(_FOOT_LINES):
        if len(filled) > 2 and _is_a_note(filled[-1][1]):
            filled.pop()
    best = None
    for skipped in range(min(_TITLE_LINES, len(filled) - 1)):
        table = [line for _, line in filled[skipped:]]
        if (split := _way_to_split(table)) is not None:
            rows = [split(line) for line in table[:20]]
            found = Alignment(split, filled[skipped][0], max(map(len, rows)))
            is_table = found.width > (2 if skipped and any(map(is_figure, rows[0])) else 1)
            if is_table and any(map(is_figure, rows[-1])) and (best is None or found.width > best.width):
                best = found
    return best


def _words(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [bare or re.sub(r'\\"|""', '"', within) for within, bare in _WORD.findall(line)]


def _between_wide_gaps(line: str) -> list[str]:
    return _WIDE_GAP.split(line.strip())


def _is_a_note(line: str) -> bool:
    """Whether a line such as "Source: claims system" or "(9 rows affected)" is no row."""
    text = line.strip()
    return bool(re.fullmatch(r"\(\d+ rows?[a-z ]*\)|(?:[*#]|[^\W\d]+:) .*", text)) and not _WIDE_GAP.search(text)


def _way_to_split(lines: list[str]) -> Split | None:
    counts = [len(_words(line)) for line in lines]
    are_even = len(set(counts[1:])) == 1 and counts[0] == counts[1]
    if '"' not in lines[0]:
        rows = [_between_wide_gaps(line) for line in lines]
        is_tabbed = all("\t" in line for line in lines)
        are_apart = is_tabbed or not are_even or not any(" " in cell and re.search(r"\d", cell) for cell in rows[1])
        if len(set(map(len, rows))) == 1 and len(rows[0]) > 1 and are_apart:
            return _between_wide_gaps
    # R gives the column of row names no heading.
    names = [_words(line)[0] for line in lines[1:]]
    has_row_names = set(counts[1:]) == {counts[0] + 1} and counts[0] > 1 and len(set(names)) == len(names) > 1
    if are_even or (has_row_names and (names[0].isdecimal() or '"' in lines[0])):
        return _words
    if cuts := _gutters(lines):
        return partial(_cut, cuts)
    # The rows of a triangle end early, so their cells belong at the left.
    headings = _words(lines[0])
    is_triangle = sum(bool(re.search(r"\d", heading)) for heading in headings) >= max(2, len(headings) - 2)
    steps_down = counts[1] - counts[0] in (0, 1) and all(a >= b or b == counts[1] for a, b in pairwise(counts[1:]))
    return _words if is_triangle and steps_down and len(lines) > 3 and not are_periods(headings[-2:]) else None


def _gutters(lines: list[str]) -> list[int] | None:
    """Return where columns begin, from the places that are blank in every line."""
    lines = [line.expandtabs() for line in lines]
    if (width := max(map(len, lines))) > _WIDEST:
        return None
    inked = np.array([line.ljust(width) for line in lines]).view(np.uint32).reshape(len(lines), width) != ord(" ")
    starts = np.flatnonzero(np.diff(inked.any(axis=0), prepend=False) & inked.any(axis=0)).tolist()
    cuts = [0]
    for start, end in pairwise([*starts[1:], width]):
        before = [line[cuts[-1] : start].strip() for line in lines]
        if inked[0, start:end].any():
            # A heading of two words may be wider than its cells, and a label of two words than its heading.
            runs_on = inked[0, start - 2] and not (any(before[1:]) and inked[1:, start:end].any())
            begins = not runs_on and (bool(before[0]) or len(cuts) == 1)
        else:
            begins = any(before[1:]) and all(map(is_figure, filter(None, before[1:]))) and not is_figure(before[0])
        cuts += [start] if begins else []
    if len(cuts) < 2:
        return None
    cells = (line[start:end] for line in lines for start, end in pairwise([*cuts, width]))
    return None if any(_TWO_FIGURES.search(cell) for cell in cells) else cuts


def _cut(cuts: list[int], line: str) -> list[str]:
    line = line.expandtabs()
    if any(len(line[at - 1 : at + 1].split(" ")[0]) == 2 for at in cuts[1:]):
        raise unreadable(f"The line {quoted(line)} is out of line with the columns above it. Save the table as CSV.")
    return [line[start:end].strip() for start, end in pairwise([*cuts, len(line)])]
