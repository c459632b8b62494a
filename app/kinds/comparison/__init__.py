"""Back-tests: which model would have predicted the latest periods best?"""

import uuid
from dataclasses import replace

from app.estimators.backtest import choose
from app.examples import example_columns
from app.kinds.comparison import schema
from app.kinds.comparison.history import History, read_history
from app.kinds.comparison.ranking import build_tables, remarks
from app.kinds.comparison.schema import ComparisonDiagnostics, ComparisonParameters, ComparisonRequest
from app.kinds.comparison.suggestions import suggest
from app.kinds.comparison.trials import Trial, run_trial
from app.kinds.declarations import PLOTTED, Listing, Report
from app.kinds.kind import Context, Example, Fit, Kind
from app.kinds.registry import get_kind
from app.kinds.results import Companion, Result
from app.problems import InputError, ProblemError, figure, quoted
from app.tabular.labels import label_of


def estimate(request: ComparisonRequest, context: Context) -> Result[ComparisonParameters]:
    history = read_history(request, context)
    candidates = request.candidates or suggest(history, str(request.entity), request.period)
    steps = len(candidates) * history.holdout + 1

    def stage(done: int, length: int) -> Context:
        return replace(context, progress=lambda share: context.progress((done + share * length) / steps))

    trials = [
        run_trial(request, each, history, stage(i * history.holdout, history.holdout))
        for i, each in enumerate(candidates)
    ]
    leader, best, fit = _settle(request, history, trials, stage(steps - 1, 1))
    own, collective, new = history.naive
    trials += [Trial(schema.OWN_EXPERIENCE, premiums=own), Trial(schema.COLLECTIVE, premiums=collective)]

    companion = Companion(str(uuid.uuid4()), fit.kind.name, fit.request, fit.result)
    parameters = ComparisonParameters(
        best=best.name, best_fit=companion.id, leader=leader.name, held_out=history.periods[history.tested[0] :]
    )
    diagnostics = ComparisonDiagnostics(
        converged=fit.result.diagnostics.converged,
        rows_used=len(history.ranks),
        rows_held_out=len(new),
        new_risk_share=float(history.held_out.shares @ new),
    )
    notices = [*history.experience.notices, *remarks(history.held_out, trials, leader, best)]
    return Result(parameters, diagnostics, notices, build_tables(history, trials, leader, best), companions=[companion])


def _settle(
    request: ComparisonRequest, history: History, trials: list[Trial], context: Context
) -> tuple[Trial, Trial, Fit]:
    """Return the leader, the choice and its fit to all the data. A choice that cannot be fitted is marked as failed."""
    while standing := sorted((each for each in trials if each.premiums is not None), key=lambda each: each.name):
        premiums = [trial.premiums for trial in standing if trial.premiums is not None]
        places = choose(history.held_out, premiums, [trial.size or 0 for trial in standing], request.margin)
        leader, best = (standing[place] for place in places)
        try:
            return leader, best, _fit_everything(request, best, context)
        except ProblemError as problem:
            place = [trial.name for trial in trials].index(best.name)
            trials[place] = best.failed(f"Fitting all the periods: {problem.detail}")
    reasons = " ".join(f"{quoted(trial.name)}: {trial.reason}" for trial in trials[:3])
    raise InputError(f"No candidate could be tested. {reasons}", code="no_candidate", field="candidates")


def _fit_everything(request: ComparisonRequest, trial: Trial, context: Context) -> Fit:
    assert trial.request is not None
    where = dict(request.where or {})
    for column, wanted in (trial.request.where or {}).items():
        own, shared = (v if isinstance(v, list) else [v] for v in (wanted, where.get(column, wanted)))
        allowed = set(map(label_of, shared))
        where[column] = [value for value in own if label_of(value) in allowed]
    source = {"data": request.data, "dataset": request.dataset, "where": where or None}
    return get_kind(str(trial.kind)).run(trial.request.model_copy(update=source), context)


def examples() -> list[Example]:
    columns = {"entity": "state", "period": "quarter", "value": "severity", "weight": "claims"}
    request = {**columns, "holdout": 3, "data": example_columns("hachemeister")}
    candidates = [
        {"name": "level", "kind": "buhlmann-straub"},
        {"name": "trend", "kind": "regression", "terms": ["quarter"]},
    ]
    return [
        Example("Try every model that suits", request),
        Example("A level against a trend", {**request, "candidates": candidates}),
    ]


def finding(request: ComparisonRequest, result: Result[ComparisonParameters]) -> str:
    parameters = result.parameters
    errors = {row["name"]: row["error"] for row in result.tables["ranking"].to_pylist()}
    own, collective = errors[schema.OWN_EXPERIENCE], errors[schema.COLLECTIVE]
    periods = "the last period" if request.holdout == 1 else f"the last {request.holdout} periods"
    choice = f"{quoted(parameters.best)} predicted {periods} best"
    if parameters.best != parameters.leader:
        choice = f"{quoted(parameters.best)} is the simplest within noise of {quoted(parameters.leader)} on {periods}"
    return (
        f"Of the candidates, {choice}. Its mean squared error is {figure(errors[parameters.best])}, against "
        f"{figure(own)} for own experience and {figure(collective)} for the collective."
    )


KIND = Kind(
    name="comparison",
    summary="Back-test models on your data, and fit the best",
    description="Predicts each of the last periods from those before it, with every candidate and two baselines, and "
    "ranks them by weighted squared error. With only the columns named, it tries every model that suits. "
    "The chosen model is fitted to all the data: quote from the fit whose id is `best_fit`.",
    task="Evidence",
    request=ComparisonRequest,
    parameters=ComparisonParameters,
    diagnostics=ComparisonDiagnostics,
    tables={
        "ranking": schema.RankingRow,
        "deviances": schema.DevianceRow,
        "periods": schema.PeriodRow,
        "quintiles": schema.QuintileRow,
    },
    estimate=estimate,
    examples=examples,
    reference=lambda request: (
        "A rolling out-of-time test: each held-out period is predicted by a fit to the periods before it. Differences "
        "of weighted squared error are paired by row, with standard errors clustered by risk."
    ),
    finding=finding,
    is_slow=lambda request: True,
    instead="Use its `best_fit` (in Python, `.best`).",
    report=Report(
        "A back-test of candidate models",
        ["evidence.ranking", "evidence.quintiles", "evidence.periods"],
        listings={
            "ranking": Listing(
                lambda table: [name for name in table.column_names if name not in ("status", "request")],
                failure="reason",
            ),
            "periods": PLOTTED,
            "quintiles": PLOTTED,
        },
    ),
)
