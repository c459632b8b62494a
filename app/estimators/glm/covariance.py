"""The covariance of coefficients and random effects together, without a dense matrix for the largest factor."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.glm.design import Entries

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

    def scaled(self, factor: float) -> "Covariance":
        return Covariance(self.head * factor, self.loadings, self.own * factor)

    def times(self, vector: Vector) -> Vector:
        first, last = vector[: len(self.head)], vector[len(self.head) :]
        head = self.head @ (first - last @ self.loadings)
        return np.concatenate([head, self.own * last - self.loadings @ head])

    @cached_property
    def diagonal(self) -> Vector:
        return np.concatenate([self.head.diagonal(), self.own + level_forms(self.loadings, self.head)])

    def quadratic_forms(self, entries: Entries, levels: Codes) -> Vector:
        """Return the variance of each row's head entries plus its level of the last factor. Level q is none."""
        count = len(self.own)
        seen, levels = levels < count, np.minimum(levels, count - 1)
        between = (self._between(levels, entries.columns) * entries.values).sum(axis=1)
        return np.asarray(
            entries.quadratic_forms(self.head) + seen * (self.diagonal[len(self.head) + levels] - 2 * between)
        )

    def _between(self, levels: Codes, columns: Codes) -> Matrix:
        """Return some columns of LM for each of some levels."""
        if not sparse.issparse(self.loadings):
            return self._product[levels[:, None], columns]
        picked, size = np.empty(columns.shape), DENSE_CELLS // len(self.head) + 1
        distinct, positions = np.unique(levels, return_inverse=True)
        for start in range(0, len(distinct), size):
            rows = np.flatnonzero(positions // size == start // size)
            part = self.loadings[distinct[start : start + size]] @ self.head
            picked[rows] = part[positions[rows, None] - start, columns[rows]]
        return picked

    @cached_property
    def _product(self) -> Matrix:
        return np.asarray(self.loadings @ self.head)


def level_forms(levels: LevelMatrix, matrix: Matrix) -> Vector:
    """Return b'Mb for each row b."""
    size = DENSE_CELLS // max(len(matrix), 1) + 1
    parts = (levels[start : start + size] for start in range(0, levels.shape[0], size))
    return np.concatenate([np.empty(0), *((part * (part @ matrix)).sum(axis=1) for part in parts)])
