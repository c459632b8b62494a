"""The table of residuals. It is as long as the data, so it is made when asked for."""

import math
from dataclasses import replace

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.estimators.glm.design import Design
from app.estimators.glm.dispersion import with_theta
from app.estimators.glm.residuals import residuals
from app.kinds.glm import stored
from app.kinds.glm.reading import Portfolio, read_portfolio
from app.kinds.glm.replies import GlmParameters
from app.kinds.glm.request import GlmRequest
from app.kinds.kind import Context
from app.kinds.results import Result
from app.tabular.building import build_column, build_table


@np.errstate(all="ignore")
def residual_table(request: GlmRequest, result: Result[GlmParameters], context: Context) -> pa.Table:
    portfolio, predictor = read_portfolio(request, context), stored.restore(request, result)
    model, members = portfolio.model, portfolio.classes.codes
    if request.family == "negative-binomial":
        model = with_theta(model, result.parameters.theta or math.inf)
    predictor = replace(predictor, separate=False, bias=None, posterior=None, freedom=math.inf)
    prediction = predictor.predict(portfolio.design, portfolio.levels, portfolio.offset(predictor.link))
    if not predictor.dispersion > 0:
        unit_variances = replace(predictor, dispersion=1.0).predict(portfolio.design).variance
    else:
        unit_variances = prediction.variance / predictor.dispersion
    point, separated = model.at(prediction.predictor[members]), prediction.undetermined[members]
    found = residuals(model, point, unit_variances[members], predictor.dispersion)
    # A separated row is fitted in the limit alone, where only its response residual exists.
    columns = {name: np.where(separated, np.nan, values) for name, values in vars(found).items()}
    fitted = np.where(separated, model.response > 0, point.mean)
    working = columns.pop("working")
    return build_table(
        row=portfolio.table.row_numbers(),
        fitted=fitted,
        response=model.response - fitted,
        working=working,
        pearson=columns["pearson"],
        partial=_partial(portfolio, predictor.effects, working),
        **{name: values for name, values in columns.items() if name not in ("response", "pearson")},
    )


def _partial(portfolio: Portfolio, effects: Vector, working: Vector) -> pa.Array:
    """Return eq. 4.4 for each term, with its columns in the user's units."""
    layout, design = portfolio.layout, portfolio.design
    coefficients = np.split(layout.uncentring @ effects[: design.width], design.starts[1:-1])
    uncentred = replace(layout, centres=dict.fromkeys(layout.centres, 0.0))
    parts = {}
    for term, coded, own in list(
        zip(layout.terms, uncentred.coded_terms(portfolio.variables), coefficients, strict=True)
    )[1:]:
        if term.coded:
            parts[term.name] = build_column(working + Design(design.rows, [coded]).times(own)[portfolio.classes.codes])
    if not parts:
        return pa.nulls(len(working))
    return pa.StructArray.from_arrays(list(parts.values()), list(parts))
