"""Response distributions. A response y is a mean per unit of weight w, with Var(y) = φ V(μ) / w."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy import special

from app.estimators.arrays import Mask, Vector
from app.estimators.glm import tweedie

FamilyName: TypeAlias = Literal[
    "normal", "poisson", "binomial", "gamma", "inverse-gaussian", "negative-binomial", "tweedie"
]

_TINY = 1e-300


class Family(ABC):
    canonical_link: str | None = None
    lowest, highest = 0.0, math.inf  # the mean lies strictly between these
    counts = False  # the distribution has no dispersion of its own

    @abstractmethod
    def variance(self, mean: Vector) -> Vector:
        """Return V(μ)."""

    @abstractmethod
    def variance_slope(self, mean: Vector) -> Vector:
        """Return V'(μ)."""

    @abstractmethod
    def unit_deviance(self, response: Vector, mean: Vector) -> Vector:
        """Return each row's deviance per unit of weight."""

    @abstractmethod
    def saturated(self, response: Vector, weights: Vector, dispersion: float) -> float:
        """Return the log-likelihood where every mean equals its response, or NaN if there is no density to compute.

        The log-likelihood of any other means is this less deviance / 2φ.
        """

    @abstractmethod
    def anscombe(self, mean: Vector) -> Vector:
        """Return A(μ) = ∫ V^(-1/3), Zhou (2011), eq. 4.6."""

    def allows(self, response: Vector) -> Mask:
        return (response >= self.lowest) & (response <= self.highest)


@dataclass(frozen=True)
class Tweedie(Family):
    """V(μ) = μ to the `power`. The normal, Poisson, gamma and inverse Gaussian are the powers 0, 1, 2 and 3."""

    power: float

    def variance(self, mean: Vector) -> Vector:
        return mean**self.power

    def variance_slope(self, mean: Vector) -> Vector:
        return self.power * mean ** (self.power - 1)

    def unit_deviance(self, response: Vector, mean: Vector) -> Vector:
        first, second, ratio = 1 - self.power, 2 - self.power, response / mean
        # Box–Cox transforms stay accurate as the power nears 1 or 2.
        rising = ratio * special.boxcox(np.where(ratio > 0, ratio, 1.0), first)
        return np.asarray(2 * mean**second * (rising - special.boxcox(ratio, second)))

    def saturated(self, response: Vector, weights: Vector, dispersion: float) -> float:
        if not 1 < self.power < 2:
            return math.nan
        positive = response > 0
        return float(tweedie.log_density_at_mean(response[positive], weights[positive] / dispersion, self.power).sum())

    def anscombe(self, mean: Vector) -> Vector:
        exponent = 1 - self.power / 3
        return np.log(mean) if exponent == 0 else mean**exponent / exponent

    def allows(self, response: Vector) -> Mask:
        return response > 0 if self.power >= 2 else super().allows(response)


@dataclass(frozen=True)
class Normal(Tweedie):
    power: float = 0.0
    canonical_link = "identity"
    lowest = -math.inf

    def variance_slope(self, mean: Vector) -> Vector:
        return np.zeros_like(mean)

    def unit_deviance(self, response: Vector, mean: Vector) -> Vector:
        return (response - mean) ** 2

    def saturated(self, response: Vector, weights: Vector, dispersion: float) -> float:
        return float(np.log(weights / (2 * np.pi * dispersion)).sum() / 2)


@dataclass(frozen=True)
class Poisson(Tweedie):
    power: float = 1.0
    repeated: bool = False  # a row stands for w observations of the count y, not for one of the count w·y
    canonical_link = "log"
    counts = True

    def variance(self, mean: Vector) -> Vector:
        return mean

    def unit_deviance(self, response: Vector, mean: Vector) -> Vector:
        return 2 * (_times_log_ratio(response, mean) - response + mean)

    def saturated(self, response: Vector, weights: Vector, dispersion: float) -> float:
        some = response > 0
        counts = response[some] if self.repeated else response[some] * weights[some]
        terms = counts * np.log(counts) - counts - special.gammaln(counts + 1)
        return float(terms @ weights[some] if self.repeated else terms.sum())


@dataclass(frozen=True)
class Gamma(Tweedie):
    power: float = 2.0
    canonical_link = "inverse"

    def unit_deviance(self, response: Vector, mean: Vector) -> Vector:
        ratio = response / mean
        return 2 * (ratio - 1 - np.log(ratio))

    def saturated(self, response: Vector, weights: Vector, dispersion: float) -> float:
        shapes = weights / dispersion
        return float(np.sum(np.log(shapes / (2 * np.pi)) / 2 - stirling_remainder(shapes) - np.log(response)))


