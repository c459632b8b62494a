"""The request for a GLM."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.estimators.glm.families import FamilyName
from app.estimators.glm.full_credibility import Standard
from app.estimators.glm.links import LinkName
from app.estimators.glm.mixed.fitting import Method
from app.kinds.requests import Column, Strict, TableRequest
from app.kinds.shared.design import BaseLevels, Categorical, Terms, TermSpec
from app.kinds.shared.families import check_power

MOST_SLOPES = 5
COUNT_FAMILIES = ("poisson", "binomial", "negative-binomial")
_DEFAULT_LINKS: dict[FamilyName, LinkName] = {"normal": "identity", "binomial": "logit"}


class FullCredibility(Strict):
    tolerance: float = Field(0.1, ge=1e-6, lt=1, description="r: how far an estimate may lie from the true mean.")
    probability: float = Field(0.9, ge=0.01, le=0.999999, description="p: how sure of that one must be.")
    variance: Literal["joint", "separate"] = Field(
        "joint",
        description="With random factors: the whole prediction variance, or Zhou's sum of the fixed and the random "
        "part, which leaves out their covariance and takes the random variances as known.",
    )

    @property
    def standard(self) -> Standard:
        return Standard(self.tolerance, self.probability)


class GlmRequest(TableRequest):
    response: Column = Field(description="The column to explain, such as claim counts or amounts.")
    terms: Terms = []  # noqa: RUF012
    categorical: Categorical = []  # noqa: RUF012
    base_levels: BaseLevels = {}  # noqa: RUF012
    family: FamilyName = Field("poisson", description="The distribution of the response.")
    power: Annotated[float, Field(gt=1, le=5)] | None = Field(
        None, description="For tweedie: the power of the mean in the variance. Pure premiums lie between 1 and 2."
    )
    theta: Annotated[float, Field(ge=1e-6, le=1e12)] | None = Field(
        None, description="For negative-binomial: θ to use as given. Without it, θ is estimated."
    )
    link: LinkName | None = Field(None, description="By default log; identity for normal, and logit for binomial.")
    exposure: Column | None = Field(
        None, description="The column over which the response is a total. For binomial, the number of trials."
    )
    weight: Column | None = Field(None, description="In place of `exposure`: the weight of a response that is a mean.")
    expected: Column | None = Field(
        None,
        description="A column of manual rates per unit of exposure, used as an offset: under the log link the terms "
        "are then relativities to these rates. Quotes need the column too.",
    )
    dispersion: Literal["fixed", "pearson"] | None = Field(
        None, description="Hold φ at 1, or estimate it. By default fixed for poisson, binomial and negative-binomial."
    )
    bias_correction: bool = Field(False, description="Remove the first-order bias of coefficients and premiums.")
    full_credibility: FullCredibility = Field(
        FullCredibility(), description="The standard: within ±`tolerance` of the truth with this `probability`."
    )
    compare_links: list[LinkName] = Field([], max_length=8, description="Links to fit as well, and rank by π.")
    random: list[TermSpec] = Field(
        [],
        max_length=10,
        description="Factors with a random intercept each, nested or crossed. A list of columns is one factor of their "
        "combinations. Under `credibility` they are the levels of a hierarchy, top first.",
    )
    random_slopes: list[TermSpec] = Field(
        [],
        max_length=MOST_SLOPES,
        description="Some of the `terms`, whose coefficients then differ among the levels of the first factor in "
        "`random`. They and its intercept have a full covariance matrix.",
    )
    method: Method = Field("laplace", description="How the random factors are fitted.")
    quadrature_points: int = Field(25, ge=1, le=100, description="The number of nodes, for `quadrature`.")

    @property
    def estimates_theta(self) -> bool:
        return self.family == "negative-binomial" and self.theta is None

    @property
    def estimates_spread(self) -> bool:
        return self.dispersion == "pearson" or self.estimates_theta

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.link = self.link or _DEFAULT_LINKS.get(self.family, "log")
        self.dispersion = self.dispersion or ("fixed" if self.family in COUNT_FAMILIES else "pearson")
        if self.exposure is not None and self.weight is not None:
            raise ValueError("Give `exposure` (the response is a total) or `weight` (it is a mean), but not both.")
        check_power(self.family, self.power)
        if self.theta is not None and self.family != "negative-binomial":
            raise ValueError("`theta` belongs to the negative-binomial family. Choose that family, or leave it out.")
        self._check_method()
        return self

    def _check_method(self) -> None:
        if not self.random and self.method != "laplace":
            raise ValueError(f"The `method` {self.method} fits random factors. Name at least one column in `random`.")
        if self.random_slopes and not self.random:
            raise ValueError("`random_slopes` differ among the levels of a factor. Name it first in `random`.")
        if self.random_slopes and self.method not in ("laplace", "pseudo-likelihood"):
            raise ValueError(f"The `method` {self.method} has no `random_slopes`. Use laplace or pseudo-likelihood.")
        if self.random and self.bias_correction:
            raise ValueError("`bias_correction` is for models with no `random` factors. Leave out one of the two.")
        if self.method == "quadrature" and len(self.random) > 1:
            raise ValueError("The `method` quadrature takes one `random` factor. For several, use laplace.")
        if self.method != "credibility":
            return
        if self.family == "negative-binomial":
            raise ValueError(
                "The `method` credibility assumes no distribution, so it has no use for the negative-binomial's θ. "
                "For counts that vary this much, use the poisson `family` with `dispersion` pearson."
            )
        if self.family == "binomial" or {self.link, *self.compare_links} != {"log"}:
            raise ValueError(
                "The `method` credibility multiplies means by relativities, so it needs the log `link`, and cannot "
                "keep a binomial's mean below 1. Use pseudo-likelihood, which is credibility on the link's scale."
            )
