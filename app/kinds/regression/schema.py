"""The request and the result of a regression credibility fit."""

from collections import Counter
from typing import Literal, Self

from pydantic import Field, model_validator

from app.estimators.regression.model import MOMENT_METHODS, Method
from app.kinds.experience import ExperienceRequest
from app.kinds.requests import Column, Strict
from app.kinds.results import Reply
from app.kinds.shared.correlation import Errors, KnownCorrelations
from app.kinds.shared.extrapolation import OutsideData
from app.kinds.shared.rating_quotes import ExperienceQuote
from app.problems import listed
from app.tabular.names import fold

MOST_TERMS = 20
MOST_FIXED_TERMS = 100


class RegressionKnown(Strict):
    collective_coefficients: list[float | None] | None = Field(
        None, max_length=MOST_TERMS + 1, description="β, the intercept first. A null is estimated."
    )
    fixed_coefficients: dict[Column, float] = Field(
        default_factory=dict, max_length=MOST_FIXED_TERMS, description="The coefficients of any fixed terms."
    )
    within_variance: float | None = Field(None, gt=0, description="σ², the variance of a row of weight 1.")
    between_covariance: list[list[float | None]] | None = Field(
        None, max_length=MOST_TERMS + 1, description="F, the intercept first. A null is estimated."
    )
    error_correlations: KnownCorrelations | None = Field(None, description="By lag, from 1.")


class RegressionRequest(ExperienceRequest):
    entity: Column = Field(description="The column that identifies each risk.")
    terms: list[Column] = Field(
        default_factory=list,
        max_length=MOST_TERMS,
        description="Numeric columns, such as the year, in which every entity has a slope of its own. An intercept is "
        "implied. Dates, and labels such as 2005Q4 in the `period` column, count as periods 1, 2, 3, …",
    )
    fixed_terms: list[Column] = Field(
        default_factory=list,
        max_length=MOST_FIXED_TERMS,
        description="Numeric columns with one slope for all entities.",
    )
    method: Method = Field(
        "reml",
        description="How the structure is estimated. `reml`, `ml` and `gee` always give a possible covariance and take "
        "every option. The others are the classical moment estimators.",
    )
    errors: Errors = Field(default_factory=Errors, description="How one entity's errors are correlated over time.")
    covariance: Literal["unstructured", "diagonal"] = Field(
        "unstructured", description="`diagonal`: an entity's coefficients are uncorrelated, at the terms' own zero."
    )
    intercept: Literal["credible", "own"] = Field(
        "credible", description="`own`: every entity keeps its own level, and only its slopes are blended."
    )
    trend: Literal["linear", "exponential"] = Field(
        "linear", description="`exponential`: the logarithm of the value is fitted, and premiums are e to that power."
    )
    known: RegressionKnown | None = Field(None, description="Parameters to use as given, and not estimate.")

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        known, names = self.known or RegressionKnown(), [*self.terms, *self.fixed_terms]
        counts = Counter(map(fold, [self.entity, *names]))
        if repeated := {name: None for name in names if counts[fold(name)] > 1}:
            raise ValueError(f"{listed(repeated)} is named twice among `entity`, `terms` and `fixed_terms`. Keep one.")
        if responses := [name for name in names if fold(name) == fold(self.value or self.total or "")]:
            raise ValueError(f"{listed(responses)} is what the model predicts, so it cannot be a term. Remove it.")
        if strangers := [name for name in known.fixed_coefficients if name not in self.fixed_terms]:
            raise ValueError(f"`known.fixed_coefficients` has {listed(strangers)}, which is not in `fixed_terms`.")
        if self.intercept == "own" and not self.terms:
            raise ValueError('`"intercept": "own"` blends slopes only, so it needs at least one column in `terms`.')
        self.errors.check(self.period, known.error_correlations or None)
        if self.method in MOMENT_METHODS and (option := self._option_for_likelihoods(known)):
            raise ValueError(f"The method `{self.method}` does not take {option}. Use `reml`, `ml` or `gee`.")
        return self

    def _option_for_likelihoods(self, known: RegressionKnown) -> str | None:
        first = int(self.intercept == "own")
        entries = {entry is None for row in (known.between_covariance or [])[first:] for entry in row[first:]}
        used = {
            "correlated `errors`": self.errors.correlated,
            "`fixed_terms`": bool(self.fixed_terms),
            "a `known.between_covariance` with nulls": len(entries) > 1,
            "a diagonal `covariance`": self.method == "barycentric" and self.covariance == "diagonal",
        }
        return next((option for option, is_used in used.items() if is_used), None)


class RegressionErrors(Reply):
    """Null where a parameter is given, is not identified, lies on a bound, or is a moment estimate of F."""

    collective_coefficients: list[float | None]
    fixed_coefficients: dict[str, float | None]
    within_variance: float | None
    between_covariance: list[list[float | None]]
    error_correlations: list[float | None]


class RegressionParameters(Reply):
    terms: list[str] = Field(description="The names of an entity's coefficients, `Intercept` first.")
    collective_coefficients: list[float] = Field(description="β, the line of an entity with no experience.")
    fixed_coefficients: dict[str, float] = Field(description="The slopes that all entities share.")
    within_variance: float = Field(description="σ², the variance of a row of weight 1 around its entity's true line.")
    between_covariance: list[list[float]] = Field(description="F, the covariance of the entities' true coefficients.")
    raw_between_covariance: list[list[float]] | None = Field(
        description="The moment estimate of F as computed, if it was impossible and has been repaired."
    )
    error_correlations: list[float] = Field(description="By lag, from 1. Empty for independent errors.")
    growth_rates: dict[str, float | None] | None = Field(
        description="With an exponential trend: the collective's growth for one unit of each term; 0.05 is 5%."
    )
    retransformation_factor: float | None = Field(
        description="With an exponential trend: the observed total over the fitted total. Premiums leave it out."
    )
    standard_errors: RegressionErrors = Field(description="Of the parameters. With `gee` they are sandwich estimates.")


class RegressionEntity(Reply):
    entity: str
    weight: float = Field(description="The sum of the weights of its rows.")
    own_coefficients: list[float] | None = Field(description="Its own line. Null if its rows do not determine one.")
    coefficients: list[float] = Field(description="The blended line: β + Z(own − β).")
    credibility_matrix: list[list[float]] = Field(description="Z, the weight given to its own line.")
    slope_credibility: float | None = Field(
        default=None, description="With `intercept: own` and one term: the weight given to its own slope."
    )
    growth_rates: list[float | None] | None = Field(
        default=None, description="With an exponential trend: its growth for one unit of each term."
    )
    size_factor: float | None = Field(
        default=None,
        description="With an exponential trend and unequal sizes: what e to its line is multiplied by in its premium, "
        "since the logarithm's bias depends on the weight.",
    )


class RegressionQuote(ExperienceQuote):
    credibility: float | None = Field(
        description="The z in premium = z·own + (1 − z)·collective. Level and slopes are blended together, so it can "
        "lie outside 0 to 1. Null for a known entity with no line of its own."
    )
    variance_explained: float | None = Field(
        description="The share, from 0 to 1, of the variance between entities here that the experience removes."
    )
    outside_data: OutsideData
