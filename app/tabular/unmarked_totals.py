"""Totals under any name, which only long agreement tells from real risks."""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.tabular.headings import find_headings
from app.tabular.marked_totals import drop_marked
from app.tabular.sums import Amounts, could_be_sums
from app.tabular.total_labels import Mark
from app.tabular.total_search import SMALL, Family, Search

_MOST_BLOCKS = 60
_WEIGHTS = np.cos(np.arange(64))  # any irregular ones


def drop_headings(search: Search) -> dict[str, pa.Array]:
    """Drop subtotals that have just their group's name, as in a pivot table's compact form."""
    name = next((name for name in search.labels if search.table.column(name).type == pa.string()), None)
    if name is None or len(search.kept) > SMALL:
        return {}
    rows = np.flatnonzero(search.kept & ~search.marked(lambda family: family.is_sure))
    if (found := find_headings([search.amounts(each) for each in search.numeric], rows)) is None:
        return {}
    codes = search.codes(name)
    search.doubtful[found.subtotals] = True
    if len(found.strays) and 2 * len(np.unique(codes[found.subtotals])) <= len(found.subtotals):
        return {}  # A name that recurs is that of a block, as in `doubt_blocks`, and the strays are other lines.
    search.doubtful[found.strays] = True
    if not (found.is_sure and search.drop(found.subtotals)):
        return {}
    drop_marked(search)  # a grand total adds up only without them
    named = [search.table[name].take(rows) for rows in found.owners if (codes[rows] != codes)[search.kept].any()]
    return {f"{name} group {at}".removesuffix(" 1"): labels for at, labels in enumerate(named, 1)}


def drop_unmarked(search: Search) -> None:
    """A row or block of any name that holds half of an amount is dropped only on long agreement."""
    for family in _halves(search):
        for rows, found, _ in search.comparisons(family):
            # Rounding may put one small row of a long block off.
            if len(rows) < len(family.rows) or not found.nearly.all() or found.adds_up.mean() < 0.65:
                continue
            log_chance = found.evidence()
            if found.sums.sum() >= 6 and log_chance < -10 and found.is_varied:
                search.drop(rows)
            elif 3 * found.sums.max() >= len(search.numeric) and log_chance < (-0.7 if found.parts.min() > 2 else -3):
                search.doubtful[rows] = True
            else:
                continue
            return


def doubt_blocks(search: Search) -> None:
    """A block that adds up some of the others may be "Motor" to leave out, or "Loss and expenses" to be fitted."""
    for name in (name for name in search.keys if name in search.labels and len(search.keys) > 1):
        codes = search.codes(name)
        if not 4 <= (count := codes.max() + 1) <= len(codes) / 2:
            continue
        # A sum of others is so under any weights for the periods. These two rule out nearly every real risk.
        cells = reduce(lambda cells, own: 7 * cells + own, (search.codes(key) for key in search.keys if key != name))
        weights = _WEIGHTS[cells & (len(_WEIGHTS) - 1)]
        suspected = np.zeros(count, dtype=bool)
        for amounts in _fullest(search, 2):
            values = amounts.filled * search.kept
            sizes = np.array([np.bincount(codes, values), np.bincount(codes, values * weights)])
            allowed = 3 * amounts.step * math.sqrt(len(codes) / count)
            suspected |= could_be_sums(sizes, allowed) & (sizes[0] > 200 * allowed)
        # Where some blocks are subtotals, one that repeats the block before it is that of a single line.
        repeats = np.append(False, (sizes[:, 1:] == sizes[:, :-1]).all(axis=0) & (sizes[0, 1:] > 200 * allowed))
        for code in np.flatnonzero(suspected)[:_MOST_BLOCKS]:
            own = Family(np.flatnonzero((codes == code) & search.kept), {name: Mark.NONE})
            readings = search.as_sums(own, codes, search.kept & (codes != code))
            if any(found.is_varied and chance + math.log10(count) < -3 for chance, found in readings):
                search.doubtful[own.rows] = True
                search.doubtful |= repeats[codes]


def doubt_summary(search: Search) -> None:
    """The first or last rows may together hold just as much as all the others, as regions do beneath their risks."""
    rows = np.flatnonzero(search.kept)
    if not 6 <= len(rows) <= SMALL or search.doubtful[rows].any():
        return
    evidence = np.zeros(len(rows))  # in powers of ten, that the rows up to each are half of the table
    for amounts in _fullest(search, 4):
        running = amounts.filled[rows].cumsum()
        gaps = np.abs(2 * running - running[-1])
        at = int(gaps.argmin())
        if running[-1] > 0 and gaps[at] <= 2 * amounts.step * math.sqrt(len(rows)):
            evidence[at] += math.log10(max(running[-1] / len(rows) / (gaps[at] + amounts.step), 1))
    first, last = np.split(rows, [evidence.argmax() + 1])
    if evidence.max() > 5 and 2 * len(fewer := min(first, last, key=len)) <= len(rows) - len(fewer):
        search.doubtful[fewer] = True


def _fullest(search: Search, count: int) -> list[Amounts]:
    names = sorted(search.quantities, key=lambda name: -search.table[name].null_count)
    return [search.amounts(name) for name in names[-count:]]


def _halves(search: Search) -> Iterator[Family]:
    amounts = [search.amounts(name).filled * search.kept for name in search.numeric[-6:] if search.keys]
    for name in search.keys:
        codes = search.codes(name)
        sums = np.array([np.bincount(codes, values) for values in amounts])
        are_halves = np.abs(2 * sums - sums.sum(axis=1, keepdims=True)) < 0.005 * np.abs(sums)
        for code in np.flatnonzero(are_halves.any(axis=0))[:3] if sums.shape[1] > 2 else ():
            yield Family(np.flatnonzero((codes == code) & search.kept), {name: Mark.NONE})
    if search.kept.all() and (row := _largest_row(search)) is not None:
        yield Family(np.array([row]), {})


def _largest_row(search: Search) -> int | None:
    """Return a row that holds half of an amount."""
    for name in search.numeric[:6]:
        column = search.table.column(name)
        if column.null_count:
            largest = pc.max(column).as_py() or 0
        else:  # NumPy takes a tenth of the time.
            largest = max(np.fmax.reduce(chunk.to_numpy()).item() for chunk in column.chunks if len(chunk))
        search.release()
        could_be = largest > 0 and pc.sum(column[:10_000], min_count=0).as_py() < 2.1 * largest
        if could_be and abs(2 * largest - search.sizes(name)) <= 0.01 * largest:
            return int(pc.index(column, largest).as_py())
    return None
