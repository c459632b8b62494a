"""The experience that a comparison predicts, cut at each held-out period."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from app.estimators.arrays import Codes, Mask, Vector
from app.estimators.backtest import HeldOut, baselines
from app.estimators.groups import Groups
from app.kinds.comparison.schema import WIDE, ComparisonRequest
from app.kinds.experience import Experience, ExperienceRequest, read_experience
from app.kinds.kind import Context
from app.kinds.requests import TableRequest
from app.kinds.shared.grouping import groups_of
from app.kinds.shared.table_rows import for_long_table
from app.problems import InputError, Notice, quoted
from app.tabular.names import fold
from app.tabular.periods import read_periods
from app.tabular.table import Table

_ROUNDING = 0.01  # of the mean outcome: a column of ratios is often rounded


@dataclass(frozen=True)
class History:
    experience: Experience
    outcome: str  # the column that is predicted
    risks: Groups
    ranks: Codes  # of each row's period
    periods: list[str]  # in order of time
    holdout: int

    @property
    def tested(self) -> range:
        """The ranks of the held-out periods."""
        return range(len(self.periods) - self.holdout, len(self.periods))

    def before(self, rank: int) -> Table:
        return self.experience.table.subset(self.ranks < rank)

    def during(self, rank: int) -> Table:
        return self.experience.table.subset(self.ranks == rank)

    @cached_property
    def naive(self) -> tuple[Vector, Vector, Mask]:
        """For each held-out row: its risk's earlier mean, the portfolio's, and whether the risk is new."""
        parts = []
        for rank in self.tested:
            earlier, risks = self.ranks < rank, self.risks.codes[self.ranks == rank]
            groups = Groups(self.risks.codes[earlier], self.risks.count)
            own, collective = baselines(groups, self.experience.values[earlier], self.experience.weights[earlier])
            parts.append((own[risks], np.full(len(risks), collective), groups.sizes[risks] == 0))
        means, collectives, new = (np.concatenate(column) for column in zip(*parts, strict=True))
        return means, collectives, new

    @cached_property
    def held_out(self) -> HeldOut:
        """The rows to predict, period by period."""
        rows = np.concatenate([np.flatnonzero(self.ranks == rank) for rank in self.tested])
        return HeldOut(
            self.experience.values[rows],
            self.experience.weights[rows],
            Groups(self.risks.codes[rows], self.risks.count),
            Groups(self.ranks[rows] - self.tested[0], self.holdout),
            self.naive[1],
        )


def read_history(request: ComparisonRequest, context: Context) -> History:
    candidates = [for_long_table(each) for each in request.sound_requests()]
    if candidates and not (request.names_outcome and request.entity):
        # A misspelt column fails its own candidate, and must not take the baselines with it.
        present = {fold(name) for name in [*context.table(request).schema.names, *WIDE]}
        candidates = [each for each in candidates if _columns(each, request.period) <= present] or candidates
    target = _target(for_long_table(request) if request.names_outcome else candidates[0])
    target["weight"] = request.weight or target["weight"] or _shared_weight(target, candidates)
    source = {name: getattr(request, name) for name in ("data", "dataset", "where", "period")}
    columns = vars(request) if request.value_columns or request.total_columns else target
    columns = {name: columns.get(name) for name in (*target, *WIDE)}
    experience = read_experience(ExperienceRequest.model_construct(**source, **columns), context)
    periods = read_periods(experience.table, request.period, "period").labels
    if periods.count <= request.holdout:
        has = f"Column {quoted(request.period)} has {periods.count:,} period{'s' * (periods.count > 1)} with experience"
        cure = "Lower `holdout`, or send more periods." if periods.count > 1 else "Send two periods or more."
        detail = f"{has}, so holding out {request.holdout:,} leaves none to fit. {cure}"
        raise InputError(detail, field="holdout", column=request.period)
    outcome = target["value"] or target["total"]
    for each in candidates:
        if _target(each) != target and _has_other_values(_target(each), experience):
            reads = f"Candidate {quoted(each.name)} is fitted to other values, but all are scored on {quoted(outcome)}"
            per = f" per unit of {quoted(target['weight'])}" if target["total"] and target["weight"] else ""
            experience.notices.append(Notice("different_outcome", f"{reads}{per}. Check that the units agree."))
    risks = groups_of(
        experience.table, [request.entity] if request.entity else _risk_columns(candidates, request.period)
    )
    return History(experience, outcome, risks, periods.codes, periods.names.to_pylist(), request.holdout)


def _target(request: TableRequest) -> dict[str, Any]:
    """Return the columns that a request predicts, under the names that the experience kinds give them."""
    fields = vars(request)
    if exposure := fields.get("exposure"):
        return {"value": None, "total": fields["response"], "weight": exposure}
    value = fields.get("value") or fields.get("response")
    return {"value": value, "total": fields.get("total"), "weight": fields.get("weight")}


def _has_other_values(target: dict[str, Any], experience: Experience) -> bool:
    """Return whether these columns give other ratios than those scored. A ratio and its total are the same outcome."""
    try:
        values = experience.table.numbers(target["value"] or target["total"], missing_ok=True)
        if target["total"] and target["weight"]:
            values = values / experience.table.numbers(target["weight"], missing_ok=True)
    except InputError:
        return False  # The candidate fails, and its row says why.
    return bool((np.abs(values - experience.values) > _ROUNDING * np.abs(experience.values).mean()).any())


def _columns(request: TableRequest, period: str) -> set[str]:
    return {fold(name) for name in [*_target(request).values(), *_risk_columns([request], period)] if name}


def _shared_weight(target: dict[str, Any], candidates: Sequence[TableRequest]) -> str | None:
    """Return the weight that only the candidates name. It sets a total's unit, so there they must all have one."""
    weights = [_target(candidate)["weight"] for candidate in candidates]
    if target["value"] in WIDE or target["total"] in WIDE or (target["total"] and None in weights):
        return None
    return next(filter(None, weights), None)


def _risk_columns(candidates: Sequence[TableRequest], period: str) -> list[str]:
    """Return the columns that identify a risk in the first candidate that has risks, or else a tariff's classes."""
    for field in ("entity", "levels", "factors", "random", "terms"):
        for candidate in candidates:
            if named := vars(candidate).get(field):
                parts = [named] if isinstance(named, str) else named
                columns = [name for part in parts for name in ([part] if isinstance(part, str) else part)]
                return [name for name in dict.fromkeys(columns) if name != period]
    return []
