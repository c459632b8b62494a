"""The structural parameters of any kind of fit, named one by one."""

from collections.abc import Mapping
from typing import Any

from app.kinds.kind import Fit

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


def all_parameters(fit: Fit) -> dict[str, Any]:
    """Return a fit's parameters, with those that a GLM keeps in its table of coefficients."""
    parameters: dict[str, Any] = fit.result.parameters.model_dump()
    if fit.kind.name == "glm":
        rows = fit.result.tables["coefficients"].select(["term", "estimate"]).to_pylist()
        parameters["coefficients"] = {row["term"]: row["estimate"] for row in rows}
    return parameters


def structural_numbers(parameters: Mapping[str, Any]) -> dict[str, float]:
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
    asked, numbers = fit.request.settings(), structural_numbers(all_parameters(fit))
    settled = set(structural_numbers(asked.get("known") or {}))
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
