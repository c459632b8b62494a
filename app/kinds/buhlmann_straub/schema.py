"""The request and the result of a Bühlmann–Straub fit."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from app.kinds.requests import Column
from app.kinds.results import Reply
from app.kinds.shared.rating import KnownStructure, RatedNode, RatingRequest, StructureErrors, Variance

_NUMBER_OR_ESTIMATE = {"decay": "a number above 0 and at most 1", "large_losses": "the cap as a number"}


class BuhlmannStraubKnown(KnownStructure):
    between_variance: Variance | None = Field(None, description="The variance of the entities' true means, a.")
    decay: float | None = Field(None, gt=0, le=1, description="The same as a number in the request's `decay`.")
    credibility_constant: float | None = Field(
        None,
        ge=1e-40,
        le=1e40,
        description="k = σ²/a, as bureau plans state it: a weight w earns the credibility w / (w + k). With "
        "`expected`, it is in expected losses. One period an entity is then enough.",
    )

    @model_validator(mode="after")
    def _constant_suits(self) -> Self:
        constant, within, between = self.credibility_constant, self.within_variance, self.between_variance
        if constant is None:
            return self
        if 0 in (within, between):
            raise ValueError("A variance of 0 has no `credibility_constant`. Leave out one of them.")
        if within and between and not math.isclose(constant, within / between, rel_tol=1e-6):
            ratio = f"`within_variance` over `between_variance` is {within / between:.7g}"
            raise ValueError(f"`credibility_constant` is {constant:.7g}, but {ratio}. Leave out one of the three.")
        return self


class BuhlmannStraubRequest(RatingRequest):
    entity: Column = Field(description="The column that identifies each risk.")
    method: Literal["unbiased", "iterative", "ml", "reml", "poisson"] = Field(
        "unbiased",
        description="How the variances are estimated: the unbiased moment estimators, the iterative pseudo-estimator, "
        "(restricted) maximum likelihood, or for claim counts `poisson`, which takes the mean as the within variance "
        "and so needs only one period. An estimated `decay` needs a likelihood, so `unbiased` then stands for `reml`.",
    )
    known: BuhlmannStraubKnown | None = Field(None, description="Parameters to use as given, and not estimate.")
    decay: Annotated[float, Field(gt=0, le=1, strict=True)] | Literal["estimate"] | None = Field(
        None,
        description="For risks that drift: the correlation of an entity's true level from one period to the next, or "
        "`estimate`. Old periods then count for less, and premiums are for the next period. Needs `period`.",
    )
    large_losses: Annotated[float, Field(ge=-1e100, le=1e100, strict=True)] | Literal["estimate"] | None = Field(
        None,
        description="A cap on each row's ratio (with `expected`, on actual over expected), whose excess is spread "
        "over all entities. Or `estimate`, for a cap that is higher for lighter rows, whose excess is spread among "
        "entities of like size. The portfolio's total is kept.",
    )

    @model_validator(mode="before")
    @classmethod
    def _likelihood_estimates_decay(cls, fields: Any) -> Any:
        # Generated clients send the schema's default, so naming it must mean the same as leaving it out.
        estimated = isinstance(fields, Mapping) and fields.get("decay") == "estimate"
        if estimated and fields.get("method", "unbiased") == "unbiased":
            return {**fields, "method": "reml"}
        return fields

    @field_validator(*_NUMBER_OR_ESTIMATE, mode="wrap")
    @classmethod
    def _one_complaint(cls, value: Any, handler: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f'Give {_NUMBER_OR_ESTIMATE[str(info.field_name)]}, or "estimate".') from None

    @model_validator(mode="after")
    def _decay_suits(self) -> Self:
        if self.known and self.known.decay is not None:
            if self.decay not in (None, self.known.decay):
                raise ValueError("`decay` and `known.decay` differ. Give one of them.")
            self.decay = self.known.decay
        if self.decay is not None and self.period is None:
            raise ValueError("`decay` needs `period`, the column that orders the rows in time.")
        if self.decay == "estimate" and self.method not in ("ml", "reml"):
            raise ValueError("`decay` is estimated by likelihood. Use the method `reml` or `ml`, or give the decay.")
        if self.decay is not None and self.method == "iterative":
            raise ValueError("The method `iterative` does not allow for `decay`. Use `unbiased` or `reml`.")
        return self

    @model_validator(mode="after")
    def _counts_suit(self) -> Self:
        if self.method == "poisson" and (self.large_losses is not None or self.variance_power != 1):
            raise ValueError("`poisson` is for plain claim counts. Leave out `large_losses` and `variance_power`.")
        if self.method == "poisson" and self.known and (self.known.collective_mean or 0) < 0:
            raise ValueError("`known.collective_mean` is negative, and the method `poisson` is for claim counts.")
        return self


class BuhlmannStraubErrors(StructureErrors):
    between_variance: float | None
    decay: float | None


class BuhlmannStraubParameters(Reply):
    collective_mean: float = Field(description="μ, the premium of a risk with no experience.")
    within_variance: float = Field(description="σ², the variance of a row of weight 1 around its entity's true mean.")
    between_variance: float = Field(description="a, the variance of the entities' true means.")
    raw_between_variance: float | None = Field(description="The moment estimate, if it was negative and is now 0.")
    credibility_constant: float | None = Field(
        description="k = σ²/a: without decay, the weight that earns a credibility of one half. Null if a is 0."
    )
    decay: float | None = Field(description="With `decay`: the correlation of a level from one period to the next.")
    next_period: str | None = Field(description="With `decay`: the period that the table's premiums are for.")
    large_loss_cap: float | None = Field(
        description="With `large_losses`: the cap, and if it is estimated, that of a row of average weight. "
        "Null if none would help."
    )
    large_loss_load: float | None = Field(description="The excess per unit of weight, which the premiums hold.")
    standard_errors: BuhlmannStraubErrors = Field(description="Of the parameters.")


class _Named(Reply):
    entity: str


class BuhlmannStraubEntity(RatedNode, _Named):
    actual: float | None = Field(
        None, description="With `decay` or `large_losses`: its plain weighted mean, from which `mean` then differs."
    )
    large_loss_cap: float | None = Field(None, description="With an estimated cap: that of a row of its mean weight.")
    large_loss_load: float | None = Field(None, description="With an estimated cap: the load for its size.")
