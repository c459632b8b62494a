"""The request and the result of a crossed fit."""

from typing import Literal, Self

from pydantic import Field, model_validator

from app.kinds.experience import ExperienceRequest
from app.kinds.requests import Column
from app.kinds.results import Reply
from app.kinds.shared.correlation import Errors, KnownCorrelations
from app.kinds.shared.intervals import IntervalColumns
from app.kinds.shared.rating import KnownStructure, StructureErrors, Variance
from app.kinds.shared.rating_quotes import ExperienceQuote
from app.problems import listed
from app.tabular.names import fold


class CrossedKnown(KnownStructure):
    factor_variances: dict[Column, Variance] = Field(
        default_factory=dict, max_length=2, description="The variance of either factor's effects, by column."
    )
    interaction_variance: Variance | None = Field(None, description="The variance of the cells' own effects.")
    error_correlations: KnownCorrelations | None = Field(None, description="By lag, from 1.")


class CrossedRequest(ExperienceRequest):
    factors: list[Column] = Field(min_length=2, max_length=2, description="The two columns that classify the risks.")
    method: Literal["dannenburg", "ml", "reml"] = Field(
        "reml", description="How the variances are estimated: Dannenburg's moments, or (restricted) maximum likelihood."
    )
    interaction: bool = Field(True, description="Whether a cell may differ from the sum of its two factors' effects.")
    errors: Errors = Field(default_factory=Errors, description="How one cell's errors are correlated over time.")
    known: CrossedKnown | None = Field(None, description="Parameters to use as given, and not estimate.")

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        known = self.known or CrossedKnown()
        if fold(self.factors[0]) == fold(self.factors[1]):
            raise ValueError("`factors` names one column twice. Name two, or use Bühlmann–Straub for one.")
        if strangers := [name for name in known.factor_variances if name not in self.factors]:
            raise ValueError(
                f"`known.factor_variances` has {listed(strangers)}. The factors are {listed(self.factors)}."
            )
        if known.interaction_variance and not self.interaction:
            raise ValueError(
                "`known.interaction_variance` is given, but `interaction` is false. Leave out one of them."
            )
        if self.method == "dannenburg" and self.errors.correlated:
            raise ValueError("Dannenburg's estimators take errors to be independent. Use the method `reml` or `ml`.")
        self.errors.check(self.period, known.error_correlations or None)
        return self


class CrossedErrors(StructureErrors):
    factor_variances: dict[str, float | None]
    interaction_variance: float | None
    error_correlations: list[float | None]


class CrossedParameters(Reply):
    collective_mean: float = Field(description="μ, the premium of a risk whose two levels are both new.")
    within_variance: float = Field(description="σ², the variance of a row of weight 1 around its cell's true mean.")
    factor_variances: dict[str, float] = Field(description="By factor: the variance of its levels' effects.")
    interaction_variance: float = Field(description="The variance of the cells' own effects; 0 without interaction.")
    error_correlations: list[float] = Field(description="By lag, from 1. Empty for independent errors.")
    raw_factor_variances: dict[str, float] | None = Field(
        description="The moment estimates as computed, if either was negative and is now 0."
    )
    raw_interaction_variance: float | None = Field(description="The moment estimate, if it was negative and is now 0.")
    standard_errors: CrossedErrors = Field(description="Of the parameters. With `dannenburg`, of μ alone.")


class _Effect(Reply):
    factor: str
    level: str
    weight: float = Field(description="The sum of the weights of its rows.")
    credibility: float = Field(description="The weight given to its experience, net of the other factor's effects.")
    effect: float = Field(description="What the level adds to the collective mean.")
    standard_error: float = Field(description="The effect's root mean squared error.")


class CrossedEffect(IntervalColumns, _Effect):
    pass


class _Cell(Reply):
    path: list[str] = Field(description="Its level of each factor.")
    weight: float = Field(description="The sum of the weights of its rows; 0 for an empty cell.")
    mean: float | None = Field(description="Its own experience, as the premium uses it. Null for an empty cell.")
    credibility: float = Field(description="The weight that the premium gives to `mean`.")
    premium: float = Field(description="The credibility premium per unit of weight.")
    standard_error: float = Field(description="Its root mean squared error, the collective's included.")


class CrossedCell(IntervalColumns, _Cell):
    pass


class CrossedQuote(ExperienceQuote):
    known_entity: bool = Field(description="Whether the cell has experience of its own.")
    collective: float = Field(description="The collective mean plus the two effects.")
    effects: dict[str, float | None] = Field(description="By factor: the level's effect. Null for a new level.")
