"""Quotes for any pair of levels: a listed cell's premium, or the collective mean plus the known effects."""

import numpy as np
import pyarrow.compute as pc

from app.estimators.crossed.posterior import added_to_empty
from app.estimators.crossed.rating import Additive
from app.kinds.crossed.schema import CrossedParameters, CrossedRequest
from app.kinds.quoting import Positions, QuoteColumns, Quoter, QuoteRows
from app.kinds.results import Result
from app.kinds.shared.rating_quotes import Premiums, quote_columns
from app.tabular.building import column_array


def quoter(request: CrossedRequest, result: Result[CrossedParameters]) -> Quoter:
    cells, parameters, names = result.tables["cells"], result.parameters, request.factors
    levels = [result.tables["effects"].filter(pc.field("factor") == name) for name in names]
    codes = [Positions(table.column("level")) for table in levels]
    effects = [[*table.column("effect").to_pylist(), None] for table in levels]
    first, second = (
        pc.index_in(pc.list_element(cells.column("path"), factor), table.column("level")).to_numpy().astype(np.intp)
        for factor, table in enumerate(levels)
    )
    width = levels[1].num_rows + 1
    position_of = dict(zip((first * width + second).tolist(), range(len(first)), strict=True)).get
    priors = parameters.collective_mean + column_array(levels[0], "effect")[first]
    priors += column_array(levels[1], "effect")[second]
    law = result.state.get("law")
    matrix = Premiums.of(cells).matrix(column_array(cells, "mean"), priors, column_array(cells, "credibility"), law)
    margins = column_array(result.tables["_added"], "errors") if law else np.zeros(len(effects[0]) + width)
    added = margins[:-width], margins[-width:]
    seen, additive = [*(column_array(cells, "weight") > 0).tolist(), False], _additive(result)

    def quote(rows: QuoteRows) -> QuoteColumns:
        wanted = (known.of(rows.labels(name)) for known, name in zip(codes, names, strict=True))
        pairs = list(zip(*wanted, strict=True))
        found = [position_of(i * width + j, -1) for i, j in pairs]
        numbers = matrix.take(found, 0)
        if unlisted := [index for index, position in enumerate(found) if position < 0]:
            first, second = np.array([pairs[index] for index in unlisted]).T
            premiums, errors = additive.predict(first, second)
            errors += parameters.interaction_variance
            numbers[unlisted] = Premiums(premiums, errors, errors + added_to_empty(added, first, second)).unseen_matrix(
                law
            )
        columns = quote_columns(numbers, rows, None)
        columns["known_entity"] = [seen[position] for position in found]
        columns["effects"] = [{names[0]: effects[0][i], names[1]: effects[1][j]} for i, j in pairs]
        return columns

    return quote


def _additive(result: Result[CrossedParameters]) -> Additive:
    rows, columns, shares = (result.tables[name] for name in ("_rows", "_columns", "_shares"))
    return Additive(
        result.state["row_factor"],
        *(column_array(rows, name) for name in ("effects", "credibility", "errors")),
        *(column_array(columns, name) for name in ("premiums", "covariance")),
        *(column_array(shares, name) for name in ("rows", "columns", "shares")),
    )
