"""The covariance of coefficients and random effects together, without a dense matrix for the largest factor."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from scipy import sparse

from app.estimators.arrays import Codes, Matrix, Stack, Vector
from app.estimators.glm.design import Design, Entries

DENSE_CELLS = 2**22  # a table of levels by columns is sparse, or is made in parts, beyond this size
LevelMatrix: TypeAlias = Any  # (q, m): an array, or a `sparse.csr_array`


@dataclass(frozen=True)
class Covariance:
    """The errors b of the m head effects have the covariance M. Those of the last factor's q effects are ε − Lb."""

    head: Matrix  # M, (m, m)
    loadings: LevelMatrix  # L, (q, m)
    own: Vector  # (q,), the variances of the independent ε

    @classmethod
    def of_coefficients(cls, matrix: Matrix) -> "Covariance":
        return cls(matrix, np.empty((0, len(matrix))), np.empty(0))

    def scaled(self, factor: float) -> Self:
        return replace(self, head=self.head * factor, own=self.own * factor)

    def times(self, vector: Vector) -> Vector:
        first, last = vector[: len(self.head)], vector[len(self.head) :]
        head = self.head @ (first - last @ self.loadings)
        return np.concatenate([head, self._own_times(last) - self.loadings @ head])

    @cached_property
    def level_variances(self) -> Vector:
        """The variance of each level's error in the last factor, shaped as `own`."""
        return self.own + level_forms(self.loadings, self.head)

    @cached_property
    def diagonal(self) -> Vector:
        return np.concatenate([self.head.diagonal(), self.level_variances])

    def by_level(self, left: Matrix, right: Matrix) -> Vector:
        """Return the part of left·right' that lies within levels, shaped as `own`."""
        return np.asarray(np.einsum("qm,qm->q", left, right))

    def quadratic_forms(self, entries: Entries | Design, levels: Codes, covariates: Matrix | None = None) -> Vector:
        """Return the variance of each row's head entries plus its level of the last factor. Level q is none.

        `covariates` are for a factor with slopes.
        """
        count = len(self.own)
        seen, levels = levels < count, np.minimum(levels, count - 1)
        return np.asarray(entries.quadratic_forms(self.head) + seen * self._level_parts(entries, levels, covariates))

    def _level_parts(self, entries: Entries | Design, levels: Codes, covariates: Matrix | None) -> Vector:
        return self.level_variances[levels] - 2 * self._between(entries, levels)

    def _own_times(self, last: Vector) -> Vector:
        return self.own * last

    def _between(self, entries: Entries | Design, levels: Codes) -> Vector:
        """Return each row times its level's row of LM."""
        if not sparse.issparse(self.loadings):
            return entries.times_rows(self._product, levels)
        entries = entries if isinstance(entries, Entries) else Entries.of(entries.rows, entries.terms)
        picked, size = np.empty(entries.columns.shape), DENSE_CELLS // len(self.head) + 1
        distinct, positions = np.unique(levels, return_inverse=True)
        for start in range(0, len(distinct), size):
            rows = np.flatnonzero(positions // size == start // size)
            part = self.loadings[distinct[start : start + size]] @ self.head
            picked[rows] = part[positions[rows, None] - start, entries.columns[rows]]
        return np.asarray((picked * entries.values).sum(axis=1))

    @cached_property
    def _product(self) -> Matrix:
        return np.asarray(self.loadings @ self.head)


class BlockCovariance(Covariance):
    """The same where each level of the last factor has k effects, so that `own` is (q, k, k).

    The effects, and the rows of L, are listed as the first of every level, then the second of every level, and so on.
    """

    @cached_property
    def level_variances(self) -> Stack:
        return self.own + self.by_level(self._product, self.loadings)

    @cached_property
    def diagonal(self) -> Vector:
        return np.append(self.head.diagonal(), np.einsum("qkk->kq", self.level_variances))

    def by_level(self, left: Matrix, right: Matrix) -> Stack:
        return level_blocks(left, len(self.own)) @ level_blocks(right, len(self.own)).mT

    def _level_parts(self, entries: Entries | Design, levels: Codes, covariates: Matrix | None) -> Vector:
        assert covariates is not None
        parts = enumerate(covariates.T)
        between = sum(column * self._between(entries, levels + index * len(self.own)) for index, column in parts)
        return np.asarray(block_forms(self.level_variances, levels, covariates) - 2 * between)

    def _own_times(self, last: Vector) -> Vector:
        return np.asarray(np.einsum("qjk,kq->jq", self.own, last.reshape(-1, len(self.own))).ravel())


def level_blocks(table: Matrix, count: int) -> Stack:
    """Return a table with a row for each effect of `count` levels, (k·q, m), as a block for each level, (q, k, m)."""
    return table.reshape(len(table) // count, count, table.shape[1]).swapaxes(0, 1)


def block_forms(blocks: Stack, levels: Codes, covariates: Matrix) -> Vector:
    """Return t'Bt for each row's covariates t and its level's block B."""
    rows = (np.einsum("nk,nk->n", blocks[levels, index], covariates) for index in range(covariates.shape[1]))
    return np.asarray(sum(row * column for row, column in zip(rows, covariates.T, strict=True)))


def level_forms(levels: LevelMatrix, matrix: Matrix) -> Vector:
    """Return b'Mb for each row b."""
    size = DENSE_CELLS // max(len(matrix), 1) + 1
    parts = (levels[start : start + size] for start in range(0, levels.shape[0], size))
    return np.concatenate([np.empty(0), *((part * (part @ matrix)).sum(axis=1) for part in parts)])
