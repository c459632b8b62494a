"""The table of a hierarchy's nodes."""

from collections.abc import Sequence

import pyarrow as pa

from app.estimators.arrays import Codes
from app.estimators.classical.posterior import IntervalErrors
from app.estimators.classical.tree import Rating, Tree
from app.kinds.shared.intervals import Law
from app.kinds.shared.rating import Portfolio, Volumes, node_columns
from app.tabular.building import build_table
from app.tabular.labels import path_column


def nodes(
    levels: Sequence[str],
    names: Sequence[pa.Array],
    tree: Tree,
    rating: Rating,
    portfolio: Portfolio,
    errors: IntervalErrors | None,
    law: Law,
) -> pa.Table:
    """Return the nodes level by level from the top, each level in the order of its paths."""
    volumes = [Volumes(rating.levels[-1].evidence.weights, None)]
    if portfolio.manual is not None:
        volumes = [Volumes(portfolio.experience.weights, portfolio.manual).pooled(tree.by_row())]
    for parents in tree.parents[:0:-1]:
        volumes.insert(0, volumes[0].pooled(parents))
    path: list[Codes] = []
    tables = []
    for depth, level in enumerate(rating.levels):
        path = [*(codes[tree.parents[depth].codes] for codes in path), tree.labels[depth]]
        tables.append(
            build_table(
                level=pa.repeat(levels[depth], len(level.premiums)),
                path=path_column(names[: len(path)], path),
                **node_columns(level, volumes[depth], errors.levels[depth] if errors else None, law),
                effective_weight=level.evidence.weights,
            )
        )
    return pa.concat_tables(tables)
