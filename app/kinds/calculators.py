"""The stateless formulas: limited fluctuation, and exact Bayesian premiums."""

import math
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from app.estimators.classical import conjugate
from app.estimators.classical.limited_fluctuation import full_credibility_claims, square_root_credibility
from app.kinds.requests import Strict
from app.kinds.results import Reply
from app.problems import InputError, figure

# Within these bounds no product or quotient in the formulas leaves the range of floating point.
Amount = Annotated[float, Field(ge=-1e30, le=1e30)]
Positive = Annotated[float, Field(ge=1e-30, le=1e30)]
_MOST_OBSERVATIONS = 1_000_000


class LimitedFluctuationRequest(Strict):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"tolerance": 0.05, "probability": 0.9, "claims": 400, "observed": 1353, "complement": 1865}]
        }
    )

    tolerance: float = Field(ge=1e-9, le=1, description="How far from its mean the experience may lie: 0.05 for ±5%.")
    probability: float = Field(ge=1e-9, lt=1, description="How often it must lie that close: 0.9 for 90%.")
    severity_cv: float = Field(
        0.0, ge=0, le=1e6, description="The coefficient of variation of a claim's size. 0 for a frequency standard."
    )
    claims: float | None = Field(None, ge=0, le=1e30, description="The number of claims behind `observed`.")
    observed: Amount | None = Field(None, description="What the risk's own experience gives.")
    complement: Amount | None = Field(None, description="What gets the rest of the weight, such as the manual rate.")

    @model_validator(mode="after")
    def _premium_is_complete(self) -> Self:
        missing = [f"`{name}`" for name in ("claims", "observed", "complement") if getattr(self, name) is None]
        if missing and (self.observed is not None or self.complement is not None):
            raise ValueError(f"A premium needs `claims`, `observed` and `complement`. Add {' and '.join(missing)}.")
        return self


class LimitedFluctuationReply(Reply):
    full_credibility_claims: float = Field(description="The expected number of claims that meets the standard.")
    credibility: float | None = Field(description="By the square-root rule. Null without `claims`.")
    premium: float | None = Field(description="Null without `observed` and `complement`.")


def limited_fluctuation(request: LimitedFluctuationRequest) -> LimitedFluctuationReply:
    standard = full_credibility_claims(request.tolerance, request.probability, request.severity_cv)
    credibility = None if request.claims is None else square_root_credibility(request.claims, standard)
    premium = None
    if credibility is not None and request.observed is not None and request.complement is not None:
        premium = credibility * request.observed + (1 - credibility) * request.complement
    return LimitedFluctuationReply(full_credibility_claims=standard, credibility=credibility, premium=premium)


Likelihood = Literal[
    "poisson", "bernoulli", "binomial", "geometric", "negative-binomial", "exponential", "gamma", "normal"
]
_GAMMA = ({"shape", "rate"}, {"shape", "scale"})
_BETA = ({"alpha", "beta"}, {"shape1", "shape2"})
_NORMAL = ({"mean", "sd"}, {"mean", "variance"})
# The ways to write each likelihood's prior, and the field that holds the likelihood's own known parameter.
_NEEDS: dict[Likelihood, tuple[tuple[set[str], ...], str | None]] = {
    "poisson": (_GAMMA, None),
    "bernoulli": (_BETA, None),
    "binomial": (_BETA, "size"),
    "geometric": (_BETA, None),
    "negative-binomial": (_BETA, "size"),
    "exponential": (_GAMMA, None),
    "gamma": (_GAMMA, "shape"),
    "normal": (_NORMAL, "sd"),
}


class BayesPrior(Strict):
    """A gamma prior for poisson, exponential and gamma; a normal one for normal; a beta one for the others."""

    shape: Positive | None = Field(None, description="Gamma: the shape.")
    rate: Positive | None = Field(None, description="Gamma: the rate.")
    scale: Positive | None = Field(None, description="Gamma: in place of `rate`, its reciprocal.")
    alpha: Positive | None = Field(None, description="Beta: the first shape.")
    beta: Positive | None = Field(None, description="Beta: the second shape.")
    shape1: Positive | None = Field(None, description="Beta: R's name for `alpha`.")
    shape2: Positive | None = Field(None, description="Beta: R's name for `beta`.")
    mean: Amount | None = Field(None, description="Normal: the mean.")
    sd: Positive | None = Field(None, description="Normal: the standard deviation.")
    variance: Positive | None = Field(None, description="Normal: in place of `sd`, its square.")

    def pair(self) -> tuple[float, float]:
        """Return (shape, rate), (alpha, beta) or (mean, sd), however they were written."""
        given: dict[str, float] = self.model_dump(exclude_none=True)
        if self.shape is not None:
            return self.shape, self.rate or 1 / given["scale"]
        if self.mean is not None:
            return self.mean, self.sd or math.sqrt(given["variance"])
        return self.alpha or given["shape1"], self.beta or given["shape2"]


