"""The levels as a tree, and the parameters that are given."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, reduce

import numpy as np
import pyarrow as pa

from app.estimators.classical.hierarchy import Known
from app.estimators.classical.tree import Tree, nest
from app.estimators.groups import Groups
from app.kinds.hierarchical.schema import HierarchicalKnown, HierarchicalRequest
from app.tabular.labels import run_starts
from app.tabular.table import Table


def read_tree(table: Table, levels: Sequence[str]) -> tuple[list[pa.Array], Tree]:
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


def read_known(request: HierarchicalRequest) -> Known:
    given = request.known or HierarchicalKnown()
    between = {request.levels.index(level): variance for level, variance in given.between_variances.items()}
    return Known(given.collective_mean, given.within_variance, between)
