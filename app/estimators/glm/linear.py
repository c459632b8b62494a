"""Symmetric systems whose columns may differ widely in scale, or depend on each other."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from app.estimators.arrays import Mask, Matrix, Vector

_DEPENDENT = 1e-11  # the share of a column's sum of squares that earlier columns must leave unexplained
_PANEL = 64


@dataclass(frozen=True)
class Cholesky:
    """A positive definite matrix, factorised. Raises `LinAlgError` for any other."""

    lower: Matrix

    @classmethod
    def of(cls, matrix: Matrix) -> "Cholesky":
        if not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError("The matrix is not finite.")
        return cls(np.linalg.cholesky(matrix))

    @property
    def log_determinant(self) -> float:
        return float(2 * np.log(self.lower.diagonal()).sum())

    def solve(self, right: Vector) -> Vector:
        return np.asarray(linalg.cho_solve((self.lower, True), right, check_finite=False))

    def inverse(self) -> Matrix:
        inverse = self.solve(np.eye(len(self.lower)))
        return (inverse + inverse.T) / 2


def independent_columns(gram: Matrix) -> Mask:
    """Return which columns of X are no combination of the columns before them, from X'WX."""
    if not np.isfinite(gram).all():
        raise np.linalg.LinAlgError("The matrix is not finite.")
    sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    remainder = gram / sizes / sizes[:, None]
    kept = np.zeros(len(gram), dtype=bool)
    for start in range(0, len(gram), _PANEL):
        panel = np.zeros((len(gram) - start, min(_PANEL, len(gram) - start)))
        for index in range(panel.shape[1]):
            column = remainder[start:, start + index] - panel[:, :index] @ panel[index, :index]
            if column[index] > _DEPENDENT:
                kept[start + index], panel[:, index] = True, column / np.sqrt(column[index])
        remainder[start:, start:] -= panel @ panel.T
    return kept


def null_directions(gram: Matrix, independent: Mask) -> Matrix:
    """Return a basis N of the directions with XN = 0: one column for each dependent column of X."""
    directions = np.eye(len(gram))[:, ~independent]
    factor = Cholesky.of(gram[np.ix_(independent, independent)])
    directions[independent] = -factor.solve(gram[np.ix_(independent, ~independent)])
    return directions


def padded_inverse(matrix: Matrix, kept: Mask) -> Matrix:
    """Return the inverse of the kept rows and columns, with zeros in the others."""
    inverse = np.zeros_like(matrix)
    inverse[np.ix_(kept, kept)] = Cholesky.of(matrix[np.ix_(kept, kept)]).inverse()
    return inverse
