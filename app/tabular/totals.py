"""Rows and blocks that add up others, told by their labels and their arithmetic together."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.problems import InputError, listed, quoted
from app.tabular.headings import find_headings
from app.tabular.labels import as_dictionary, compact, label_of
from app.tabular.notes import Notes, which_rows
from app.tabular.sums import Amounts, Comparison, Mask, Rows, compare, sets_near
from app.tabular.total_labels import Mark

Suspects = Mapping[str, Mapping[str, Mark]]  # by column and label
_TINY = 2000
_SMALL = 50_000  # rows. A larger table is searched only for totals that hold about half of an amount
_MOST_AMOUNTS, _MOST_MARKED, _MOST_KEYS, _MOST_FAMILIES, _MOST_LEVELS = 24, 12, 5, 8, 5
_SURE = (Mark.PLAIN, Mark.OF_A_GROUP)


@dataclass(frozen=True)
class Totals:
    certain: Mask
    doubtful: Mask
    groups: dict[str, pa.Array]  # columns of the labels that only the subtotals had


@dataclass(frozen=True)
class _Family:
    """Rows that are marked alike in the same columns."""

    rows: Rows
    marks: dict[str, Mark]

    @property
    def is_sure(self) -> bool:
        return any(mark in _SURE for mark in self.marks.values())


def find_totals(
    table: pa.Table, suspects: Suspects, release: Callable[[], None] = lambda: None, *, only_marked: bool = False
) -> Totals | None:
    """Return None where no row looks like a total. `release` is called when a column has been read through."""
    if table.num_rows < 3 - any(suspects.values()):
        return None
    search = _Search(table, suspects, release)
    if not search.numeric:
        return None
    search.drop_marked()
    groups = {} if only_marked else search.drop_headings()
    search.drop_sums_of_some()
    if not only_marked:
        search.drop_unmarked()
    search.doubt_the_rest()
    totals = Totals(~search.kept, search.doubtful & search.kept, groups)
    return totals if totals.certain.any() or totals.doubtful.any() else None


def rows_to_drop(table: pa.Table, totals: Totals, suspects: Suspects, option: str | None, notes: Notes) -> Mask:
    """Say what was found. `option` is the option `totals`."""
    dropped = totals.certain | totals.doubtful if option == "drop-all" else totals.certain
    if dropped.any():
        notes.add(
            "totals_dropped", f"{_named(table, dropped, 'left out as totals')}. If that is data, set `totals=keep`."
        )
    if (doubtful := totals.doubtful & ~dropped).any():
        last = table.num_rows - 1
        for name, labels in suspects.items() if option is None and doubtful[last] else ():
            label = table.column(name)[last].as_py()
            if labels.get(label) == Mark.PLAIN and pc.sum(pc.equal(table.column(name), label)).as_py() == 1:
                detail = (
                    f"Row {last + 1} is ambiguous: it is called {quoted(label)}, but does not add up the rows above "
                    "it. Set `totals` to `drop` to leave it out, or to `keep` if it is data."
                )
                raise InputError(detail, code="ambiguous_file", field="totals", row=last + 1)
        notes.add(
            "totals_kept", f"{_named(table, doubtful, 'kept as data')}. If that is totals, set `totals=drop-all`."
        )
    return dropped


def point_out(table: pa.Table, totals: Totals, notes: Notes) -> None:
    """For a table that is taken as it is given."""
    what = _named(table, totals.certain | totals.doubtful, "kept as data")
    notes.add("totals_kept", f"{what}. If that is totals, remove it, or leave it out with `where`.")


def _named(table: pa.Table, rows: Mask, fate: str) -> str:
    first = int(np.argmax(rows))
    cells = listed((label_of(cell) for column in table.columns if (cell := column[first].as_py()) is not None), 5)
    return f"{which_rows(np.flatnonzero(rows) + 1)} {fate}: {cells}"


class _Search:
    def __init__(self, table: pa.Table, suspects: Suspects, release: Callable[[], None]) -> None:
        self.table, self.suspects, self.release = table, suspects, release
        numeric = [field.name for field in table.schema if field.type in (pa.int64(), pa.float64())]
        self.numeric = [name for name in numeric if not _counts_rows(table.column(name))][:_MOST_AMOUNTS]
        self.labels = [name for name in table.column_names if name not in numeric]
        self.amounts = cache(lambda name: Amounts.of(table.column(name)))
        self.codes = cache(lambda name: _codes(table.column(name)))
        self.sizes = cache(self._size)
        self.kept, self.doubtful = np.ones(len(table), dtype=bool), np.zeros(len(table), dtype=bool)
        self.families = self._families() if self.numeric else []

    def drop_marked(self) -> None:
        """Each round takes the innermost level, after which the next level adds up the rows between its own."""
        for _ in range(_MOST_LEVELS):
            before = np.count_nonzero(self.kept)
            for family in self.families:
                self.kept[self._totals_in(family)] = False
            if np.count_nonzero(self.kept) == before:
                return

    def drop_headings(self) -> dict[str, pa.Array]:
        """Drop subtotals that have just their group's name, as in a pivot table's compact form."""
        name = next((name for name in self.labels if self.table.column(name).type == pa.string()), None)
        if name is None or len(self.kept) > _SMALL:
            return {}
        rows = np.flatnonzero(self.kept & ~self._marked(lambda family: family.is_sure))
        if (found := find_headings([self.amounts(each) for each in self.numeric], rows)) is None:
            return {}
        self.doubtful[found.subtotals] = self.doubtful[found.strays] = True
        if not found.is_sure:
            return {}
        self.kept[found.subtotals], codes = False, self.codes(name)
        self.drop_marked()  # a grand total adds up only without them
        named = [self.table[name].take(rows) for rows in found.owners if (codes[rows] != codes)[self.kept].any()]
        return {f"{name} group {at}".removesuffix(" 1"): labels for at, labels in enumerate(named, 1)}

    def drop_sums_of_some(self) -> None:
        """A label such as "Motor total" may add up just some of the others, and stand apart from them."""
        if not self.families or len(self.kept) > _SMALL:
            return
        is_part = self.kept & ~self._marked()
        for family in self.families:
            rows = family.rows[self.kept[family.rows]]
            for name in [name for name, mark in family.marks.items() if mark not in (Mark.EMPTY, Mark.UNUSUAL)]:
                codes = self.codes(name)
                for code in np.unique(codes[rows])[:_MOST_MARKED]:
                    own = _Family(rows[codes[rows] == code], family.marks)
                    log_chance = min(self._chances_as_a_sum(own, codes, is_part), default=0)
                    self.kept[own.rows] &= log_chance > -3
                    self.doubtful[own.rows] |= log_chance < -1

    def drop_unmarked(self) -> None:
        """A row or block of any name that holds half of an amount is dropped only on long agreement."""
        for family in self._halves():
            for rows, found, _ in self._comparisons(family):
                if len(rows) < len(family.rows) or not found.adds_up.all():
                    continue
                log_chance, shares = found.evidence(), found.largest_shares[~np.isnan(found.largest_shares)]
                # Rows that are multiples of one another were made so, and one may well be the sum of two.
                if found.sums.sum() >= 6 and log_chance < -10 and np.ptp(shares) > 0.005:
                    self.kept[rows] = False
                elif 3 * found.sums.max() >= len(self.numeric) and log_chance < (-0.7 if found.parts.min() > 2 else -3):
                    self.doubtful[rows] = True
                else:
                    continue
                return

    def doubt_the_rest(self) -> None:
        others = self.kept & ~self._marked()
        for family in self.families:
            rows = family.rows[self.kept[family.rows]]
            # One that was overwritten is still like the others, which add up.
            if family.is_sure or (Mark.PERHAPS in family.marks.values() and 2 * len(rows) <= len(family.rows)):
                self.doubtful[rows] = True
            elif 0 < 3 * len(rows) <= 2 * np.count_nonzero(others) and Mark.UNUSUAL not in family.marks.values():
                columns = (np.abs(self.amounts(name).values) for name in self._quantities)
                are_as_much = [
                    0 < 0.9 * (rest := np.nansum(v[others])) <= np.nansum(v[rows]) <= 2 * rest for v in columns
                ]
                self.doubtful[rows] = 2 * sum(are_as_much) >= len(are_as_much)

    @cached_property
    def _quantities(self) -> list[str]:
        return [name for name in self.numeric if not self._could_be_a_key(name)] or self.numeric

    def _chances_as_a_sum(self, family: _Family, codes: Rows, is_part: Mask) -> Iterator[float]:
        """Yield the log10 of the chance that some set of other labels would add up to a family as well as one does."""
        others = np.unique(codes[is_part])
        for amounts in (self.amounts(name).filled for name in self._quantities[:4]):
            sets, tried = sets_near(np.bincount(codes, amounts * is_part)[others], amounts[family.rows].sum())
            for chosen in sets:
                for rows, found, _ in self._comparisons(family, np.isin(codes, others[chosen])):
                    if len(rows) == len(family.rows) and found.adds_up.all():
                        yield found.evidence() + math.log10(tried)

    def _largest_row(self) -> int | None:
        """Return a row that holds half of an amount."""
        for name in self.numeric[:6]:
            column = self.table.column(name)
            if column.null_count:
                largest = pc.max(column).as_py() or 0
            else:  # NumPy takes a tenth of the time.
                largest = max(np.fmax.reduce(chunk.to_numpy()).item() for chunk in column.chunks if len(chunk))
            self.release()
            could_be = largest > 0 and pc.sum(column[:10_000], min_count=0).as_py() < 2.1 * largest
            if could_be and abs(2 * largest - self.sizes(name)) <= 0.01 * largest:
                return int(pc.index(column, largest).as_py())
        return None

    def _size(self, name: str, rows: pa.ChunkedArray | None = None) -> float:
        column = self.table.column(name) if rows is None else self.table.column(name).filter(rows)
        size = sum(pc.sum(pc.abs(chunk.cast(pa.float64(), safe=False))).as_py() or 0.0 for chunk in column.chunks)
        self.release()
        return float(size)

    def _families(self) -> list[_Family]:
        marks: dict[str, np.ndarray] = {}
        for name in self.table.column_names:
            for mark, rows in self._marks_in(name) if len(marks) < _MOST_MARKED else ():
                if self._are_large(rows, name, mark):
                    marks.setdefault(name, np.zeros(len(self.kept), dtype=np.int8))[rows.to_numpy()] = mark
                elif mark in _SURE:
                    self.doubtful |= rows.to_numpy()
        if not marks:
            return []
        marked = np.flatnonzero(reduce(np.logical_or, marks.values()))
        kinds, _ = compact(
            np.column_stack([own[marked] for own in marks.values()]) @ len(Mark) ** np.arange(len(marks))
        )
        largest = np.argsort(-np.bincount(kinds), kind="stable")[:_MOST_FAMILIES]
        return [
            _Family(rows, {name: Mark(own[rows[0]]) for name, own in marks.items() if own[rows[0]]})
            for rows in (marked[kinds == kind] for kind in largest)
        ]

    def _marks_in(self, name: str) -> Iterator[tuple[Mark, pa.ChunkedArray]]:
        column, labels = self.table.column(name), self.suspects.get(name, {})
        for mark in sorted(set(labels.values())):
            yield mark, pc.is_in(column, pa.array([label for label, own in labels.items() if own == mark]))
        if 0 < column.null_count <= 0.7 * len(column) and (name in self.labels or self._could_be_a_key(name)):
            yield Mark.EMPTY, column.is_null()

    def _could_be_a_key(self, name: str) -> bool:
        """Whether numbers are years, or codes and lags that recur in one of the first columns."""
        head = self.table.column(name)[:2000].drop_null()
        if not len(head) or any(map(str.isdigit, name)):
            return False
        values = head.to_numpy()
        if 1900 <= np.fmin.reduce(values) <= np.fmax.reduce(values) <= 2100:
            return True
        return self.table.column_names.index(name) < 4 and 2 * len(np.unique(values)) <= len(values) + 1

    def _are_large(self, rows: pa.ChunkedArray, column: str, mark: Mark) -> bool:
        """Whether marked rows are worth a search. Unless it is cheap, they must hold more than their share."""
        if mark != Mark.EMPTY and len(rows) <= (_SMALL if mark in _SURE else _TINY):
            return True
        share = pc.sum(rows).as_py() / len(rows)
        least = max(1.2 * share / (1 + 0.2 * share), 0.3 if len(rows) > _SMALL else 0)
        return any(self._size(name, rows) > least * self.sizes(name) for name in self.numeric[:8] if name != column)

    def _marked(self, chosen: Callable[[_Family], bool] = lambda family: True) -> Mask:
        marked = np.zeros(len(self.kept), dtype=bool)
        for family in filter(chosen, self.families):
            marked[family.rows] = True
        return marked

    def _halves(self) -> Iterator[_Family]:
        first = self.table.column_names[:4] if len(self.kept) <= _SMALL else []
        keys = [name for name in first if name in self.labels or self._could_be_a_key(name)]
        amounts = [self.amounts(name).filled * self.kept for name in self.numeric[-6:] if keys]
        for name in keys:
            codes = self.codes(name)
            sums = np.array([np.bincount(codes, values) for values in amounts])
            are_halves = np.abs(2 * sums - sums.sum(axis=1, keepdims=True)) < 0.005 * np.abs(sums)
            for code in np.flatnonzero(are_halves.any(axis=0))[:3] if sums.shape[1] > 2 else ():
                yield _Family(np.flatnonzero((codes == code) & self.kept), {name: Mark.NONE})
        if self.kept.all() and (row := self._largest_row()) is not None:
            yield _Family(np.array([row]), {})

    def _totals_in(self, family: _Family) -> Rows:
        """Return the rows of the reading in which the most of a family add up, beyond chance."""
        best, rows_left = family.rows[:0], family.rows[self.kept[family.rows]]
        for rows, found, is_whole in self._comparisons(family):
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
            codes = self.codes(name)
            agreed, named = (np.bincount(codes[rows], minlength=codes.max() + 1) for rows in (best, rows_left))
            best = np.union1d(best, rows_left[(agreed >= 0.8 * named)[codes[rows_left]] & (len(best) > 3)])
            if family.marks[name] == Mark.PERHAPS:  # A risk stays whole, though one of its years happens to agree.
                best = best[(2 * agreed >= named)[codes[best]]]
        return best

    def _comparisons(self, family: _Family, among: Mask | None = None) -> Iterator[tuple[Rows, Comparison, bool]]:
        """Compare a family with the rows that share its other labels: all of them, those above, or those below."""
        own = np.zeros(len(self.kept), dtype=bool)
        own[family.rows] = True
        own &= self.kept
        all_others = self.kept & ~own & (True if among is None else among)
        unmarked = all_others & ~self._marked()
        slack = 0.01 if family.is_sure else 1e-4
        for is_part in (unmarked, all_others) if (unmarked != all_others).any() else (unmarked,):
            if not own.any() or not is_part.any():
                continue
            for keys in self._choices_of_keys(family, own, is_part):
                columns = [self.amounts(name) for name in self.numeric if name not in keys and name not in family.marks]
                start = np.zeros(len(own), dtype=np.intp)
                cells = reduce(lambda cells, name: compact(cells * len(own) + self.codes(name))[0], keys, start)
                for side in (0, 1, -1) if family.marks and Mark.NONE not in family.marks.values() else (0,):
                    rows, parts, owners = _paired(np.flatnonzero(self.kept)[:: side or 1], own, is_part, cells, side)
                    yield rows, compare(columns, rows, parts, owners, slack=slack), not keys and not side

    def _choices_of_keys(self, family: _Family, own: Mask, is_part: Mask) -> list[tuple[str, ...]]:
        """A column may be a key if the family's values in it are those of other rows."""
        keys = []
        for name in [*self.labels[:_MOST_MARKED], *self.numeric[:4]]:
            if name not in family.marks and self.table.column(name).null_count < len(own):
                codes = self.codes(name)
                if np.isin(codes[own], codes[is_part]).mean() >= 0.9:
                    keys.append(name)
        keys = keys[:_MOST_KEYS]
        leading = [tuple(keys[:count]) for count in range(len(keys) + 1)]
        return list(dict.fromkeys([*leading, *((key,) for key in keys), *(tuple(keys[at:]) for at in (1, 2))]))


