"""The cells of two crossed factors, and products of matrices that have one entry for each cell."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.groups import Groups

CellMatrix: TypeAlias = Any  # (rows, columns): a NumPy array, or a SciPy sparse one where most cells are empty

_BLOCK = 2**21  # the numbers in one block of a product
_DENSE_ANYWAY = 2**16
_MOST_EMPTY = 12  # entries of a dense matrix for each cell with data


@dataclass(frozen=True)
class Grid:
    """The cells that have data. The factor with more levels gives the `rows`, which are eliminated first."""

    cells: Groups  # the observations, by cell
    factors: tuple[Groups, Groups]  # the cells, by their level of each factor

    @property
    def row_factor(self) -> int:
        return int(self.factors[1].count > self.factors[0].count)

    @property
    def rows(self) -> Groups:
        return self.factors[self.row_factor]

    @property
    def columns(self) -> Groups:
        return self.factors[1 - self.row_factor]

    @cached_property
    def anchors(self) -> Codes:
        """For each column, the fullest of the columns that are linked to it by a chain of shared rows."""
        sizes = self.columns.sizes
        if self.rows.sizes.max() == self.columns.count:
            return np.full(len(sizes), np.argmax(sizes))
        from scipy.sparse import coo_array, csgraph

        one_of_row = np.empty(self.rows.count, dtype=np.intp)
        one_of_row[self.rows.codes] = self.columns.codes
        links = (np.ones(self.cells.count), (self.columns.codes, one_of_row[self.rows.codes]))
        count, blocks = csgraph.connected_components(coo_array(links, shape=(len(sizes),) * 2), directed=False)
        fullest, order = np.empty(count, dtype=np.intp), np.argsort(sizes, kind="stable")
        fullest[blocks[order]] = order
        anchors: Codes = fullest[blocks]
        return anchors

    @property
    def additive_rank(self) -> int:
        """The number of independent row and column effects."""
        return self.rows.count + self.columns.count - len(np.unique(self.anchors))

    def matrix(self, values: Vector) -> CellMatrix:
        return cell_matrix(values, self.rows.codes, self.columns.codes, (self.rows.count, self.columns.count))

    def product(self, matrix: CellMatrix, square: Matrix) -> Vector:
        """Return `matrix @ square` at the cells."""
        if isinstance(matrix, np.ndarray):
            return np.take(matrix @ square, self._positions)
        return product_at(matrix, square, self.rows.codes, self.columns.codes)

    @cached_property
    def _positions(self) -> Codes:
        return self.rows.codes * self.columns.count + self.columns.codes


def cross(first: Groups, second: Groups) -> Grid:
    """Return the grid of two columns in which every code is used. Cells are in order of (first, second)."""
    cells, first_levels, second_levels = first.split_by(second)
    return Grid(cells, (Groups(first_levels, first.count), Groups(second_levels, second.count)))


def cell_matrix(values: Vector, rows: Codes, columns: Codes, shape: tuple[int, int]) -> CellMatrix:
    if shape[0] * shape[1] > max(_DENSE_ANYWAY, _MOST_EMPTY * len(values)):
        from scipy.sparse import csr_array

        return csr_array((values, (rows, columns)), shape=shape)
    matrix = np.zeros(shape[0] * shape[1])
    matrix[rows * shape[1] + columns] = values
    return matrix.reshape(shape)


def gram(matrix: CellMatrix, weights: Vector) -> Matrix:
    """Return M' diag(weights) M."""
    scaled = matrix * np.sqrt(weights)[:, None]
    product = scaled.T @ scaled
    dense: Matrix = product if isinstance(product, np.ndarray) else product.toarray()
    return dense


def product_at(matrix: CellMatrix, square: Matrix, rows: Codes, columns: Codes) -> Vector:
    """Return `(matrix @ square)[rows, columns]`, without holding the whole product."""
    distinct, positions = np.unique(rows, return_inverse=True)
    result, step = np.empty(len(rows)), max(_BLOCK // len(square), 1)
    for start in range(0, len(distinct), step):
        chosen = np.flatnonzero((positions >= start) & (positions < start + step))
        result[chosen] = (matrix[distinct[start : start + step]] @ square)[positions[chosen] - start, columns[chosen]]
    return result
