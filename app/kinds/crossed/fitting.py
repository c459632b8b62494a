"""Columns into the arrays of the crossed estimators, and their estimate into a result."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.estimators.components.model import Components
from app.estimators.crossed import fitting
from app.estimators.crossed.grid import Grid, cross
from app.estimators.groups import Groups
from app.kinds.crossed.schema import CrossedErrors, CrossedKnown, CrossedParameters, CrossedRequest
from app.kinds.kind import Context
from app.kinds.results import Result
from app.kinds.shared.correlation import read_errors
from app.kinds.shared.rating import diagnostics, error_of_mean, read_rated_experience
from app.problems import Notice, TooLargeError, quoted
from app.tabular.building import build_table, column_array
from app.tabular.labels import Labels, path_column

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
    fitted = fitting.fit(
        grid, experience.values, experience.weights, request.method, _known(request), errors, request.factors
    )
    context.progress(0.8)

    weights, additive = grid.cells.sum(experience.weights), fitted.rating.additive
    size, notices = labels[0].count * labels[1].count, [*experience.notices, *fitted.notices]
    with_empty = size <= min(max(_ALWAYS_LISTED, _MOST_FOR_EACH_SEEN * grid.cells.count), limits.max_rows)
    if not with_empty:
        empty = f"The {size - grid.cells.count:,} empty cells are too many for the table `cells`."
        notices.append(Notice("empty_cells_omitted", f"{empty} A quote gives the premium of any of them."))
    tables = {
        "effects": _effects(request.factors, labels, grid, weights, fitted),
        "cells": _cells(labels, grid, weights, fitted, with_empty),
        "_rows": build_table(
            effects=additive.row_effects, credibility=additive.row_credibility, errors=additive.row_errors
        ),
        "_columns": build_table(premiums=additive.column_premiums, covariance=additive.covariance),
        "_shares": build_table(rows=additive.cell_rows, columns=additive.cell_columns, shares=additive.cell_shares),
    }
    premiums = column_array(tables["cells"], "premium")
    if experience.values.min() >= 0 and (negative := int((premiums < -_ROUNDING * premiums.max()).sum())):
        notices.append(_negative_premiums(negative))
    found = diagnostics(len(experience.values), fitted.maximum)
    return Result(_parameters(request.factors, fitted), found, notices, tables, {"row_factor": additive.row_factor})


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


def _effects(
    names: Sequence[str], labels: Sequence[Labels], grid: Grid, weights: Vector, fitted: fitting.Estimate
) -> pa.Table:
    return pa.concat_tables(
        build_table(
            factor=pa.repeat(name, column.count),
            level=column.names,
            weight=cells.sum(weights),
            credibility=factor.credibility,
            effect=factor.effects + 0.0,  # a variance of 0 can leave -0.0
            standard_error=np.sqrt(factor.errors),
        )
        for name, column, cells, factor in zip(names, labels, grid.factors, fitted.rating.factors, strict=True)
    )


def _cells(
    labels: Sequence[Labels], grid: Grid, weights: Vector, fitted: fitting.Estimate, with_empty: bool
) -> pa.Table:
    """Return the cells in order of their paths."""
    cells, (first, second) = fitted.rating.cells, (factor.codes for factor in grid.factors)
    columns = np.array([weights, cells.evidence.means, cells.credibility, cells.premiums, cells.errors])
    if with_empty and (size := labels[0].count * labels[1].count) > grid.cells.count:
        seen, columns = columns, np.zeros((len(columns), size))
        columns[:, first * labels[1].count + second] = seen
        first, second = np.divmod(np.arange(size), labels[1].count)
        empty = columns[0] == 0
        premiums, errors = fitted.rating.additive.predict(first[empty], second[empty])
        columns[1, empty], columns[3, empty], columns[4, empty] = np.nan, premiums, errors + fitted.variances[2]
    return build_table(
        path=path_column([column.names for column in labels], [first, second]),
        **dict(zip(("weight", "mean", "credibility", "premium"), columns, strict=False)),
        standard_error=np.sqrt(columns[4]),
    )
