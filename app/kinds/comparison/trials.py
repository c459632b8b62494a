"""One candidate's premiums for the held-out periods, each from a fit that was given only earlier rows."""

from dataclasses import dataclass, field, replace

import numpy as np

from app.estimators.arrays import Vector
from app.kinds.comparison.history import History
from app.kinds.comparison.schema import Candidate, ComparisonRequest
from app.kinds.kind import Context, Fit
from app.kinds.registry import get_kind
from app.kinds.requests import TableRequest
from app.kinds.shared.parameters import estimated_parameters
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

    def failed(self, reason: str) -> "Trial":
        return replace(self, premiums=None, reason=reason)


def run_trial(comparison: ComparisonRequest, candidate: Candidate, history: History, context: Context) -> Trial:
    try:
        request = comparison.request_for(candidate)
    except ProblemError as problem:
        return Trial(candidate.name, candidate.kind, reason=problem.detail)
    trial, premiums, codes = Trial(candidate.name, candidate.kind, request), [], set()
    for step, rank in enumerate(history.tested):
        sealed = Context(
            lambda _, rank=rank: history.before(rank),  # type: ignore[misc]
            progress=lambda share, step=step: context.progress((step + share) / history.holdout),  # type: ignore[misc]
            limits=context.limits,
        )
        try:
            fit = get_kind(candidate.kind).run(for_long_table(request), sealed)
            rows = TableRows(history.during(rank), hidden=[history.outcome, *_responses(request)])
            premiums.append(rows.quotes(fit.quoter())["premium"])
        except ProblemError as problem:
            return trial.failed(f"Predicting period {quoted(history.periods[rank])}: {problem.detail}")
        codes |= {notice.code for notice in fit.result.warnings}
        sealed.progress(1.0)
    trial = replace(trial, premiums=np.concatenate(premiums), size=_size(fit), warnings=sorted(codes))
    if not np.isfinite(history.held_out.error(np.concatenate(premiums))):
        return trial.failed("Its premiums lie so far from the outcomes that their squared error is not finite.")
    return trial


def _responses(request: TableRequest) -> list[str]:
    return [column for name in ("value", "total", "response") if (column := vars(request).get(name))]


def _size(fit: Fit) -> int:
    """Count the structural parameters that a fit estimated. A model with fewer is the simpler."""
    asked = fit.request.settings()
    # A decay or a cap makes a model less plain even where the request gives it.
    options = (asked.get("large_losses") is not None) + isinstance(asked.get("decay"), float)
    # The within variance of Poisson counts is their mean, and no parameter of its own.
    implied = {"within_variance"} if asked.get("method") == "poisson" else set()
    return len(estimated_parameters(fit).keys() - implied) + options
