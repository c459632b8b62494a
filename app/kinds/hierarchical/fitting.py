"""Columns into the arrays of the tree estimator, and its estimate into a result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, reduce

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Codes
from app.estimators.classical import hierarchy
from app.estimators.classical.tree import Rating, Tree, nest
from app.estimators.groups import Groups
from app.kinds.hierarchical.schema import (
    HierarchicalErrors,
    HierarchicalKnown,
    HierarchicalParameters,
    HierarchicalRequest,
)
from app.kinds.kind import Context
from app.kinds.results import Result
from app.kinds.shared.rating import Portfolio, Volumes, diagnostics, error_of_mean, node_columns, read_portfolio
from app.problems import TooLargeError
from app.tabular.building import build_table
from app.tabular.labels import path_column, run_starts
from app.tabular.table import Table


def estimate(request: HierarchicalRequest, context: Context) -> Result[HierarchicalParameters]:
    portfolio = read_portfolio(request, context)
    names, tree = _read_tree(portfolio.experience.table, request.levels)
    if sum(map(len, tree.labels)) > context.limits.max_rows:
        raise TooLargeError("The number of nodes", context.limits.max_rows, "max_rows")
    context.progress(0.2)
    fitted = hierarchy.fit(tree, portfolio.values, portfolio.weights, request.method, _known(request), request.levels)
    context.progress(0.8)
    return Result(
        _parameters(request.levels, fitted),
        diagnostics(len(portfolio.values), fitted.maximum, fitted.iterations, fitted.converged),
        [*portfolio.experience.notices, *fitted.notices],
        {"nodes": _nodes(request.levels, names, tree, fitted.rating, portfolio)},
        {"error": fitted.rating.collective_error},
    )


def _read_tree(table: Table, levels: Sequence[str]) -> tuple[list[pa.Array], Tree]:
    """Return each level's labels, and the tree. Where a risk's rows stand together, only the first is read."""
    table = replace(table, load=cache(table.load))
    starts = reduce(np.logical_or, (run_starts(table.column(level, "levels")) for level in levels))
    in_runs = 2 * np.count_nonzero(starts) <= len(table)
    read = table.subset(starts) if in_runs else table
    columns = [read.labels(level, "levels") for level in levels]
    tree = nest([Groups(column.codes, column.count) for column in columns])
    if in_runs:
        codes = np.repeat(tree.leaves.codes, np.diff(np.flatnonzero(starts), append=len(table)))
        tree = replace(tree, leaves=Groups(codes, tree.leaves.count))
    return [column.names for column in columns], tree


def _known(request: HierarchicalRequest) -> hierarchy.Known:
    given = request.known or HierarchicalKnown()
    between = {request.levels.index(level): variance for level, variance in given.between_variances.items()}
    return hierarchy.Known(given.collective_mean, given.within_variance, between)


def _parameters(levels: Sequence[str], fitted: hierarchy.Estimate) -> HierarchicalParameters:
    between = dict(zip(levels, fitted.between, strict=True))
    negative = {level: raw for level, raw in zip(levels, fitted.raw_between, strict=True) if raw is not None}
    return HierarchicalParameters(
        collective_mean=fitted.rating.collective,
        within_variance=fitted.within,
        between_variances=between,
        raw_between_variances=between | negative if negative else None,
        standard_errors=_standard_errors(levels, fitted),
    )


def _standard_errors(levels: Sequence[str], fitted: hierarchy.Estimate) -> HierarchicalErrors:
    errors = fitted.standard_errors()
    return HierarchicalErrors(
        collective_mean=error_of_mean(fitted.rating.collective_error),
        within_variance=errors.within,
        between_variances=dict(zip(levels, errors.variances.tolist(), strict=True)),
    )


def _nodes(
    levels: Sequence[str], names: Sequence[pa.Array], tree: Tree, rating: Rating, portfolio: Portfolio
) -> pa.Table:
    """Return the nodes level by level from the top, each level in the order of its paths."""
    volumes = [Volumes(portfolio.experience.weights, portfolio.manual).pooled(tree.leaves)]
    for parents in tree.parents[:0:-1]:
        volumes.insert(0, volumes[0].pooled(parents))
    path: list[Codes] = []
    tables = []
    for name, parents, labels, level, volume in zip(
        levels, tree.parents, tree.labels, rating.levels, volumes, strict=True
    ):
        path = [*(codes[parents.codes] for codes in path), labels]
        tables.append(
            build_table(
                level=pa.repeat(name, len(labels)),
                path=path_column(names[: len(path)], path),
                **node_columns(level, volume),
                effective_weight=level.evidence.weights,
            )
        )
    return pa.concat_tables(tables)
