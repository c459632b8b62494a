"""A fitted model as plain data, and back."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from app.estimators.arrays import Matrix
from app.estimators.glm.covariance import DENSE_CELLS, BlockCovariance, Covariance
from app.estimators.glm.links import LINKS
from app.estimators.glm.predictor import Predictor
from app.estimators.glm.solution import PosteriorErrors
from app.kinds.glm.reading import Portfolio
from app.kinds.glm.replies import GlmParameters
from app.kinds.glm.request import GlmRequest
from app.kinds.results import Result
from app.tabular.building import build_table, column_array


def state(portfolio: Portfolio, predictor: Predictor) -> dict[str, Any]:
    posterior = predictor.posterior
    arrays = {
        "coefficients": predictor.effects[: portfolio.design.width],
        "bias": predictor.bias,
        "probe": predictor.probe,
        "slopes": predictor.slopes,
        "between": predictor.between,
        "posterior_variances": None if posterior is None else posterior.variances,
        "posterior_between": None if posterior is None else posterior.between,
    }
    return {
        "layout": portfolio.layout.to_state(),
        "random": [{"name": f.name, "columns": f.columns, "count": f.rows.count} for f in portfolio.factors],
        "freedom": None if predictor.freedom == math.inf else float(predictor.freedom),
        "inflation": float(predictor.inflation),
        **{name: None if values is None else values.tolist() for name, values in arrays.items()},
    }


def tables(predictor: Predictor) -> dict[str, pa.Table]:
    stored = _covariance_tables("", predictor.unit_covariance)
    if predictor.posterior is not None:
        stored |= _covariance_tables("_posterior", predictor.posterior.covariance)
    if predictor.slopes is not None:  # The table that is shown has them for the covariates as given.
        stored["_effects"] = build_table(effect=predictor.effects[len(predictor.slopes) :])
    return stored


def restore(request: GlmRequest, result: Result[GlmParameters]) -> Predictor:
    saved, parameters = result.state, result.parameters

    def array(name: str) -> Matrix | None:
        return None if saved.get(name) is None else np.array(saved[name], dtype=float)

    effects, counts = np.array(saved["coefficients"]), [factor["count"] for factor in saved["random"]]
    if counts:
        drawn = result.tables["_effects" if "_effects" in result.tables else "random_effects"]
        effects = np.append(effects, column_array(drawn, "effect"))
    posterior = None
    if (variances := array("posterior_variances")) is not None:
        posterior = PosteriorErrors(_covariance("_posterior", result.tables), variances, array("posterior_between"))
    return Predictor(
        LINKS[str(request.link)],
        request.full_credibility.standard,
        effects,
        _covariance("", result.tables),
        np.nan if parameters.dispersion is None else parameters.dispersion,
        counts,
        [parameters.random_variances[factor["name"]] for factor in saved["random"]],
        request.full_credibility.variance == "separate",
        array("bias"),
        array("probe"),
        saved.get("freedom") or math.inf,
        posterior,
        array("slopes"),
        array("between"),
        saved.get("inflation", 1.0),
    )


def _covariance_tables(prefix: str, covariance: Covariance) -> dict[str, pa.Table]:
    stored = {f"{prefix}_covariance": build_table(value=covariance.head.ravel())}
    if len(covariance.own):
        loadings = sparse.coo_array(covariance.loadings)
        stored[f"{prefix}_loadings"] = build_table(level=loadings.row, column=loadings.col, value=loadings.data)
        stored[f"{prefix}_own_variances"] = build_table(value=covariance.own)
    return stored


def _covariance(prefix: str, stored: Mapping[str, pa.Table]) -> Covariance:
    head = column_array(stored[f"{prefix}_covariance"], "value")
    head = head.reshape(math.isqrt(len(head)), -1)
    if f"{prefix}_loadings" not in stored:
        return Covariance.of_coefficients(head)
    levels, columns, values = (column_array(stored[f"{prefix}_loadings"], n) for n in ("level", "column", "value"))
    own = column_array(stored[f"{prefix}_own_variances"], "value")
    loadings = sparse.csr_array((values, (levels, columns)), (math.prod(own.shape[:2]), len(head)))
    if own.ndim > 1:
        return BlockCovariance(head, loadings.toarray(), own)
    return Covariance(head, loadings.toarray() if len(own) * len(head) <= DENSE_CELLS else loadings, own)
