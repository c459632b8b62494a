"""The request and the result of a simulation."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, StringConstraints, model_validator

from app.estimators.studies.noise import Distribution
from app.kinds.requests import Column, FitRequest, Strict
from app.kinds.results import Diagnostics, Reply
from app.kinds.shared.correlation import MOST_LAGS, Errors

Number = Annotated[float, Field(ge=-1e50, le=1e50)]
Variance = Annotated[float, Field(ge=0, le=1e50)]
Correlation = Annotated[float, Field(gt=-1, lt=1)]
Numbers = Annotated[list[Number], Field(min_length=1, max_length=30)]
Count = Annotated[int, Field(ge=2, le=1_000_000)]
_PAPERS_CORRELATION = 0.4


class TrueErrors(Errors):
    """How the simulated errors are correlated between periods."""

    correlation: Correlation | Annotated[list[Correlation], Field(max_length=MOST_LAGS)] | None = Field(
        None, description="At lag 1, or a list of `order` lags. By default 0.4, as in the papers."
    )

    @model_validator(mode="after")
    def _one_for_each_lag(self) -> Self:
        if not self.correlated:
            if self.correlation:
                raise ValueError("Independent errors have no `correlation`. Choose a `structure`, or leave it out.")
            return self
        if self.correlation is None:
            self.correlation = _PAPERS_CORRELATION
        if len(self.correlations) != self.order:
            raise ValueError(f"{self.label} errors need {self.order} in `correlation`, one for each lag.")
        return self

    @property
    def correlations(self) -> tuple[float, ...]:
        if self.correlation is None or not self.correlated:
            return ()
        return tuple(self.correlation) if isinstance(self.correlation, list) else (self.correlation,)


class Overrides(Strict):
    """Values to use in place of the study's or the fit's. One that it does not have is refused."""

    entities: Count | None = Field(None, description="How many entities or contracts.")
    periods: Count | None = Field(None, description="How many periods each has.")
    individuals: Count | None = Field(None, description="glm-credibility: how many rows a contract has in a period.")
    levels: tuple[Count, Count] | None = Field(None, description="crossed: how many levels each factor has.")
    covariate_means: tuple[Number, Number] | None = Field(
        None, description="The range from which each entity's mean of the covariate is drawn."
    )
    collective_mean: Number | None = None
    collective_coefficients: Numbers | None = None
    within_variance: Annotated[float, Field(ge=1e-50, le=1e50)] | None = None
    between_variance: Variance | None = None
    between_variances: Annotated[dict[Column, Variance], Field(max_length=50)] | None = None
    between_covariance: Annotated[list[Numbers], Field(min_length=1, max_length=30)] | None = None
    factor_variances: tuple[Variance, Variance] | Annotated[dict[Column, Variance], Field(max_length=2)] | None = None
    interaction_variance: Variance | None = None
    skewness: Annotated[float, Field(ge=0.01, le=100)] | None = Field(
        None, description="Of lognormal or Poisson errors."
    )

    def given(self) -> dict[str, Any]:
        """Return the overrides of the design and its parameters, which are all but `skewness`."""
        return self.model_dump(exclude_none=True, exclude={"skewness"})


class SimulationRequest(FitRequest):
    study: Literal["trend", "two-covariates", "three-covariates", "crossed", "glm-credibility"] | None = Field(
        None, description="One of the papers' studies."
    )
    fit: str | None = Field(
        None, max_length=500, description="In place of `study`: the id of a fit whose design and parameters to use."
    )
    replicates: int = Field(500, ge=2, le=1_000_000, description="How many portfolios to simulate.")
    seed: int = Field(0, ge=0, lt=2**63, description="The same seed gives the same result.")
    methods: list[Annotated[str, StringConstraints(max_length=50)]] | None = Field(
        None,
        min_length=1,
        max_length=30,
        description="The estimators to score, as the kind names them. `gee`, `ml` and `reml` assume independent errors "
        "unless they end in `-ma`, `-ar` or `-exchangeable`. By default, those that suit the study or the fit.",
    )
    errors: TrueErrors | None = Field(None, description="The true errors. By default independent, or the fit's.")
    distribution: Distribution = Field("normal", description="The law of the errors.")
    link: Literal["log", "identity", "inverse"] | None = Field(
        None, description="For the glm-credibility study, where it is `log` by default."
    )
    overrides: Overrides = Field(default_factory=lambda: Overrides.model_validate({}))

    def fits_used(self) -> list[str]:
        return [] if self.fit is None else [self.fit]

    @model_validator(mode="after")
    def _fields_suit_each_other(self) -> Self:
        if (self.study is None) == (self.fit is None):
            raise ValueError("Give exactly one of `study` (a paper's study) and `fit` (the id of a stored fit).")
        if self.methods and len(set(self.methods)) < len(self.methods):
            raise ValueError("`methods` names a method twice. Name each once.")
        if self.study == "glm-credibility":
            self.link = self.link or "log"
            if self.errors and self.errors.correlated:
                raise ValueError("The glm-credibility study has independent errors only. Leave `errors` out.")
        elif self.link is not None:
            raise ValueError("`link` applies to the glm-credibility study only. Leave it out.")
        counts = self.study == "glm-credibility" and self.distribution == "poisson"
        if self.overrides.skewness is not None and (self.distribution == "normal" or counts):
            raise ValueError("These errors have no skewness to set. Choose the `distribution` lognormal.")
        if counts and self.overrides.within_variance is not None:
            raise ValueError("The variance of Poisson counts is their mean. Leave `within_variance` out.")
        return self


class SimulationParameters(Reply):
    truth: dict[str, float] = Field(description="The structural parameters that the portfolios were drawn from.")
    baseline: str = Field(description="The method that `relative_efficiency` is measured against.")
    rows: int = Field(description="The rows of one replicate.")


class SimulationDiagnostics(Diagnostics):
    replicates: int


_LAG = Field(None, description="For `error_correlations`, whose positions count from 0: the lag, from 1.")


class ScoreRow(Reply):
    method: str
    parameter: str
    lag: int | None = _LAG
    truth: float | None = Field(description="Null for what each entity has its own of; those errors are averaged.")
    bias: float | None
    bias_monte_carlo_error: float | None
    mse: float | None = Field(description="The mean squared error.")
    monte_carlo_error: float | None = Field(description="The standard error of `mse`.")
    relative_efficiency: float | None = Field(description="The baseline's mean squared error over this one.")
    efficiency_monte_carlo_error: float | None


class MethodRow(Reply):
    method: str
    inadmissible_share: float | None = Field(
        description="Of its estimates: a negative variance, or no covariance matrix."
    )
    failed_share: float = Field(description="Of the replicates: it gave no estimate. These are left out of its scores.")
    not_converged_share: float | None = Field(description="Of its estimates. These are scored as they stood.")
    coverage: float | None = Field(description="From a fit: the share of 95% intervals that held the true mean.")
    coverage_monte_carlo_error: float | None
    seconds: float = Field(description="In all replicates together.")


class EstimateRow(Reply):
    method: str
    parameter: str
    lag: int | None = _LAG
    replicate: int
    estimate: float | None


class IntervalRow(Reply):
    parameter: str
    lag: int | None = _LAG
    estimate: float = Field(description="The fit's.")
    standard_error: float | None
    lower: float | None = Field(description="Of a 95% parametric bootstrap interval.")
    upper: float | None


class RatioRow(Reply):
    replicate: int
    in_sample: float | None = Field(description="SSE(GLM) ÷ SSE(credibility) on the observations that were fitted.")
    out_of_sample: float | None = Field(description="The same on fresh observations. Above 1 favours credibility.")
    out_of_sample_independent: float | None = Field(
        description="Likewise, with a matrix that has not seen their means."
    )
    cp_bias_glm: float | None = Field(description="Mallows' Cp less the number of coefficients.")
    cp_bias_credibility: float | None
