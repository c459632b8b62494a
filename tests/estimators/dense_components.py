"""A slow reference for variance components, from the textbook formulas on the full covariance matrix of the rows."""

from dataclasses import dataclass

import numpy as np
import pytest

from app.estimators.groups import Groups


def groups(column):
    names, codes = np.unique(column, return_inverse=True)
    return Groups(codes, len(names))


def same(*columns):
    """Return the matrix that is 1 where two rows agree in all these columns."""
    return np.all([column[:, None] == column[None, :] for column in columns], axis=0).astype(float)


def deviance(covariance, values, reml, mean=None, profiled=False):
    """Return −2 log-likelihood for one covariance matrix or a stack. `profiled` gives each its best multiple."""
    factor = np.linalg.cholesky(covariance)
    centred = values - (values.mean() if mean is None else mean)
    white = np.linalg.solve(factor, np.column_stack([np.ones(len(values)), centred]))
    ones, residuals = white[..., 0], white[..., 1]
    log_determinant, degrees = 2 * np.log(np.diagonal(factor, axis1=-1, axis2=-2)).sum(-1), len(values)
    if mean is None:
        information = (ones**2).sum(-1)
        residuals = residuals - ones * ((ones * residuals).sum(-1) / information)[..., None]
        if reml:
            log_determinant, degrees = log_determinant + np.log(information), degrees - 1
    squares = (residuals**2).sum(-1)
    scale = squares / degrees if profiled else 1.0
    return log_determinant + degrees * np.log(2 * np.pi * scale) + squares / scale


@dataclass
class Prediction:
    mean: float
    premiums: np.ndarray
    errors: np.ndarray


def predict(covariance, values, with_rows, variances, mean=None, mean_weights=None):
    """Return the best linear predictors of targets with these covariances with the rows and these variances.

    Without a `mean`, it is estimated with `mean_weights`, by default those of generalised least squares.
    """
    inverse = np.linalg.inv(covariance)
    weights = with_rows @ inverse
    if mean is None:
        mean_weights = inverse.sum(axis=0) if mean_weights is None else mean_weights
        mean_weights = mean_weights / mean_weights.sum()
        mean = mean_weights @ values
        weights = weights + np.outer(1 - weights.sum(axis=1), mean_weights)
    errors = variances - 2 * (weights * with_rows).sum(axis=1) + (weights @ covariance * weights).sum(axis=1)
    return Prediction(mean, mean + weights @ (values - mean), errors)


def lowest_deviance(covariance_at, dimensions, values, reml, rng, rounds=8, size=48):
    """Search the unit cube at random, ever nearer to the best point. `covariance_at` maps points to a stack."""
    points, best, lowest = np.clip(rng.uniform(-0.2, 1.05, (2 * size, dimensions)), 0, 1), None, np.inf
    for step in range(rounds):
        found = deviance(covariance_at(points), values, reml, profiled=True)
        if found.min() < lowest:
            best, lowest = points[found.argmin()], found.min()
        moves = rng.normal(0, 0.2 * 0.5**step, (size, dimensions)) * (rng.random((size, dimensions)) < 0.7)
        points = np.clip(best + moves, 0, 1)
    return lowest


def assert_peak(deviance_at, point, free, criteria, errors):
    """Check the log-likelihood, that Newton's method has no step left, and standard errors by second differences."""
    assert criteria.log_likelihood == pytest.approx(-deviance_at(point) / 2, abs=1e-7)
    steps = np.diag(1e-3 * np.maximum(np.abs(point), 0.1))[free]
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [[sum(s * t * deviance_at(point + s * a + t * b) for s, t in signs) / 4 for a in steps] for b in steps]
    gradient = np.array([deviance_at(point + step / 10) - deviance_at(point - step / 10) for step in steps]) * 5
    assert gradient @ np.linalg.solve(hessian, gradient) < 1e-9
    expected = np.full(len(point), np.nan)
    expected[free] = np.sqrt(2 * np.linalg.inv(hessian).diagonal()) * steps.sum(axis=1)
    np.testing.assert_allclose(errors, expected, rtol=2e-3)
