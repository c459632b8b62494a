"""Subtotals that bear only their group's name, as in a pivot table's compact form. Their sums alone tell them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from app.tabular.sums import Amounts, Grid, Rows, compare, places_nearest, rounding

Scores = NDArray[np.float64]
_MOST_COLUMNS, _MOST_LEVELS = 8, 4
_FIRST_STARTS, _FIRST_ROWS = 60, 2000  # which rule out nearly every table
_LEAST_COVERED = 0.4  # of the rows, by the groups of one level
# Powers of ten against chance. A subtotal of one row only repeats it, as real rows often do, so it counts against.
_SURE, _DOUBTFUL, _COST_OF_A_COPY = 4, 2.5, 0.3


@dataclass(frozen=True)
class Headings:
    subtotals: Rows
    strays: Rows  # each stands where a subtotal would, but does not add up
    owners: list[Rows]  # at each level from the outermost, the row that names each row's group
    evidence: float

    @property
    def is_sure(self) -> bool:
        return self.evidence > _SURE


@dataclass(frozen=True)
class _Level:
    """Groups that do not overlap, each of a subtotal and the rows that follow it."""

    rows: Rows  # in the order in which they were searched
    firsts: Rows  # places in `rows`
    lasts: Rows
    evidence: float = 0

    @property
    def covered(self) -> int:
        return int((self.lasts - self.firsts + 1).sum())

    def groups(self) -> Rows:
        """Return the group of each place in `rows`, or -1."""
        places = np.arange(len(self.rows))
        groups = self.firsts.searchsorted(places, "right") - 1
        return np.where(places <= self.lasts[groups], groups, -1)


def find_headings(columns: Sequence[Amounts], rows: Rows) -> Headings | None:
    orders = [order for order in (rows, rows[::-1]) if len(rows) > 5 and _could_begin_with_groups(columns, order)]
    found = [_headings(levels, len(columns[0].values)) for order in orders if (levels := _levels(columns, order))]
    return max((each for each in found if each.evidence > _DOUBTFUL), key=lambda each: each.evidence, default=None)


def _could_begin_with_groups(columns: Sequence[Amounts], rows: Rows) -> bool:
    values = np.array([column.filled[rows[:_FIRST_ROWS]] for column in columns[:_MOST_COLUMNS]])
    reaches_on = len(rows) > _FIRST_ROWS and (values.max(axis=1) > 0.4 * values.sum(axis=1)).any()
    head = rows if reaches_on else rows[:_FIRST_ROWS]
    return _level(columns, head, np.arange(min(len(rows), _FIRST_STARTS))) is not None


def _levels(columns: Sequence[Amounts], rows: Rows) -> list[_Level]:
    """Take the innermost subtotals first. Without them, the next ones add up the rows that follow."""
    if (level := _level(columns, rows, np.arange(len(rows)))) is None:
        return []
    levels, is_free = [level], np.ones(len(columns[0].values), dtype=bool)
    while len(levels) < _MOST_LEVELS:
        is_free[level.rows[level.groups() >= 0]] = False
        rows = np.delete(level.rows, level.firsts)
        outer = (_level(columns, order, np.flatnonzero(is_free[order])) for order in (rows, rows[::-1]))
        if (
            level := next((each for each in outer if each and each.covered > _LEAST_COVERED * len(rows)), None)
        ) is None:
            break
        levels.append(level)
    return levels


def _headings(levels: list[_Level], count: int) -> Headings:
    subtotals, strays, owners = np.zeros(0, np.intp), np.zeros(0, np.intp), []
    evidence = sum(level.evidence for level in levels)
    for level in reversed(levels):
        is_left = ~np.isin(level.rows, np.append(subtotals, strays))
        rows, groups = level.rows[is_left], level.groups()[is_left]
        starts = np.flatnonzero(np.diff(groups, prepend=-2))
        lengths, is_stray = np.diff(starts, append=len(rows)), groups[starts] < 0
        # A group that may begin anywhere adds up by chance more easily than one that must follow another.
        evidence -= float((1 + np.log10(lengths[is_stray] + 1)).sum())
        subtotals, strays = np.append(subtotals, level.rows[level.firsts]), np.append(strays, rows[starts[is_stray]])
        if len(starts) > 1:  # A grand total names nothing.
            owners.append(np.arange(count))
            owners[-1][rows] = np.repeat(rows[starts], lengths)
    has_several_sums = sum(np.count_nonzero(level.lasts - level.firsts > 1) for level in levels) > 1
    return Headings(subtotals, strays, owners, evidence if has_several_sums else min(evidence, _SURE))


def _level(columns: Sequence[Amounts], rows: Rows, starts: Rows) -> _Level | None:
    """Return the best groups that begin at these places, if they cover enough of them."""
    firsts, lasts, scores = _spans(columns[:_MOST_COLUMNS], rows, starts)
    if scores[lasts - firsts > 1].sum() < 1:
        return None
    chosen = _best_apart(firsts, lasts, scores)
    level = _Level(rows, firsts[chosen], lasts[chosen])
    if level.covered <= _LEAST_COVERED * len(starts):
        return None
    groups = level.groups()
    groups[level.firsts] = -1
    found = compare(columns, rows[level.firsts], rows[groups >= 0], groups[groups >= 0])
    are_sums = found.nearly & (found.sums > 0)
    _, distinct = np.unique(found.agreed[are_sums], return_index=True)
    gains = -(found.log_chance + np.log10(found.parts))[are_sums][distinct]  # A group may end at any of its rows.
    evidence = gains.clip(0).sum() - _COST_OF_A_COPY * np.count_nonzero(found.nearly & ~are_sums)
    level = _Level(rows, level.firsts[found.nearly], level.lasts[found.nearly], float(evidence))
    return level if evidence > 0.5 and level.covered > _LEAST_COVERED * len(starts) else None


def _spans(columns: Sequence[Amounts], rows: Rows, starts: Rows) -> tuple[Rows, Rows, Scores]:
    """Return the first and last places of rows whose first is the sum of the rest in some column, and a score."""
    values, steps = np.array([each.filled[rows] for each in columns]), np.array([[each.step] for each in columns])
    running = values.cumsum(axis=1)
    ends = _ends_of_sums(running, running[:, starts] + values[:, starts])
    firsts, lasts = np.divmod(np.unique((starts * len(rows) + ends)[ends > starts]), len(rows))
    own, parts = values[:, firsts], lasts - firsts
    sizes, gaps = np.abs(own), np.abs(running[:, lasts] - running[:, firsts] - own)
    allowed = np.minimum(rounding(own, steps, parts), 0.02 * sizes) * (parts > 1) + 1e-13 * np.abs(running[:, lasts])
    agrees = (gaps <= allowed) & (sizes > 0)
    scores = (agrees * np.log10((sizes / (2 * gaps + steps) / parts).clip(1))).sum(axis=0)
    # A row that repeats a subtotal belongs to an outer level.
    best = np.zeros(len(rows))
    np.maximum.at(best, firsts, scores)
    is_kept = agrees.any(axis=0) & ((parts > 1) | (2 * best[lasts] <= scores))
    return firsts[is_kept], lasts[is_kept], np.where(parts > 1, scores, scores / 2)[is_kept]


def _ends_of_sums(running: Grid, targets: Grid) -> Rows:
    """Of equal running sums take the last, so that a group keeps its zeros. Recoveries put them out of order."""
    places = []
    for sums, wanted in zip(running, targets, strict=True):
        ordered = sums[order := sums.argsort(kind="stable")]
        nearest = ordered[places_nearest(ordered, wanted)]
        places.append(order[ordered.searchsorted(nearest, "right") - 1])
    return np.array(places)


def _best_apart(firsts: Rows, lasts: Rows, scores: Scores) -> list[int]:
    """Return the spans that score most without overlapping, and otherwise cover most. `firsts` are in order."""
    weights, following = (scores + 0.01 * (lasts - firsts)).tolist(), firsts.searchsorted(lasts, "right").tolist()
    best = [0.0] * (len(firsts) + 1)
    for at in reversed(range(len(firsts))):
        best[at] = max(best[at + 1], weights[at] + best[following[at]])
    chosen, at = [], 0
    while at < len(firsts):
        is_chosen = best[at] > best[at + 1]
        chosen += [at] * is_chosen
        at = following[at] if is_chosen else at + 1
    return chosen
