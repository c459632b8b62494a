"""Weighted least squares through a link, for many small problems at once. Zhou (2011), sections 3.3 and 3.4.

Under a family other than the normal, its deviance stands for the sum of squares, which is quasi-likelihood.
The problems run along the last axis of every array, so that each operation is one long pass.
"""

from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Mask, Matrix, Stack, Vector
from app.estimators.glm.families import NORMAL, Family, Normal
from app.estimators.glm.links import Link

_LONGEST_STEP = 3.0  # in η, for the links on which η has no unit
_SHORTEST_SHARE = 1e-7  # of a scoring step: where even this much does not help, the search is over
_RIDGE = 1e-14
_NULL = 1e-8  # a singular value, as a share of the largest, below which the rows do not tell a direction


@dataclass(frozen=True)
class Curves:
    """The fit of each problem."""

    predictors: Matrix  # η, (n, problems)
    means: Matrix  # h(η), (n, problems)
    attained: Mask  # (problems,). False where the coefficients run off, as without claims; the means still settle


def orthonormal(designs: Stack) -> tuple[Stack, Stack]:
    """Return U and V' of designs (entities, n, p), with a column of zeros in U for each direction that is missing."""
    left, sizes, right = np.linalg.svd(designs, full_matrices=False)
    return left * (sizes > _NULL * sizes[:, :1])[:, None, :], right


def fit_curves(
    link: Link,
    basis: Stack,
    values: Matrix,
    weights: Matrix,
    start: Matrix,
    tolerance: float,
    steps: int,
    family: Family = NORMAL,
) -> Curves:
    """Minimise Σ w (y − h(η))² over η in the span of `basis`, (p, n, problems), by Fisher scoring (3.39).

    `start` is an η in that span which the link allows. A step that makes the fit worse is shortened. A problem is
    left once a step gains less than `tolerance` times its sum of squares.
    """
    found = Curves(start.copy(), link.mean(start).copy(), np.zeros(start.shape[1], dtype=bool))
    active, predictors, means = np.arange(start.shape[1]), start, found.means.copy()
    is_normal, squares, shares = (
        isinstance(family, Normal),
        deviances(family, values, means, weights),
        np.ones(len(active)),
    )
    floor = 1e-10 * (deviances(family, values, 0 * means, weights) + squares) if is_normal else 1e-3 * squares
    sizes = np.ones(len(active)) if link.unitless else np.abs(start).max(axis=0)
    for remaining in reversed(range(steps)):
        precisions = weights if is_normal else weights / family.variance(means)
        step = _scoring_step(basis, link.slope(predictors, means), values - means, precisions)
        reach = np.abs(step).max(axis=0)
        step *= shares / np.maximum(reach / _LONGEST_STEP, 1.0) if link.unitless else shares
        trial = predictors + step
        trial_means = link.mean(trial)
        gain = squares - deviances(family, values, trial_means, weights)
        better = gain >= 0
        predictors, means = np.where(better, trial, predictors), np.where(better, trial_means, means)
        squares = np.where(better, squares - gain, squares)
        shares = np.where(better, np.minimum(2 * shares, 1.0), shares / 4)
        done = (np.abs(gain) <= tolerance * (squares + floor)) | (shares < _SHORTEST_SHARE)
        done |= link.name == "identity" or not remaining
        if done.any():
            finished = active[done]
            found.predictors[:, finished], found.means[:, finished] = predictors[:, done], means[:, done]
            found.attained[finished] = (reach <= 1e-3 * sizes)[done] | (link.name == "identity")
            if done.all():
                break
            left = np.flatnonzero(~done)
            basis, values, weights = basis.take(left, -1), values.take(left, -1), weights.take(left, -1)
            predictors, means, active = predictors.take(left, -1), means.take(left, -1), active[left]
            squares, floor, shares, sizes = squares[left], floor[left], shares[left], sizes[left]
    return found


def deviances(family: Family, values: Matrix, means: Matrix, weights: Matrix) -> Vector:
    """Return each problem's deviance, which for the normal family is its sum of squares."""
    if not isinstance(family, Normal):
        return np.asarray(np.einsum("nk,nk->k", weights, family.unit_deviance(values, means)))
    residuals = values - means
    return np.asarray(np.einsum("nk,nk,nk->k", weights, residuals, residuals))


def _scoring_step(basis: Stack, slopes: Matrix, residuals: Matrix, weights: Matrix) -> Matrix:
    """Return X (X'HWHX)⁻¹ X'HW r, by an elimination that runs over all the problems together."""
    pull = weights * slopes
    system = np.einsum("ank,bnk->abk", basis * (pull * slopes), basis)
    right = np.einsum("ank,nk->ak", basis, pull * residuals)
    ridge = _RIDGE * np.einsum("aak->k", system) + 1e-300
    for row in range(len(right)):
        pivot = np.maximum(system[row, row], ridge)
        system[row, row + 1 :] /= pivot
        right[row] /= pivot
        system[row + 1 :, row + 1 :] -= system[row + 1 :, row, None] * system[row, row + 1 :]
        right[row + 1 :] -= system[row + 1 :, row] * right[row]
    for row in reversed(range(len(right) - 1)):
        right[row] -= np.einsum("ak,ak->k", system[row, row + 1 :], right[row + 1 :])
    return np.asarray(np.einsum("ank,ak->nk", basis, right))
