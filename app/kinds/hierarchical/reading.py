"""The levels as a tree, and the parameters that are given."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Codes
from app.estimators.classical.hierarchy import Known
from app.estimators.classical.tree import Tree, nest
from app.estimators.groups import Groups
from app.kinds.hierarchical.schema import HierarchicalKnown, HierarchicalRequest
from app.tabular.labels import run_starts
from app.tabular.table import Table


def read_tree(table: Table, levels: Sequence[str]) -> tuple[list[pa.Array], Tree]:
    """Return each level's labels, and the tree. Where a node's rows stand together, only the first is read."""
    table = replace(table, load=cache(table.load))
    starts, columns = np.zeros(len(table), dtype=bool), []
    runs: list[Codes] = []
    for level in levels:
        starts |= run_starts(table.column(level, "levels"))
        if 2 * np.count_nonzero(starts) > len(table):
            columns, runs = [table.labels(level, "levels") for level in levels], []
            break
        columns.append(table.subset(starts).labels(level, "levels"))
        runs.append(np.append(np.flatnonzero(starts), len(table)))
    return [column.names for column in columns], nest([Groups(column.codes, column.count) for column in columns], runs)


def read_known(request: HierarchicalRequest) -> Known:
    given = request.known or HierarchicalKnown()
    between = {request.levels.index(level): variance for level, variance in given.between_variances.items()}
    return Known(given.collective_mean, given.within_variance, between)