class BayesRequest(Strict):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"likelihood": "poisson", "prior": {"shape": 3, "rate": 3}, "observations": [5, 3, 0, 1, 1]}]
        }
    )

    likelihood: Likelihood = Field(description="The distribution of an observation, given the risk's parameter.")
    prior: BayesPrior = Field(description="The distribution of that parameter over the portfolio.")
    observations: list[Amount] = Field(max_length=_MOST_OBSERVATIONS, description="The risk's experience.")
    exposures: list[Positive] | None = Field(
        None,
        max_length=_MOST_OBSERVATIONS,
        description="How many units each observation is the total of. The premium is for one unit. By default, 1 each.",
    )
    size: Positive | None = Field(
        None, description="The number of trials (binomial), or of successes to wait for (negative-binomial)."
    )
    shape: Positive | None = Field(None, description="The known shape of the gamma likelihood.")
    sd: Positive | None = Field(None, description="The known standard deviation of the normal likelihood.")

    @model_validator(mode="after")
    def _suits_the_likelihood(self) -> Self:
        spellings, needed = _NEEDS[self.likelihood]
        if set(self.prior.model_dump(exclude_none=True)) not in spellings:
            ways = ", or ".join(" and ".join(f"`{name}`" for name in sorted(names)) for names in spellings)
            raise ValueError(f"For the {self.likelihood} likelihood, `prior` takes {ways}.")
        for name in ("size", "shape", "sd"):
            if name == needed and getattr(self, name) is None:
                raise ValueError(f"The {self.likelihood} likelihood needs its own `{name}`. Give it beside `prior`.")
            if name != needed and getattr(self, name) is not None:
                raise ValueError(f"The {self.likelihood} likelihood has no `{name}` of its own. Leave it out.")
        if self.likelihood == "binomial" and not float(self.size or 0).is_integer():
            raise ValueError("`size` counts the binomial's trials. Give a whole number.")
        if self.exposures is not None and len(self.exposures) != len(self.observations):
            raise ValueError("Give one of `exposures` for each of `observations`.")
        return self


class GammaPosterior(Reply):
    shape: float
    rate: float


class BetaPosterior(Reply):
    alpha: float
    beta: float


class NormalPosterior(Reply):
    mean: float
    sd: float


class BayesReply(Reply):
    credibility: float = Field(description="The weight that the premium gives to `observed_mean`.")
    premium: float = Field(description="The mean of the next observation, given these.")
    collective_mean: float = Field(description="The mean of an observation under the prior.")
    observed_mean: float | None = Field(description="Null without observations.")
    credibility_constant: float = Field(description="The number of observations that earns a credibility of one half.")
    posterior: GammaPosterior | BetaPosterior | NormalPosterior


def bayes(request: BayesRequest) -> BayesReply:
    exposures = request.exposures or [1.0] * len(request.observations)
    _require_support(request, exposures)
    volume, total = math.fsum(exposures), math.fsum(request.observations)
    prior, known = request.prior.pair(), request.size or request.shape or request.sd or 1.0
    match request.likelihood:
        case "poisson":
            update = conjugate.poisson(*prior, volume, total)
        case "bernoulli" | "binomial":
            update = conjugate.binomial(*prior, known, volume, total)
        case "geometric" | "negative-binomial":
            update = conjugate.negative_binomial(*prior, known, volume, total)
        case "exponential" | "gamma":
            update = conjugate.gamma(*prior, known, volume, total)
        case "normal":
            update = conjugate.normal(*prior, known, volume, total)
    return BayesReply(
        credibility=volume / (volume + update.constant),
        premium=(total + update.constant * update.collective) / (volume + update.constant),
        collective_mean=update.collective,
        observed_mean=total / volume if volume else None,
        credibility_constant=update.constant,
        posterior=_posterior(request.prior, *update.posterior),
    )


def _posterior(prior: BayesPrior, first: float, second: float) -> GammaPosterior | BetaPosterior | NormalPosterior:
    if prior.shape is not None:
        return GammaPosterior(shape=first, rate=second)
    if prior.mean is not None:
        return NormalPosterior(mean=first, sd=second)
    return BetaPosterior(alpha=first, beta=second)


def _require_support(request: BayesRequest, exposures: list[float]) -> None:
    if request.likelihood == "normal":
        return
    counts = request.likelihood not in ("exponential", "gamma")
    bounded = request.likelihood in ("bernoulli", "binomial")
    for row, (value, exposure) in enumerate(zip(request.observations, exposures, strict=True), start=1):
        most = (request.size or 1.0) * exposure if bounded else math.inf
        if not 0 <= value <= most or (counts and not float(value).is_integer()):
            allowed = "whole numbers" if counts else "amounts"
            span = f"from 0 to {figure(most)}" if bounded else "of 0 or more"
            detail = f"Observation {row} is {figure(value, 12)}. The {request.likelihood} likelihood takes"
            raise InputError(f"{detail} {allowed} {span}.", field="observations", row=row)
