"""The distributions of a lag, D(t) in Zhou (2011). Time is x = t / scale, and the scale is what the terms predict."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import special

from app.estimators.arrays import Matrix, Vector


@dataclass(frozen=True)
class LagCurve(ABC):
    bend: float = 0.0  # the shape, in the form in which it is estimated; at 0 every curve is the exponential

    name: ClassVar[str]
    bounds: ClassVar[tuple[float, float] | None]  # of the bend; None where there is none to estimate

    @classmethod
    def of_shape(cls, shape: float) -> Self:
        return cls()

    @property
    def shape(self) -> float | None:
        return None

    @property
    def shape_slope(self) -> float:
        """The derivative of the shape in the bend."""
        return math.nan

    @property
    def steepness(self) -> float:
        """How quickly the curve rises in ln x, where the exponential has 1."""
        return 1.0

    @property
    @abstractmethod
    def mean(self) -> float:
        """Of x. It may be infinite."""

    @abstractmethod
    def hazard(self, log_x: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """Return H = −ln(1 − D), and its derivatives in the logarithm of the scale and in the bend."""

    @abstractmethod
    def mean_survival(self, widths: Vector, length: int) -> Matrix:
        """Return the mean of 1 − D over each of the first `length` steps, for steps of several widths in x.

        That is the inner part of (5.11): the share still unsettled of the accidents of one step, d steps later.
        """


class Exponential(LagCurve):
    """1 − D = exp(−x), assumption (A3)."""

    name, bounds = "exponential", None

    @property
    def mean(self) -> float:
        return 1.0

    def hazard(self, log_x: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        x = np.exp(log_x)
        return x, -x, np.zeros_like(x)

    def mean_survival(self, widths: Vector, length: int) -> Matrix:
        return np.asarray(np.exp(-np.outer(widths, np.arange(length))) * special.exprel(-widths)[:, None])


class Weibull(LagCurve):
    """1 − D = exp(−xᵏ). The bend is ln k."""

    name, bounds = "weibull", (math.log(0.1), math.log(20))
    _CURVED_STEPS: ClassVar[int] = 32

    @classmethod
    def of_shape(cls, shape: float) -> Self:
        return cls(math.log(shape))

    @property
    def shape(self) -> float:
        return math.exp(self.bend)

    @property
    def shape_slope(self) -> float:
        return self.shape

    @property
    def steepness(self) -> float:
        return max(self.shape, 1.0)

    @property
    def mean(self) -> float:
        return math.gamma(1 + 1 / self.shape)

    def hazard(self, log_x: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        power = np.minimum(self.shape * log_x, 600.0)
        hazard = np.exp(power)
        return hazard, -self.shape * hazard, power * hazard

    def mean_survival(self, widths: Vector, length: int) -> Matrix:
        # The incomplete gamma function is slow, and after the first steps Simpson's rule gives eight digits.
        survival = np.exp(-np.outer(widths**self.shape, (np.arange(2 * length + 1) / 2) ** self.shape))
        means = (survival[:, :-1:2] + 4 * survival[:, 1::2] + survival[:, 2::2]) / 6
        hazards = np.outer(widths, np.arange(min(length, self._CURVED_STEPS) + 1)) ** self.shape
        below, above = special.gammainc(1 / self.shape, hazards), special.gammaincc(1 / self.shape, hazards)
        shares = np.where(below[:, 1:] < 0.5, np.diff(below), -np.diff(above))
        means[:, : self._CURVED_STEPS] = shares * (self.mean / widths)[:, None]
        return np.asarray(means)


class Pareto(LagCurve):
    """1 − D = (1 + x/α)^−α. The bend is 1/α, so that the exponential is an ordinary point and not a far limit."""

    name, bounds = "pareto", (1e-4, 5.0)

    @classmethod
    def of_shape(cls, shape: float) -> Self:
        return cls(1 / shape)

    @property
    def shape(self) -> float:
        return 1 / self.bend

    @property
    def shape_slope(self) -> float:
        return -(self.shape**2)

    @property
    def mean(self) -> float:
        return 1 / (1 - self.bend) if self.bend < 1 else math.inf

    def hazard(self, log_x: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        x = np.exp(log_x)
        hazard, slope = np.log1p(self.bend * x) / self.bend, x / (1 + self.bend * x)
        return hazard, -slope, (slope - hazard) / self.bend

    def mean_survival(self, widths: Vector, length: int) -> Matrix:
        logs, power = np.log1p(self.bend * np.outer(widths, np.arange(length + 1))), 1 - self.shape
        rise = np.diff(logs)
        integrals = np.exp(power * logs[:, :-1]) * rise * special.exprel(power * rise) / self.bend
        return np.asarray(integrals / widths[:, None])


CURVES: dict[str, type[LagCurve]] = {"exponential": Exponential, "weibull": Weibull, "pareto": Pareto}
