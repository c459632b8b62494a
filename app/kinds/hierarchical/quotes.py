"""Quotes for any path: a known node's premium, or that of its nearest known parent."""

from typing import Any

import numpy as np

from app.kinds.hierarchical.schema import HierarchicalParameters, HierarchicalRequest
from app.kinds.quoting import QuoteColumns, Quoter, QuoteRows
from app.kinds.results import Result
from app.kinds.shared.rating_quotes import Premiums, on_model_scale, quote_columns
from app.problems import listed, quoted
from app.tabular.building import column_array
from app.tabular.names import fold

Path = tuple[str, ...]


def quoter(request: HierarchicalRequest, result: Result[HierarchicalParameters]) -> Quoter:
    nodes, parameters = result.tables["nodes"], result.parameters
    state, law = result.state, result.state.get("law")
    paths: list[Path] = [*map(tuple, nodes.column("path").to_pylist()), ()]
    positions = {path: position for position, path in enumerate(paths)}
    rated = Premiums.of(nodes).followed_by(
        parameters.collective_mean, state["error"], state.get("interval_error", state["error"])
    )
    means, credibility = (
        np.append(on_model_scale(nodes, "mean"), np.nan),
        np.append(column_array(nodes, "credibility"), 0.0),
    )
    seen = rated.matrix(means, rated.premiums[[positions[path[:-1]] for path in paths]], credibility, law)
    between = [parameters.between_variances[level] for level in request.levels]
    unseen = state.get("unseen", between)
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
            spans = [slice(len(matched[index]), len(wanted[index])) for index in new]
            premiums, errors, widened = matrix[new, :3].T
            errors = errors**2 + [sum(between[span]) for span in spans]
            matrix[new] = Premiums(premiums, errors, widened**2 + [sum(unseen[span]) for span in spans]).unseen_matrix(
                law
            )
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
