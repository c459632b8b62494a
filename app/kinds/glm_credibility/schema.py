"""The request and the result of a partial-credibility GLM."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from app.estimators.glm.links import LinkName
from app.kinds.requests import Column, Strict, TableRequest
from app.kinds.results import Diagnostics, Reply
from app.kinds.shared.design import BaseLevels, Categorical, Terms

MOST_COEFFICIENTS = 30
Numbers = Annotated[list[Annotated[float, Field(ge=-1e100, le=1e100)]], Field(max_length=MOST_COEFFICIENTS)]


class GlmCredibilityKnown(Strict):
    collective_coefficients: Numbers | None = Field(None, description="On the link's scale, the intercept first.")
    within_variance: float | None = Field(None, gt=0, le=1e200, description="Of a response of weight 1.")
    between_covariance: Annotated[list[Numbers], Field(max_length=MOST_COEFFICIENTS)] | None = None


class GlmCredibilityRequest(TableRequest):
    entity: Column = Field(description="The column that identifies each contract.")
    response: Column = Field(description="The column to model: a mean per unit of weight, or a total with `exposure`.")
    terms: Terms = Field(default_factory=list)
    categorical: Categorical = Field(default_factory=list)
    base_levels: BaseLevels = Field(default_factory=dict)
    weight: Column | None = Field(None, description="The column of weights. Without it, all are 1.")
    exposure: Column | None = Field(None, description="In place of `weight`, when the response is a total over it.")
    link: LinkName = "log"
    known: GlmCredibilityKnown | None = Field(None, description="Parameters to use as given, and not estimate.")
    draws: int = Field(1000, ge=20, le=1_000_000, description="How many contracts are simulated for each matrix.")
    seed: int = Field(0, ge=0, lt=2**63, description="The same seed gives the same premiums.")

    @model_validator(mode="after")
    def _one_volume(self) -> Self:
        if self.weight is not None and self.exposure is not None:
            raise ValueError("Give only one of `weight` (the response is a mean) and `exposure` (it is a total).")
        return self


class GlmCredibilityParameters(Reply):
    terms: list[str] = Field(description="The names of the coefficients, `Intercept` first.")
    collective_coefficients: list[float] = Field(description="b, the mean of the contracts' coefficients.")
    within_variance: float = Field(description="σ², the variance of a response of weight 1 around its true mean.")
    between_covariance: list[list[float]] = Field(description="A, the covariance of the contracts' coefficients.")


class GlmCredibilityDiagnostics(Diagnostics):
    balance: float | None = Field(description="The total of the fitted premiums over the total that was observed.")


class Contract(Reply):
    entity: str
    weight: float
    rows: int
    own_coefficients: list[float] | None = Field(description="Null where its rows do not determine them.")
    credibility_matrix: list[list[float]] | None = Field(
        description="Z, which acts on its fitted means in the order of the table `fitted`. Null where too large."
    )


class FittedRow(Reply):
    entity: str
    row: int = Field(description="In the data, counted from 1.")
    observed: float
    own: float = Field(description="The mean that the contract's own coefficients give.")
    collective: float = Field(description="The mean that the collective's give.")
    premium: float = Field(description="Their blend, per unit of weight.")


class GlmCredibilityQuote(Reply):
    premium: float = Field(description="The credibility premium per unit of weight.")
    own: float | None = Field(description="What the contract's own coefficients give. Null if it has none.")
    collective: float = Field(description="What a contract with no experience is charged.")
    known_entity: bool
    clipped: bool = Field(description="The blend left the link's range and is held at its edge. Do not charge it.")
