"""Quotes for any path: a known node's premium, or that of its nearest known parent."""

from typing import Any

import numpy as np

from app.kinds.hierarchical.schema import HierarchicalParameters, HierarchicalRequest
from app.kinds.quoting import QuoteColumns, Quoter, QuoteRows
from app.kinds.rating import modelled, quote_columns, quote_matrix
from app.kinds.results import Result
from app.problems import quoted
from app.tabular.building import column_array
from app.tabular.table import fold

Path = tuple[str, ...]


def quoter(request: HierarchicalRequest, result: Result[HierarchicalParameters]) -> Quoter:
    nodes, parameters = result.tables["nodes"], result.parameters
    paths: list[Path] = [(), *map(tuple, nodes.column("path").to_pylist())]
    positions = {path: position for position, path in enumerate(paths)}
    premiums, errors, means = modelled(nodes)
    premiums, errors = np.append(parameters.collective_mean, premiums), np.append(result.state["error"], errors)
    means, credibility = np.append(np.nan, means), np.append(0.0, column_array(nodes, "credibility"))
    priors = premiums[[positions[path[:-1]] for path in paths]]
    seen = quote_matrix(premiums, errors, means, priors, credibility)
    between = [parameters.between_variances[level] for level in request.levels]

    def nearest(path: Path) -> Path:
        while path not in positions:
            path = path[:-1]
        return path

    def quote(rows: QuoteRows) -> QuoteColumns:
        wanted = _read_paths(rows, request.levels)
        matched = [nearest(path) for path in wanted]
        matrix = seen.take([positions[path] for path in matched], axis=0)
        known = [len(path) == len(match) for path, match in zip(wanted, matched, strict=True)]
        if new := [index for index, found in enumerate(known) if not found]:
            # A new node differs from its nearest known parent by one unknown effect for each level in between.
            unknown = np.array([sum(between[len(matched[index]) : len(wanted[index])]) for index in new])
            prior, none = matrix[new, 0], np.zeros(len(new))
            matrix[new] = quote_matrix(prior, matrix[new, 1] ** 2 + unknown, none + np.nan, prior, none)
        columns = quote_columns(matrix, rows, request.expected)
        return {**columns, "known_entity": known, "known_path": [list(path) for path in matched]}

    return quote


def _read_paths(rows: QuoteRows, levels: list[str]) -> list[Path]:
    """Return each row's path. It ends at a level that the row gives as null, so that a parent can be quoted."""
    columns = [rows.labels(levels[0]), *map(rows.optional_labels, levels[1:])]
    paths: list[tuple[Any, ...]] = list(zip(*columns, strict=True))
    return [_shortened(path, rows, index, levels) if None in path else path for index, path in enumerate(paths)]


def _shortened(path: tuple[Any, ...], rows: QuoteRows, index: int, levels: list[str]) -> Path:
    depth, sent = path.index(None), {fold(name) for name in rows.rows[index]}
    # A column that is left out may be misspelt, and must not pass for a request for the parent's premium.
    if fold(levels[depth]) not in sent or any(path[depth:]):
        cure = "Give every level. To quote a parent, send null for all the levels below it."
        raise rows.error(index, levels[depth], f"has no value for {quoted(levels[depth])}. {cure}")
    return path[:depth]
