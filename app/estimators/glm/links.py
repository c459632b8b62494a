"""Link functions: η = g(μ), and the derivatives of the mean in η."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy import special

from app.estimators.arrays import Vector

LinkName: TypeAlias = Literal["log", "identity", "inverse", "inverse-squared", "sqrt", "logit", "probit", "cloglog"]

_EDGE = float(np.finfo(float).eps)  # how near a probability may come to 0 or 1


class Link(ABC):
    """Every method works element by element, on arrays of any shape."""

    name: LinkName
    for_probabilities = False  # the mean always lies between 0 and 1
    unitless = True  # a difference in η does not depend on the unit of the response

    @abstractmethod
    def predictor(self, mean: Vector) -> Vector:
        """Return η = g(μ)."""

    @abstractmethod
    def mean(self, predictor: Vector) -> Vector:
        """Return μ = g⁻¹(η), which is not finite where the link has no such mean."""

    @abstractmethod
    def slope(self, predictor: Vector, mean: Vector) -> Vector:
        """Return dμ/dη."""

    @abstractmethod
    def curvature(self, predictor: Vector, mean: Vector) -> Vector:
        """Return d²μ/dη²."""


class Log(Link):
    name = "log"

    def predictor(self, mean: Vector) -> Vector:
        return np.log(mean)

    def mean(self, predictor: Vector) -> Vector:
        return np.exp(predictor if np.min(predictor, initial=0.0) > -700 else np.maximum(predictor, -700.0))

    def slope(self, predictor: Vector, mean: Vector) -> Vector:
        return mean

    def curvature(self, predictor: Vector, mean: Vector) -> Vector:
        return mean


class Identity(Link):
    name = "identity"
    unitless = False

    def predictor(self, mean: Vector) -> Vector:
        return mean

    def mean(self, predictor: Vector) -> Vector:
        return predictor

    def slope(self, predictor: Vector, mean: Vector) -> Vector:
        return np.ones_like(predictor)

    def curvature(self, predictor: Vector, mean: Vector) -> Vector:
        return np.zeros_like(predictor)


@dataclass(frozen=True)
class Power(Link):
    """η = μ to the power `exponent`, for positive means."""

    name: LinkName
    exponent: float
    unitless = False

    def predictor(self, mean: Vector) -> Vector:
        return mean**self.exponent

    def mean(self, predictor: Vector) -> Vector:
        return np.where(predictor > 0, predictor, np.nan) ** (1 / self.exponent)

    def slope(self, predictor: Vector, mean: Vector) -> Vector:
        return mean / (self.exponent * predictor)

    def curvature(self, predictor: Vector, mean: Vector) -> Vector:
        return np.asarray(mean * (1 - self.exponent) / (self.exponent * predictor) ** 2)


class Logit(Link):
    name = "logit"
    for_probabilities = True

    def predictor(self, mean: Vector) -> Vector:
        return np.asarray(special.logit(mean))

    def mean(self, predictor: Vector) -> Vector:
        return _inside(special.expit(predictor))

    def slope(self, predictor: Vector, mean: Vector) -> Vector:
        return mean * (1 - mean)

    def curvature(self, predictor: Vector, mean: Vector) -> Vector:
        return mean * (1 - mean) * (1 - 2 * mean)


class Probit(Link):
    name = "probit"
    for_probabilities = True

    def predictor(self, mean: Vector) -> Vector:
        return np.asarray(special.ndtri(mean))

    def mean(self, predictor: Vector) -> Vector:
        return _inside(special.ndtr(predictor))

    def slope(self, predictor: Vector, mean: Vector) -> Vector:
        return np.asarray(np.maximum(np.exp(-0.5 * predictor**2) * (2 * np.pi) ** -0.5, _EDGE))

    def curvature(self, predictor: Vector, mean: Vector) -> Vector:
        return -predictor * self.slope(predictor, mean)


class ComplementaryLogLog(Link):
    name = "cloglog"
    for_probabilities = True

    def predictor(self, mean: Vector) -> Vector:
        return np.asarray(np.log(-np.log1p(-mean)))

    def mean(self, predictor: Vector) -> Vector:
        return _inside(-np.expm1(-self._hazard(predictor)))

    def slope(self, predictor: Vector, mean: Vector) -> Vector:
        return np.maximum(np.exp(predictor - self._hazard(predictor)), _EDGE)

    def curvature(self, predictor: Vector, mean: Vector) -> Vector:
        # Past this hazard the slope is held at its floor, and must not be magnified.
        return np.asarray(self.slope(predictor, mean) * (1 - np.minimum(self._hazard(predictor), 40.0)))

    @staticmethod
    def _hazard(predictor: Vector) -> Vector:
        return np.exp(np.minimum(predictor, 700.0))


def _inside(probability: Vector) -> Vector:
    return np.minimum(np.maximum(probability, _EDGE), 1 - _EDGE)


LINKS: dict[str, Link] = {
    link.name: link
    for link in (
        Log(),
        Identity(),
        Power("inverse", -1.0),
        Power("inverse-squared", -2.0),
        Power("sqrt", 0.5),
        Logit(),
        Probit(),
        ComplementaryLogLog(),
    )
}
