"""The response and its exposure, checked against the family."""

import math
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.glm import families
from app.estimators.glm.families import Family
from app.estimators.glm.links import LINKS
from app.estimators.glm.model import Model
from app.kinds.experience import read_weights, rows_ignored
from app.kinds.glm.request import GlmRequest
from app.kinds.kind import Context
from app.problems import InputError, Notice, figure, quoted
from app.tabular.table import Table


@dataclass(frozen=True)
class Observations:
    table: Table  # just the rows that count
    model: Model
    notices: list[Notice]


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
    _require_range(request, table, family, values, response)
    if family.counts and request.dispersion == "fixed":
        notices += _not_counts(request, table, family, response, weights)
    return Observations(table, Model(family, LINKS[str(request.link)], response, weights), notices)


def _lost(request: GlmRequest, values: Vector) -> str:
    if not (holding := np.count_nonzero(np.nan_to_num(values))):
        return ""
    if not request.exposure:
        return f" {holding:,} of them have a value other than 0 in {quoted(request.response)}."
    return f" They hold {figure(float(np.nansum(values)), 10)} of {quoted(request.response)}, which is in no premium."


def _family(request: GlmRequest, response: Vector, weights: Vector) -> Family:
    # Whole responses beside a `weight` are read as R reads them: the weight says how often the count was seen.
    repeated = request.weight is not None and bool((response == np.round(response)).all())
    match request.family:
        case "normal":
            return families.Normal()
        case "poisson":
            return families.Poisson(repeated=repeated)
        case "binomial":
            return families.Binomial()
        case "negative-binomial":
            return families.NegativeBinomial(request.theta or math.inf, weights if request.exposure else 1.0, repeated)
    return families.power_family(request.power or (2 if request.family == "gamma" else 3))


def _require_range(request: GlmRequest, table: Table, family: Family, values: Vector, response: Vector) -> None:
    column = request.response
    if not (allowed := family.allows(response) & np.isfinite(response)).all():
        index = np.argmin(allowed)
        if not np.isfinite(response[index]):
            cure = "Divided by the row's exposure, that is too large to compute with. Check both."
        elif response[index] > family.highest:
            most = "the number of trials in `exposure`" if request.exposure else "1, unless `exposure` names the trials"
            cure = f"A binomial response is at most {most}."
        elif family.allows(np.zeros(1))[0]:
            cure = f"The {request.family} family needs 0 or more. Correct the row, or use the normal family."
        else:
            cure = (
                f"The {request.family} family needs a response above 0. Leave such rows out with `where`, or use the "
                "tweedie family with a `power` between 1 and 2, which allows zeros."
            )
        raise table.error(index, column, "response", f"the value {values[index]:.10g}", cure)
    if response.max() == family.lowest or response.min() == family.highest:
        what = "no claims" if response.max() == 0 else "only successes"
        detail = f"Column {quoted(column)} has {what}, so no rate can be estimated. Check the column and `where`."
        raise InputError(detail, field="response", column=column)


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
