"""A table as it is searched for totals: its marked rows, those still kept, and how rows compare with others."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.tabular.labels import as_dictionary, compact
from app.tabular.sums import Amounts, Comparison, Mask, Rows, compare, sets_near
from app.tabular.total_labels import Mark, are_measures

Suspects = Mapping[str, Mapping[str, Mark]]  # by column and label
_TINY = 2000
SMALL = 50_000  # rows. A larger table is searched only for totals that hold about half of an amount
_MOST_AMOUNTS, MOST_MARKED, _MOST_KEYS, _MOST_FAMILIES = 24, 12, 5, 8
_SURE = (Mark.PLAIN, Mark.OF_A_GROUP)


@dataclass(frozen=True)
class Family:
    """Rows that are marked alike in the same columns."""

    rows: Rows
    marks: dict[str, Mark]

    @property
    def is_sure(self) -> bool:
        return any(mark in _SURE for mark in self.marks.values())


class Search:
    def __init__(self, table: pa.Table, suspects: Suspects, release: Callable[[], None]) -> None:
        self.table, self.suspects, self.release = table, suspects, release
        numeric = [field.name for field in table.schema if field.type in (pa.int64(), pa.float64())]
        self.numeric = [name for name in numeric if not _counts_rows(table.column(name))][:_MOST_AMOUNTS]
        self.labels = [name for name in table.column_names if name not in numeric]
        self.amounts = cache(lambda name: Amounts.of(table.column(name)))
        self.codes = cache(lambda name: _codes(table.column(name)))
        self.sizes, self.could_be_a_key = cache(self._size), cache(self._could_be_a_key)
        self.kept, self.doubtful = np.ones(len(table), dtype=bool), np.zeros(len(table), dtype=bool)
        self.families = self._families() if self.numeric else []

    def drop(self, rows: Rows) -> bool:
        """Rows called "Incurred" beside others called "Paid", or the like, are only doubted. Return if they went."""
        for name in self.labels[:MOST_MARKED]:
            if (column := self.table[name]).type == pa.string() and len(rows):
                sums = column.take(rows).unique()[:10].fill_null("").to_pylist()
                if are_measures(sums, column[:_TINY].unique().drop_null().to_pylist()):
                    self.doubtful[rows] = True
                    return False
        self.kept[rows] = False
        return True

    @cached_property
    def keys(self) -> list[str]:
        first = self.table.column_names[:4] if len(self.kept) <= SMALL else []
        return [name for name in first if name in self.labels or self.could_be_a_key(name)]

    @cached_property
    def quantities(self) -> list[str]:
        return [name for name in self.numeric if not self.could_be_a_key(name)] or self.numeric

    def as_sums(self, family: Family, codes: Rows, is_part: Mask) -> Iterator[tuple[float, Comparison]]:
        """Yield how sets of other labels add up to a family, with the log10 of the chance that any set would."""
        others = np.unique(codes[is_part])
        for amounts in (self.amounts(name).filled for name in self.quantities[:4]):
            sets, tried = sets_near(np.bincount(codes, amounts * is_part)[others], amounts[family.rows].sum())
            for chosen in sets:
                for rows, found, _ in self.comparisons(family, np.isin(codes, others[chosen])):
                    if len(rows) == len(family.rows) and found.adds_up.all():
                        yield found.evidence() + math.log10(tried), found

    def _size(self, name: str, rows: pa.ChunkedArray | None = None) -> float:
        column = self.table.column(name) if rows is None else self.table.column(name).filter(rows)
        size = sum(pc.sum(pc.abs(chunk.cast(pa.float64(), safe=False))).as_py() or 0.0 for chunk in column.chunks)
        self.release()
        return float(size)

    def _families(self) -> list[Family]:
        marks: dict[str, np.ndarray] = {}
        for name in self.table.column_names:
            for mark, rows in self._marks_in(name) if len(marks) < MOST_MARKED else ():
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
            Family(rows, {name: Mark(own[rows[0]]) for name, own in marks.items() if own[rows[0]]})
            for rows in (marked[kinds == kind] for kind in largest)
        ]

    def _marks_in(self, name: str) -> Iterator[tuple[Mark, pa.ChunkedArray]]:
        column, labels = self.table.column(name), self.suspects.get(name, {})
        for mark in sorted(set(labels.values()) - {Mark.AVERAGE}):
            yield mark, pc.is_in(column, pa.array([label for label, own in labels.items() if own == mark]))
        if 0 < column.null_count <= 0.7 * len(column) and (name in self.labels or self.could_be_a_key(name)):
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
        if mark != Mark.EMPTY and len(rows) <= (SMALL if mark in _SURE else _TINY):
            return True
        share = pc.sum(rows).as_py() / len(rows)
        least = max(1.2 * share / (1 + 0.2 * share), 0.3 if len(rows) > SMALL else 0)
        return any(self._size(name, rows) > least * self.sizes(name) for name in self.numeric[:8] if name != column)

    def marked(self, chosen: Callable[[Family], bool] = lambda family: True) -> Mask:
        marked = np.zeros(len(self.kept), dtype=bool)
        for family in filter(chosen, self.families):
            marked[family.rows] = True
        return marked

    def comparisons(self, family: Family, among: Mask | None = None) -> Iterator[tuple[Rows, Comparison, bool]]:
        """Compare a family with the rows that share its other labels: all of them, those above, or those below."""
        own = np.zeros(len(self.kept), dtype=bool)
        own[family.rows] = True
        own &= self.kept
        all_others = self.kept & ~own & (True if among is None else among)
        unmarked = all_others & ~self.marked()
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

    def _choices_of_keys(self, family: Family, own: Mask, is_part: Mask) -> list[tuple[str, ...]]:
        """A column may be a key if the family's values in it are those of other rows."""
        keys = []
        for name in [*self.labels[:MOST_MARKED], *self.numeric[:4]]:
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
