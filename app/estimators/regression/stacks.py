"""Linear algebra on stacks of small matrices, (rows, columns, entities), and on tall ones."""

from functools import cache

import numpy as np
from scipy.linalg.lapack import dgeqrf, dsyev, dtrtri

from app.estimators.arrays import Matrix, Stack, Vector


def product(left: Stack, right: Stack) -> Stack:
    result: Stack = np.einsum("ab...,bc...->ac...", left, right)
    return result


def cross(left: Stack, right: Stack) -> Stack:
    """Return left'right for every entity."""
    result: Stack = np.einsum("ban,bcn->acn", left, right)
    return result


def outer(left: Stack, right: Stack) -> Stack:
    """Return left right' for every entity."""
    result: Stack = np.einsum("abn,cbn->acn", left, right)
    return result


def times(stack: Stack, matrix: Matrix) -> Stack:
    """Multiply every entity's matrix by one matrix on the right. On the left, that is `np.tensordot(…, 1)`."""
    return matrix.T @ stack


def identities(size: int, count: int) -> Stack:
    return np.broadcast_to(np.eye(size)[:, :, None], (size, size, count))


def orthonormalise(stack: Stack, width: int) -> Matrix:
    """Make each entity's rows orthonormal in their first `width` columns, in place, and return their squared lengths.

    With those columns [U, I], this multiplies the stack by the inverse Cholesky factor of I + UU'. It never forms that
    sum, in which a large U would round the I away.
    """
    squares = np.empty((len(stack), stack.shape[2]))
    for index, row in enumerate(stack):
        products = np.einsum("rcn,cn->rn", stack[index:, :width], row[:width])
        squares[index] = products[0]
        if len(products) > 1:
            stack[index + 1 :] -= (products[1:] / products[0])[:, None] * row
    stack *= (1 / np.sqrt(squares))[:, None]
    return squares


def solve_upper(triangles: Stack, right: Stack) -> Stack:
    """Back-substitute for every entity. One with a zero on its diagonal gets NaN throughout."""
    pivots = np.einsum("aan->an", triangles)
    pivots = np.where((pivots != 0).all(axis=0), pivots, np.nan)
    solution = np.array(right)
    for index in reversed(range(len(solution))):
        solution[index] /= pivots[index]
        solution[:index] -= triangles[:index, index, None] * solution[index]
    return solution


def triangular_factor(columns: Matrix, *, overwrite: bool = False) -> Matrix:
    """Return the upper triangular R with R'R = the cross products of `columns`, (columns, rows)."""
    size, rows = columns.shape
    if rows < size:
        columns = np.hstack([columns, np.zeros((size, size - rows))])
    factor: Matrix = dgeqrf(columns.T, overwrite_a=overwrite)[0][:size] * _upper(size)
    return factor


def invert_upper(triangle: Matrix) -> Matrix:
    inverse: Matrix
    inverse, singular = dtrtri(triangle)
    if singular:
        raise np.linalg.LinAlgError("A triangular factor is singular.")
    return inverse


def spectrum(symmetric: Matrix) -> tuple[Vector, Matrix]:
    """Return the eigenvalues from the largest down, and the eigenvectors as columns."""
    if not len(symmetric):
        return np.zeros(0), symmetric
    values, vectors, _ = dsyev(symmetric)
    return values[::-1], vectors[:, ::-1]


def square_root(symmetric: Matrix) -> Matrix:
    """Return a factor L for which LL' is the nearest positive semi-definite matrix."""
    values, vectors = spectrum(symmetric)
    root: Matrix = vectors * np.sqrt(np.maximum(values, 0.0))
    return root


@cache
def _upper(size: int) -> Matrix:
    return np.triu(np.ones((size, size)))
