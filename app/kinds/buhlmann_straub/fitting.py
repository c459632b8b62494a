"""From a request to the result of a Bühlmann–Straub fit."""

from dataclasses import asdict, replace
from typing import Any

from app.estimators.classical import drift_fitting, hierarchy, posterior
from app.estimators.classical.large_losses import Capping
from app.estimators.classical.tree import nest
from app.estimators.groups import Groups
from app.kinds.buhlmann_straub.notices import capping_notices
from app.kinds.buhlmann_straub.reading import capped, read_known, require_comparable_weights, require_counts
from app.kinds.buhlmann_straub.schema import BuhlmannStraubErrors, BuhlmannStraubParameters, BuhlmannStraubRequest
from app.kinds.kind import Context
from app.kinds.results import Result
from app.kinds.shared.intervals import law_of
from app.kinds.shared.rating import Volumes, diagnostics, error_of_mean, interval_state, node_columns, read_portfolio
from app.tabular.building import build_table
from app.tabular.periods import read_periods


def estimate(request: BuhlmannStraubRequest, context: Context) -> Result[BuhlmannStraubParameters]:
    portfolio = read_portfolio(request, context)
    experience, known, method = portfolio.experience, read_known(request), request.method
    labels = experience.table.labels(request.entity, "entity")
    entities = Groups(labels.codes, labels.count)
    if method == "poisson":
        require_counts(request, portfolio)
    capping = capped(request, portfolio, entities)
    by_entity, values, weights = capping.by_entity, capping.values, portfolio.weights
    context.progress(0.2)

    state: dict[str, Any] = {"excess_error": capping.error}
    if context.intervals:
        state["error_scale"] = capping.error_scale(portfolio.volumes)
    tables, decay, next_period, errors = {}, None, None, None
    if request.decay is None:
        tree = nest([entities])
        fitted = hierarchy.fit(tree, values, weights, method, known, [request.entity])
        if context.intervals:
            errors = posterior.of_hierarchy(tree, values, weights, method, known, fitted)
    else:
        periods = read_periods(experience.table, str(request.period), "period")
        require_comparable_weights(portfolio, entities)
        given = None if request.decay == "estimate" else request.decay
        fitted, levels = drift_fitting.fit(
            entities, periods.positions, values, weights, given, method, known, request.entity
        )
        if context.intervals:
            errors = posterior.of_drift(
                entities, periods.positions, values, weights, given, method, known, fitted, levels
            )
        state |= {"axis": asdict(periods.axis), "next": int(periods.distinct[-1]) + 1}
        decay, next_period = levels.decay, periods.axis.label(state["next"])
        tables["_levels"] = build_table(
            periods=levels.periods,
            credibility=levels.credibility,
            errors=levels.errors,
            by_horizon=errors and errors.by_horizon,
            excess_errors=by_entity and by_entity.errors,
        )
    context.progress(0.8)

    rated, widened, actual, law = fitted.rating.levels[0], errors.levels[0] if errors else None, None, law_of(values)
    if request.decay is not None or request.large_losses is not None:
        actual = entities.weighted_means(experience.values, experience.weights)[1]
        of_excess = by_entity.errors if by_entity else capping.error
        rated, widened = (
            replace(rated, errors=rated.errors + of_excess),
            None if widened is None else state["error_scale"] * widened + of_excess,
        )
    volumes = Volumes(rated.evidence.weights, None)
    if portfolio.manual is not None:
        volumes = Volumes(experience.weights, portfolio.manual).pooled(entities)
    table = build_table(
        entity=labels.names,
        **node_columns(rated, volumes, widened, law),
        actual=actual,
        large_loss_cap=by_entity and by_entity.caps,
        large_loss_load=by_entity and by_entity.loads,
    )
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
        diagnostics(len(values), fitted.maximum, fitted.iterations, fitted.converged),
        [*experience.notices, *capping_notices(request, portfolio, entities, capping), *fitted.notices],
        {"entities": table, **experience.tables, **tables},
        {"error": fitted.rating.collective_error, **state, **interval_state(errors, law)},
    )


def _standard_errors(fitted: hierarchy.Estimate, capping: Capping) -> BuhlmannStraubErrors:
    errors, variance = fitted.standard_errors(), fitted.rating.collective_error
    return BuhlmannStraubErrors(
        collective_mean=error_of_mean(variance and variance + capping.load_error),
        within_variance=errors.within,
        between_variance=errors.variances[0],
        decay=errors.shape[0] if len(errors.shape) else None,
    )
