"""ML and REML for many small portfolios at once, as a simulation study needs them.

One small fit is nearly all Python's overhead. Here every step serves the whole batch, but only for the plain case:
independent errors, a line of its own for every entity, and a likelihood with one peak, inside the parameter space.
The caller gives any other portfolio to `fitting.fit`. Matrices come first: (m, m, portfolios, entities).
"""

from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Mask, Matrix, Stack, Vector
from app.estimators.regression.likelihood import has_one_peak
from app.estimators.regression.stacks import product

_MOST_STEPS = 30
_TOLERANCE = 1e-14  # the squared length of a step, in standard errors
_LEAST_PIVOT = 1e-6  # of a diagonal entry: below it, these normal equations would lose too many digits


@dataclass(frozen=True)
class BatchFit:
    """Each array has the portfolios first. Those that are not `solved` hold nothing of use."""

    solved: Mask
    collective: Matrix  # β, (portfolios, m)
    between: Stack  # F
    within: Vector  # σ²
    coefficients: Stack  # (portfolios, entities, m)
    credibility: Stack  # Z, (portfolios, entities, m, m)


def fit_batch(designs: Stack, values: Stack, weights: Stack, *, restricted: bool) -> BatchFit:
    """Use Fisher scoring on the entities' own lines. `designs` is (portfolios, entities, periods, m)."""
    portfolios, count, periods, size = designs.shape
    columns = np.ascontiguousarray(designs.transpose(3, 2, 0, 1))
    values, weights = (np.ascontiguousarray(part.transpose(2, 0, 1)) for part in (values, weights))
    noise, solved = _inverse(np.einsum("atpn,btpn->abpn", columns * weights, columns))  # of an own line, over σ²
    own = _times(noise, np.einsum("atpn,tpn->apn", columns, weights * values))
    squares = (weights * (values - np.einsum("atpn,apn->tpn", columns, own)) ** 2).sum(axis=(0, 2))
    degrees = count * (periods - size)
    solved = solved.all(axis=1) & (squares > 1e-12 * (weights * values**2).sum(axis=(0, 2)))

    deviations = own - own.mean(axis=2, keepdims=True)
    between, within = np.einsum("apn,bpn->abp", deviations, deviations) / count, squares / degrees
    for _ in range(_MOST_STEPS):
        precisions = _inverse(between[..., None] + within[:, None] * noise)[0]
        of_collective = _inverse(precisions.sum(axis=3))[0]
        collective = _times(of_collective, _times(precisions, own).sum(axis=2))
        scores = _times(precisions, own - collective[..., None])
        gaps = scores * scores[:, None] - precisions
        if restricted:
            gaps += product(precisions, product(of_collective[..., None], precisions))
        # F and σ² take their steps apart, since credible entities leave them nearly uncorrelated.
        information = np.einsum("acpn,bdpn->abcdp", precisions, precisions).reshape(size**2, size**2, portfolios)
        gradient, shrunk = gaps.sum(axis=3).reshape(size**2, portfolios), product(precisions, noise)
        step = _times(_inverse(information)[0], gradient)
        slope = np.einsum("abpn,abpn->p", gaps, noise) + (squares / within - degrees) / within
        change = slope / (np.einsum("abpn,bapn->p", shrunk, shrunk) + degrees / within**2)
        moving = solved & ((step * gradient).sum(axis=0) + slope * change > _TOLERANCE)
        if not moving.any():
            break
        between, within = between + moving * step.reshape(between.shape), within + moving * change
        solved &= _inverse(between)[1] & (within > 0)

    credibility = product(between[..., None], precisions)
    solved &= ~moving & _inverse(between)[1] & np.isfinite(credibility).all(axis=(0, 1, 3))
    least = np.linalg.eigvals(np.where(solved, credibility.sum(axis=3), 0.0).T).real.min(axis=1)
    solved &= has_one_peak(least, weights.sum(axis=0), size, degrees)
    blended = (collective[..., None] + _times(between[..., None], scores)).transpose(1, 2, 0)
    return BatchFit(solved, collective.T, between.T, within, blended, credibility.transpose(2, 3, 0, 1))


def _inverse(matrices: Stack) -> tuple[Stack, Mask]:
    """Invert symmetric matrices by Gauss–Jordan elimination, and say which are safely positive definite."""
    result, safe = matrices.copy(), np.ones(matrices.shape[2:], dtype=bool)
    for index in range(len(result)):
        column, pivot = result[:, index].copy(), result[index, index].copy()
        safe &= pivot > _LEAST_PIVOT * np.abs(matrices[index, index])
        result[:, index], result[index, index], column[index] = 0.0, 1.0, 0.0
        result[index] /= pivot
        result -= column[:, None] * result[index]
    return result, safe


def _times(matrices: Stack, vectors: Matrix) -> Matrix:
    result: Matrix = np.einsum("ab...,b...->a...", matrices, vectors)
    return result
