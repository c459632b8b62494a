"""A few weighted points that stand for a posterior: Gauss–Hermite quadrature about its mode (Naylor and Smith 1982)."""

import math
from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from app.estimators.arrays import Matrix, Vector
from app.estimators.likelihood.optimiser import Objective, hessian_by_differences, minimise

NARROW = 0.1  # a standard deviation of a logarithm that adds under 1% to a premium's mean squared error
_WIDEST = 2.5  # that of the priors, which no posterior exceeds by much
_ORDERS = {1: 11, 2: 5, 3: 3, 4: 3}  # points along each axis, by the number of axes
_MODERATE = 0.35  # a posterior this narrow is nearly normal, and two points an axis give its second-order effect
_DRAWS = 64
_LEAST_WEIGHT = 1e-4


def posterior_points(
    objective: Objective, density: Callable[[Vector], float], start: Vector
) -> list[tuple[float, Vector]]:
    """Return weights that sum to 1, each with its point. There is none if the posterior cannot be evaluated.

    Both functions give −2 log posterior, and `objective` its derivatives too. The parameters are unbounded, and a
    change of 1 in any of them is large. The points are laid out for the normal approximation, and then reweighted.
    """
    if not len(start):
        return [(1.0, start)]
    mode = minimise(objective, start, tolerance=1e-9, max_iterations=40, last_step=1e-4).point
    value, gradient, *exact = objective(mode)
    if not math.isfinite(value):
        return []
    steps = np.full(len(mode), 1e-4)
    hessian = (
        exact[0] if exact else hessian_by_differences(lambda at: objective(at)[1], mode, gradient=gradient, steps=steps)
    )
    root, widest = _root_of_covariance(np.nan_to_num(hessian))
    if not root.size:
        return [(1.0, mode)]
    axes = root.shape[1]
    offsets, shares = _rule(axes, 2 if widest < _MODERATE else _ORDERS[axes]) if axes in _ORDERS else _draws(axes)
    points = mode + offsets @ root.T
    surplus = (np.square(offsets).sum(axis=1) + value - np.array([density(point) for point in points])) / 2
    if not np.isfinite(surplus).any():
        return [(1.0, mode)]
    weights = _reweighted(shares, np.where(np.isfinite(surplus), surplus, -np.inf), tempered=axes not in _ORDERS)
    kept = weights > _LEAST_WEIGHT
    return list(zip((weights[kept] / weights[kept].sum()).tolist(), points[kept], strict=True))


def _root_of_covariance(hessian: Matrix) -> tuple[Matrix, float]:
    """Return a column for each parameter that is uncertain enough to matter, and the largest standard deviation."""
    curvatures, directions = np.linalg.eigh(hessian / 2)
    covariance = directions / np.maximum(curvatures, _WIDEST**-2) @ directions.T
    deviations = np.sqrt(covariance.diagonal())
    wide = deviations > NARROW * min(2 / math.sqrt(len(hessian)), 1.0)
    # The symmetric root does not depend on the order of the parameters. The narrow ones follow the wide.
    variances, directions = np.linalg.eigh(covariance[wide][:, wide])
    inverse_root = directions / np.sqrt(np.maximum(variances, 1e-12)) @ directions.T
    return covariance[:, wide] @ inverse_root, float(deviations.max())


@cache
def _rule(axes: int, order: int) -> tuple[Matrix, Vector]:
    nodes, weights = hermegauss(order)
    grid = np.array(list(product(range(order), repeat=axes)))
    return nodes[grid], weights[grid].prod(axis=1)


@cache
def _draws(axes: int) -> tuple[Matrix, Vector]:
    """Where a grid would be too large: fixed normal draws in mirrored pairs, made as nearly orthogonal as can be."""
    left, _, right = np.linalg.svd(np.random.default_rng(0).standard_normal((_DRAWS // 2, axes)), full_matrices=False)
    half = left @ right * math.sqrt(max(_DRAWS // 2, axes))
    return np.concatenate([half, -half]), np.ones(_DRAWS)


def _reweighted(shares: Vector, surplus: Vector, *, tempered: bool) -> Vector:
    """With many parameters one draw could take all the weight. Tempering leaves a quarter of them effective."""
    for power in 0.8 ** np.arange(40):
        weights: Vector = shares * np.exp(power * (surplus - surplus.max()))
        weights /= weights.sum()
        if not tempered or weights @ weights * len(weights) <= 4:
            break
    return weights
