"""Dannenburg's moment estimators, eqs. 26 to 30, with empty cells allowed."""

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.classical.tree import Summary, beyond_rounding
from app.estimators.crossed.grid import Grid
from app.estimators.groups import Groups


def variances(grid: Grid, cells: Summary, within: float, known: Vector) -> Vector:
    """Return (b₁, b₂, a) as solved, possibly negative. `known` is NaN for those that are wanted.

    Each unknown brings its own equation: the spread within the other factor's levels for b₁ and b₂, and the spread
    of all cells for a. Where the layout makes that one empty, the next that is not takes its place.
    """
    whole = Groups(np.zeros(grid.cells.count, dtype=np.intp), 1)
    excess, scales = np.array([_spread(groups, cells, within) for groups in (*grid.factors[::-1], whole)]).T
    of_factors = 1 - concentrations(grid, cells.weights)[:2]
    slopes = np.array([[scales[0], 0, scales[0]], [0, scales[1], scales[1]], [*of_factors, scales[2]]])
    free, chosen = np.isnan(known), list[int]()
    for equation in dict.fromkeys([*np.flatnonzero(free).tolist(), 2, 1, 0]):
        trial = [*chosen, equation]
        if scales[equation] > 0 and len(trial) <= free.sum():
            rank = np.linalg.matrix_rank(slopes[trial][:, free] / scales[trial, None], tol=1e-12)
            chosen = trial if rank == len(trial) else chosen
    solved, right = known.copy(), excess - slopes[:, ~free] @ known[~free]
    solved[free] = np.linalg.solve(slopes[chosen][:, free], right[chosen])
    return solved


def concentrations(grid: Grid, weights: Vector) -> Vector:
    """Return Σ(share of the weight)² over rows, columns and cells: what b₁, b₂ and a add to the mean's variance."""
    shares = weights / weights.sum()
    return np.array([part @ part for part in (*(factor.sum(shares) for factor in grid.factors), shares)])


def _spread(groups: Groups, cells: Summary, within: float) -> tuple[float, float]:
    """Return the mean over groups of their cells' variance beyond chance, and of 1 − Σ(share of the weight)²."""
    totals, means = groups.weighted_means(cells.means, cells.weights)
    shares = cells.weights / totals[groups.codes]
    squares = beyond_rounding(float(shares @ (cells.means - means[groups.codes]) ** 2), shares, cells.means)
    chance = within * float(((groups.sizes - 1) / totals).sum())
    return (squares - chance) / groups.count, float(shares @ (1 - shares)) / groups.count
