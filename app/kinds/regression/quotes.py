"""Quotes from the entities' stored lines.

The lines are kept in the fit's standardised terms. In calendar years, the variance of a premium would be a small
difference of large numbers.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from app.estimators.regression import stacks
from app.estimators.regression.estimate import Estimate
from app.kinds.experience import INTERVAL_QUANTILE
from app.kinds.quoting import Positions, QuoteColumns, Quoter, QuoteRows
from app.kinds.regression.schema import RegressionParameters, RegressionRequest
from app.kinds.regression.terms import QuotedTerm
from app.kinds.results import Result
from app.tabular.building import build_table, column_array


def stored_lines(fitted: Estimate) -> tuple[pa.Table, dict[str, Any]]:
    """Return a row for each entity and a last one for a new entity, and what all of them share.

    A row is a matrix that the entity's terms z multiply. That gives the premium's and the own line's distance from the
    collective, Hz, and what the experience takes off the collective's error: see `Rating`.
    """
    rating, scaling, uncertainty = fitted.rating, fitted.problem.scaling, fitted.structure.uncertainty
    size, count = rating.deviations.shape
    lines = np.zeros((size, 2 + size + uncertainty.shape[1], count + 1))
    lines[:, 0, :-1], lines[:, 1, :-1], lines[:, 1, -1] = rating.deviations, rating.own_deviations, np.nan
    lines[:, 2 : 2 + size, :-1], lines[:, 2 : 2 + size, -1] = rating.errors(), rating.prior()
    lines[:, 2 + size :, :-1] = stacks.times(rating.pulls, -uncertainty)
    lines *= scaling.scale
    lines[:, 2 : 2 + size] *= scaling.scale
    shared = scaling.scale * np.column_stack([fitted.structure.coefficients, uncertainty])
    shared[0, 0] += scaling.level
    state = {"centres": scaling.centres.tolist(), "rotation": scaling.rotation.tolist(), "shared": shared.tolist()}
    return build_table(line=lines.reshape(-1, count + 1).T), state


def quoter(request: RegressionRequest, result: Result[RegressionParameters]) -> Quoter:
    entities, size, is_exponential = result.tables["entities"], 1 + len(request.terms), request.trend == "exponential"
    unseen = entities.num_rows
    positions = Positions(entities.column("entity"))
    lines = column_array(result.tables["_lines"], "line").reshape(unseen + 1, size, -1)
    terms = [QuotedTerm(description) for description in result.state["terms"]]
    centres, rotation, shared = (np.array(result.state[name]) for name in ("centres", "rotation", "shared"))
    prior = lines[-1, :, 2 : 2 + size].copy()

    def quote(rows: QuoteRows) -> QuoteColumns:
        found = positions.of(rows.labels(request.entity))
        design = np.ones((len(found), len(centres)))
        for index, term in enumerate(terms, 1):
            design[:, index] = term.read(rows)
        design = (design - centres) @ rotation
        own_terms, common = design[:, :size], design @ shared
        parts = np.vecmat(own_terms, lines.take(found, axis=0))
        collective, shared_error = common[:, 0], common[:, 1:] + parts[:, 2 + size :]
        remaining = np.maximum(np.vecdot(parts[:, 2 : 2 + size], own_terms), 0.0)
        error = np.sqrt(remaining + np.vecdot(shared_error, shared_error))
        explained = np.fmax(1 - remaining / np.vecdot(own_terms @ prior, own_terms), 0.0)
        premium, own, margin = collective + parts[:, 0], collective + parts[:, 1], INTERVAL_QUANTILE * error
        lower, upper = premium - margin, premium + margin
        if is_exponential:
            premium, own, collective, lower, upper = np.exp([premium, own, collective, lower, upper])
            error *= premium
        known = [position != unseen for position in found]
        # Where the two lines meet, any weight gives the premium.
        meet = np.abs(own - collective) <= 1e-11 * np.abs(collective)
        credibility = np.where(known, np.where(meet, explained, (premium - collective) / (own - collective)), 0.0)
        return {
            "premium": premium,
            "standard_error": error,
            "lower": lower,
            "upper": upper,
            "known_entity": known,
            "own": own,
            "collective": collective,
            "credibility": credibility + 0.0,  # never −0.0
            "variance_explained": explained * known,
        }

    return quote