def _paired(order: Rows, own: Mask, is_part: Mask, cells: Rows, side: int) -> tuple[Rows, Rows, Rows]:
    """Return the first of the family in each cell, the parts in those cells, and the owner of each part.

    With a `side`, a cell reaches back in `order` only as far as the previous row that is no part.
    """
    cells, are_parts = cells[order], is_part[order]
    if side:
        runs = np.cumsum(are_parts & ~np.append(False, are_parts[:-1]))
        cells = compact(runs * len(own) + cells)[0]
    places = np.flatnonzero(own[order])
    used, firsts = np.unique(cells[places], return_index=True)
    owners = np.full(cells.max() + 1, -1)
    owners[used] = np.arange(len(used))
    are_parts &= owners[cells] >= 0
    return order[places[firsts]], order[are_parts], owners[cells[are_parts]]


def _codes(column: pa.ChunkedArray) -> Rows:
    if column.type == pa.string() and not column.null_count:
        return np.asarray(as_dictionary(column).indices.to_numpy(), dtype=np.intp)
    return np.asarray(pc.dictionary_encode(column, "encode").combine_chunks().indices.to_numpy(), dtype=np.intp)


def _counts_rows(column: pa.ChunkedArray) -> bool:
    """Row numbers are no amount. Three of them may be."""
    head = column[:100]
    return len(head) > 3 and column.type == pa.int64() and bool((np.diff(head.to_numpy()) == 1).all())
