"""The tables of a crossed fit."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.estimators.crossed.fitting import Estimate
from app.estimators.crossed.grid import Grid
from app.estimators.crossed.posterior import IntervalErrors, added_to_empty
from app.estimators.crossed.rating import Additive
from app.kinds.shared.intervals import Law, interval_columns
from app.tabular.building import build_table
from app.tabular.labels import Labels, path_column


def effects(
    names: Sequence[str],
    labels: Sequence[Labels],
    grid: Grid,
    weights: Vector,
    fitted: Estimate,
    errors: IntervalErrors | None,
) -> pa.Table:
    return pa.concat_tables(
        build_table(
            factor=pa.repeat(names[index], labels[index].count),
            level=labels[index].names,
            weight=grid.factors[index].sum(weights),
            credibility=factor.credibility,
            effect=factor.effects + 0.0,  # a variance of 0 can leave -0.0
            standard_error=np.sqrt(factor.errors),
            **interval_columns(factor.effects, np.sqrt(errors.effects[index]) if errors else None, "normal"),
        )
        for index, factor in enumerate(fitted.rating.factors)
    )


def cells(
    labels: Sequence[Labels],
    grid: Grid,
    weights: Vector,
    fitted: Estimate,
    errors: IntervalErrors | None,
    law: Law,
    *,
    with_empty: bool,
) -> pa.Table:
    """Return the cells in order of their paths."""
    rated, (first, second) = fitted.rating.cells, (factor.codes for factor in grid.factors)
    widened = errors.cells if errors else rated.errors
    columns = np.array([weights, rated.evidence.means, rated.credibility, rated.premiums, rated.errors, widened])
    if with_empty and (size := labels[0].count * labels[1].count) > grid.cells.count:
        seen, columns = columns, np.zeros((len(columns), size))
        columns[:, first * labels[1].count + second] = seen
        first, second = np.divmod(np.arange(size), labels[1].count)
        empty = columns[0] == 0
        premiums, of_effects = fitted.rating.additive.predict(first[empty], second[empty])
        columns[1, empty], columns[3, empty], columns[4:, empty] = np.nan, premiums, of_effects + fitted.variances[2]
        if errors:
            columns[5, empty] += added_to_empty(errors.added, first[empty], second[empty])
    return build_table(
        path=path_column([column.names for column in labels], [first, second]),
        **dict(zip(("weight", "mean", "credibility", "premium"), columns, strict=False)),
        standard_error=np.sqrt(columns[4]),
        **interval_columns(columns[3], np.sqrt(columns[5]) if errors else None, law),
    )


def for_quotes(additive: Additive, errors: IntervalErrors | None) -> dict[str, pa.Table]:
    """Return what prices a cell that is not listed."""
    tables = {
        "_rows": build_table(
            effects=additive.row_effects, credibility=additive.row_credibility, errors=additive.row_errors
        ),
        "_columns": build_table(premiums=additive.column_premiums, covariance=additive.covariance),
        "_shares": build_table(rows=additive.cell_rows, columns=additive.cell_columns, shares=additive.cell_shares),
    }
    return tables | ({"_added": build_table(errors=np.concatenate(errors.added))} if errors else {})
