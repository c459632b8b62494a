"""The request and the result of a partial-credibility GLM."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.estimators.glm.links import LINKS, LinkName
from app.kinds.requests import Column, Strict, TableRequest
from app.kinds.results import Diagnostics, Reply
from app.kinds.shared.balance import Balance
from app.kinds.shared.design import BaseLevels, Categorical, Terms
from app.kinds.shared.extrapolation import OutsideData
from app.kinds.shared.families import check_power

MOST_COEFFICIENTS = 30
Numbers = Annotated[list[Annotated[float, Field(ge=-1e100, le=1e100)]], Field(max_length=MOST_COEFFICIENTS)]


class GlmCredibilityKnown(Strict):
    collective_coefficients: Numbers | None = Field(None, description="On the link's scale, the intercept first.")
    within_variance: float | None = Field(None, gt=0, le=1e200, description="σ², the dispersion.")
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
    family: Literal["normal", "poisson", "binomial", "gamma", "inverse-gaussian", "tweedie"] = Field(
        "normal",
        description="The distribution of the response, which says how its variance grows with its mean. Use poisson "
        "for claim counts, gamma for severities and tweedie for pure premiums.",
    )
    power: Annotated[float, Field(gt=1, lt=2)] | None = Field(
        None, description="For tweedie: the power of the mean in the variance."
    )
    known: GlmCredibilityKnown | None = Field(None, description="Parameters to use as given, and not estimate.")
    draws: int = Field(1000, ge=20, le=1_000_000, description="How many contracts are simulated for each matrix.")
    seed: int = Field(0, ge=0, lt=2**63, description="The same seed gives the same premiums.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.weight is not None and self.exposure is not None:
            raise ValueError("Give only one of `weight` (the response is a mean) and `exposure` (it is a total).")
        check_power(self.family, self.power)
        if self.family == "binomial" and not LINKS[self.link].for_probabilities:
            raise ValueError("The binomial family needs means between 0 and 1. Set `link` to logit, probit or cloglog.")
        if self.family != "normal" and self.link == "identity":
            raise ValueError(
                f"The {self.family} family needs positive means, and the identity `link` has others. Use log."
            )
        return self


class GlmCredibilityParameters(Reply):
    terms: list[str] = Field(description="The names of the coefficients, `Intercept` first.")
    collective_coefficients: list[float] = Field(description="b, the mean of the contracts' coefficients.")
    within_variance: float = Field(
        description="σ²: a response of weight 1 has the variance σ² V(μ), and V is 1 if normal."
    )
    between_covariance: list[list[float]] = Field(description="A, the covariance of the contracts' coefficients.")


class GlmCredibilityDiagnostics(Diagnostics):
    balance: Balance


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
    outside_data: OutsideData
    clipped: bool = Field(description="The blend left the link's range and is held at its edge. Do not charge it.")
