"""The request for a GLM reserve."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from app.kinds.requests import Column, FitRequest, Name, Source, Strict
from app.kinds.shared.design import BaseLevels, Categorical, Terms
from app.kinds.shared.reserves import ForceOfInterest

_ONLY_WITH_CLAIMS = ("policies", "terms", "categorical", "base_levels", "settlements_from")


def _written_out(value: Any) -> Any:
    # Pydantic would read a number as seconds since 1970.
    if isinstance(value, date) or (isinstance(value, str) and "-" in value[1:]):
        return value
    raise ValueError("Write a date, such as 2025-12-31")


def _plausible(day: date) -> date:
    if not 1800 <= day.year <= 2200:
        raise ValueError("Give a date from the years 1800 to 2200")
    return day


Day = Annotated[date, BeforeValidator(_written_out), AfterValidator(_plausible)]
Rate = Annotated[float, Field(ge=-0.5, le=1)]
MonthlyFrequencies = Annotated[list[Annotated[float, Field(ge=0.001, le=1000)]], Field(min_length=12, max_length=12)]


class ClaimsTable(Source):
    accident_date: Column
    settlement_date: Column = Field(description="Empty for a claim that is still open.")
    amount: Column = Field(description="What was paid on settlement, which may be 0. Not read for an open claim.")
    report_date: Column | None = Field(None, description="With open claims, it tells how many are not yet reported.")


class PoliciesTable(Source):
    start_date: Column = Field(description="The first day of cover.")
    end_date: Column | None = Field(None, description="The last day of cover. By default, cover lasts a year.")
    exposure: Column | None = Field(
        None, description="The units in force throughout the term, such as policies or vehicles. By default, 1."
    )


class ClassAssumptions(Strict):
    name: Name | None = None
    exposure: float = Field(ge=0, le=1e15, description="The units in force from `start_date` to `end_date`.")
    frequency: float = Field(ge=0, le=1e9, description="Claims a unit a year.")
    severity: float = Field(ge=0, le=1e18, description="The mean amount of a claim.")
    mean_lag: float = Field(ge=0.001, le=100, description="From accident to settlement, in years.")
    start_date: Day
    end_date: Day | None = Field(None, description="The last day of cover. By default, cover lasts a year.")

    @model_validator(mode="after")
    def _ends_after_start(self) -> Self:
        if self.end_date is not None and self.end_date < self.start_date:
            raise ValueError("`end_date` is before `start_date`. Correct one of them")
        return self


class GlmReserveRequest(FitRequest):
    claims: ClaimsTable | None = Field(None, description="One row for each claim.")
    policies: PoliciesTable | None = Field(
        None, description="The cover behind those claims. Without it, claims are counted by class and accident period."
    )
    classes: list[ClassAssumptions] | None = Field(
        None, min_length=1, max_length=100_000, description="Assumptions for each class, in place of the two tables."
    )
    terms: Terms = Field([])
    categorical: Categorical = Field([])
    base_levels: BaseLevels = Field({})
    valuation_date: Day = Field(description="The reserve is for the end of this day. Later payments are held out.")
    accidents_from: Day | None = Field(None, description="Earlier accidents are left out. By default, none are.")
    settlements_from: Day | None = Field(None, description="Claims that settled before this are missing from the file.")
    development: Literal["exponential", "weibull", "pareto"] = Field(
        "exponential", description="The distribution of the lag from accident to settlement."
    )
    severity_by_lag: bool | None = Field(
        None, description="Whether a claim's mean amount depends on its lag. By default, where the data say so."
    )
    use_open_claims: bool | None = Field(
        None, description="Whether the file's open claims are all those reported. By default, unless it is plainly not."
    )
    inflation: Rate | Literal["estimate"] = Field(0.0, description="The yearly rise in severity: 0.08 is 8%.")
    inflation_to: Literal["settlement", "accident"] = Field(
        "settlement", description="The date whose prices a claim is paid at."
    )
    frequency_trend: Rate | Literal["estimate"] = Field(
        0.0, description="The yearly rise in frequency. With `claims`, it needs `policies`."
    )
    seasonality: MonthlyFrequencies | Literal["estimate"] | None = Field(
        None, description="The relative frequency in each month from January. With `claims`, it needs `policies`."
    )
    shape: float | None = Field(None, ge=0.1, le=10_000, description="With `classes`: the Weibull's k or Pareto's α.")
    severity_cv: float | None = Field(
        None, ge=0, le=1000, description="With `classes`: a claim's coefficient of variation, for the standard error."
    )
    force_of_interest: ForceOfInterest = 0.0
    grain: Literal["month", "quarter", "year"] = Field("quarter", description="Of origins and of cash flows.")

    def sources(self) -> dict[str, Source]:
        parts: dict[str, Source | None] = {"claims": self.claims, "policies": self.policies}
        return {field: part for field, part in parts.items() if part is not None}

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        if (self.claims is None) == (self.classes is None):
            raise ValueError("Give exactly one of `claims` (the records) and `classes` (the assumptions)")
        for field in ("accidents_from", "settlements_from"):
            if getattr(self, field) is not None and getattr(self, field) > self.valuation_date:
                raise ValueError(f"`{field}` is after `valuation_date`. Correct one of them")
        if self.classes is None:
            if self.shape is not None or self.severity_cv is not None:
                raise ValueError("`shape` and `severity_cv` are estimated from `claims`. Give them only with `classes`")
            if self.policies is None and (self.frequency_trend or self.seasonality):
                raise ValueError(
                    "`frequency_trend` and `seasonality` need `policies`. Without them each accident period is counted "
                    "on its own, which follows both. Leave them out"
                )
            return self
        for field in ("inflation", "frequency_trend", "seasonality"):
            if getattr(self, field) == "estimate":
                raise ValueError(f"`{field}` can be estimated only from `claims`. With `classes`, give it in numbers")
        for field in (*_ONLY_WITH_CLAIMS, "severity_by_lag", "use_open_claims"):
            if getattr(self, field):
                raise ValueError(f"`{field}` goes with `claims`, and has no use with `classes`. Leave it out")
        self._require_shape()
        return self

    def _require_shape(self) -> None:
        if self.development == "exponential" and self.shape is not None:
            raise ValueError("An exponential lag has no `shape`. Leave it out, or choose another `development`")
        if self.development == "weibull" and (self.shape is None or self.shape > 20):
            raise ValueError("A Weibull lag needs a `shape` from 0.1 to 20, where 1 is the exponential")
        if self.development == "pareto" and (self.shape is None or self.shape <= 1):
            raise ValueError("A Pareto lag needs a `shape` above 1, or it has no mean")
