"""Standard errors from the curvature of a deviance, and the parameters that it cannot tell apart."""

import numpy as np

from app.estimators.arrays import Mask, Matrix, Vector

_FLAT = 1e-9  # an eigenvalue of an information matrix with a unit diagonal


def standard_errors(hessian: Matrix, held: Mask | None = None, jacobian: Matrix | None = None) -> Vector:
    """Return standard errors from the Hessian of a deviance (−2 log-likelihood).

    Parameters that are `held`, such as those on a bound, count as constants. With a `jacobian` (reported quantities by
    parameters), the errors are those of the reported quantities. NaN marks a quantity that depends on held parameters
    alone or moves along a direction in which the deviance does not curve upward: it has no standard error.
    """
    free = np.ones(len(hessian), dtype=bool) if held is None else ~held
    slopes = (np.eye(len(hessian)) if jacobian is None else jacobian)[:, free]
    covariance, flat = invert_information(hessian[free][:, free] / 2)
    variances = np.einsum("ij,jk,ik->i", slopes, covariance, slopes)
    undefined = (slopes[:, flat] != 0).any(axis=1) | ~(variances > 0)
    return np.sqrt(np.where(undefined, np.nan, variances))


def invert_information(information: Matrix) -> tuple[Matrix, Mask]:
    """Return the inverse over the directions that curve upward, and the parameters that have a part in any other."""
    scale, curvatures, directions = _scaled_spectrum(information)
    curved = curvatures > _FLAT
    kept = directions[:, curved] * scale[:, None]
    return (kept / curvatures[curved]) @ kept.T, (directions[:, ~curved] ** 2).sum(axis=1) > 1e-6


def flat_directions(information: Matrix) -> Matrix:
    """Return, as columns, the changes of the parameters about which there is no information."""
    scale, curvatures, directions = _scaled_spectrum(information)
    flat = directions[:, curvatures <= _FLAT]
    return np.where(np.abs(flat) > 1e-6, flat, 0.0) * scale[:, None]


def _scaled_spectrum(information: Matrix) -> tuple[Vector, Vector, Matrix]:
    finite = np.where(np.isfinite(information), information, 0.0)
    sizes = np.abs(finite.diagonal())
    scale = np.where(sizes > 0, sizes, 1.0) ** -0.5
    curvatures, directions = np.linalg.eigh(finite * scale * scale[:, None])
    return scale, curvatures, directions
