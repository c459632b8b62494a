"""The request and the result of a hierarchical fit."""

from typing import Literal, Self

from pydantic import Field, model_validator

from app.kinds.requests import Column
from app.kinds.results import Reply
from app.kinds.shared.rating import KnownStructure, RatedNode, RatingRequest, StructureErrors, Variance
from app.kinds.shared.rating_quotes import RatedQuote
from app.problems import listed
from app.tabular.names import fold

MOST_LEVELS = 50


class HierarchicalKnown(KnownStructure):
    between_variances: dict[Column, Variance] = Field(
        default_factory=dict, max_length=MOST_LEVELS, description="The variances of any of the levels, by column."
    )


class HierarchicalRequest(RatingRequest):
    levels: list[Column] = Field(
        min_length=1,
        max_length=MOST_LEVELS,
        description="The columns of the hierarchy, top first. A label need only be unique within its parent.",
    )
    method: Literal["ohlsson", "buhlmann-gisler", "iterative", "ml", "reml"] = Field(
        "ohlsson",
        description="How the variances are estimated: Ohlsson's unbiased estimators, Bühlmann and Gisler's average "
        "over parents, the iterative pseudo-estimators, or (restricted) maximum likelihood.",
    )
    known: HierarchicalKnown | None = Field(None, description="Parameters to use as given, and not estimate.")

    @model_validator(mode="after")
    def _levels_agree(self) -> Self:
        if len({fold(level) for level in self.levels}) < len(self.levels):
            raise ValueError("`levels` names a column twice. Name each once, top first.")
        if self.known and (strangers := [name for name in self.known.between_variances if name not in self.levels]):
            raise ValueError(
                f"`known.between_variances` has {listed(strangers)}. The levels are {listed(self.levels)}."
            )
        return self


class HierarchicalErrors(StructureErrors):
    between_variances: dict[str, float | None]


class HierarchicalParameters(Reply):
    collective_mean: float = Field(description="μ, the premium of a risk that belongs to no known node.")
    within_variance: float = Field(description="σ², the variance of a row of weight 1 around its entity's true mean.")
    between_variances: dict[str, float] = Field(description="By level: the variance of true means within a parent.")
    raw_between_variances: dict[str, float] | None = Field(
        description="The moment estimates as computed, if any of them was negative and is now 0."
    )
    standard_errors: HierarchicalErrors = Field(description="Of the parameters.")


class HierarchicalNode(RatedNode):
    level: str = Field(description="The column of the node's level.")
    path: list[str] = Field(description="Its labels, from the top.")
    effective_weight: float = Field(
        description="The weight behind `mean`: above the last level, the sum of its children's credibility factors."
    )


class HierarchicalQuote(RatedQuote):
    known_path: list[str] = Field(description="The nearest known node, from the top. Empty for the collective.")
