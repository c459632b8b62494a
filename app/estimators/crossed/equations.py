"""The I + J equations for the effects, eqs. 18 to 25, solved directly. Variances are in units of σ².

The cells are absorbed, then the rows, which leaves one dense system (I + γC) for the columns. Rows can take up any
shift of a linked block of columns, so C is nearly singular in that direction when experience is very credible. The
system is therefore held in an *anchored* basis: a block's anchor stands for the block's level, and each other column
for its difference from the anchor. There the large terms cancel on paper, and not in floating point.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.crossed.grid import CellMatrix, Grid, gram


class Anchoring:
    """The change of basis v = Tṽ."""

    def __init__(self, anchors: Codes) -> None:
        self.anchors, self.all = anchors, np.arange(len(anchors))
        self.others = anchors != self.all

    def totals(self, vector: Vector) -> Vector:
        """Return T'x: each anchor gets the sum of its block."""
        return np.where(self.others, vector, np.bincount(self.anchors, vector, len(vector)))

    def levels(self, anchored: Matrix) -> Matrix:
        """Return Tṽ, along the last axis."""
        levels: Matrix = anchored * self.others + anchored[..., self.anchors]
        return levels

    def form(self, matrix: Matrix, row_sums: Vector) -> Matrix:
        """Overwrite a block-diagonal matrix M with T'MT, from row sums that are known exactly."""
        matrix[self.anchors, self.all] = matrix[self.all, self.anchors] = self.totals(row_sums)
        return matrix


@dataclass(frozen=True)
class Solution:
    """The effects at given variances. A score is an effect over its variance ratio, which exists at a ratio of 0."""

    grid: Grid
    basis: Anchoring
    row_ratio: float
    column_ratio: float
    precisions: Vector  # by cell: of its mean around the sum of its row and column
    shares: Vector  # by cell: its part of its row's precision
    share_matrix: CellMatrix
    row_complements: Vector  # 1 − z, eq. 20
    row_precisions: Vector  # of a row's mean around the columns' premiums
    information: Matrix  # C, anchored
    inverse: Matrix  # of I + γC, anchored
    sensitivity: Vector  # ∂(μ + column effect)/∂μ, anchored
    mean_scores: Vector  # the columns' scores if all values were 1 and μ were 0
    mean: float
    mean_precision: float  # 1'V⁻¹1
    row_scores: Vector
    column_scores: Vector
    residuals: Vector  # by cell: its mean less μ and its row's and column's effects
    unexplained: float  # the squares that differences between columns leave within the rows
    squares: float  # r'V⁻¹r of the cells' means
    log_determinant: float

    @property
    def row_credibility(self) -> Vector:
        return self.row_ratio * self.row_precisions

    def covariance(self, mean_error: float) -> Matrix:
        """Return the error covariance of μ + column effects, anchored, where μ has the variance `mean_error`."""
        of_mean: Matrix = np.outer(mean_error * self.sensitivity, self.sensitivity)
        return self.column_ratio * self.inverse + of_mean

    def errors(self, mean_error: float) -> tuple[Vector, Vector]:
        """Return the error variances of each row's mean of column premiums, and of each cell's μ + row + column."""
        rows, columns, basis = self.grid.rows, self.grid.columns, self.basis
        covariance, own = self.covariance(mean_error), self.row_credibility
        with_level = covariance[basis.anchors, basis.all] * basis.others
        level = self.share_matrix @ covariance.diagonal()[basis.anchors]
        covariance *= np.outer(basis.others, basis.others)
        with_row = self.grid.product(self.share_matrix, covariance)
        row, row_with_level = rows.sum(self.shares * with_row), self.share_matrix @ with_level
        rest = self.row_complements
        by_row = own**2 * row + rest * (self.row_ratio + rest * level - 2 * own * row_with_level)
        by_cell = by_row[rows.codes] + covariance.diagonal()[columns.codes]
        by_cell += (2 * rest)[rows.codes] * with_level[columns.codes] - (2 * own)[rows.codes] * with_row
        return row + 2 * row_with_level + level, by_cell


def solve(grid: Grid, weights: Vector, means: Vector, ratios: Vector, mean: float | None) -> Solution:
    """Solve for cells with these weights and means, and the ratios (b₁, b₂, a)/σ². μ is estimated if `mean` is None."""
    rows, columns, basis = grid.rows, grid.columns, Anchoring(grid.anchors)
    row_ratio, column_ratio = float(ratios[grid.row_factor]), float(ratios[1 - grid.row_factor])
    signal = ratios[2] * weights
    precisions = weights / (1 + signal)
    totals = rows.sum(precisions)
    shares = precisions / totals[rows.codes]
    matrix, row_means = grid.matrix(shares), rows.sum(shares * means)
    deviations = means - row_means[rows.codes]
    complements = 1 / (1 + row_ratio * totals)
    row_precisions = totals * complements

    links, sums = gram(matrix, totals * row_ratio * row_precisions), row_precisions @ matrix
    np.fill_diagonal(links, 0.0)
    information = basis.form(np.diag(sums + links.sum(axis=1)) - links, sums)
    system = basis.form(np.eye(columns.count), np.ones(columns.count)) + column_ratio * information
    factor, failed = dpotrf(system, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The equations for the columns are singular to working precision.")
    triangle = dpotri(factor, lower=True)[0]

    of_ones = basis.totals(sums)
    of_values = basis.totals((row_precisions * row_means) @ matrix)
    of_values += columns.sum(precisions * deviations) * basis.others
    sensitivity = dpotrs(factor, basis.totals(np.ones(columns.count)), lower=True)[0]
    mean_precision = float(of_ones @ sensitivity)
    if not mean_precision > 0:
        raise np.linalg.LinAlgError("The collective mean has no precision.")
    mean = float(of_values @ sensitivity) / mean_precision if mean is None else mean
    anchored = dpotrs(factor, np.column_stack([of_values - mean * of_ones, of_ones]), lower=True)[0].T
    scores, mean_scores = basis.levels(anchored)

    differences = column_ratio * anchored[0] * basis.others
    deviations -= differences[columns.codes] - (matrix @ differences)[rows.codes]
    row_residuals = row_means - mean - matrix @ (column_ratio * scores)
    unexplained = float((precisions * deviations) @ deviations)
    return Solution(
        grid=grid,
        basis=basis,
        row_ratio=row_ratio,
        column_ratio=column_ratio,
        precisions=precisions,
        shares=shares,
        share_matrix=matrix,
        row_complements=complements,
        row_precisions=row_precisions,
        information=information,
        inverse=triangle + np.tril(triangle, -1).T,
        sensitivity=sensitivity,
        mean_scores=mean_scores,
        mean=mean,
        mean_precision=mean_precision,
        row_scores=row_precisions * row_residuals,
        column_scores=scores,
        residuals=deviations + (complements * row_residuals)[rows.codes],
        unexplained=unexplained,
        squares=unexplained + float(row_precisions @ row_residuals**2 + column_ratio * scores @ scores),
        log_determinant=float(np.log1p(signal).sum() - np.log(complements).sum() + 2 * np.log(factor.diagonal()).sum()),
    )
