"""Coefficients and covariance matrices that a request gives in full, checked and turned into arrays."""

from collections.abc import Sequence

import numpy as np

from app.estimators.arrays import Matrix, Vector
from app.estimators.groups import ratio_or_zero
from app.problems import InputError

_ROUNDING = 1e-9


def checked_coefficients(given: Sequence[float], size: int, field: str) -> Vector:
    if len(given) != size:
        detail = f"`{field}` holds {len(given)}, but the model has {size} coefficients, the intercept first."
        raise InputError(f"{detail} Give one number for each.", field=field)
    return np.array(given, dtype=float)


def checked_covariance(given: Sequence[Sequence[float]], size: int, field: str) -> Matrix:
    if len(given) != size or any(len(row) != size for row in given):
        raise InputError(f"`{field}` must have {size} rows of {size} numbers, one for each coefficient.", field=field)
    matrix = np.array(given, dtype=float)
    spreads = np.sqrt(np.abs(matrix.diagonal()))
    bounds = np.outer(spreads, spreads)
    if (np.abs(matrix - matrix.T) > _ROUNDING * bounds).any():
        raise InputError(f"`{field}` is not symmetric. Give the same covariance on both sides.", field=field)
    correlations = ratio_or_zero(matrix, bounds)
    if matrix[bounds == 0].any() or np.linalg.eigvalsh(correlations)[0] < -_ROUNDING:
        detail = f"`{field}` is no covariance matrix: it has a negative variance, or correlations that cannot hold."
        raise InputError(f"{detail} Give a positive semi-definite one.", field=field)
    return np.asarray((matrix + matrix.T) / 2)
