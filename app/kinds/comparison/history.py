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
from app.kinds.declarations import Outcome, Prediction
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
    risks: Groups  # whose earlier mean is the baseline `own experience`
    clusters: Groups  # rows that may be correlated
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
            Groups(self.clusters.codes[rows], self.clusters.count),
            Groups(self.ranks[rows] - self.tested[0], self.holdout),
            self.naive[1],
        )


@dataclass(frozen=True)
class _Columns:
    """What one candidate reads. The period is none of its risks or classes."""

    name: str | None
    outcome: Outcome
    risks: list[str]
    classes: list[str]

    @classmethod
    def of(cls, prediction: Prediction[Any, Any], request: TableRequest, period: str) -> "_Columns":
        risks, classes = (
            [name for name in names(request) if name != period] for names in (prediction.risks, prediction.classes)
        )
        return cls(request.name, prediction.outcome(for_long_table(request)), risks, classes)

    def are_among(self, present: set[str]) -> bool:
        names = [self.outcome.column, self.outcome.weight, *(self.risks or self.classes)]
        return {fold(name) for name in names if name} <= present


def read_history(request: ComparisonRequest, context: Context) -> History:
    candidates = [_Columns.of(*each, request.period) for each in request.sound_requests()]
    if candidates and not (request.names_outcome and request.entity):
        # A misspelt column fails its own candidate, and must not take the baselines with it.
        present = {fold(name) for name in [*context.table(request).schema.names, *WIDE]}
        candidates = [each for each in candidates if each.are_among(present)] or candidates
    own = for_long_table(request)
    target = (
        Outcome(str(own.value or own.total), own.weight, bool(own.total))
        if request.names_outcome
        else candidates[0].outcome
    )
    target = target._replace(weight=request.weight or target.weight or _shared_weight(target, candidates))
    source = {name: getattr(request, name) for name in ("data", "dataset", "where", "period")}
    columns: dict[str, Any] = {"total" if target.is_total else "value": target.column, "weight": target.weight}
    if request.value_columns or request.total_columns:
        columns = {name: getattr(request, name) for name in ("weight", *WIDE)}
    experience = read_experience(ExperienceRequest.model_construct(**source, **columns), context)
    periods = read_periods(experience.table, request.period, "period").labels
    if periods.count <= request.holdout:
        has = f"Column {quoted(request.period)} has {periods.count:,} period{'s' * (periods.count > 1)} with experience"
        cure = "Lower `holdout`, or send more periods." if periods.count > 1 else "Send two periods or more."
        detail = f"{has}, so holding out {request.holdout:,} leaves none to fit. {cure}"
        raise InputError(detail, field="holdout", column=request.period)
    for each in candidates:
        if each.outcome != target and _has_other_values(each.outcome, experience):
            reads = f"Candidate {quoted(each.name)} is fitted to other values, but all are scored on"
            per = f" per unit of {quoted(target.weight)}" if target.is_total and target.weight else ""
            experience.notices.append(
                Notice("different_outcome", f"{reads} {quoted(target.column)}{per}. Check that the units agree.")
            )
    # Every candidate's columns count, so that their order cannot matter. Rows of one rating class are independent.
    table = experience.table
    named = [request.entity] if request.entity else sorted({name for each in candidates for name in each.risks})
    risks = groups_of(table, named or sorted({name for each in candidates for name in each.classes}))
    clusters = risks if named else Groups(np.arange(len(table)), len(table))
    names = periods.names.to_pylist()
    return History(experience, target.column, risks, clusters, periods.codes, names, request.holdout)


def _has_other_values(outcome: Outcome, experience: Experience) -> bool:
    """Return whether these columns give other ratios than those scored. A ratio and its total are the same outcome."""
    try:
        values = experience.table.numbers(outcome.column, missing_ok=True)
        if outcome.is_total and outcome.weight:
            values = values / experience.table.numbers(outcome.weight, missing_ok=True)
    except InputError:
        return False  # The candidate fails, and its row says why.
    return bool((np.abs(values - experience.values) > _ROUNDING * np.abs(experience.values).mean()).any())


def _shared_weight(target: Outcome, candidates: Sequence[_Columns]) -> str | None:
    """Return the weight that only the candidates name. It sets a total's unit, so there they must all have one."""
    weights = [each.outcome.weight for each in candidates]
    if target.column in WIDE or (target.is_total and None in weights):
        return None
    return min(filter(None, weights), default=None)
