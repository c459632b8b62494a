"""The request and the result of a comparison."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from app.kinds.declarations import Prediction
from app.kinds.experience import ExperienceRequest
from app.kinds.registry import KIND_NAMES, all_kinds, get_kind
from app.kinds.requests import Column, Name, TableRequest
from app.kinds.results import Diagnostics, Reply
from app.kinds.shared.wide import PeriodColumns
from app.kinds.validation import validated
from app.problems import ProblemError, listed, quoted

OWN_EXPERIENCE, COLLECTIVE = "own experience", "collective"
WIDE = ("value_columns", "total_columns", "weight_columns")


def prediction_of(kind: str) -> Prediction[Any, Any]:
    if kind not in KIND_NAMES or (prediction := get_kind(kind).prediction) is None:
        raise ValueError(f"The kinds that can be candidates are {listed(_candidate_kinds())}.")
    return prediction


def _candidate_kinds() -> list[str]:
    """Look in the registry only when asked, since this kind is in it too."""
    return [kind.name for kind in all_kinds() if kind.prediction]


class Candidate(BaseModel):
    """A model to test: `kind`, and beside it any fields of that kind's request except `data` and `dataset`."""

    model_config = ConfigDict(extra="allow")

    name: Name = Field(description="Its name in the ranking.")
    kind: str = Field(json_schema_extra=lambda schema: schema.update(enum=list(_candidate_kinds())))

    @field_validator("kind")
    @classmethod
    def _predicts(cls, kind: str) -> str:
        prediction_of(kind)
        return kind


class ComparisonRequest(TableRequest):
    period: Column = Field(description="The column that orders the rows in time.")
    holdout: int = Field(1, ge=1, le=120, description="Predict each of the last N periods from those before it.")
    candidates: list[Candidate] | None = Field(
        None,
        min_length=1,
        max_length=50,
        description="The models to test. Each takes the columns named here, unless it names its own. "
        "Without this, every model that suits the data is tried.",
    )
    entity: Column | None = Field(None, description="The column that identifies each risk.")
    value: Column | None = Field(None, description="The ratios to predict. By default, the first candidate's.")
    total: Column | None = Field(None, description="In place of `value`: amounts, which are divided by the weight.")
    weight: Column | None = Field(None, description="The column of weights, for the fits and for the errors.")
    value_columns: PeriodColumns | None = Field(
        None, description="In place of `value`, for a table with a column for each period: a list, or a pattern."
    )
    total_columns: PeriodColumns | None = Field(None, description="Likewise, in place of `total`.")
    weight_columns: PeriodColumns | None = Field(None, description="Likewise, in place of `weight`.")
    margin: float = Field(
        1.0,
        ge=0,
        le=10,
        description="The simplest model within this many standard errors of the lowest error is chosen. "
        "With 0 the lowest error wins.",
    )

    @model_validator(mode="after")
    def _candidates_are_requests(self) -> Self:
        if self.names_outcome or self.weight_columns:
            self._as_experience()
        if self.candidates is None and (self.entity is None or not self.names_outcome):
            raise ValueError("Give `candidates`, or else `entity` and one of `value` and `total` to try every model.")
        taken, faults = {OWN_EXPERIENCE, COLLECTIVE}, []
        for candidate in self.candidates or []:
            name = quoted(candidate.name)
            if candidate.name in taken:
                raise ValueError(f"The name {name} belongs to a baseline or another candidate. Choose another.")
            if misplaced := [field for field in ("data", "dataset", *WIDE) if field in (candidate.model_extra or {})]:
                raise ValueError(f"Candidate {name} has `{misplaced[0]}`. Give that once, beside `candidates`.")
            if (candidate.model_extra or {}).get("adjust") is not None:
                cause = "which puts its premiums on another level than the outcomes that they are scored on"
                raise ValueError(f"Candidate {name} has `adjust`, {cause}. Compare without it, then fit with it.")
            taken.add(candidate.name)
            try:
                self.request_for(candidate)
            except ProblemError as problem:
                faults.append(f"In candidate {name}: {problem.detail}")
                if set(candidate.model_extra or {}) - set(get_kind(candidate.kind).request.model_fields):
                    raise ValueError(faults[-1]) from None
        # Any other fault makes a failed row of the ranking, as long as there is something left to rank.
        if self.candidates and len(faults) == len(self.candidates):
            raise ValueError(faults[0])
        return self

    @property
    def names_outcome(self) -> bool:
        return bool(self.value or self.total or self.value_columns or self.total_columns)

    def _as_experience(self) -> ExperienceRequest:
        columns = {name: getattr(self, name) for name in ("value", "total", "weight", "period", *WIDE)}
        try:
            return validated(ExperienceRequest, {**columns, "dataset": "earlier"})
        except ProblemError as problem:
            raise ValueError(problem.detail) from None

    def sound_requests(self) -> Iterator[tuple[Prediction[Any, Any], TableRequest]]:
        """Yield the requests of the candidates whose fields are valid, each with what its kind predicts."""
        for candidate in self.candidates or []:
            with suppress(ProblemError):
                yield prediction_of(candidate.kind), self.request_for(candidate)

    def request_for(self, candidate: Candidate) -> TableRequest:
        """Return a candidate's own request, with the columns that it leaves to this one. Its table is a stand-in."""
        model, own = get_kind(candidate.kind).request, candidate.model_extra or {}
        shared: dict[str, Any] = {"entity": self.entity, "period": self.period}
        ways = sorted(prediction_of(candidate.kind).outcomes, key=lambda way: way.is_total != bool(self.total))
        way = next((way for way in ways if way.weight in own), ways[0])
        shared[way.weight] = self.weight
        if not any(way.column in own for way in ways):
            shared |= {way.column: self.value or self.total} | {name: getattr(self, name) for name in WIDE}
            if way.weight in own:
                del shared["weight_columns"]
        shared = {name: column for name, column in shared.items() if column and name in model.model_fields}
        request: TableRequest = validated(model, {**shared, **own, "name": candidate.name, "dataset": "earlier"})
        return request


