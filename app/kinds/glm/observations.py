"""The response and its exposure, checked against the family."""

import math
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Mask, Vector
from app.estimators.glm.families import Family, named_family
from app.estimators.glm.links import LINKS
from app.estimators.glm.model import Model
from app.kinds.experience import read_weights, rows_ignored
from app.kinds.glm.request import GlmRequest
from app.kinds.kind import Context
from app.kinds.shared.families import require_range
from app.problems import InputError, Notice, figure, quoted
from app.tabular.table import Table


@dataclass(frozen=True)
class Observations:
    table: Table  # just the rows that count
    model: Model
    notices: list[Notice]
    expected: Vector | None  # manual rates


def read_observations(request: GlmRequest, context: Context) -> Observations:
    table, column = context.table(request), request.response
    values = table.numbers(column, "response", missing_ok=True)
    field, volume = ("exposure", request.exposure) if request.exposure else ("weight", request.weight)
    present, notices = ~np.isnan(values), []
    weights = np.ones(len(table)) if volume is None else read_weights(table, volume, field, needed=present)
    weighted = weights > 0
    if not (keep := weighted & present).all():
        if not keep.any():
            raise InputError(f"No row has both a positive {field} and a value in {quoted(column)}.", field=field)
        if not weighted.all():
            notices.append(rows_ignored(table, ~weighted, f"the {field} is 0", _lost(request, values[~weighted])))
        if (weighted & ~present).any():
            notices.append(rows_ignored(table, weighted & ~present, f"{quoted(column)} is empty"))
        table, values, weights = table.subset(keep), values[keep], weights[keep]

    response = values / weights if request.exposure else values
    family = _family(request, response, weights)
    require_range(request, table, family, values, response)
    if family.counts and request.dispersion == "fixed":
        notices += _not_counts(request, table, family, response, weights)
    expected = _read_expected(request, table, request.expected) if request.expected else None
    return Observations(table, Model(family, LINKS[str(request.link)], response, weights), notices, expected)


def _lost(request: GlmRequest, values: Vector) -> str:
    if not (holding := np.count_nonzero(np.nan_to_num(values))):
        return ""
    if not request.exposure:
        return f" {holding:,} of them have a value other than 0 in {quoted(request.response)}."
    return f" They hold {figure(float(np.nansum(values)), 10)} of {quoted(request.response)}, which is in no premium."


def _family(request: GlmRequest, response: Vector, weights: Vector) -> Family:
    # Whole responses beside a `weight` are read as R reads them: the weight says how often the count was seen.
    repeated = request.weight is not None and bool((response == np.round(response)).all())
    exposures = weights if request.exposure else 1.0
    return named_family(request.family, request.power, request.theta or math.inf, exposures, repeated)


def _read_expected(request: GlmRequest, table: Table, column: str) -> Vector:
    rates = table.numbers(column, "expected")
    if (unusable := unusable_rates(request, rates)).any():
        index = np.argmax(unusable)
        raise table.error(index, column, "expected", f"a manual rate of {rates[index]:g}", rate_rule(request))
    return rates


def unusable_rates(request: GlmRequest, rates: Vector) -> Mask:
    return (rates <= 0) | (rates >= (1 if _are_shares(request) else math.inf))


def rate_rule(request: GlmRequest) -> str:
    return f"Manual rates must be above 0{', and below 1 for a share' if _are_shares(request) else ''}."


def _are_shares(request: GlmRequest) -> bool:
    return request.family == "binomial" or LINKS[str(request.link)].for_probabilities


def _not_counts(request: GlmRequest, table: Table, family: Family, response: Vector, weights: Vector) -> list[Notice]:
    counts = response if getattr(family, "repeated", False) else response * weights
    # A published frequency is rounded, so its product with the weight is only nearly whole.
    broken = np.abs(counts - np.round(counts)) > (1e-6 if request.weight is None else 0.05)
    if not broken.any():
        return []
    message = (
        f"The {request.family} family takes counts, but row {table.row_number(np.argmax(broken))} of "
        f"{quoted(request.response)} amounts to {figure(counts[np.argmax(broken)], 9)}. The premiums stand, but "
        "standard errors and π assume counts. For amounts, set `dispersion` to pearson or use the tweedie family."
    )
    return [Notice("not_counts", message)]
