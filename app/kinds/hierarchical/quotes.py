"""Quotes for any path: a known node's premium, or that of its nearest known parent."""

from typing import Any

import numpy as np

from app.kinds.hierarchical.schema import HierarchicalParameters, HierarchicalRequest
from app.kinds.quoting import QuoteColumns, Quoter, QuoteRows
from app.kinds.results import Result
from app.kinds.shared.rating_quotes import on_model_scale, quote_columns, quote_matrix
from app.problems import listed, quoted
from app.tabular.building import column_array
from app.tabular.names import fold

Path = tuple[str, ...]


def quoter(request: HierarchicalRequest, result: Result[HierarchicalParameters]) -> Quoter:
    nodes, parameters = result.tables["nodes"], result.parameters
    paths: list[Path] = [(), *map(tuple, nodes.column("path").to_pylist())]
    positions = {path: position for position, path in enumerate(paths)}
    premiums, errors, means = on_model_scale(nodes)
    premiums, errors = np.append(parameters.collective_mean, premiums), np.append(result.state["error"], errors)
    means, credibility = np.append(np.nan, means), np.append(0.0, column_array(nodes, "credibility"))
    priors = premiums[[positions[path[:-1]] for path in paths]]
    seen = quote_matrix(premiums, errors, means, priors, credibility)
    between = [parameters.between_variances[level] for level in request.levels]
    others = request.expected, request.period, request.value, request.total, request.weight
    named = {fold(name) for name in (*request.levels, *others) if name}

    def nearest(path: Path) -> Path:
        while path not in positions:
            path = path[:-1]
        return path

    def quote(rows: QuoteRows) -> QuoteColumns:
        wanted = _read_paths(rows, request.levels, named)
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


def _read_paths(rows: QuoteRows, levels: list[str], named: set[str]) -> list[Path]:
    """Return each row's path. It ends at a level that is left out or null, so that a parent can be quoted."""
    columns = [rows.labels(levels[0]), *map(rows.optional_labels, levels[1:])]
    paths: list[tuple[Any, ...]] = list(zip(*columns, strict=True))
    return [_shortened(path, rows, at, levels, named) if None in path else path for at, path in enumerate(paths)]


def _shortened(path: tuple[Any, ...], rows: QuoteRows, index: int, levels: list[str], named: set[str]) -> Path:
    depth, sent = path.index(None), {fold(name): name for name in rows.rows[index]}
    level, lacks = levels[depth], f"has no value for {quoted(levels[depth])}"
    if any(path[depth:]):
        raise rows.error(index, level, f"{lacks}, but has one for a level below it. Give every level above that one.")
    # A column that the fit does not know may be the level misspelt, and must not get the parent's premium unnoticed.
    if fold(level) not in sent and (strangers := [name for folded, name in sent.items() if folded not in named]):
        cure = f"Correct the name, or to quote the parent, send null for {quoted(level)}."
        raise rows.error(index, level, f"{lacks}, and has {listed(strangers)}, which this fit does not use. {cure}")
    return path[:depth]
