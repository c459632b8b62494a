"""The request and the result of a triangle reserve."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.kinds.requests import Column, TableRequest
from app.kinds.results import Diagnostics, Reply
from app.kinds.shared.reserves import CashFlow, ProjectedCell, Scored

Method = Literal["chain-ladder", "bornhuetter-ferguson", "benktander", "cape-cod", "credibility"]
DevelopmentGrain = Literal["month", "quarter", "half-year", "year"]
NEGLIGIBLE_RESERVE = 0.01  # the share of the total that its standard error may leave out


class TriangleRequest(TableRequest):
    origin: Column = Field(description="The accident or underwriting period: 2005, 2005Q4, 2005/4, 2003-Oct, a date.")
    development: Column | None = Field(None, description="An age, or the date or period of each valuation.")
    value: Column | None = Field(None, description="The amount. 0 is a value, and an empty cell is not.")
    development_columns: list[Column] | None = Field(
        None, min_length=1, max_length=2000, description="For a wide table: the column of each age, youngest first."
    )
    cumulative: bool = Field(True, description="False if each amount is that of its own period alone.")
    method: Method = Field("chain-ladder", description="All but the chain ladder need `premium` or `prior_ultimate`.")
    periods: int | None = Field(None, ge=1, le=100_000, description="Use the latest N link ratios of each age.")
    average: Literal["volume", "simple"] = Field("volume", description="How link ratios are averaged.")
    tail: Annotated[float, Field(gt=0, le=1000)] | Literal["exponential"] = Field(
        1.0, description='The factor from the oldest age to the ultimate, or "exponential" to extrapolate one.'
    )
    premium: Column | None = Field(None, description="Each origin's premium or exposure, in any or all of its rows.")
    loss_ratio: float | None = Field(None, gt=0, le=1e15, description="The prior ultimate for each unit of `premium`.")
    prior_ultimate: Column | None = Field(None, description="Each origin's prior ultimate, in place of `premium`.")
    by: list[Column] = Field([], max_length=10, description="Fit one triangle for each group of these columns.")
    valuation: Annotated[str, Field(max_length=100)] | int | float | None = Field(
        None, description="An origin's label. Later diagonals are held out, and the projection is scored on them."
    )
    force_of_interest: float = Field(0.0, ge=-0.1, le=1, description="A year: 0.04 discounts by exp(−0.04 t).")
    development_grain: DevelopmentGrain | None = Field(
        None, description="The time from one age to the next. By default it is read from the labels and the shape."
    )

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        long = [self.development is not None, self.value is not None]
        if any(long) if self.development_columns else not all(long):
            raise ValueError("Give `development` and `value` for a long table, or `development_columns` for a wide one")
        if self.development_columns and len(set(self.development_columns)) < len(self.development_columns):
            raise ValueError("`development_columns` names a column twice. Name each age once")
        if self.prior_ultimate is not None and (self.premium is not None or self.loss_ratio is not None):
            raise ValueError("Give `prior_ultimate`, or `premium` with `loss_ratio`, but not both")
        if self.method != "chain-ladder" and self.prior_ultimate is None:
            needs_ratio = self.method in ("bornhuetter-ferguson", "benktander")
            if self.premium is None or (needs_ratio and self.loss_ratio is None):
                premium = "`premium` (a column) with `loss_ratio`" if needs_ratio else "`premium` (a column)"
                raise ValueError(f"The method {self.method} needs a prior. Give {premium}, or `prior_ultimate`")
        return self


class TriangleParameters(Scored):
    reserve: float = Field(description="Ultimate less latest, over all the triangles that could be fitted.")
    standard_error: float | None = Field(
        description="Mack's, for the chain ladder only. Several triangles are added as if they were independent."
    )
    discounted_reserve: float = Field(description="With each period's payments at its middle.")
    latest: float = Field(description="The sum of the latest diagonal.")
    ultimate: float
    development_factors: list[float] | None = Field(
        description="From each age to the next. Null for several triangles."
    )
    tail_factor: float | None = Field(description="Null for several triangles.")
    loss_ratio: float | None = Field(description="The prior for each unit of premium, as given or as estimated.")
    within_variance: float | None = Field(description="σ² of the credibility method.")
    between_variance: float | None = Field(description="τ² of the credibility method: how much the origins differ.")
    raw_between_variance: float | None = Field(description="τ² as computed, which may be negative.")


class TriangleDiagnostics(Diagnostics):
    triangles: int = Field(description="How many were fitted.")
    failed_triangles: int = Field(description="How many were not. The table `groups` says why.")
    valuation: str = Field(description="The calendar period of the latest diagonal that was used.")
    development_years: float = Field(description="The length of a development period, in most of the triangles.")


class Grouped(Reply):
    group: list[str] = Field(description="The values of the `by` columns.")


class TriangleOrigin(Scored, Grouped):
    origin: str
    latest: float
    ultimate: float
    reserve: float
    standard_error: float | None
    discounted_reserve: float
    to_ultimate: float = Field(description="The product of the factors still to come.")
    prior_ultimate: float | None
    credibility: float | None = Field(description="The weight of the chain ladder's reserve against the prior's.")


class TriangleGroup(Scored, Grouped):
    status: Literal["succeeded", "failed"]
    error: str | None = Field(description="Why this triangle could not be fitted.")
    latest: float | None
    ultimate: float | None
    reserve: float | None
    standard_error: float | None
    discounted_reserve: float | None
    tail_factor: float | None
    loss_ratio: float | None


class TriangleProjection(ProjectedCell, Grouped):
    pass


class TriangleFactor(Grouped):
    development: float = Field(description="The age that the factor leads from. At the oldest age it is the tail.")
    factor: float
    to_ultimate: float
    sigma: float | None = Field(description="Mack's σ.")
    standard_error: float | None = Field(description="Of the factor.")
    link_ratios: int


class TriangleCashFlow(CashFlow, Grouped):
    pass
