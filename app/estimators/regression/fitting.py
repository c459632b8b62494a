"""Fit regression credibility by any of its methods."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from app.estimators.likelihood.optimiser import not_converged
from app.estimators.regression import gee, likelihood, moments
from app.estimators.regression.estimate import Estimate
from app.estimators.regression.identification import identify
from app.estimators.regression.information import Tangent
from app.estimators.regression.model import MOMENT_METHODS, Model, Panel
from app.estimators.regression.problem import Problem, Structure
from app.estimators.regression.space import Space
from app.problems import InputError, Notice, listed


def fit(panel: Panel, model: Model, progress: Callable[[float], None] = lambda share: None) -> Estimate:
    """Estimate the structure. Raises `InputError` where the data cannot support the model."""
    _require_entities(panel, model)
    steps = count(1)

    def tick() -> None:
        progress(1 - 10 / (10 + next(steps)))

    space = Space(problem := Problem(panel, model))
    tangent = None
    if model.method in MOMENT_METHODS:
        structure = moments.estimate(space, tick)
    else:
        correlation, notices = identify(space)
        found = (gee.solve if model.method == "gee" else likelihood.maximise)(space, correlation, tick)
        marginal = found.marginal
        structure = Structure(
            *marginal.coefficients(),
            found.factor,
            marginal.within,
            marginal.blocks.statistics,
            tuple(notices),
            found.converged,
            found.iterations,
            found.singular,
        )
        tangent = Tangent(marginal, space, correlation.free)
    estimate = Estimate(problem, space, _with_known_level(problem, structure), list(structure.notices), tangent)
    estimate.notices.extend(_notices(estimate))
    return estimate


def _require_entities(panel: Panel, model: Model) -> None:
    given, first = model.known.between, int(model.own_intercept)
    if panel.entities.count < 2 and (given is None or np.isnan(given.diagonal()[first:]).any()):
        raise InputError(
            "There is only one entity, and it takes at least two to estimate how entities differ. "
            "Add entities, or give `known.between_covariance`.",
            code="too_few_entities",
            field="entity",
        )


def _with_known_level(problem: Problem, structure: Structure) -> Structure:
    """With own intercepts the collective line runs through the portfolio's mean, unless its intercept is given."""
    given, scaling = problem.model.known.coefficients, problem.scaling
    if not problem.model.own_intercept or given is None or np.isnan(given[0]):
        return structure
    coefficients = structure.coefficients.copy()
    coefficients[0] += (given[0] - scaling.level - scaling.transform[0] @ coefficients) / scaling.scale
    return replace(structure, coefficients=coefficients)


def _notices(estimate: Estimate) -> Iterator[Notice]:
    problem, whitening = estimate.problem, estimate.structure.statistics.whitening
    if not estimate.converged:
        yield not_converged(estimate.iterations)
    if problem.perfect:
        message = "Every entity's rows lie exactly on a line, so the within variance is 0 and each keeps its own line."
        yield Notice("boundary_estimate", message)
    if estimate.structure.singular:
        yield Notice("boundary_estimate", _singular_message(estimate))
    estimated = whitening is not None and problem.model.known.correlations is None
    if (
        whitening
        and estimated
        and whitening.errors.structure.on_boundary(whitening.parameters, whitening.errors.longest)
    ):
        message = "The errors' correlation is at the limit of what their structure allows. Other `errors` may suit."
        yield Notice("boundary_estimate", message)


def _singular_message(estimate: Estimate) -> str:
    blended = estimate.problem.blended
    vanished = (estimate.between.diagonal()[blended] == 0) & estimate.space.unknown.diagonal()
    names = [name for name, gone in zip(estimate.problem.panel.names[blended], vanished, strict=True) if gone]
    if names:
        return (
            f"The between variance of {listed(names)} is estimated as 0: the entities differ in it no more than chance "
            "explains, so they all get the collective coefficient."
        )
    return (
        "The between covariance is estimated as singular (a correlation of ±1, or a combination of coefficients with "
        "no variance): the entities' lines differ in fewer ways than they have coefficients. The premiums are valid."
    )
