"""Totals that a label or an empty key marks, and whose sums bear that out."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.tabular.headers import are_periods
from app.tabular.sums import Rows
from app.tabular.total_labels import Mark
from app.tabular.total_search import MOST_MARKED, SMALL, Family, Search

_MOST_LEVELS = 5


def drop_marked(search: Search) -> None:
    """Each round takes the innermost level, after which the next level adds up the rows between its own."""
    for _ in range(_MOST_LEVELS):
        before = np.count_nonzero(search.kept)
        for family in search.families:
            search.drop(_totals_in(search, family))
        if np.count_nonzero(search.kept) == before:
            return


def drop_sums_of_some(search: Search) -> None:
    """A label such as "Motor total" may add up just some of the others, and stand apart from them."""
    if not search.families or len(search.kept) > SMALL:
        return
    is_part = search.kept & ~search.marked()
    for family in search.families:
        rows = family.rows[search.kept[family.rows]]
        for name in [name for name, mark in family.marks.items() if mark not in (Mark.EMPTY, Mark.UNUSUAL)]:
            codes = search.codes(name)
            for code in np.unique(codes[rows])[:MOST_MARKED]:
                own = Family(rows[codes[rows] == code], family.marks)
                log_chance = min((chance for chance, _ in search.as_sums(own, codes, is_part)), default=0)
                search.doubtful[own.rows] |= log_chance < -1
                if log_chance < -3:
                    search.drop(own.rows)


def doubt_the_rest(search: Search) -> None:
    others = search.kept & ~search.marked()
    for family in search.families:
        rows = family.rows[search.kept[family.rows]]
        if family.is_sure or _are_like_totals(search, family, rows):
            search.doubtful[rows] = True
        elif 0 < 3 * len(rows) <= 2 * np.count_nonzero(others) and Mark.UNUSUAL not in family.marks.values():
            # An empty cell says less than a label, so more columns must bear it out.
            names = search.quantities if Mark.PERHAPS in family.marks.values() else search.numeric
            columns = (np.abs(search.amounts(name).values) for name in names)
            are_as_much = [0 < 0.9 * (rest := np.nansum(v[others])) <= np.nansum(v[rows]) <= 2 * rest for v in columns]
            search.doubtful[rows] = 2 * sum(are_as_much) >= len(are_as_much)


def doubt_averages(search: Search) -> None:
    """Average is also a grade of risk, so a row of that name must lack a key, or have the mean of the others."""
    for name, marks in search.suspects.items():
        if not (labels := [label for label, mark in marks.items() if mark == Mark.AVERAGE]):
            continue
        own = pc.is_in(search.table[name], pa.array(labels)).to_numpy() & search.kept
        if not 0 < 2 * np.count_nonzero(own) < np.count_nonzero(search.kept):
            continue
        others = search.kept & ~own
        blanks = (column.is_null().to_numpy() for column in search.table.columns[:4] if column.null_count)
        lacks_a_key = any(is_blank[own].all() and not is_blank[others].any() for is_blank in blanks)
        stands_among_years = are_periods(search.table[name].filter(others)[:50].drop_null().to_pylist())
        means = [[search.amounts(each).filled[rows].mean() for rows in (own, others)] for each in search.quantities[:6]]
        are_means = sum(abs(ours - theirs) < 0.001 * abs(theirs) for ours, theirs in means)
        search.doubtful[own] |= lacks_a_key or stands_among_years or 2 * are_means > len(means)


def _totals_in(search: Search, family: Family) -> Rows:
    """Return the rows of the reading in which the most of a family add up, beyond chance."""
    best, rows_left = family.rows[:0], family.rows[search.kept[family.rows]]
    for rows, found, is_whole in search.comparisons(family):
        is_named = Mark.PERHAPS in family.marks.values()
        evidence = found.evidence(found.adds_up & ((found.sums > 0) | is_named | family.is_sure))
        needed = -0.3 if family.is_sure else -1 if is_whole else -2
        is_told = found.sums[found.adds_up].any() or np.count_nonzero(found.adds_up) > 2
        agreeing = 2 * np.count_nonzero(found.adds_up) > len(rows)
        if is_told and agreeing and evidence <= needed and np.count_nonzero(found.nearly) > len(best):
            best = rows[found.nearly]
            if len(best) == len(rows_left):
                break
    for name in (name for name, mark in family.marks.items() if mark != Mark.EMPTY and len(best)):
        # A block goes whole, though a cell of it was overwritten or is 0.
        codes = search.codes(name)
        agreed, named = (np.bincount(codes[rows], minlength=codes.max() + 1) for rows in (best, rows_left))
        best = np.union1d(best, rows_left[(agreed >= 0.8 * named)[codes[rows_left]] & (len(best) > 3)])
        if family.marks[name] == Mark.PERHAPS:  # A risk stays whole, though one of its years happens to agree.
            best = best[(2 * agreed >= named)[codes[best]]]
    return best


def _are_like_totals(search: Search, family: Family, rows: Rows) -> bool:
    """Whether what marks these rows, as a subtotal that was overwritten, mostly marks totals that add up."""
    if Mark.PERHAPS in family.marks.values() and 2 * len(rows) <= len(family.rows):
        return True
    blank = [search.table[name].is_null().to_numpy() for name, mark in family.marks.items() if mark == Mark.EMPTY]
    return any(search.kept[is_blank].mean() <= 0.5 for is_blank in blank)
