"""Columns into the arrays of the estimators, and their estimate into a result."""

from dataclasses import asdict, replace
from typing import Any

from app.estimators.arrays import Vector
from app.estimators.classical import drift_fitting, hierarchy
from app.estimators.classical.large_losses import Capping, best_cap, cap_values
from app.estimators.classical.tree import nest
from app.estimators.groups import Groups
from app.kinds.buhlmann_straub.schema import (
    BuhlmannStraubErrors,
    BuhlmannStraubKnown,
    BuhlmannStraubParameters,
    BuhlmannStraubRequest,
)
from app.kinds.kind import Context
from app.kinds.results import Result
from app.kinds.shared.rating import Portfolio, Volumes, diagnostics, error_of_mean, node_columns, read_portfolio
from app.problems import InputError, Notice, figure
from app.tabular.building import build_table
from app.tabular.periods import read_periods

_SMALLEST_SHARE = 1e-11  # the filter loses as many digits as an entity's weights span


def estimate(request: BuhlmannStraubRequest, context: Context) -> Result[BuhlmannStraubParameters]:
    portfolio = read_portfolio(request, context)
    experience, known = portfolio.experience, _known(request)
    labels = experience.table.labels(request.entity, "entity")
    entities = Groups(labels.codes, labels.count)
    if request.method == "poisson":
        _require_counts(request, portfolio)
    capping = _capping(request, portfolio, entities)
    context.progress(0.2)

    state: dict[str, Any] = {}
    tables, decay, next_period = {}, None, None
    if request.decay is None:
        fitted = hierarchy.fit(
            nest([entities]), capping.values, portfolio.weights, request.method, known, [request.entity]
        )
    else:
        periods = read_periods(experience.table, str(request.period), "period")
        _require_comparable_weights(portfolio, entities)
        given = None if request.decay == "estimate" else request.decay
        fitted, levels = drift_fitting.fit(
            entities, periods.positions, capping.values, portfolio.weights, given, request.method, known, request.entity
        )
        state = {"axis": asdict(periods.axis), "next": int(periods.distinct[-1]) + 1}
        decay, next_period = levels.decay, periods.axis.label(state["next"])
        tables["_levels"] = build_table(periods=levels.periods, credibility=levels.credibility, errors=levels.errors)
    context.progress(0.8)

    rated, actual = fitted.rating.levels[0], None
    if request.decay is not None or request.large_losses is not None:
        actual = entities.weighted_means(experience.values, experience.weights)[1]
    volumes = Volumes(rated.evidence.weights, None)
    if portfolio.manual is not None:
        volumes = Volumes(experience.weights, portfolio.manual).pooled(entities)
    columns = node_columns(replace(rated, errors=rated.errors + capping.error), volumes)
    constant = request.known.credibility_constant if request.known else None
    parameters = BuhlmannStraubParameters(
        collective_mean=fitted.rating.collective,
        within_variance=fitted.within,
        between_variance=fitted.between[0],
        raw_between_variance=fitted.raw_between[0],
        credibility_constant=constant or (fitted.within / fitted.between[0] if fitted.between[0] else None),
        decay=decay,
        next_period=next_period,
        large_loss_cap=capping.cap,
        large_loss_load=None if request.large_losses is None else capping.load,
        standard_errors=_standard_errors(fitted, capping),
    )
    return Result(
        parameters,
        diagnostics(len(portfolio.values), fitted.maximum, fitted.iterations, fitted.converged),
        [*experience.notices, *_capping_notices(request, capping), *fitted.notices],
        {"entities": build_table(entity=labels.names, **columns, actual=actual), **tables},
        {"error": fitted.rating.collective_error, "excess_error": capping.error, **state},
    )


def _known(request: BuhlmannStraubRequest) -> hierarchy.Known:
    given = request.known or BuhlmannStraubKnown()
    within, between, constant = given.within_variance, given.between_variance, given.credibility_constant
    if constant is not None and (within or between):
        within = within or constant * (between or 0.0)
        between, constant = within / constant, None
    return hierarchy.Known(given.collective_mean, within, {} if between is None else {0: between}, constant)


def _require_counts(request: BuhlmannStraubRequest, portfolio: Portfolio) -> None:
    experience, cure = portfolio.experience, "The method `poisson` is for claim counts. Use `unbiased` for amounts."
    if experience.values.min() < 0:
        field = next(name for name in ("value", "total", "value_columns", "total_columns") if getattr(request, name))
        column = request.value or request.total or field
        raise experience.table.error((experience.values < 0).argmax(), column, field, "a negative value", cure)


def _require_comparable_weights(portfolio: Portfolio, entities: Groups) -> None:
    shares = portfolio.weights / entities.sum(portfolio.weights)[entities.codes]
    if shares.min() < _SMALLEST_SHARE:
        row = portfolio.experience.table.row_number(shares.argmin())
        raise InputError(
            f"Row {row} holds only {shares.min():.1g} of its entity's weight, which is too little for the arithmetic "
            "of `decay`. Set its weight to 0 to leave it out.",
            field="weight",
            row=row,
        )


def _capping(request: BuhlmannStraubRequest, portfolio: Portfolio, entities: Groups) -> Capping:
    values, weights, cap = portfolio.values, portfolio.weights, request.large_losses
    if cap == "estimate":
        cap = best_cap(entities, values, weights)
    elif cap is not None and cap <= values.min() < values.max():
        scale = "ratios per unit of weight" if portfolio.manual is None else "actual over expected"
        raise InputError(
            f"A cap of {figure(cap)} leaves no experience: it applies to {scale}, which run from "
            f"{figure(values.min())} to {figure(values.max())}. Give a higher one.",
            field="large_losses",
        )
    volumes: Vector = weights if portfolio.manual is None else portfolio.experience.weights * portfolio.manual
    return cap_values(entities, values, weights, volumes, cap)


def _capping_notices(request: BuhlmannStraubRequest, capping: Capping) -> list[Notice]:
    if request.large_losses is None:
        return []
    if capping.cap is None:
        return [Notice("nothing_capped", "The data show no gain from any cap, so none is applied.")]
    if capping.rows == 0:
        message = f"No ratio exceeds the cap of {figure(capping.cap)}. It applies per unit of weight, not to amounts."
        return [Notice("nothing_capped", message)]
    rows = "1 row was" if capping.rows == 1 else f"{capping.rows:,} rows were"
    message = f"{rows} capped at {figure(capping.cap)}. The excess adds {figure(capping.load)} to every entity."
    return [Notice("losses_capped", message)]


def _standard_errors(fitted: hierarchy.Estimate, capping: Capping) -> BuhlmannStraubErrors:
    errors, variance = fitted.standard_errors(), fitted.rating.collective_error
    return BuhlmannStraubErrors(
        collective_mean=error_of_mean(variance and variance + capping.load_error),
        within_variance=errors.within,
        between_variance=errors.variances[0],
        decay=errors.shape[0] if len(errors.shape) else None,
    )
