"""Totals under any name, which only long agreement tells from real risks."""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.tabular.headings import find_headings
from app.tabular.marked_totals import drop_marked
from app.tabular.sums import could_be_sums
from app.tabular.total_labels import Mark
from app.tabular.total_search import SMALL, Family, Search

_MOST_BLOCKS = 60


def drop_headings(search: Search) -> dict[str, pa.Array]:
    """Drop subtotals that have just their group's name, as in a pivot table's compact form."""
    name = next((name for name in search.labels if search.table.column(name).type == pa.string()), None)
    if name is None or len(search.kept) > SMALL:
        return {}
    rows = np.flatnonzero(search.kept & ~search.marked(lambda family: family.is_sure))
    if (found := find_headings([search.amounts(each) for each in search.numeric], rows)) is None:
        return {}
    search.doubtful[found.subtotals] = search.doubtful[found.strays] = True
    if not (found.is_sure and search.drop(found.subtotals)):
        return {}
    codes = search.codes(name)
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


def drop_unmarked_blocks(search: Search) -> None:
    """Drop a block such as "North" or "Motor" that adds up some of the others, period by period."""
    for name in (name for name in search.keys if name in search.labels and len(search.keys) > 1):
        codes = search.codes(name)
        if not 4 <= (count := codes.max() + 1) <= len(codes) / 2:
            continue
        # A sum of others is so under any weights for the periods. These two rule out nearly every real risk.
        weights = np.cos(sum(search.codes(key) * (at + 1.0) for at, key in enumerate(search.keys) if key != name))
        suspected = np.zeros(count, dtype=bool)
        for amounts in map(search.amounts, search.quantities[-2:]):
            values = amounts.filled * search.kept
            sizes = np.array([np.bincount(codes, values), np.bincount(codes, values * weights)])
            allowed = 3 * amounts.step * math.sqrt(len(codes) / count)
            suspected |= could_be_sums(sizes, allowed) & (sizes[0] > 200 * allowed)
        is_part = search.kept & ~suspected[codes]
        for code in np.flatnonzero(suspected)[:_MOST_BLOCKS]:
            own = Family(np.flatnonzero((codes == code) & search.kept), {name: Mark.NONE})
            chances = (chance for chance, found in search.as_sums(own, codes, is_part) if found.is_varied)
            log_chance = min(chances, default=0) + math.log10(count)
            search.doubtful[own.rows] |= log_chance < -3
            if log_chance < -8:
                search.drop(own.rows)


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
