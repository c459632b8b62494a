"""A design matrix X that is never formed: a row has at most one entry in each term."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import isqrt, prod
from typing import Any

import numpy as np
from scipy import sparse

from app.estimators.arrays import Codes, Matrix, Vector

_CHUNK_CELLS = 2**21
_ONE_BLOCK = 4096  # cells
_NARROW = 64  # columns, up to which a dense product beats the overhead of a sparse one


@dataclass(frozen=True)
class Term:
    """`width` adjacent columns. Row i holds `values[i]` in column `codes[i]`, or nothing where that code is `width`."""

    width: int
    codes: Codes | None = None  # None for a single column that every row has
    values: Vector | None = None  # None for ones


@dataclass(frozen=True)
class Entries:
    """A few rows of a design, as the column and value of each term's entry. Quicker than `Design` for one use."""

    columns: Codes  # (n, terms)
    values: Matrix  # (n, terms), 0 where the row has no entry in the term

    @classmethod
    def of(cls, rows: int, terms: Sequence[Term]) -> "Entries":
        codes, values = np.zeros((rows, len(terms)), np.intp), np.ones((rows, len(terms)))
        starts, widths = [0], [term.width for term in terms]
        for index, term in enumerate(terms):
            starts.append(starts[-1] + term.width)
            if term.codes is not None:
                codes[:, index] = term.codes
            if term.values is not None:
                values[:, index] = term.values
        present = codes < np.array(widths)
        return cls((codes + np.array(starts[:-1], np.intp)) * present, values * present)

    def part(self, terms: slice) -> "Entries":
        return Entries(self.columns[:, terms], self.values[:, terms])

    def times(self, coefficients: Vector) -> Vector:
        return np.asarray((coefficients[self.columns] * self.values).sum(axis=1))

    def times_rows(self, table: Matrix, rows: Codes) -> Vector:
        """Return x'b for each row x, with its own row b of a table."""
        return np.asarray((table[rows[:, None], self.columns] * self.values).sum(axis=1))

    def quadratic_forms(self, matrix: Matrix) -> Vector:
        """Return x'Mx for each row x."""
        forms = np.empty(len(self.columns))
        size = _CHUNK_CELLS // max(self.columns.shape[1], 1) ** 2 + 1
        for start in range(0, len(forms), size):
            columns, values = self.columns[start : start + size], self.values[start : start + size]
            picked = matrix[columns[:, :, None], columns[:, None, :]]
            forms[start : start + size] = np.einsum("ni,nij,nj->n", values, picked, values)
        return forms


class Runs:
    """Rows in `count` groups, taken a run of equal codes at a time if the runs are long, as in sorted classes."""

    def __init__(self, codes: Codes, count: int) -> None:
        changes = codes[1:] != codes[:-1]
        self._codes, self._count, self._starts = codes, count, None
        if 10 * np.count_nonzero(changes) < len(changes):  # `bincount` is at its slowest on long runs.
            self._starts = np.append(0, np.flatnonzero(changes) + 1)
            self._codes, self._lengths = codes[self._starts], np.diff(self._starts, append=len(codes))

    def sum(self, values: Vector) -> Vector:
        sums = values if self._starts is None else np.add.reduceat(values, self._starts)
        return np.asarray(np.bincount(self._codes, sums, self._count), dtype=float)

    def spread(self, by_group: Vector) -> Vector:
        """Return each row's value of its group."""
        picked = by_group.take(self._codes)
        return picked if self._starts is None else np.repeat(picked, self._lengths)


@dataclass(frozen=True)
class _Block:
    """Terms that are read through one code for each row, so that one pass over the rows serves them all."""

    codes: Codes  # (n,), the row's cell
    values: Vector | None
    columns: Codes  # (k,), of the design
    loadings: Any  # (cells, k), 1 where a cell has a column; sparse unless it is small

    @property
    def cells(self) -> int:
        return int(self.loadings.shape[0])

    def scaled(self, vector: Vector) -> Vector:
        return vector if self.values is None else vector * self.values

    def sums(self, vector: Vector) -> Vector:
        return self._runs.sum(self.scaled(vector))

    def spread(self, by_cell: Vector) -> Vector:
        return self._runs.spread(by_cell)

    @cached_property
    def _runs(self) -> "Runs":
        return Runs(self.codes, self.cells)


