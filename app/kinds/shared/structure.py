"""Structural parameters across kinds: checked when a request gives them, and named one by one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from app.estimators.arrays import Matrix, Vector
from app.kinds.kind import Fit
from app.problems import InputError

STRUCTURAL = (
    "collective_mean",
    "collective_coefficients",
    "fixed_coefficients",
    "coefficients",
    "between_variance",
    "between_variances",
    "between_covariance",
    "factor_variances",
    "interaction_variance",
    "random_variances",
    "within_variance",
    "error_correlations",
    "decay",
    "dispersion",
    "theta",
)
_ROUNDING = 1e-9


def all_parameters(fit: Fit) -> dict[str, Any]:
    """Return a fit's parameters, with those that a GLM keeps in its table of coefficients."""
    parameters: dict[str, Any] = fit.result.parameters.model_dump()
    if fit.kind.name == "glm":
        rows = fit.result.tables["coefficients"].select(["term", "estimate"]).to_pylist()
        parameters["coefficients"] = {row["term"]: row["estimate"] for row in rows}
    return parameters


def flattened(parameters: Mapping[str, Any]) -> dict[str, float]:
    """Return each structural number under a name such as `between_covariance[0,1]`, a symmetric pair only once."""
    numbers: dict[str, float] = {}
    for name in STRUCTURAL:
        value = parameters.get(name)
        if name == "between_covariance" and value is not None:
            numbers |= {f"{name}[{i},{j}]": row[j] for i, row in enumerate(value) for j in range(i, len(row))}
        elif isinstance(value, dict | list):
            numbers |= {f"{name}[{k}]": v for k, v in (value.items() if isinstance(value, dict) else enumerate(value))}
        elif value is not None:
            numbers[name] = value
    return {name: value for name, value in numbers.items() if value is not None}


def estimated_parameters(fit: Fit) -> dict[str, float]:
    """Return the structural numbers of a fit that its request did not settle."""
    asked, numbers = fit.request.settings(), flattened(all_parameters(fit))
    settled = set(flattened(asked.get("known") or {}))
    settled |= {name for name in ("decay", "theta") if isinstance(asked.get(name), float)}
    if asked.get("dispersion") == "fixed":
        settled.add("dispersion")
    if asked.get("interaction") is False:
        settled.add("interaction_variance")
    size = len(getattr(fit.result.parameters, "between_covariance", ()))
    if asked.get("intercept") == "own":
        settled |= {f"between_covariance[0,{j}]" for j in range(size)}
    if asked.get("covariance") == "diagonal":
        settled |= {f"between_covariance[{i},{j}]" for i in range(size) for j in range(i + 1, size)}
    return {name: value for name, value in numbers.items() if name not in settled}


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
    correlations = np.divide(matrix, bounds, out=np.zeros_like(matrix), where=bounds > 0)
    if matrix[bounds == 0].any() or np.linalg.eigvalsh(correlations)[0] < -_ROUNDING:
        detail = f"`{field}` is no covariance matrix: it has a negative variance, or correlations that cannot hold."
        raise InputError(f"{detail} Give a positive semi-definite one.", field=field)
    return np.asarray((matrix + matrix.T) / 2)