@dataclass(frozen=True)
class InverseGaussian(Tweedie):
    power: float = 3.0
    canonical_link = "inverse-squared"

    def unit_deviance(self, response: Vector, mean: Vector) -> Vector:
        return (response / mean - 1) ** 2 / response

    def saturated(self, response: Vector, weights: Vector, dispersion: float) -> float:
        return float(np.sum(np.log(weights / (2 * np.pi * dispersion)) - 3 * np.log(response)) / 2)


class Binomial(Family):
    canonical_link = "logit"
    highest = 1.0
    counts = True

    def variance(self, mean: Vector) -> Vector:
        return mean * (1 - mean)

    def variance_slope(self, mean: Vector) -> Vector:
        return 1 - 2 * mean

    def unit_deviance(self, response: Vector, mean: Vector) -> Vector:
        return 2 * (_times_log_ratio(response, mean) + _times_log_ratio(1 - response, 1 - mean))

    def saturated(self, response: Vector, weights: Vector, dispersion: float) -> float:
        mixed = (response > 0) & (response < 1)
        share, trials = response[mixed], weights[mixed]
        ways = -np.log1p(trials) - special.betaln(trials * share + 1, trials * (1 - share) + 1)
        return float(np.sum(ways + trials * (share * np.log(share) + (1 - share) * np.log1p(-share))))

    def anscombe(self, mean: Vector) -> Vector:
        return np.asarray(special.betainc(2 / 3, 2 / 3, mean) * special.beta(2 / 3, 2 / 3))


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """The count y·e has the mean μ·e and the shape θ, for a row's exposure e, which is also its weight.

    Without `exposures`, y is the mean of w counts that each have the shape θ.
    """

    theta: float
    exposures: Vector | float = 1.0
    repeated: bool = False  # as for the Poisson
    counts = True

    def variance(self, mean: Vector) -> Vector:
        return np.asarray(mean * (1 + mean * (self.exposures / self.theta)))

    def variance_slope(self, mean: Vector) -> Vector:
        return 1 + 2 * mean * (self.exposures / self.theta)

    def unit_deviance(self, response: Vector, mean: Vector) -> Vector:
        shape = self.theta / self.exposures
        mixing = (response + shape) * np.log1p((response - mean) / (mean + shape))
        return np.asarray(2 * (_times_log_ratio(response, mean) - mixing))

    def saturated(self, response: Vector, weights: Vector, dispersion: float) -> float:
        some = response > 0
        sizes = 1.0 if self.repeated else weights
        counts = (response * sizes)[some]
        shapes = np.broadcast_to(self.theta * sizes / self.exposures, response.shape)[some]
        # In Stirling's form the large terms cancel exactly, so a large θ loses no digits.
        terms = stirling_remainder(counts + shapes) - stirling_remainder(counts) - stirling_remainder(shapes)
        terms -= (np.log(2 * np.pi * counts) + np.log1p(counts / shapes)) / 2
        return float(terms @ weights[some] if self.repeated else terms.sum())

    def anscombe(self, mean: Vector) -> Vector:
        odds = mean * (self.exposures / self.theta)
        return np.asarray(1.5 * mean ** (2 / 3) * special.hyp2f1(1 / 3, 2 / 3, 5 / 3, -odds))


NORMAL = Normal()


def named_family(
    name: FamilyName,
    power: float | None = None,
    theta: float = math.inf,
    exposures: Vector | float = 1.0,
    repeated: bool = False,
) -> Family:
    """Return a family by name. `power` is for the Tweedie, and `theta` and `exposures` for the negative binomial."""
    match name:
        case "normal":
            return Normal()
        case "poisson":
            return Poisson(repeated=repeated)
        case "binomial":
            return Binomial()
        case "negative-binomial":
            return NegativeBinomial(theta, exposures, repeated)
    return power_family(power or (2 if name == "gamma" else 3))


def power_family(power: float) -> Tweedie:
    """Return the Tweedie family of this power, under its own name where it has one."""
    return Gamma() if power == 2 else InverseGaussian() if power == 3 else Tweedie(power)


def stirling_remainder(values: Vector) -> Vector:
    """Return log Γ(x) less Stirling's (x − ½) log x − x + ½ log 2π."""
    direct = special.gammaln(values) - (values - 0.5) * np.log(values) + values - np.log(2 * np.pi) / 2
    inverse = 1 / np.maximum(values, 50.0)
    return np.asarray(np.where(values < 50, direct, inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))))


def _times_log_ratio(response: Vector, mean: Vector) -> Vector:
    """Return y log(y / μ), which is 0 at y = 0."""
    return np.asarray(response * np.log(np.maximum(response / mean, _TINY)))
