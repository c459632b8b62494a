"""A fitted model as plain data, and back."""

from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from app.estimators.glm.covariance import DENSE_CELLS, Covariance
from app.estimators.glm.links import LINKS
from app.estimators.glm.predictor import Predictor
from app.kinds.glm.reading import Portfolio
from app.kinds.glm.replies import GlmParameters
from app.kinds.glm.request import GlmRequest
from app.kinds.results import Result
from app.tabular.building import build_table, column_array


def state(portfolio: Portfolio, predictor: Predictor) -> dict[str, Any]:
    return {
        "layout": portfolio.layout.to_state(),
        "random": [{"name": f.name, "columns": f.columns, "count": f.rows.count} for f in portfolio.factors],
        "coefficients": predictor.effects[: portfolio.design.width].tolist(),
        "bias": None if predictor.bias is None else predictor.bias.tolist(),
        "probe": None if predictor.probe is None else predictor.probe.tolist(),
    }


def tables(predictor: Predictor) -> dict[str, pa.Table]:
    covariance = predictor.unit_covariance
    stored = {"_covariance": build_table(value=covariance.head.ravel())}
    if predictor.counts:
        loadings = sparse.coo_array(covariance.loadings)
        stored["_loadings"] = build_table(level=loadings.row, column=loadings.col, value=loadings.data)
        stored["_own_variances"] = build_table(value=covariance.own)
    return stored


def restore(request: GlmRequest, result: Result[GlmParameters]) -> Predictor:
    saved, parameters = result.state, result.parameters
    effects, counts = np.array(saved["coefficients"]), [factor["count"] for factor in saved["random"]]
    width = len(effects) + sum(counts[:-1])
    covariance = Covariance.of_coefficients(column_array(result.tables["_covariance"], "value").reshape(width, width))
    if counts:
        levels, columns, values = (column_array(result.tables["_loadings"], n) for n in ("level", "column", "value"))
        loadings = sparse.csr_array((values, (levels, columns)), (counts[-1], width))
        own = column_array(result.tables["_own_variances"], "value")
        dense = counts[-1] * width <= DENSE_CELLS
        covariance = Covariance(covariance.head, loadings.toarray() if dense else loadings, own)
        effects = np.append(effects, column_array(result.tables["random_effects"], "effect"))
    return Predictor(
        LINKS[str(request.link)],
        request.full_credibility.standard,
        effects,
        covariance,
        np.nan if parameters.dispersion is None else parameters.dispersion,
        counts,
        [parameters.random_variances[factor["name"]] for factor in saved["random"]],
        request.full_credibility.variance == "separate",
        None if saved["bias"] is None else np.array(saved["bias"]),
        None if saved["probe"] is None else np.array(saved["probe"]),
    )
