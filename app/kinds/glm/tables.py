"""The tables of classes, random effects and links."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.estimators.glm.predictor import Prediction, Predictor
from app.estimators.glm.residuals import deviance_residuals
from app.estimators.glm.solution import Solution
from app.kinds.glm.reading import Portfolio
from app.kinds.glm.replies import GlmDiagnostics
from app.tabular.building import build_table
from app.tabular.labels import path_column

_SAMPLED_ROWS = 2000
Rated: TypeAlias = dict[str, Any]  # the columns that classes and quotes share


def rated_columns(predictor: Predictor, prediction: Prediction) -> Rated:
    link, centre = predictor.link, prediction.predictor
    scale = np.abs(link.slope(centre, prediction.mean if predictor.bias is None else link.mean(centre)))
    errors = scale * np.sqrt(prediction.variance)
    return {
        "premium": prediction.mean,
        "standard_error": errors,
        "interval_error": errors
        if prediction.squared_error is prediction.variance
        else scale * np.sqrt(prediction.squared_error),
        "link_variance": prediction.variance,
        "full_credibility_probability": prediction.probability,
        "calibrated_probability": prediction.calibrated,
        "fully_credible": prediction.calibrated >= predictor.standard.probability,
        "exposure_multiple": prediction.multiple,
    }


def rate_classes(portfolio: Portfolio, solution: Solution, predictor: Predictor) -> Rated:
    rated = rated_columns(
        predictor, predictor.predict(portfolio.design, portfolio.levels, portfolio.offset(predictor.link))
    )
    if solution.separation is None:
        return rated
    # A separated class shows the limit that its mean tends to, which no data stand behind.
    rows, members = solution.separation.rows, portfolio.classes.codes[solution.separation.rows]
    rated["premium"][members] = solution.model.response[rows] > 0
    for name in ("full_credibility_probability", "calibrated_probability", "fully_credible"):
        rated[name][members] = 0
    for name in ("standard_error", "interval_error", "link_variance", "exposure_multiple"):
        rated[name][members] = np.nan
    return rated


def described_classes(portfolio: Portfolio) -> dict[str, Any]:
    """Return the columns of the table of classes that need no fit."""
    return {"class": portfolio.class_column(), "exposure": portfolio.exposures, "observed": portfolio.observed}


def classes(portfolio: Portfolio, described: dict[str, Any], rated: Rated) -> pa.Table:
    modifier = next((rated["premium"] / rates for rates in portfolio.expected.values()), None)
    return build_table(**described, **rated, modifier=modifier)


def random_effects(portfolio: Portfolio, solution: Solution) -> pa.Table:
    """List the levels of each factor, and those of a factor with slopes again for each slope."""
    factors = [*portfolio.factors, *portfolio.factors[-1:] * len(portfolio.sloped)]
    terms = pa.array(["Intercept"] * len(portfolio.factors) + portfolio.slope_names)
    names, paths = [], []
    for factor in factors:
        own = [column for column in factor.columns if column == factor.name] or factor.columns
        names.append(pc.binary_join_element_wise(*(factor.labels(column) for column in own), ":"))
        paths.append(path_column([p.names for p in factor.paths.values()], [p.codes for p in factor.paths.values()]))
    owners = np.repeat(np.arange(len(factors)), [factor.rows.count for factor in factors])
    effects, errors = solution.random_effects()
    return build_table(
        factor=pa.array([factor.name for factor in factors]).take(owners),
        level=pa.concat_arrays(names),
        path=pa.concat_arrays(paths),
        term=terms.take(owners) if len(portfolio.sloped) else None,
        exposure=np.concatenate([factor.rows.sum(portfolio.model.weights) for factor in factors]),
        effect=effects,
        standard_error=errors,
        credibility=solution.random.credibility,
        relativity=np.exp(effects) if solution.model.link.name == "log" else effects * np.nan,
    )


def residual_sample(solution: Solution) -> pa.Table:
    """Return what a report needs to plot residuals without the data."""
    mean = solution.point.mean
    rows = np.sort(np.random.default_rng(0).choice(len(mean), min(len(mean), _SAMPLED_ROWS), replace=False))
    if solution.separation is not None:
        rows = rows[~solution.separation.rows[rows]]
    return build_table(fitted=mean[rows], deviance=deviance_residuals(solution.model.take(rows), mean[rows]))


@dataclass(frozen=True)
class LinkScore:
    link: str
    full_credibility_probability: float = np.nan
    lowest_probability: float = np.nan
    fully_credible_share: float = np.nan
    deviance: float = np.nan
    aic: float = np.nan
    problem: str | None = None


def link_score(portfolio: Portfolio, solution: Solution, rated: Rated, diagnostics: GlmDiagnostics) -> LinkScore:
    chances = rated["calibrated_probability"]
    mean = float(np.average(chances, weights=portfolio.exposures))
    aic = np.nan if diagnostics.aic is None else diagnostics.aic
    link, problem = solution.model.link.name, None
    if not solution.converged:
        problem = "Its fit did not converge."
    elif solution.on_boundary:
        problem = "It holds some means at the edge of their range, where π has no meaning."
    elif not np.isfinite(mean):
        problem = "The data leave no freedom to estimate its dispersion."
    return LinkScore(link, mean, chances.min(), diagnostics.fully_credible_share, diagnostics.deviance, aic, problem)


def links(scores: Sequence[LinkScore]) -> pa.Table:
    """Rank the links by π: Zhou (2011), Theorem 2.5. Deviance settles a tie."""
    ranked = [score for score in scores if score.problem is None]
    ranked.sort(key=lambda score: (-round(score.full_credibility_probability, 12), score.deviance))
    rows = [asdict(score) for score in (*ranked, *(score for score in scores if score.problem is not None))]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    ranks = pa.array([*range(1, len(ranked) + 1), *[None] * (len(rows) - len(ranked))], pa.int64())
    names, problems = columns.pop("link"), pa.array(columns.pop("problem"), pa.string())
    numbers = {name: np.array(values, float) for name, values in columns.items()}
    return build_table(link=names, rank=ranks, **numbers, problem=problems)
