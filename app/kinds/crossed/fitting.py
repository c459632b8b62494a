"""From a request to the result of a crossed fit."""

from collections.abc import Sequence

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.components.model import Components
from app.estimators.crossed import fitting
from app.estimators.crossed.grid import cross
from app.estimators.crossed.posterior import interval_errors
from app.estimators.groups import Groups
from app.kinds.crossed import tables
from app.kinds.crossed.schema import CrossedErrors, CrossedKnown, CrossedParameters, CrossedRequest
from app.kinds.kind import Context
from app.kinds.results import Result
from app.kinds.shared.correlation import read_errors
from app.kinds.shared.intervals import law_of
from app.kinds.shared.rating import diagnostics, error_of_mean, read_rated_experience
from app.problems import Notice, TooLargeError, quoted
from app.tabular.building import column_array

_ROUNDING = 1e-9
_ALWAYS_LISTED = 1_000_000  # cells
_MOST_FOR_EACH_SEEN = 4  # the cells that a larger grid lists for each one with data


def estimate(request: CrossedRequest, context: Context) -> Result[CrossedParameters]:
    experience, limits = read_rated_experience(request, context), context.limits
    labels = [experience.table.labels(factor, "factors") for factor in request.factors]
    fewest, name = min((column.count, name) for column, name in zip(labels, request.factors, strict=True))
    if fewest > limits.max_coefficients:
        what = f"The number of levels of the smaller factor, {fewest:,} in {quoted(name)},"
        raise TooLargeError(what, limits.max_coefficients, "max_coefficients")
    grid = cross(*(Groups(column.codes, column.count) for column in labels))
    errors = read_errors(request.errors, experience.table, request.period, grid.cells, limits, "cell")
    context.progress(0.2)
    values, known, law = experience.values, _known(request), law_of(experience.values)
    fitted = fitting.fit(grid, values, experience.weights, request.method, known, errors, request.factors)
    context.progress(0.6)
    widened = interval_errors(grid, values, experience.weights, known, errors, fitted) if context.intervals else None
    context.progress(0.8)

    weights, additive = grid.cells.sum(experience.weights), fitted.rating.additive
    size, notices = labels[0].count * labels[1].count, [*experience.notices, *fitted.notices]
    with_empty = size <= min(max(_ALWAYS_LISTED, _MOST_FOR_EACH_SEEN * grid.cells.count), limits.max_rows)
    if not with_empty:
        empty = f"The {size - grid.cells.count:,} empty cells are too many for the table `cells`."
        notices.append(Notice("empty_cells_omitted", f"{empty} A quote gives the premium of any of them."))
    found = {
        "effects": tables.effects(request.factors, labels, grid, weights, fitted, widened),
        "cells": tables.cells(labels, grid, weights, fitted, widened, law, with_empty=with_empty),
        **experience.tables,
        **tables.for_quotes(additive, widened),
    }
    premiums = column_array(found["cells"], "premium")
    if law == "gamma" and (negative := int((premiums < -_ROUNDING * premiums.max()).sum())):
        notices.append(_negative_premiums(negative))
    state = {"row_factor": additive.row_factor, **({"law": law} if widened else {})}
    return Result(_parameters(request.factors, fitted), diagnostics(len(values), fitted.maximum), notices, found, state)


def _known(request: CrossedRequest) -> fitting.Known:
    given = request.known or CrossedKnown()
    first, second = map(given.factor_variances.get, request.factors)
    interaction = given.interaction_variance if request.interaction else 0.0
    correlations = given.error_correlations or None
    return fitting.Known(given.collective_mean, given.within_variance, (first, second), interaction, correlations)


def _parameters(factors: Sequence[str], fitted: fitting.Estimate) -> CrossedParameters:
    def by_factor(variances: Vector) -> dict[str, float]:
        return dict(zip(factors, variances[:2].tolist(), strict=True))

    raw = fitted.variances if fitted.raw is None else fitted.raw
    errors = fitted.maximum.standard_errors() if fitted.maximum else Components(np.nan, np.full(3, np.nan))
    return CrossedParameters(
        collective_mean=fitted.rating.collective,
        within_variance=fitted.within,
        factor_variances=by_factor(fitted.variances),
        interaction_variance=fitted.variances[2],
        error_correlations=fitted.correlations.tolist(),
        raw_factor_variances=by_factor(raw) if raw[:2].min() < 0 else None,
        raw_interaction_variance=raw[2] if raw[2] < 0 else None,
        standard_errors=CrossedErrors(
            collective_mean=error_of_mean(fitted.rating.collective_error),
            within_variance=errors.within,
            factor_variances={**by_factor(errors.variances)},
            interaction_variance=errors.variances[2],
            error_correlations=errors.shape.tolist(),
        ),
    )


def _negative_premiums(count: int) -> Notice:
    message = (
        f"No value is negative, but the premium of {count:,} of the cells is. Effects add in this model, and these "
        "seem to multiply. Use the `glm` kind with both factors in `random`."
    )
    return Notice("negative_premiums", message)