@dataclass(frozen=True)
class Design:
    rows: int
    terms: Sequence[Term]

    @cached_property
    def starts(self) -> Codes:
        """The first column of each term, and then the width."""
        return np.cumsum([0, *(term.width for term in self.terms)])

    @property
    def width(self) -> int:
        return int(self.starts[-1])

    def times(self, coefficients: Vector) -> Vector:
        """Return Xβ."""
        columns, numbers = self._numeric
        total = coefficients[columns] @ numbers
        for block in self._blocks:
            total += block.scaled(block.spread(block.loadings @ coefficients[block.columns]))
        return np.asarray(total)

    def times_rows(self, table: Matrix, rows: Codes) -> Vector:
        """Return x'b for each row x, with its own row b of a table."""
        total = np.zeros(self.rows)
        for term, start in zip(self.terms, self.starts, strict=False):
            part = table[:, start : start + term.width]
            if term.codes is not None:
                picked = np.column_stack([part, np.zeros(len(part))]).take(rows * (term.width + 1) + term.codes)
            elif term.width:
                picked = part[:, 0].take(rows)
            else:
                continue
            total += picked if term.values is None else picked * term.values
        return total

    def transposed_times(self, vector: Vector) -> Vector:
        """Return X'v."""
        columns, numbers = self._numeric
        total = np.empty(self.width)
        total[columns] = numbers @ vector
        for block in self._blocks:
            total[block.columns] = block.sums(vector) @ block.loadings
        return total

    def gram(self, weights: Vector) -> Matrix:
        """Return X'WX for the diagonal W."""
        gram = np.empty((self.width, self.width))

        def put(rows: Codes, columns: Codes, part: Matrix) -> None:
            gram[np.ix_(rows, columns)], gram[np.ix_(columns, rows)] = part, part.T

        columns, numbers = self._numeric
        products = np.empty((len(columns), len(columns)))
        by_block: list[list[Vector]] = [[] for _ in self._blocks]
        for index, row in enumerate(numbers):  # One column at a time stays in the processor's cache.
            weighted = weights if index == 0 and self._has_intercept else row * weights
            products[index, index:] = products[index:, index] = numbers[index:] @ weighted
            for block, sums in zip(self._blocks, by_block, strict=True):
                sums.append(block.sums(weighted))
        put(columns, columns, products)
        for block, sums in zip(self._blocks, by_block, strict=True):
            if sums:
                put(columns, block.columns, np.array(sums) @ block.loadings)
            # With an intercept, the weight of each cell is already among those sums.
            totals = sums[0] if self._has_intercept and block.values is None else block.sums(block.scaled(weights))
            own = block.loadings.T @ (block.loadings * totals[:, None])
            put(block.columns, block.columns, own.toarray() if sparse.issparse(own) else own)
        for left, right, cells in self._pairs():
            table = np.bincount(cells, left.scaled(right.scaled(weights)), left.cells * right.cells)
            put(left.columns, right.columns, left.loadings.T @ table.reshape(left.cells, -1) @ right.loadings)
        return gram

    def quadratic_forms(self, matrix: Matrix) -> Vector:
        """Return x'Mx for each row x, for a symmetric M."""
        columns, numbers = self._numeric
        forms = np.einsum("kn,kn->n", matrix[np.ix_(columns, columns)] @ numbers, numbers)
        for block in self._blocks:
            own = (block.loadings * (block.loadings @ matrix[np.ix_(block.columns, block.columns)])).sum(axis=1)
            part = block.scaled(block.spread(own))
            mixed = 2 * matrix[np.ix_(columns, block.columns)] @ block.loadings.T
            for by_cell, row in zip(mixed, numbers, strict=True):
                part += block.spread(by_cell) * row
            forms += block.scaled(part)
        for left, right, cells in self._pairs():
            table = 2 * left.loadings @ matrix[np.ix_(left.columns, right.columns)] @ right.loadings.T
            forms += left.scaled(right.scaled(table.ravel().take(cells)))
        return np.asarray(forms)

    def take(self, rows: Codes) -> "Design":
        """Return the design of some rows."""
        terms = [
            Term(t.width, None if t.codes is None else t.codes[rows], None if t.values is None else t.values[rows])
            for t in self.terms
        ]
        return Design(len(rows), terms)

    def to_sparse(self) -> sparse.csr_array:
        """Return X itself. `.toarray()` makes it dense, which suits narrow designs only."""
        entries = Entries.of(self.rows, self.terms)
        present = entries.values != 0
        pointers = np.append(0, np.cumsum(present.sum(axis=1)))
        return sparse.csr_array((entries.values[present], entries.columns[present], pointers), (self.rows, self.width))

    def _pairs(self) -> Iterator[tuple[_Block, _Block, Codes]]:
        for left, right in combinations(self._blocks, 2):
            cells = left.codes * right.cells
            cells += right.codes
            yield left, right, cells

    @property
    def _has_intercept(self) -> bool:
        return self.terms[0].width == 1 and self.terms[0].codes is None and self.terms[0].values is None

    @cached_property
    def _numeric(self) -> tuple[Codes, Matrix]:
        """The columns that every row has, and their values, (k, n)."""
        indices = [index for index, term in enumerate(self.terms) if term.codes is None and term.width]
        numbers = np.empty((len(indices), self.rows))
        for row, index in zip(numbers, indices, strict=True):
            row[:] = 1.0 if (values := self.terms[index].values) is None else values
        return self.starts[indices], numbers

    @cached_property
    def _blocks(self) -> list[_Block]:
        # The table of a pair of blocks should be no larger than the rows, and should fit in the processor's cache.
        most_cells = min(isqrt(self.rows), 512)
        coded = [index for index, term in enumerate(self.terms) if term.codes is not None and term.width]
        if prod(self.terms[i].width + 1 for i in coded) <= min(self.rows // 16, _ONE_BLOCK):
            most_cells = _ONE_BLOCK  # With one block there is no pair.
        merged: list[list[int]] = []
        for index in sorted((i for i in coded if self.terms[i].values is None), key=lambda i: -self.terms[i].width):
            roomy = (group for group in merged if prod(self.terms[i].width + 1 for i in [*group, index]) <= most_cells)
            if (group := next(roomy, None)) is None:
                merged.append([index])
            else:
                group.append(index)
        return [self._block(group) for group in [*merged, *([i] for i in coded if self.terms[i].values is not None)]]

    def _block(self, indices: list[int]) -> _Block:
        terms = [self.terms[index] for index in indices]
        codes = np.asarray(terms[0].codes, np.intp)
        for term in terms[1:]:
            codes = codes * (term.width + 1)
            codes += np.asarray(term.codes)
        shape = [term.width + 1 for term in terms]
        cells = np.unravel_index(np.arange(prod(shape)), shape)
        by_cell = Design(prod(shape), [Term(term.width, own) for term, own in zip(terms, cells, strict=True)])
        columns = np.concatenate([np.arange(self.starts[index], self.starts[index + 1]) for index in indices])
        loadings = by_cell.to_sparse()
        return _Block(codes, terms[0].values, columns, loadings.toarray() if len(columns) <= _NARROW else loadings)
