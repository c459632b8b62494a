"""The papers' studies, with a request's overrides."""

from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from app.estimators.studies import glm, regression
from app.estimators.studies.crossed import CrossedDesign, CrossedStudy
from app.estimators.studies.runner import design_stream
from app.estimators.studies.study import split_method
from app.examples import example_columns
from app.kinds.shared.given import checked_coefficients, checked_covariance
from app.kinds.shared.simulating import with_errors
from app.kinds.simulation.plan import Plan, error_law, require_methods, require_overrides, require_room
from app.kinds.simulation.schema import Overrides, SimulationRequest
from app.limits import Limits
from app.problems import InputError

DesignT = TypeVar("DesignT", regression.RegressionDesign, CrossedDesign, glm.GlmDesign)
# Of the lognormal errors in sections 4.2.2 and 5.2.2 of Fung and Xu (2009).
_REGRESSION_SKEWNESS, _CROSSED_SKEWNESS = 0.33, 2.97


def plan_study(request: SimulationRequest, limits: Limits) -> Plan:
    if request.study == "glm-credibility":
        return _plan_glm(request, limits)
    return _plan_crossed(request, limits) if request.study == "crossed" else _plan_regression(request, limits)


def _plan_regression(request: SimulationRequest, limits: Limits) -> Plan:
    design = regression.THREE_COVARIATES if request.study == "three-covariates" else regression.TWO_COVARIATES
    if request.study == "trend":
        claims = np.array(example_columns("hachemeister")["claims"], dtype=float)
        design = regression.trend(claims.reshape(5, 12))
    design = _overridden(design, request)
    _require_more_rows("periods", design.periods, len(design.collective_coefficients))
    moments = [*regression.MOMENT_METHODS]
    usual = ["hachemeister", "hachemeister-m", "gee", "ml", "reml", *_matching(request, "gee", "ml")]
    methods = _methods(request, usual, [*moments, *regression.GEE_METHODS, *with_errors(["ml", "reml"])])
    require_room(request.replicates, design.rows, limits, design.periods * _any_correlated(request, methods))
    study = regression.RegressionStudy(design, error_law(request, request.errors, _REGRESSION_SKEWNESS), methods)
    return Plan(study, methods, "hachemeister" if "hachemeister" in methods else methods[0])


def _plan_crossed(request: SimulationRequest, limits: Limits) -> Plan:
    if isinstance(request.overrides.factor_variances, dict):
        detail = "The factors of the crossed study have no names. Give their two variances as a list."
        raise InputError(detail, field="overrides.factor_variances")
    design = _overridden(CrossedDesign(), request)
    usual = ["dannenburg", "ml", "reml", *_matching(request, "ml")]
    methods = _methods(request, usual, ["dannenburg", *with_errors(["ml", "reml"])])
    require_room(request.replicates, design.rows, limits, design.periods * _any_correlated(request, methods))
    if min(design.levels) > limits.max_coefficients:
        detail = f"One of the factors must have at most {limits.max_coefficients:,} levels."
        raise InputError(detail, field="overrides.levels")
    law = error_law(request, request.errors, _CROSSED_SKEWNESS)
    study = CrossedStudy(design, law, methods, design_stream(request.seed))
    return Plan(study, methods, "dannenburg" if "dannenburg" in methods else methods[0])


def _plan_glm(request: SimulationRequest, limits: Limits) -> Plan:
    design = _overridden(glm.GlmDesign.of(str(request.link)), request)
    _require_more_rows("individuals", design.individuals, len(design.collective_coefficients))
    require_methods(request.methods or [], glm.METHODS)
    require_room(request.replicates, design.rows, limits)
    if design.individuals > limits.max_coefficients:
        detail = f"A contract can have at most {limits.max_coefficients:,} individuals."
        raise InputError(detail, field="overrides.individuals")
    # The ratios need every method, and the blends cost little beside the fits that they share.
    return Plan(glm.GlmStudy(design, error_law(request, None)), list(glm.METHODS), "glm")


def _overridden(design: DesignT, request: SimulationRequest) -> DesignT:
    own = [f.name for f in fields(design) if f.name in Overrides.model_fields and getattr(design, f.name) is not None]
    require_overrides(request, own)
    given: dict[str, Any] = request.overrides.given()
    width = len(getattr(design, "collective_coefficients", ()))
    for name, check in (("collective_coefficients", checked_coefficients), ("between_covariance", checked_covariance)):
        if name in given:
            given[name] = check(given[name], width, f"overrides.{name}")
    if "covariate_means" in given:
        given["covariate_means"] = tuple(sorted(given["covariate_means"]))
    return replace(design, **given)


def _require_more_rows(name: str, rows: int, coefficients: int) -> None:
    if rows <= coefficients:
        detail = f"With {coefficients} coefficients, `{name}` must be at least {coefficients + 1} to leave a residual."
        raise InputError(detail, field=f"overrides.{name}")


def _matching(request: SimulationRequest, *estimators: str) -> list[str]:
    """Return these estimators under the true error structure, if that is a correlated one."""
    errors = request.errors
    return [f"{name}-{errors.structure}" for name in estimators] if errors and errors.correlated else []


def _methods(request: SimulationRequest, usual: list[str], offered: list[str]) -> list[str]:
    require_methods(request.methods or [], offered)
    return request.methods or [method for method in usual if method in offered]


def _any_correlated(request: SimulationRequest, methods: list[str]) -> bool:
    return bool(_matching(request, "any")) or any(split_method(method)[1] != "independent" for method in methods)
