"""Crossed classification: a premium for every cell of two rating factors."""

from app.kinds.crossed.examples import examples
from app.kinds.crossed.fitting import estimate
from app.kinds.crossed.quotes import quoter
from app.kinds.crossed.schema import CrossedCell, CrossedEffect, CrossedParameters, CrossedQuote, CrossedRequest
from app.kinds.crossed.simulating import SIMULATOR
from app.kinds.declarations import Prediction, Report, Structure
from app.kinds.kind import Kind
from app.kinds.parameters import given_in
from app.kinds.results import NO_ERRORS_OF_VARIANCES, LikelihoodDiagnostics, Result
from app.kinds.shared.adjust import ADJUSTMENT_TABLES
from app.kinds.shared.rating import LIKELIHOODS, sources_of_differences
from app.problems import quoted

_ESTIMATORS = {
    "dannenburg": "Dannenburg's moment equations",
    **LIKELIHOODS,
}


def reference(request: CrossedRequest) -> str:
    effects = "an effect for each factor" + (" and one for the cell" if request.interaction else "")
    return (
        f"The crossed classification model of Dannenburg, Kaas and Goovaerts (1996), with {effects} and "
        f"{request.errors.label} errors. The variances come from {_ESTIMATORS[request.method]}."
    )


def finding(request: CrossedRequest, result: Result[CrossedParameters]) -> str:
    parameters = result.parameters
    variances = {quoted(factor): variance for factor, variance in parameters.factor_variances.items()}
    if request.interaction:
        variances["their interaction"] = parameters.interaction_variance
    return sources_of_differences("premium", parameters.collective_mean, "cells", variances)


def given(request: CrossedRequest, result: Result[CrossedParameters]) -> set[str]:
    return given_in(request.known) | (set() if request.interaction else {"interaction_variance"})


def remark(request: CrossedRequest, result: Result[CrossedParameters]) -> str:
    is_estimated = "within_variance" not in given_in(request.known)
    return NO_ERRORS_OF_VARIANCES if request.method == "dannenburg" and is_estimated else ""


KIND = Kind(
    name="crossed",
    summary="Experience rating by two factors at once, such as region and use",
    description="Rates every cell of a two-way table. A cell's own experience is blended with the collective mean "
    "plus an effect for each of its two levels, so that a small or empty cell borrows from its row and its column.",
    task="Experience rating",
    request=CrossedRequest,
    parameters=CrossedParameters,
    diagnostics=LikelihoodDiagnostics,
    tables={"effects": CrossedEffect, "cells": CrossedCell, **ADJUSTMENT_TABLES},
    estimate=estimate,
    examples=examples,
    reference=reference,
    finding=finding,
    quote=CrossedQuote,
    quoter=quoter,
    is_slow=lambda request: request.errors.correlated,
    prediction=Prediction(risks=lambda request: request.factors),
    structure=Structure(
        ("collective_mean", "factor_variances", "interaction_variance", "within_variance", "error_correlations"), given
    ),
    simulator=SIMULATOR,
    report=Report(
        "Experience rating by two crossed factors", ["crossed.grid", "crossed.effects", "crossed.cells"], remark=remark
    ),
)
