"""The `known` field of a request, checked and turned into arrays with NaN for what is left to estimate."""

import numpy as np

from app.estimators.arrays import Matrix
from app.estimators.regression.model import Known
from app.kinds.regression.schema import RegressionKnown, RegressionRequest
from app.problems import InputError

_FIELD = "known.between_covariance"


def read_known(request: RegressionRequest) -> Known:
    given, size = request.known or RegressionKnown(), 1 + len(request.terms)
    collective = [None] * size if given.collective_coefficients is None else given.collective_coefficients
    if len(collective) != size:
        field = "known.collective_coefficients"
        detail = f"`{field}` holds {len(collective)}, but the model has {size} coefficients, the intercept first."
        raise InputError(f"{detail} Give a number or null for each.", field=field)
    coefficients = np.array([*collective, *map(given.fixed_coefficients.get, request.fixed_terms)], dtype=float)
    return Known(
        None if np.isnan(coefficients).all() else coefficients,
        given.within_variance,
        None if given.between_covariance is None else _between(request, given.between_covariance, size),
        np.array(given.error_correlations) if given.error_correlations else None,
    )


def _between(request: RegressionRequest, rows: list[list[float | None]], size: int) -> Matrix | None:
    if len(rows) != size or any(len(row) != size for row in rows):
        raise _refusal(f"must have {size} rows of {size} numbers or nulls, one for each coefficient")
    matrix = np.array(rows, dtype=float)
    if (np.abs(matrix - matrix.T) > 1e-9 * np.abs(matrix)).any():
        raise _refusal("is not symmetric. Give the same covariance on both sides of the diagonal")
    matrix = np.fmax(matrix, matrix.T)  # a covariance may be given on one side only
    if (matrix.diagonal() < 0).any():
        raise _refusal("has a negative variance. Variances must be 0 or more")
    if request.intercept == "own" and np.nan_to_num(matrix[0]).any():
        raise _refusal('gives the intercept a variance, but `"intercept": "own"` does not blend it. Write 0 in its row')
    deviations, covariances = np.sqrt(matrix.diagonal()), np.nan_to_num(matrix) * ~np.eye(size, dtype=bool)
    if request.covariance == "diagonal" and covariances.any():
        raise _refusal('has a covariance other than 0, but `covariance` is "diagonal". Change one of them')
    if (
        covariances[deviations == 0].any()
        or (np.abs(covariances) > (1 + 1e-6) * np.outer(deviations, deviations)).any()
    ):
        raise _refusal("implies a correlation beyond ±1. Check its entries, and copy them with all their digits")
    return None if np.isnan(matrix).all() else matrix


def _refusal(what: str) -> InputError:
    return InputError(f"`{_FIELD}` {what}.", field=_FIELD)
