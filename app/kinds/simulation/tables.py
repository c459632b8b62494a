"""The tables of a simulation."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from app.estimators.studies.runner import Record
from app.estimators.studies.scores import mean_with_error, score
from app.kinds.parameters import lag_of
from app.kinds.simulation.plan import Plan
from app.tabular.building import build_table

_KEPT_REPLICATES = 1000  # in the table `estimates`
_MOST_ESTIMATES = 200_000


def build_tables(plan: Plan, record: Record) -> dict[str, pa.Table]:
    tables = {"scores": _scores(plan, record), "methods": _methods(plan, record)}
    if plan.study.truth:
        tables["estimates"] = _estimates(plan, record)
    if plan.bootstraps:
        tables["intervals"] = _intervals(plan, record)
    if "cp_bias" in plan.study.extras:
        tables["ratios"] = _ratios(record)
    return tables


def _lags(names: Iterable[str]) -> pa.Array:
    return pa.array(map(lag_of, names), pa.int64())


def _scores(plan: Plan, record: Record) -> pa.Table:
    study, scores = plan.study, score(record, plan.methods.index(plan.baseline))
    names = np.array([*study.truth, *study.unit_parameters])
    truth = np.array([*study.truth.values(), *[np.nan] * len(study.unit_parameters)])
    methods, parameters = at = np.nonzero(~np.isnan(scores.mse))
    return build_table(
        method=np.array(plan.methods)[methods],
        parameter=names[parameters],
        lag=_lags(names).take(parameters),
        truth=truth[parameters],
        bias=scores.bias[at],
        bias_monte_carlo_error=scores.bias_error[at],
        mse=scores.mse[at],
        monte_carlo_error=scores.mse_error[at],
        relative_efficiency=scores.efficiency[at],
        efficiency_monte_carlo_error=scores.efficiency_error[at],
    )


def _methods(plan: Plan, record: Record) -> pa.Table:
    estimated = (~record.failed).sum(axis=0)
    coverage, error = np.full((2, len(plan.methods)), np.nan)
    if "coverage" in plan.study.extras:
        coverage, error = mean_with_error(record.extras[:, :, plan.study.extras.index("coverage")])
    return build_table(
        method=plan.methods,
        inadmissible_share=record.inadmissible.sum(axis=0) / estimated,
        failed_share=record.failed.mean(axis=0),
        not_converged_share=record.unsettled.sum(axis=0) / estimated,
        coverage=coverage,
        coverage_monte_carlo_error=error,
        seconds=record.seconds.sum(axis=0),
    )


def _estimates(plan: Plan, record: Record) -> pa.Table:
    truth = plan.study.truth
    kept = min(_KEPT_REPLICATES, max(_MOST_ESTIMATES // (len(truth) * len(plan.methods)), 1))
    estimates = (record.errors[:kept, :, : len(truth)] + np.array(list(truth.values()))).transpose(1, 2, 0)
    methods, parameters, replicates = at = np.nonzero(~np.isnan(estimates))
    return build_table(
        method=np.array(plan.methods)[methods],
        parameter=np.array(list(truth))[parameters],
        lag=_lags(truth).take(parameters),
        replicate=replicates + 1,
        estimate=estimates[at],
    )


def _intervals(plan: Plan, record: Record) -> pa.Table:
    """Return Efron's percentile intervals."""
    truth = np.array(list(plan.study.truth.values()))
    estimates = record.errors[:, plan.methods.index(plan.baseline), : len(truth)] + truth
    summaries = np.full((3, len(truth)), np.nan)
    for index, column in enumerate(estimates.T):
        if len(found := column[~np.isnan(column)]) > 1:
            summaries[:, index] = found.std(ddof=1), *np.quantile(found, [0.025, 0.975])
    error, lower, upper = summaries
    return build_table(
        parameter=list(plan.study.truth),
        lag=_lags(plan.study.truth),
        estimate=truth,
        standard_error=error,
        lower=lower,
        upper=upper,
    )


def _ratios(record: Record) -> pa.Table:
    """Return the ratios (4.20) and bias terms (4.12) of Zhou (2011)."""
    inside, outside, cp_bias = record.extras.transpose(2, 1, 0)
    return build_table(
        replicate=np.arange(len(record.extras)) + 1,
        in_sample=inside[0] / inside[1],
        out_of_sample=outside[0] / outside[1],
        out_of_sample_independent=outside[0] / outside[2],
        cp_bias_glm=cp_bias[0],
        cp_bias_credibility=cp_bias[1],
    )
