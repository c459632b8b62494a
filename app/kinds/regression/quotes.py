"""Quotes on an entity's blended line, at any values of the terms."""

import numpy as np

from app.kinds.quoting import Positions, QuoteColumns, Quoter, QuoteRows
from app.kinds.regression.reading import QuotedTerm
from app.kinds.regression.schema import RegressionParameters, RegressionRequest
from app.kinds.regression.tables import restored
from app.kinds.results import Result
from app.kinds.shared.extrapolation import beyond, outside_data
from app.kinds.shared.intervals import bounds
from app.tabular.building import column_array


def quoter(request: RegressionRequest, result: Result[RegressionParameters]) -> Quoter:
    entities, state, lines = result.tables["entities"], result.state, restored(result)
    unseen, positions = entities.num_rows, Positions(entities.column("entity"))
    terms = [QuotedTerm(description) for description in state["terms"]]
    ranges = {term["name"]: (term["low"], term["high"]) for term in state["terms"]}
    factors = np.ones(unseen + 1)
    if "size_factor" in state:
        factors = np.append(column_array(entities, "size_factor"), state["size_factor"])

    def quote(rows: QuoteRows) -> QuoteColumns:
        found = np.array(positions.of(rows.labels(request.entity)))
        values, known = {term.name: term.read(rows) for term in terms}, found != unseen
        design = np.array([np.ones(len(found)), *values.values()]).T
        premium, own, collective, error, interval_error, explained = lines.at(found, design)
        lower, upper = bounds(premium, interval_error, state.get("law"))
        if request.trend == "exponential":
            premium, own, lower, upper = np.exp([premium, own, lower, upper]) * factors[found]
            collective, error, interval_error = (
                np.exp(collective) * factors[-1],
                error * premium,
                interval_error * premium,
            )
        # Where the two lines meet, any weight gives the premium.
        meet = np.abs(own - collective) <= 1e-11 * np.abs(collective)
        credibility = np.where(known, np.where(meet, explained, (premium - collective) / (own - collective)), 0.0)
        return {
            "premium": premium,
            "standard_error": error,
            "interval_error": interval_error,
            "lower": lower,
            "upper": upper,
            "known_entity": known,
            "own": own,
            "collective": collective,
            "credibility": credibility + 0.0,  # never −0.0
            "variance_explained": explained * known,
            "outside_data": outside_data(len(found), {request.entity: ~known}, beyond(ranges, values)),
        }

    return quote
