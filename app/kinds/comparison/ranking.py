"""The tables of a comparison, and what it has to say about its choice."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from app.estimators.backtest import HeldOut, are_whole
from app.estimators.glm.families import Family
from app.kinds.comparison.history import History
from app.kinds.comparison.trials import Trial
from app.problems import Notice, figure, listed, quoted

_TEXT, _NUMBER = pa.string(), pa.float64()
_SCORES = ("error", "standard_error", "bias", "deviance", "family_deviance", "quintile_statistic")
_COLUMNS = {
    "ranking": {"name": _TEXT, "kind": _TEXT, "status": _TEXT}
    | dict.fromkeys(_SCORES, _NUMBER)
    | {"parameters": pa.int64(), "baseline": pa.bool_(), "chosen": pa.bool_()}
    | {"family": _TEXT, "reason": _TEXT, "warnings": pa.list_(_TEXT), "request": _TEXT},
    "deviances": {"name": _TEXT, "family": _TEXT, "deviance": _NUMBER, "standard_error": _NUMBER},
    "periods": {"name": _TEXT, "period": _TEXT} | dict.fromkeys(("weight", "error", "bias"), _NUMBER),
    "quintiles": {"name": _TEXT, "quintile": pa.int64()}
    | dict.fromkeys(("weight", "modifier", "manual_ratio", "modified_ratio"), _NUMBER),
}


def build_tables(history: History, trials: Sequence[Trial], leader: Trial, best: Trial) -> dict[str, pa.Table]:
    """Return the tables, with the lowest error first and the failures last."""
    held_out, periods = history.held_out, history.periods[history.tested[0] :]
    counts = are_whole(held_out.values * held_out.weights)
    rows: dict[str, list[tuple[Any, ...]]] = {name: [] for name in _COLUMNS}
    for trial in sorted(trials, key=lambda each: np.inf if each.premiums is None else held_out.error(each.premiums)):
        status, scores = "failed", [np.nan] * len(_SCORES)
        if (premiums := trial.premiums) is not None and leader.premiums is not None:
            quintiles = held_out.quintiles(premiums)
            status, scores = (
                "succeeded",
                [
                    held_out.error(premiums),
                    held_out.standard_error(premiums, leader.premiums),
                    held_out.bias(premiums),
                    held_out.poisson_deviance(premiums) if counts else np.nan,
                    float(held_out.shares @ held_out.deviances(trial.family[1], premiums)) if trial.family else np.nan,
                    quintiles.statistic if quintiles else np.nan,
                ],
            )
            rows["periods"] += [(trial.name, *row) for row in zip(periods, *held_out.by_period(premiums), strict=True)]
            if quintiles:
                rows["quintiles"] += [(trial.name, *row) for row in zip(*vars(quintiles).values(), strict=True)]
        about = (
            trial.size,
            trial.kind is None,
            trial is best,
            trial.family and trial.family[0],
            trial.reason,
            trial.warnings,
            _fields(trial),
        )
        rows["ranking"].append((trial.name, trial.kind, status, *scores, *about))
    rows["deviances"] = [
        row for name, family in _families(trials) for row in _deviances(held_out, trials, name, family)
    ]
    return {name: _table(rows[name], columns) for name, columns in _COLUMNS.items()}


def _families(trials: Sequence[Trial]) -> list[tuple[str, Family]]:
    return sorted(dict(trial.family for trial in trials if trial.family and trial.premiums is not None).items())


def _deviances(
    held_out: HeldOut, trials: Sequence[Trial], name: str, family: Family
) -> list[tuple[str, str, float, float]]:
    """Return every model's deviance in one family, the lowest first. Those of different families do not compare."""
    losses = {trial.name: held_out.deviances(family, trial.premiums) for trial in trials if trial.premiums is not None}
    ranked = sorted((float(held_out.shares @ each), model) for model, each in losses.items())
    lowest = losses[ranked[0][1]]
    return [(model, name, deviance, held_out.paired_error(losses[model] - lowest)) for deviance, model in ranked]


def remarks(held_out: HeldOut, trials: Sequence[Trial], leader: Trial, best: Trial) -> list[Notice]:
    errors = {trial.name: held_out.error(trial.premiums) for trial in trials if trial.premiums is not None}
    notices = []
    if best is not leader and best.premiums is not None and leader.premiums is not None:
        lead, noise = errors[best.name] - errors[leader.name], held_out.standard_error(best.premiums, leader.premiums)
        message = (
            f"{quoted(leader.name)} has the lowest error, but its lead of {figure(lead, 3)} is within noise (a "
            f"standard error of {figure(noise, 3)}), so the simpler {quoted(best.name)} is preferred. "
            "Set `margin` to 0 for the lowest error."
        )
        notices.append(Notice("simpler_model_preferred", message))
    if best.family:
        rows = _deviances(held_out, [trial for trial in trials if trial.kind], *best.family)
        _, family, deviance, noise = next(row for row in rows if row[0] == best.name)
        if deviance - rows[0][2] > 2 * noise:
            message = (
                f"{quoted(best.name)} was chosen by squared error, which large claims decide. By its own deviance "
                f"({family}), {quoted(rows[0][0])} is better beyond noise. See the table `deviances`."
            )
            notices.append(Notice("deviance_disagrees", message))
    if better := [t.name for t in trials if t.kind is None and errors[t.name] < errors[best.name] * (1 - 1e-9)]:
        message = f"A baseline had a lower error than {quoted(best.name)}: {listed(better)}."
        notices.append(Notice("baseline_better", f"{message} This test does not show that the model is worth using."))
    if failed := [trial.name for trial in trials if trial.premiums is None]:
        notices.append(Notice("candidate_failed", f"These failed: {listed(failed)}. The ranking has the reasons."))
    if unsettled := [trial.name for trial in trials if "not_converged" in trial.warnings]:
        notices.append(Notice("not_converged", f"These were scored on fits that had not settled: {listed(unsettled)}."))
    return notices


def _fields(trial: Trial) -> str | None:
    if trial.request is None:
        return None
    fields = trial.request.model_dump(mode="json", exclude_unset=True, exclude={"name", "dataset"})
    return json.dumps(fields, ensure_ascii=False)


def _table(rows: Sequence[tuple[Any, ...]], columns: dict[str, pa.DataType]) -> pa.Table:
    def cell(value: Any) -> Any:
        return None if isinstance(value, float) and not np.isfinite(value) else value

    cells = {name: [cell(row[index]) for row in rows] for index, name in enumerate(columns)}
    return pa.table(cells, schema=pa.schema(columns))
