"""The premiums of the crossed model, given its variances: for the cells with data, and for any other."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.classical.tree import Evidence, Level, Summary
from app.estimators.crossed.equations import Solution, solve
from app.estimators.crossed.grid import CellMatrix, Grid, cell_matrix, product_at

_NO_NOISE = 1e-18  # stands in for σ² = 0, as a share of the variances: the premiums are then their limit


@dataclass(frozen=True)
class Factor:
    """The levels of one factor."""

    credibility: Vector  # eqs. 20 and 21
    effects: Vector
    errors: Vector  # mean squared


@dataclass(frozen=True)
class Additive:
    """μ + row effect + column effect, for any pair. Each array ends with an entry for a level that was never seen."""

    row_factor: int
    row_effects: Vector
    row_credibility: Vector
    row_errors: Vector
    column_premiums: Vector  # μ + the column's effect
    covariance: Matrix  # of their errors
    cell_rows: Codes
    cell_columns: Codes
    cell_shares: Vector  # each cell's part in its row's mean

    def predict(self, first: Codes, second: Codes) -> tuple[Vector, Vector]:
        """Return the premiums of pairs of levels, and their mean squared errors without the interaction."""
        rows, columns = (second, first) if self.row_factor else (first, second)
        shared = self.row_credibility[rows] * product_at(self._shares, self.covariance, rows, columns)
        errors = self.row_errors[rows] + self.covariance.diagonal()[columns] - 2 * shared
        return self.column_premiums[columns] + self.row_effects[rows], np.maximum(errors, 0)

    @cached_property
    def _shares(self) -> CellMatrix:
        shape = len(self.row_effects), len(self.column_premiums)
        return cell_matrix(self.cell_shares, self.cell_rows, self.cell_columns, shape)


@dataclass(frozen=True)
class Rating:
    collective: float  # μ
    collective_error: float  # its variance; 0 if it was given
    factors: tuple[Factor, Factor]
    cells: Level  # those with data
    additive: Additive


def rate(
    grid: Grid, cells: Summary, within: float, variances: Vector, collective: float | None, collective_error: float = 0
) -> Rating:
    """Return the premiums, eq. 18. Without a `collective`, μ is the generalised least squares mean."""
    noise = max(within, _NO_NOISE * float(variances.sum() * cells.weights.min()))
    ratios = variances / (noise or 1.0)
    origin = float(cells.weights @ cells.means / cells.weights.sum()) if collective is None else collective
    solved = solve(grid, cells.weights, cells.means - origin, ratios, None if collective is None else 0.0)
    mean_error = 1 / solved.mean_precision if collective is None else collective_error / (noise or 1.0)
    row_errors, cell_errors = (noise * np.maximum(errors, 0) for errors in solved.errors(mean_error))

    own, complements = solved.row_credibility, solved.row_complements
    rows = Factor(
        own, solved.row_ratio * solved.row_scores, noise * solved.row_ratio * complements + own**2 * row_errors
    )
    columns, covariance = _columns(solved, mean_error, noise)
    mean = origin + solved.mean
    additive = Additive(
        grid.row_factor,
        np.append(rows.effects, 0.0),
        np.append(rows.credibility, 0.0),
        np.append(rows.errors, variances[grid.row_factor]),
        mean + np.append(columns.effects, 0.0),
        covariance,
        grid.rows.codes,
        grid.columns.codes,
        solved.shares,
    )
    evidence = Evidence(cells.weights, cells.means, noise)
    credibility = evidence.credibility(float(variances[2]))
    prior = additive.column_premiums[grid.columns.codes] + rows.effects[grid.rows.codes]
    errors = credibility * noise / cells.weights + (1 - credibility) ** 2 * cell_errors
    level = Level(evidence, credibility, prior + credibility * (cells.means - prior), errors)
    return Rating(mean, noise * mean_error, (columns, rows) if grid.row_factor else (rows, columns), level, additive)


def _columns(solved: Solution, mean_error: float, noise: float) -> tuple[Factor, Matrix]:
    """Return the columns, and the error covariance of their premiums with that of a new column last."""
    basis, ratio = solved.basis, solved.column_ratio
    given_mean = ratio * basis.levels(basis.levels(solved.inverse).T)
    sensitivity = np.append(basis.levels(solved.sensitivity), 1.0)
    covariance = mean_error * np.outer(sensitivity, sensitivity)
    covariance[:-1, :-1] += given_mean
    covariance[-1, -1] += ratio
    signal = ratio * solved.grid.columns.sum(solved.precisions)
    errors = np.maximum(given_mean.diagonal(), 0) + mean_error * (1 - sensitivity[:-1]) ** 2
    return Factor(signal / (1 + signal), ratio * solved.column_scores, noise * errors), noise * covariance
