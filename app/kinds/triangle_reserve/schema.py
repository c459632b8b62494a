"""The request and the result of a triangle reserve."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from app.kinds.requests import Column, Strict, TableRequest
from app.kinds.results import Diagnostics, Reply
from app.kinds.shared.reserves import GRAIN_MONTHS, CashFlow, ForceOfInterest, ProjectedCell, Scored
from app.problems import listed

Method = Literal["chain-ladder", "bornhuetter-ferguson", "benktander", "cape-cod", "credibility", "pooled"]
DevelopmentGrain = Literal["month", "quarter", "half-year", "year"]
NEGLIGIBLE_RESERVE = 0.01  # the share of the total that its standard error may leave out
MACK_ON_REAL_DATA = "On 251 run-offs of US insurers, Mack's 90% range held the outcome only 65% of the time."
_NEED_A_LOSS_RATIO = ("bornhuetter-ferguson", "benktander")
Label = Annotated[str, Field(max_length=100)] | int | float


class LinkRatio(Strict):
    """The step of one origin from one age to the next."""

    origin: Label
    age: float | None = Field(None, description="The age that it leads from. By default, all of the origin's.")
    group: list[Label] | None = Field(None, description="The values of the `by` columns. By default, every triangle.")

    @model_validator(mode="before")
    @classmethod
    def _other_spellings(cls, given: Any) -> Any:
        """Take a pair, and `development` for the age, as the table `link_ratios` calls it."""
        if isinstance(given, list | tuple) and len(given) == 2:
            return {"origin": given[0], "age": given[1]}
        if isinstance(given, dict) and "age" not in given:
            return {"age" if key == "development" else key: value for key, value in given.items()}
        return given


class TriangleRequest(TableRequest):
    origin: Column = Field(description="The accident or underwriting period: 2005, 2005Q4, 2005/4, 2003-Oct, a date.")
    development: Column | None = Field(None, description="An age, or the date or period of each valuation.")
    value: Column | None = Field(None, description="The amount. 0 is a value, and an empty cell is not.")
    development_columns: list[Column] | None = Field(
        None, min_length=1, max_length=2000, description="For a wide table: the column of each age, youngest first."
    )
    cumulative: bool = Field(True, description="False if each amount is that of its own period alone.")
    method: Method = Field(
        "chain-ladder", description="All but `chain-ladder` and `pooled` need `premium` or `prior_ultimate`."
    )
    periods: int | None = Field(None, ge=1, le=100_000, description="Use the latest N link ratios of each age.")
    average: Literal["volume", "simple"] = Field("volume", description="How link ratios are averaged.")
    tail: Annotated[float, Field(gt=0, le=1000)] | Literal["exponential"] = Field(
        1.0, description='The factor from the oldest age to the ultimate, or "exponential" to extrapolate one.'
    )
    premium: Column | None = Field(None, description="Each origin's premium or exposure, in any or all of its rows.")
    loss_ratio: float | None = Field(None, gt=0, le=1e15, description="The prior ultimate for each unit of `premium`.")
    prior_ultimate: Column | None = Field(None, description="Each origin's prior ultimate, in place of `premium`.")
    by: list[Column] = Field([], max_length=10, description="Fit one triangle for each group of these columns.")
    valuation: Label | None = Field(
        None,
        description="An origin's label, or a date. Later diagonals are held out, and the projection is scored on them.",
    )
    force_of_interest: ForceOfInterest = 0.0
    development_grain: DevelopmentGrain | None = Field(
        None, description="The time from one age to the next. By default it is read from the labels and the shape."
    )
    transactions: bool = Field(
        False, description="`origin` and `development` are the dates of single payments, which are summed into cells."
    )
    origin_grain: DevelopmentGrain | None = Field(
        None, description="With `transactions`, the length of an origin: by default a year. `development_grain` too."
    )
    year_end: int | None = Field(None, ge=1, le=12, description="The month with which the origins' fiscal year ends.")
    selected_factors: (
        Annotated[dict[int | float, Annotated[float, Field(gt=0, le=1e6)]], Field(max_length=2000)] | None
    ) = Field(None, description="Factors to use in place of the computed ones, by the age that each leads from.")
    exclude: Annotated[list[LinkRatio], Field(max_length=10_000)] | Literal["high-low"] | None = Field(
        None, description='Link ratios to leave out, or "high-low" for the highest and lowest of each age.'
    )
    tail_from: float | None = Field(None, description="The first age whose factor a fitted tail uses.")
    reported: Column | None = Field(None, description="Paid plus case reserves, beside the paid `value`. For `pooled`.")
    pool: list[Column] = Field(
        [],
        max_length=10,
        description="Some of the `by` columns. Pooled triangles borrow from those that agree in them.",
    )
    benchmark: str | None = Field(
        None, max_length=500, description="The id of an earlier pooled fit, such as the industry's, as the collective."
    )
    percentiles: list[Annotated[float, Field(ge=1e-6, le=1 - 1e-6)]] = Field(
        [0.05, 0.25, 0.5, 0.75, 0.95, 0.995],
        max_length=200,
        description="The probabilities of the table `percentiles`.",
    )
    distribution: Literal["lognormal", "bootstrap"] = Field(
        "lognormal", description="Of the chain ladder's percentiles: on Mack's error, or by England and Verrall (2002)."
    )
    draws: int = Field(10_000, ge=100, le=1_000_000, description="Of the bootstrap.")
    seed: int = Field(0, ge=0, lt=2**63, description="Of the bootstrap. The same seed gives the same draws.")
    correlation: float | None = Field(
        None, ge=0, le=1, description="Between any two triangles, for the range of the total. By default, estimated."
    )

    def fits_used(self) -> list[str]:
        return [] if self.benchmark is None else [self.benchmark]

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        long = [self.development is not None, self.value is not None]
        if any(long) if self.development_columns else not all(long):
            raise ValueError("Give `development` and `value` for a long table, or `development_columns` for a wide one")
        if self.development_columns and len(set(self.development_columns)) < len(self.development_columns):
            raise ValueError("`development_columns` names a column twice. Name each age once")
        if self.development_columns and (self.transactions or self.reported):
            field = "transactions" if self.transactions else "reported"
            raise ValueError(f"`{field}` needs a long table. Give `development` and `value`")
        if self.origin_grain and not self.transactions:
            raise ValueError("`origin_grain` sums dated amounts into origins. Set `transactions`, or leave it out")
        if self.transactions and (
            GRAIN_MONTHS.get(self.development_grain or "", 0) > GRAIN_MONTHS[self.origin_grain or "year"]
        ):
            raise ValueError("`development_grain` is longer than `origin_grain`. Make it the same or shorter")
        if self.prior_ultimate is not None and (self.premium is not None or self.loss_ratio is not None):
            raise ValueError("Give `prior_ultimate`, or `premium` with `loss_ratio`, but not both")
        if stray := [name for name in self.pool if name not in self.by]:
            raise ValueError(f"`pool` names {listed(stray)}, which `by` does not. Add it to `by`")
        if self.distribution == "bootstrap" and self.method != "chain-ladder":
            raise ValueError("The bootstrap is the chain ladder's. Leave `distribution` out, or use that method")
        if self.method == "pooled" and self.selected_factors:
            raise ValueError("The pooled method projects by regression and has no factors to select. Leave them out")
        if self.method != "pooled" and not self.allows(self.method):
            needs_ratio = self.method in _NEED_A_LOSS_RATIO
            premium = "`premium` (a column) with `loss_ratio`" if needs_ratio else "`premium` (a column)"
            raise ValueError(f"The method {self.method} needs a prior. Give {premium}, or `prior_ultimate`")
        return self

    def allows(self, method: Method) -> bool:
        """Whether the request has all that a method needs."""
        if method == "pooled":
            return bool(self.by or self.benchmark or self.reported) and not self.selected_factors
        if method == "chain-ladder" or self.prior_ultimate is not None:
            return True
        return self.premium is not None and (self.loss_ratio is not None or method not in _NEED_A_LOSS_RATIO)


class TriangleParameters(Scored):
    reserve: float = Field(description="Ultimate less latest, over all the triangles that could be fitted.")
    standard_error: float | None = Field(
        description="For the chain ladder it is Mack's, with several triangles added as if they were independent. "
        f"{MACK_ON_REAL_DATA}"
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
    one_year_standard_error: float | None = Field(
        default=None, description="Of the chain ladder's change of ultimate in a year, by Merz and Wüthrich (2008)."
    )
    bootstrap_standard_error: float | None = Field(default=None, description="Of the total's draws.")
    correlation: float | None = Field(default=None, description="Between any two triangles, as given or estimated.")
    correlated_standard_error: float | None = Field(
        default=None, description="Of the total of several triangles with that correlation. Its percentiles rest on it."
    )
    credibility: float | None = Field(default=None, description="Of a single pooled triangle, as in `groups`.")


class TriangleDiagnostics(Diagnostics):
    triangles: int = Field(description="How many were fitted.")
    failed_triangles: int = Field(description="How many were not. The table `groups` says why.")
    valuation: str = Field(description="The calendar period of the latest diagonal that was used.")
    development_years: float = Field(description="The length of a development period, in most of the triangles.")
    valuation_date: str | None = Field(default=None, description="The day on which that diagonal ends, if known.")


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
    one_year_standard_error: float | None = None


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
    one_year_standard_error: float | None = None
    credibility: float | None = Field(
        default=None, description="Pooled: the share of the doubt about its own pattern that its own data removes."
    )
    remaining_case_reserve: float | None = Field(
        default=None, description="Pooled: the case reserves projected for the oldest age, which are not in `reserve`."
    )


class TrianglePercentile(Reply):
    group: list[str] | None = Field(description="The values of the `by` columns. Null for the total.")
    probability: float
    reserve: float | None = Field(description="The payments to come are at most this, with that probability.")


class TriangleProjection(ProjectedCell, Grouped):
    pass


class TriangleFactor(Grouped):
    development: float = Field(description="The age that the factor leads from. At the oldest age it is the tail.")
    factor: float
    to_ultimate: float
    sigma: float | None = Field(description="Mack's σ.")
    standard_error: float | None = Field(description="Of the factor.")
    link_ratios: int
    computed_factor: float | None = Field(default=None, description="The average, where a factor was selected.")
    own_factor: float | None = Field(default=None, description="Pooled: the chain ladder's, from this triangle alone.")
    collective_factor: float | None = Field(default=None, description="Pooled: by the pool's coefficients alone.")
    credibility: float | None = Field(default=None, description="Pooled: of the triangle's own payments at this age.")


class TriangleLinkRatio(Grouped):
    origin: str
    development: float = Field(description="The age that it leads from.")
    ratio: float
    used: bool = Field(description="False if `periods` or `exclude` leaves it out of the factor.")
    outlier: bool = Field(description="The other ratios of its age give one so far out less than a 1% chance.")


class TriangleTest(Grouped):
    test: Literal["calendar effects", "correlated factors"] = Field(description="Of Mack (1994).")
    statistic: float
    expected: float = Field(description="The statistic's mean if the chain ladder's assumption holds.")
    standard_error: float
    p_value: float = Field(description="Two-sided. A small one speaks against the assumption.")


class TriangleMethod(Scored):
    method: Method
    triangles: int = Field(description="Those that every method could fit.")
    reserve: float
    origin_error: float | None = Field(description="The origins' absolute differences over their absolute actuals.")
    median_error: float | None = Field(description="The median of the triangles' absolute relative differences.")


class TriangleHeldOut(Scored):
    method: Method
    period: str = Field(description="A diagonal after the valuation.")


class TriangleCashFlow(CashFlow, Grouped):
    end_date: str | None = Field(default=None, description="The last day of the period, if known.")
