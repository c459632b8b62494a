"""One candidate's premiums for the held-out periods, each from a fit that was given only earlier rows."""

from dataclasses import dataclass, field, replace

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.glm.families import Family
from app.kinds.comparison.history import History
from app.kinds.comparison.schema import Candidate, ComparisonRequest, prediction_of
from app.kinds.kind import Context
from app.kinds.parameters import estimated_parameters
from app.kinds.registry import get_kind
from app.kinds.requests import TableRequest
from app.kinds.shared.table_rows import TableRows, for_long_table
from app.problems import ProblemError, quoted


@dataclass(frozen=True)
class Trial:
    name: str
    kind: str | None = None  # None for a baseline
    request: TableRequest | None = None
    premiums: Vector | None = None  # for `History.held_out`; None if it failed
    size: int | None = None
    reason: str | None = None
    warnings: list[str] = field(default_factory=list)
    family: tuple[str, Family] | None = None  # with its name

    def failed(self, reason: str) -> "Trial":
        return replace(self, premiums=None, reason=reason)


def run_trial(comparison: ComparisonRequest, candidate: Candidate, history: History, context: Context) -> Trial:
    try:
        request = comparison.request_for(candidate)
    except ProblemError as problem:
        return Trial(candidate.name, candidate.kind, reason=problem.detail)
    prediction = prediction_of(candidate.kind)
    trial, premiums, codes = Trial(candidate.name, candidate.kind, request), [], set()
    for step, rank in enumerate(history.tested):
        sealed = Context(
            lambda _, rank=rank: history.before(rank),  # type: ignore[misc]
            progress=lambda share, step=step: context.progress((step + share) / history.holdout),  # type: ignore[misc]
            limits=context.limits,
            intervals=False,
        )
        try:
            fit = get_kind(candidate.kind).run(for_long_table(request), sealed)
            rows = TableRows(history.during(rank), hidden=[history.outcome, *prediction.outcome_columns(request)])
            premiums.append(rows.quotes(fit.quoter())["premium"])
        except ProblemError as problem:
            return trial.failed(f"Predicting period {quoted(history.periods[rank])}: {problem.detail}")
        codes |= {notice.code for notice in fit.result.warnings}
        sealed.progress(1.0)
    size = len(estimated_parameters(fit)) + prediction.extra_parameters(request, fit.result)
    family = prediction.family(request, fit.result, history.held_out.weights) if prediction.family else None
    trial = replace(trial, premiums=np.concatenate(premiums), size=size, warnings=sorted(codes), family=family)
    if not np.isfinite(history.held_out.error(np.concatenate(premiums))):
        return trial.failed("Its premiums lie so far from the outcomes that their squared error is not finite.")
    return trial
