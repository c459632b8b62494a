"""The design matrix X of a tariff, which is never formed: X′WX is a set of two-way weighted counts.

`glm.design` gives each level a column of a dense X′WX. Here a cell stands for a row of a basis, codes take a byte or
two, and the widest set of independent effects is kept apart, since its own block of X′WX is diagonal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.tariff.terms import Prior, SmallCodes, Term, narrowed

_CHUNK = 2**15  # rows whose codes stay in the processor's cache
_MOST_MERGED = 256  # cells
_LEAST_APART = 40  # coefficients, from which keeping them apart pays
_MOST_DENSE = 2**18  # entries of a block's loadings


@dataclass(frozen=True)
class Slot:
    """Where a prior's coefficients stand. The intercept is first, and those kept apart are last."""

    term: int
    prior: Prior
    columns: slice


@dataclass(frozen=True)
class Gram:
    """X′WX in blocks, for p coefficients and m more that are kept apart."""

    dense: Matrix  # (p, p)
    across: Matrix  # (m, p)
    apart: Vector  # (m,), a diagonal

    @property
    def diagonal(self) -> Vector:
        return np.concatenate([self.dense.diagonal(), self.apart])

    def scaled(self, factor: float) -> "Gram":
        return Gram(self.dense * factor, self.across * factor, self.apart * factor)


@dataclass(frozen=True)
class _Block:
    """Terms that are read through one code for each row."""

    codes: SmallCodes
    columns: Codes
    loadings: Any  # (cells, columns), sparse if it is large

    @property
    def cells(self) -> int:
        return int(self.loadings.shape[0])


class Design:
    def __init__(self, rows: int, terms: Sequence[Term]) -> None:
        self.rows, self.terms = rows, terms
        self.slots, self.dense_width = layout(terms)
        self.width = self.slots[-1].columns.stop if self.slots else 1
        self._apart = self.slots[-1] if self.width > self.dense_width else None
        self._blocks = [self._block(members, not at) for at, members in enumerate(self._merged())]

    def times(self, coefficients: Vector) -> Vector:
        """Return Xθ."""
        by_cell = [block.loadings @ coefficients[block.columns] for block in self._blocks]
        if self._apart:
            by_cell[0] += self._apart.prior.basis @ coefficients[self._apart.columns]
        total = np.zeros(self.rows)
        for start in range(0, self.rows, _CHUNK):
            for block, effects in zip(self._blocks, by_cell, strict=True):
                total[start : start + _CHUNK] += effects.take(block.codes[start : start + _CHUNK])
        return total

    def transposed_times(self, vector: Vector) -> Vector:
        """Return X′v."""
        total, sums = np.empty(self.width), [one_way(block.codes, block.cells, vector) for block in self._blocks]
        for block, by_cell in zip(self._blocks, sums, strict=True):
            total[block.columns] = by_cell @ block.loadings
        if self._apart:
            total[self._apart.columns] = sums[0] @ self._apart.prior.basis
        return total

    def gram(self, weights: Vector) -> Gram:
        dense, across, apart = np.empty((self.dense_width,) * 2), np.empty((0, self.dense_width)), np.empty(0)
        for at, left in enumerate(self._blocks):
            later, parts = self._blocks[at + 1 :], []
            for right in later:
                table = two_way(left.codes, left.cells, right.codes, right.cells, weights)
                parts.append(table @ right.loadings)
            totals = table.sum(axis=1) if later else one_way(left.codes, left.cells, weights)
            own = left.loadings * totals[:, None]
            parts.insert(0, own.toarray() if sparse.issparse(own) else own)
            columns, by_cell = np.concatenate([block.columns for block in (left, *later)]), np.hstack(parts)
            product = left.loadings.T @ by_cell
            dense[np.ix_(left.columns, columns)], dense[np.ix_(columns, left.columns)] = product, product.T
            if self._apart and not at:
                members = self._apart.prior.basis.T
                across, apart = (members @ by_cell).take(np.argsort(columns), axis=1), members @ totals
        return Gram(dense, across, apart)

    def _merged(self) -> list[list[int]]:
        """Return the terms of each block. A term with coefficients kept apart is the first block, alone."""
        alone = [self._apart.term] if self._apart else []
        merged: list[list[int]] = []
        for index in sorted({slot.term for slot in self.slots} - set(alone), key=lambda at: -self.terms[at].cells):
            roomy = (group for group in merged if prod(self.terms[at].cells for at in [*group, index]) <= _MOST_MERGED)
            if (group := next(roomy, None)) is None:
                merged.append([index])
            else:
                group.append(index)
        return [alone, *merged] if alone or not merged else merged

    def _block(self, members: list[int], has_intercept: bool) -> _Block:
        shape = [self.terms[index].cells for index in members]
        codes = self.terms[members[0]].codes if members else np.zeros(self.rows, np.uint8)
        for index in members[1:]:
            codes = codes.astype(np.uint16) * self.terms[index].cells + self.terms[index].codes
        columns, parts = [np.arange(int(has_intercept))], [np.ones((prod(shape), int(has_intercept)))]
        for index, cells in zip(members, np.indices(shape).reshape(len(shape), prod(shape)), strict=True):
            for slot in self.slots:
                if slot.term == index and slot is not self._apart:
                    columns.append(np.arange(slot.columns.start, slot.columns.stop))
                    parts.append(self.terms[index].in_cells(slot.prior.basis)[cells])
        if any(sparse.issparse(part) and prod(part.shape) > _MOST_DENSE for part in parts):
            loadings = sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")
        else:
            loadings = np.hstack([part if isinstance(part, np.ndarray) else part.toarray() for part in parts])
        return _Block(narrowed(codes, prod(shape) - 1), np.concatenate(columns), loadings)


def layout(terms: Sequence[Term]) -> tuple[list[Slot], int]:
    """Return the place of every prior, and the number of coefficients that are not kept apart."""
    priors = [(index, prior) for index, term in enumerate(terms) for prior in term.priors]
    widths = [prior.width * prior.is_independent for _, prior in priors]
    if has_apart := max(widths, default=0) >= _LEAST_APART:
        priors.append(priors.pop(int(np.argmax(widths))))
    ends = np.cumsum([1, *(prior.width for _, prior in priors)]).tolist()
    slots = [Slot(index, prior, slice(ends[at], ends[at + 1])) for at, (index, prior) in enumerate(priors)]
    return slots, ends[-2] if has_apart else ends[-1]


def one_way(codes: SmallCodes, cells: int, weights: Vector) -> Vector:
    """Return the weight in each cell."""
    totals = np.zeros(cells)
    for start in range(0, len(codes), _CHUNK):
        np.add.at(totals, codes[start : start + _CHUNK].astype(np.intp), weights[start : start + _CHUNK])
    return totals


def two_way(left: SmallCodes, rows: int, right: SmallCodes, columns: int, weights: Vector) -> Matrix:
    """Return the weight in each pair of cells, (rows, columns)."""
    totals, kind = np.zeros(rows * columns), np.min_scalar_type(rows * columns)
    for start in range(0, len(left), _CHUNK):
        cells = np.multiply(left[start : start + _CHUNK], columns, dtype=kind, casting="unsafe")
        np.add(cells, right[start : start + _CHUNK], out=cells, casting="unsafe")
        np.add.at(totals, cells.astype(np.intp), weights[start : start + _CHUNK])
    return totals.reshape(rows, columns)
