"""From a request to the result of a regression credibility fit."""

from dataclasses import asdict, replace

import numpy as np

from app.estimators.groups import Groups
from app.estimators.regression.estimate import Estimate
from app.estimators.regression.fitting import fit
from app.estimators.regression.model import INTERCEPT, Model, Panel
from app.estimators.regression.posterior import interval_errors, is_precise, unseen_factor
from app.estimators.regression.prediction import Lines
from app.estimators.regression.retransformation import retransform
from app.kinds.experience import read_experience
from app.kinds.kind import Context
from app.kinds.regression import tables
from app.kinds.regression.known import read_known
from app.kinds.regression.notices import cautions
from app.kinds.regression.reading import logarithms, read_term, require_room
from app.kinds.regression.schema import RegressionErrors, RegressionParameters, RegressionRequest
from app.kinds.results import LikelihoodDiagnostics, Result
from app.kinds.shared.correlation import read_errors
from app.kinds.shared.intervals import law_of
from app.tabular.building import build_table


def estimate(request: RegressionRequest, context: Context) -> Result[RegressionParameters]:
    model = Model(request.method, request.covariance == "diagonal", request.intercept == "own", read_known(request))
    experience = read_experience(request, context)
    table, is_exponential = experience.table, request.trend == "exponential"
    labels = table.labels(request.entity, "entity")
    entities = Groups(labels.codes, labels.count)
    require_room(request, len(table), labels.count, context.limits)
    terms = [read_term(table, name, "terms", request.period) for name in request.terms]
    fixed_terms = [read_term(table, name, "fixed_terms", request.period) for name in request.fixed_terms]
    panel = Panel(
        entities,
        logarithms(request, experience) if is_exponential else experience.values,
        experience.weights,
        [term.values for term in terms],
        [term.values for term in fixed_terms],
        read_errors(request.errors, table, request.period, entities, context.limits),
        [*request.terms, *request.fixed_terms],
    )
    fitted = fit(panel, model, context.progress)

    back = retransform(fitted, experience.values) if is_exponential else None
    criteria, weights, factors = fitted.criteria, entities.sum(experience.weights), back.by_size if back else None
    diagnostics = LikelihoodDiagnostics(
        converged=fitted.converged,
        iterations=fitted.iterations,
        rows_used=len(table),
        **(asdict(criteria) if criteria else {}),
    )
    parameters = _parameters(request, fitted, back.overall if back else None)
    is_widened = context.intervals and not is_precise(fitted)
    fitted = replace(fitted, tangent=None)  # frees the likelihood's arrays before more are made
    factor = unseen_factor(fitted) if context.intervals else 1.0
    lines, state = tables.stored(Lines.of(fitted, interval_errors(fitted) if is_widened else None, factor))
    found = {
        "entities": tables.entities(request, fitted, labels.names, weights, factors),
        **experience.tables,
        "_lines": lines,
    }
    if terms:
        rows = tables.plotted_rows(entities, weights)
        found["_observed"] = build_table(
            entity=labels.names.take(entities.codes[rows]),
            x=terms[0].values[rows],
            value=experience.values[rows],
            weight=experience.weights[rows],
        )
    notices = [*experience.notices, *fitted.notices, *cautions(request, fitted, terms + fixed_terms, back)]
    state["terms"] = [term.description() for term in terms + fixed_terms]
    if context.intervals:
        state["law"] = "normal" if is_exponential else law_of(experience.values)
    if factors is not None:
        state["size_factor"] = float(factors[-1])
    return Result(parameters, diagnostics, notices, found, state)


def _parameters(request: RegressionRequest, fitted: Estimate, factor: float | None) -> RegressionParameters:
    errors, size, raw = fitted.standard_errors(), len(fitted.collective), fitted.raw_between
    growth = np.expm1(np.concatenate([fitted.collective[1:], fitted.fixed])).tolist()
    return RegressionParameters(
        terms=[INTERCEPT, *request.terms],
        collective_coefficients=fitted.collective.tolist(),
        fixed_coefficients=dict(zip(request.fixed_terms, fitted.fixed.tolist(), strict=True)),
        within_variance=fitted.within,
        between_covariance=fitted.between.tolist(),
        raw_between_covariance=None if raw is None else raw.tolist(),
        error_correlations=fitted.correlations.tolist(),
        growth_rates=None if factor is None else dict(zip([*request.terms, *request.fixed_terms], growth, strict=True)),
        retransformation_factor=factor,
        standard_errors=RegressionErrors(
            collective_coefficients=errors.coefficients[:size].tolist(),
            fixed_coefficients=dict(zip(request.fixed_terms, errors.coefficients[size:].tolist(), strict=True)),
            within_variance=errors.within,
            between_covariance=errors.between.tolist(),
            error_correlations=errors.correlations.tolist(),
        ),
    )
