"""Simulation: the papers' studies of the estimators, or the same study on a stored fit's own portfolio."""

import numpy as np

from app.estimators.studies.runner import Job, Record
from app.estimators.studies.study import split_method
from app.kinds.declarations import COEFFICIENTS, PLOTTED, Report
from app.kinds.kind import Context, Example, Kind
from app.kinds.results import Result
from app.kinds.simulation import schema
from app.kinds.simulation.papers import plan_study
from app.kinds.simulation.plan import Plan, require_room_for_scores
from app.kinds.simulation.schema import SimulationDiagnostics, SimulationParameters, SimulationRequest
from app.kinds.simulation.sharing import run_replicates
from app.kinds.simulation.stored import plan_from_fit
from app.kinds.simulation.tables import build_tables
from app.problems import InputError, Notice, figure, listed, quoted

_GEE_PAPER = "of Lo, Fung and Zhu (2007), section 5"
_REFERENCES = {
    "trend": f"Study 1 {_GEE_PAPER}: a linear trend in five states, with Hachemeister's weights.",
    "two-covariates": f"Study 2 {_GEE_PAPER}: an intercept and one covariate that differs between entities.",
    "three-covariates": f"Study 3 {_GEE_PAPER}: an intercept, a trend and one covariate.",
    "crossed": "Dannenburg's two-way model, with a third of the cells each at the weights 150, 10 and 1.5.",
    "glm-credibility": "The twelve steps of Zhou (2011), section 4.3.1, with fresh observations beside those fitted.",
    None: "A parametric bootstrap: portfolios drawn from the fit's own design and parameters, each fitted again.",
}


def estimate(request: SimulationRequest, context: Context) -> Result[SimulationParameters]:
    plan = plan_study(request, context.limits) if request.study else plan_from_fit(request, context)
    require_room_for_scores(request.replicates, plan, context.limits)
    job = Job(plan.study, plan.methods, request.seed)
    record = run_replicates(job, request.replicates, context.processes, context.progress)
    if record.failed.all():
        raise InputError(f"No method could fit any replicate. {record.reasons[0, 0]}", code="no_estimate")
    parameters = SimulationParameters(truth=dict(plan.study.truth), baseline=plan.baseline, rows=plan.study.rows)
    diagnostics = SimulationDiagnostics(rows_used=plan.study.rows * request.replicates, replicates=request.replicates)
    notices = [*plan.notices, *_ignored_correlation(request, plan), *_failures(plan, record)]
    return Result(parameters, diagnostics, notices, build_tables(plan, record))


def _ignored_correlation(request: SimulationRequest, plan: Plan) -> list[Notice]:
    """`errors` sets the truth alone, which is easily taken to set what the estimators assume as well."""
    assumed = {split_method(method)[1] for method in plan.methods}
    if not (request.errors and request.errors.correlated) or assumed != {"independent"}:
        return []
    message = f"The errors were drawn as {request.errors.label}, but {listed(plan.methods)} took them as independent."
    cure = f'In regression and crossed models, a method such as "ml-{request.errors.structure}" allows for them.'
    return [Notice("correlation_ignored", f"{message} {cure}")]


def _failures(plan: Plan, record: Record) -> list[Notice]:
    notices = []
    for method, failed, reasons in zip(plan.methods, record.failed.T, record.reasons.T, strict=True):
        if failed.any():
            counted = f"{quoted(method)} gave no estimate in {failed.sum():,} of {len(failed):,} replicates"
            message = f"{counted}, which its scores leave out. The first time: {reasons[np.argmax(failed)]}"
            notices.append(Notice("replicates_failed", message))
    return notices


def examples() -> list[Example]:
    correlated = {"errors": {"structure": "exchangeable", "correlation": 0.4}, "distribution": "lognormal"}
    return [
        Example(
            "Moments against likelihood",
            {"study": "two-covariates", "replicates": 50, "methods": ["hachemeister", "ml"]},
        ),
        Example("A crossed model with awkward errors", {"study": "crossed", "replicates": 10, **correlated}),
        Example("Partial credibility for GLMs", {"study": "glm-credibility", "replicates": 20, "link": "log"}),
    ]


def finding(request: SimulationRequest, result: Result[SimulationParameters]) -> str:
    over = f"Over {request.replicates:,} simulated portfolios"
    if "ratios" in result.tables:
        names = ("in_sample", "out_of_sample_independent")
        inside, outside = (np.nanmedian(result.tables["ratios"][name].to_numpy()) for name in names)
        return (
            f"{over}, the GLM's squared error is a median {inside:.0%} of the credibility blend's on the observations "
            f"that it was fitted to, and {outside:.0%} of an independently made blend's on fresh ones."
        )
    rows = [
        row for row in result.tables["scores"].to_pylist() if row["parameter"] == "premium" and row["mse"] is not None
    ]
    if not rows:
        return f"{over}, no method's premiums had a finite error."
    best = min(rows, key=lambda row: row["mse"])
    least = f"the least mean squared error, {figure(best['mse'])}"
    sentences = [f"{over}, {quoted(best['method'])} gave the premiums with {least}."]
    for row in result.tables["methods"].to_pylist():
        if row["inadmissible_share"]:
            sentences.append(f"{quoted(row['method'])} was inadmissible in {row['inadmissible_share']:.1%} of them.")
        if row["coverage"] is not None and row["method"] == result.parameters.baseline:
            sentences.append(f"The 95% intervals of {quoted(row['method'])} held {row['coverage']:.1%} of true means.")
    return " ".join(sentences)


KIND = Kind(
    name="simulation",
    summary="Score the estimators on simulated portfolios",
    description="Draws portfolios whose truth is known, fits each with several methods, and reports their bias and "
    "mean squared error with Monte Carlo errors. `study` reruns a study from the source papers. `fit` uses a stored "
    "fit's own design and parameters, and adds bootstrap intervals and the real coverage of its premium intervals.",
    task="Evidence",
    request=SimulationRequest,
    parameters=SimulationParameters,
    diagnostics=SimulationDiagnostics,
    tables={
        "scores": schema.ScoreRow,
        "methods": schema.MethodRow,
        "estimates": schema.EstimateRow,
        "intervals": schema.IntervalRow,
        "ratios": schema.RatioRow,
    },
    estimate=estimate,
    examples=examples,
    reference=lambda request: _REFERENCES[request.study],
    finding=finding,
    is_slow=lambda request: True,
    report=Report(
        "The estimators on simulated portfolios",
        ["evidence.spread", "evidence.efficiency", "evidence.ratios"],
        listings={"scores": COEFFICIENTS, "intervals": COEFFICIENTS, "estimates": PLOTTED, "ratios": PLOTTED},
    ),
)