class ComparisonParameters(Reply):
    best: str = Field(description="The candidate to use: the simplest whose error is within `margin` of the lowest.")
    best_fit: str = Field(description="The id of that candidate fitted to all the data, ready to quote.")
    leader: str = Field(description="The candidate with the lowest error.")
    held_out: list[str] = Field(description="The periods that were predicted.")


class ComparisonDiagnostics(Diagnostics):
    rows_held_out: int
    new_risk_share: float = Field(description="The share of the held-out weight in risks with no earlier experience.")


class RankingRow(Reply):
    name: str
    kind: str | None = Field(description="Null for a baseline.")
    status: Literal["succeeded", "failed"]
    error: float | None = Field(description="The weighted mean squared error over the held-out rows.")
    standard_error: float | None = Field(description="That of the difference from the `leader`'s error.")
    bias: float | None = Field(description="The weighted mean of premium less outcome.")
    deviance: float | None = Field(description="For whole-number totals, the Poisson deviance per unit of weight.")
    family: str | None = Field(None, description="The distribution that it was fitted by, if it assumes one.")
    family_deviance: float | None = Field(
        None, description="That family's deviance per unit of weight. The table `deviances` scores all models by it."
    )
    quintile_statistic: float | None = Field(
        description="The variance of the quintiles' modified ratios over that of their manual ratios. 0 is perfect."
    )
    parameters: int | None = Field(description="How many structural parameters it estimates.")
    baseline: bool
    chosen: bool
    reason: str | None = Field(description="Why it failed.")
    warnings: list[str] = Field(description="The codes of the warnings that its fits gave.")
    request: str | None = Field(description="Its fields as JSON, to fit it on its own.")


class DevianceRow(Reply):
    name: str
    family: str
    deviance: float | None = Field(
        description="Per unit of weight. Null where the family rules out a premium or an outcome."
    )
    standard_error: float | None = Field(description="That of the difference from this family's lowest deviance.")


class PeriodRow(Reply):
    name: str
    period: str
    weight: float
    error: float
    bias: float


class QuintileRow(Reply):
    name: str
    quintile: int = Field(description="1 holds the fifth of the weight with the lowest modifiers.")
    weight: float
    modifier: float | None = Field(description="Premium over the collective's.")
    manual_ratio: float | None = Field(description="Outcome over the collective premium, relative to all risks.")
    modified_ratio: float | None = Field(description="Outcome over this model's premium, likewise. Near 1 is good.")
