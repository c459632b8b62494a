"""The errors that the crossed model's intervals rest on: mean squared errors over the posterior of the variances."""

import math
from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.classical.tree import summarise
from app.estimators.components.model import Components
from app.estimators.components.posterior import Posterior, posterior, typical, uncertain, unseen_variances
from app.estimators.crossed.fitting import Estimate, Known, Likelihood
from app.estimators.crossed.grid import Grid
from app.estimators.crossed.identification import held_variances
from app.estimators.crossed.rating import Rating, rate
from app.estimators.likelihood.whitening import CorrelatedErrors


@dataclass(frozen=True)
class IntervalErrors:
    """Mean squared errors, each no less than it is at the estimate."""

    cells: Vector  # those with data
    effects: tuple[Vector, Vector]
    added: tuple[Vector, Vector]  # for `added_to_empty`


def added_to_empty(added: tuple[Vector, Vector], first: Codes, second: Codes) -> Vector:
    """Return what the interval adds to the mean squared error of cells with no data.

    `added` holds that for each level paired with a new one, and last for two new ones. Errors add over the factors
    but for a small covariance, so these margins serve a grid of any size.
    """
    total: Vector = added[0][first] + added[1][second] - added[0][-1]
    return np.maximum(total, 0.0)


def interval_errors(
    grid: Grid, values: Vector, weights: Vector, known: Known, errors: CorrelatedErrors | None, fitted: Estimate
) -> IntervalErrors:
    """The arguments are those of `fitting.fit`, and what it returned."""
    given = np.array([*known.factors, known.interaction], dtype=np.float64)
    held, nodes = held_variances(grid, given, known.within is not None, ("", ""))[0], Posterior()
    if fitted.within > 0:
        likelihood = Likelihood(
            grid, summarise(grid.cells, values, weights), values, weights, True, known, held, errors
        )
        nodes = _posterior(grid, likelihood, fitted)
    premiums, plain = _predictions(grid, fitted.rating)
    averaged, variances = (np.zeros(len(plain)), np.zeros(3)) if nodes else (plain, fitted.variances)
    for weight, node in nodes:
        other = rate(grid, likelihood.cells_at(node.shape), node.within, node.variances, known.collective)
        predictions, own_errors = _predictions(grid, other)
        averaged += weight * (own_errors + (predictions - premiums) ** 2)
        variances += weight * node.variances

    counts = [factor.count for factor in grid.factors]
    degrees = np.where(np.isnan(held), [counts[0] - 1, counts[1] - 1, grid.cells.count - grid.additive_rank], math.inf)
    unseen = unseen_variances(nodes, fitted.variances, degrees.tolist())
    ends = np.cumsum([grid.cells.count, *counts, counts[0] + 1])
    cells, first, second, *_ = np.split(np.maximum(averaged, plain), ends)
    margins, more = np.split(averaged - plain, ends)[3:], unseen - variances
    for factor, margin in enumerate(margins):
        margin += more[1 - factor] + unseen[2] - fitted.variances[2]
        margin[-1] += more[factor]
    return IntervalErrors(cells, (first, second), (margins[0], margins[1]))


def _posterior(grid: Grid, likelihood: Likelihood, fitted: Estimate) -> Posterior:
    found, errors = Components(fitted.within, fitted.variances), Components(math.nan, np.full(3, np.nan))
    if fitted.maximum is not None:
        found, errors = fitted.maximum.components, fitted.maximum.standard_errors()
    moving = uncertain(likelihood.given, replace(found, shape=fitted.correlations), errors)
    if not moving.any():
        return []
    weights = likelihood.cells.weights
    of_cell = typical(weights)
    ratio = max(fitted.variances[2] / fitted.within, np.isnan(likelihood.given.variances[2]) / of_cell)
    usual = [*(typical(factor.sum(weights / (1 + ratio * weights))) for factor in grid.factors), of_cell]
    return posterior(likelihood.model, likelihood.given, found, moving, np.array(usual))


def _predictions(grid: Grid, rating: Rating) -> tuple[Vector, Vector]:
    """Return the cells, the effects and the margins of `added_to_empty` end to end, and their errors."""
    firsts, seconds = (np.arange(factor.count + 1) for factor in grid.factors)
    pairs = np.r_[firsts, np.full(len(seconds), firsts[-1])], np.r_[np.full(len(firsts), seconds[-1]), seconds]
    parts = [(factor.effects, factor.errors) for factor in rating.factors]
    premiums, errors = zip(
        (rating.cells.premiums, rating.cells.errors), *parts, rating.additive.predict(*pairs), strict=True
    )
    return np.concatenate(premiums), np.concatenate(errors)
