"""The two-covariates study against a loop over lmer, and the growth of the kinds that run other fits."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from app.estimators.studies.noise import ErrorLaw
from app.estimators.studies.regression import TWO_COVARIATES, RegressionStudy
from app.estimators.studies.runner import replicate_stream
from app.kinds.kind import Fit
from app.kinds.local import fit
from benchmarks.harness import Measurement, Scalable, largest_difference, median_time, run_peer

REPLICATES = 500
_COMPARED = (*(f"between_covariance[{pair}]" for pair in ("0,0", "0,1", "1,1")), "within_variance", "premium")


def run_study(replicates: int = REPLICATES) -> Fit:
    return fit("simulation", study="two-covariates", methods=["ml"], replicates=replicates, seed=0)


def study_portfolios() -> pa.Table:
    """Return the portfolios that `run_study` draws, for the peer to fit."""
    drawing = RegressionStudy(TWO_COVARIATES, ErrorLaw(), [])
    samples = [drawing.draw(replicate_stream(0, replicate)) for replicate in range(REPLICATES)]
    designs, weights, values, coefficients, _ = map(np.array, zip(*samples, strict=True))
    columns = dict(zip(("replicate", "entity", "period"), np.indices(values.shape), strict=True))
    columns |= {"x": designs[..., 1], "weight": weights, "y": values, "mean": np.matvec(designs, coefficients)}
    return pa.table({name: column.ravel() for name, column in columns.items()})


def study() -> Iterator[Measurement]:
    seconds, done = median_time(run_study, runs=5)
    scores = {row["parameter"]: row["mse"] for row in done.result.tables["scores"].to_pylist()}
    peer = run_peer("lme4_study.R", study_portfolios())
    difference = largest_difference([scores[name] for name in _COMPARED], peer["mse"])
    workload = "The two-covariates study, 500 replicates, ML"
    yield Measurement(workload, "a loop over lmer", seconds, peer["seconds"], 20, difference=difference, tolerance=1e-2)


def panel(entities: int, periods: int = 8) -> pa.Table:
    random = np.random.default_rng(1)
    entity, period = np.divmod(np.arange(entities * periods), periods)
    weight = random.uniform(1, 10, len(entity))
    means = np.exp(random.normal(4, 0.3, entities)[entity] + random.normal(0.03, 0.02, entities)[entity] * period)
    ratio = means + random.normal(0, 10, len(entity)) / np.sqrt(weight)
    return pa.table({"entity": entity, "period": period, "weight": weight, "ratio": ratio})


def _comparison(multiple: int) -> Callable[[], Fit]:
    columns = {"entity": "entity", "period": "period", "value": "ratio", "weight": "weight"}
    return partial(fit, "comparison", panel(2000 * multiple), **columns)


def _glm_credibility(multiple: int) -> Callable[[], Fit]:
    columns = {"entity": "entity", "response": "ratio", "terms": ["period"], "weight": "weight"}
    return partial(fit, "glm-credibility", panel(200 * multiple), **columns)


BENCHMARKS = [study]
SCALABLE = [
    Scalable("glm-credibility", _glm_credibility),
    Scalable("comparison", _comparison),
    Scalable("simulation", lambda multiple: partial(run_study, REPLICATES * multiple)),
]
