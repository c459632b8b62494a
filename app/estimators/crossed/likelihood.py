"""The likelihood of the crossed model with its slopes, for independent errors or errors correlated within a cell."""

import math

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.classical.tree import Summary
from app.estimators.components.model import Model, Sample, Terms
from app.estimators.crossed.equations import solve
from app.estimators.crossed.grid import Grid
from app.estimators.likelihood.whitening import CorrelatedErrors, Whitening


class WhitenedCells:
    """The rows with their correlation removed: each cell then has an effective weight and a generalised mean."""

    def __init__(self, whitening: Whitening, values: Vector, weights: Vector) -> None:
        roots, cells = np.sqrt(weights), whitening.errors.series
        self.whitening, self.cells = whitening, cells
        self.ones, whitened = whitening.whiten(np.stack([roots, roots * values]))
        totals = cells.sum(self.ones**2)
        means = cells.sum(self.ones * whitened) / totals
        self.residuals = whitened - self.ones * means[cells.codes]
        self.summary = Summary(totals, means, cells.sum(self.residuals**2), cells)

    def slopes(self, gaps: Vector, errors: Vector) -> tuple[Vector, Vector]:
        """Return the slopes of log|V| and r'V⁻¹r, from each cell's mean less its premium, and that premium's error."""
        residuals = self.residuals + self.ones * gaps[self.cells.codes]
        of_ones, of_residuals = self.whitening.differentiate(np.stack([self.ones, residuals])).transpose(1, 0, 2)
        traces = self.whitening.traces().sum(axis=1)
        return traces - of_ones @ (self.ones * errors[self.cells.codes]), -(of_residuals @ residuals)


def independent_model(grid: Grid, summary: Summary, sample: Sample) -> Model:
    """A known collective mean must have been subtracted from the values."""
    return Model(
        lambda ratios, shape: _terms(grid, summary, sample, ratios)[0],
        sample,
        _heaviest(grid, summary),
        grid.cells.count,
    )


def correlated_model(
    grid: Grid, summary: Summary, sample: Sample, errors: CorrelatedErrors, values: Vector, weights: Vector
) -> Model:
    latest: dict[bytes, WhitenedCells] = {}  # most steps of a scan leave the correlations as they were

    def terms(ratios: Vector, shape: Vector) -> Terms:
        if shape.tobytes() not in latest:
            latest.clear()
            latest[shape.tobytes()] = WhitenedCells(errors.at(shape), values, weights)
        cells = latest[shape.tobytes()]
        plain, gaps, premium_errors = _terms(grid, cells.summary, sample, ratios)
        determinant_slopes, squares_slopes = cells.slopes(gaps, premium_errors)
        return Terms(
            plain.log_determinant + cells.whitening.log_determinant,
            plain.squares,
            np.append(plain.determinant_slopes, determinant_slopes),
            np.append(plain.squares_slopes, squares_slopes),
        )

    return Model(terms, sample, _heaviest(grid, summary), grid.cells.count, *errors.bounds, errors.structure.jacobian)


def _heaviest(grid: Grid, summary: Summary) -> Vector:
    return np.array([*(factor.sum(summary.weights).max() for factor in grid.factors), summary.weights.max()])


def _terms(grid: Grid, cells: Summary, sample: Sample, ratios: Vector) -> tuple[Terms, Vector, Vector]:
    """Return the terms, and for each cell its mean less its premium, and the error of its premium."""
    solved = solve(grid, cells.weights, cells.means, ratios, 0.0 if sample.mean_is_known else None)
    mean_error = sample.restricted / solved.mean_precision
    row_errors, cell_errors = solved.errors(mean_error)
    precisions, cell_scores = solved.precisions, solved.precisions * solved.residuals
    of_rows = solved.row_precisions @ (1 - solved.row_precisions * row_errors)
    of_columns = np.vdot(solved.inverse, solved.information) - mean_error * solved.mean_scores @ solved.mean_scores
    traces = np.array([of_rows, of_columns, precisions @ (1 - precisions * cell_errors)])
    squares = np.array([scores @ scores for scores in (solved.row_scores, solved.column_scores, cell_scores)])
    order, complements = [grid.row_factor, 1 - grid.row_factor, 2], precisions / cells.weights
    terms = Terms(
        solved.log_determinant + sample.restricted * math.log(solved.mean_precision),
        cells.squares + solved.squares,
        traces[order],
        -squares[order],
    )
    return terms, complements * solved.residuals, complements * (ratios[2] + complements * cell_errors)
