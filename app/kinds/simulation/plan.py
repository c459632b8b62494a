"""A study with the methods to run on it, and the checks that papers' studies and stored fits share."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from app.estimators.studies.noise import ErrorLaw
from app.estimators.studies.study import Study
from app.kinds.simulation.schema import SimulationRequest, TrueErrors
from app.limits import Limits
from app.problems import InputError, Notice, TooLargeError, listed, quoted, require_memory

_BYTES_A_ROW = 400
_BYTES_A_SCORE = 80


@dataclass(frozen=True)
class Plan:
    study: Study[Any]
    methods: list[str]
    baseline: str
    bootstraps: bool = False  # the baseline's estimates are a parametric bootstrap of a fit
    notices: list[Notice] = field(default_factory=list)


def error_law(request: SimulationRequest, errors: TrueErrors | None, skewness: float = 1.0) -> ErrorLaw:
    structure, correlations = (errors.structure, errors.correlations) if errors else ("independent", ())
    return ErrorLaw(structure, correlations, request.distribution, request.overrides.skewness or skewness)


def require_methods(asked: Sequence[str], offered: Collection[str]) -> None:
    for method in asked:
        if method not in offered:
            detail = f"There is no method {quoted(method)} here. The methods are {listed(offered)}."
            raise InputError(detail, field="methods")


def require_overrides(request: SimulationRequest, offered: Collection[str]) -> None:
    for name in request.overrides.given():
        if name not in offered:
            detail = f"This {'study' if request.study else 'fit'} has no `{name}` to override."
            raise InputError(f"{detail} It has {listed(offered) or 'nothing that can be'}.", field=f"overrides.{name}")


def require_room(replicates: int, rows: int, limits: Limits, longest_correlated: int = 0) -> None:
    if replicates * rows > limits.max_simulated_rows:
        what = f"{replicates:,} replicates of {rows:,} rows, {replicates * rows:,} rows in all,"
        raise TooLargeError(what, limits.max_simulated_rows, "max_simulated_rows")
    if longest_correlated > limits.max_coefficients:
        what = f"With correlated errors, a series of {longest_correlated:,} periods"
        raise TooLargeError(what, limits.max_coefficients, "max_coefficients")
    require_memory(rows * _BYTES_A_ROW, f"one replicate of {rows:,} rows", limits.fit_memory_bytes)


def require_room_for_scores(replicates: int, plan: Plan, limits: Limits) -> None:
    scores = replicates * len(plan.methods) * (len(plan.study.truth) + len(plan.study.unit_parameters))
    require_memory(scores * _BYTES_A_SCORE, f"the scores of {replicates:,} replicates", limits.fit_memory_bytes)
