"""How the errors of one entity are correlated over time: Cov(εⱼ, εₖ) = σ² ρ(|tⱼ − tₖ|) / √(wⱼwₖ).

Each structure has parameters in a box, all of which give a valid correlation matrix, and 0 means independence.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.likelihood.optimiser import minimise
from app.problems import InputError

_Numbers: TypeAlias = NDArray[Any]  # real, or complex while a derivative is taken
_NEARLY_ONE = 0.9999


@dataclass(frozen=True)
class ErrorStructure(ABC):
    order: int = 1  # the number of parameters, and of the correlations that are reported
    uses_distance: ClassVar[bool] = True

    @abstractmethod
    def _correlations(self, parameters: _Numbers, lags: Codes) -> _Numbers: ...

    def bounds(self, longest: int) -> tuple[Vector, Vector]:
        """Return the box of the parameters, for series of at most `longest` rows."""
        return np.full(self.order, -_NEARLY_ONE), np.full(self.order, _NEARLY_ONE)

    def on_boundary(self, parameters: Vector, longest: int) -> bool:
        lower, upper = self.bounds(longest)
        return bool(((parameters <= lower) | (parameters >= upper)).any())

    def correlations(self, parameters: Vector, lags: Codes | None = None) -> Vector:
        """Return ρ at each lag; by default at the lags that are reported, 1 to `order`."""
        return self._correlations(parameters, np.arange(1, self.order + 1) if lags is None else lags)

    def jacobian(self, parameters: Vector, lags: Codes | None = None) -> Matrix:
        """Return ∂ρ/∂parameters, (lags, order). A complex step is exact to rounding."""
        lags = np.arange(1, self.order + 1) if lags is None else lags
        steps = parameters + 1e-30j * np.eye(self.order)
        return np.stack([self._correlations(step, lags).imag * 1e30 for step in steps], axis=1)

    def parameters_for(self, correlations: Vector, longest: int) -> Vector:
        """Return the parameters that give these correlations at lags 1 to `order`."""

        def distance(parameters: Vector) -> tuple[float, Vector]:
            gap = 1e4 * (self.correlations(parameters) - correlations)
            return float(gap @ gap), 2e4 * gap @ self.jacobian(parameters)

        nearest = minimise(distance, np.zeros(self.order), *self.bounds(longest)).point
        if np.abs(self.correlations(nearest) - correlations).max() > 1e-5:
            given, possible = (", ".join(f"{r:.4g}" for r in rs) for rs in (correlations, self.correlations(nearest)))
            detail = f"Errors of this structure cannot have the correlations {given}. The nearest are {possible}."
            raise InputError(detail, field="known.error_correlations")
        return nearest


class MovingAverage(ErrorStructure):
    """MA(1) is parametrised by its correlation, and MA(q) by the reflection coefficients of its polynomial."""

    def bounds(self, longest: int) -> tuple[Vector, Vector]:
        return (np.array([-0.5]), np.array([0.5])) if self.order == 1 else super().bounds(longest)

    def on_boundary(self, parameters: Vector, longest: int) -> bool:
        # The correlations are stationary at a unit root, so a search only creeps towards one.
        return bool(np.abs(parameters).max() >= (0.5 if self.order == 1 else 0.995))

    def _correlations(self, parameters: _Numbers, lags: Codes) -> _Numbers:
        if self.order == 1:
            table = np.array([1.0, parameters[0], 0.0])
        else:
            polynomial = np.append(1.0, -_levinson(-parameters)[0])
            covariances = np.convolve(polynomial, polynomial[::-1])[self.order :]
            table = np.append(covariances / covariances[0], 0.0)
        return table[np.minimum(lags, self.order + 1)]


class Autoregressive(ErrorStructure):
    """Parametrised by the partial autocorrelations."""

    def _correlations(self, parameters: _Numbers, lags: Codes) -> _Numbers:
        coefficients, first = _levinson(parameters)
        advance = np.eye(self.order, k=1, dtype=first.dtype)  # takes (ρₖ, …, ρₖ₊q₋₁) one lag on
        advance[-1] = coefficients[::-1]
        states, remaining = np.tile(first[:-1], (len(lags), 1)), lags
        while remaining.any():  # by repeated squaring, since a gap can be long
            states = np.where((remaining % 2 == 1)[:, None], states @ advance.T, states)
            advance, remaining = advance @ advance, remaining // 2
        return states[:, 0]


class Exchangeable(ErrorStructure):
    """One correlation between any two periods."""

    uses_distance = False

    def bounds(self, longest: int) -> tuple[Vector, Vector]:
        return np.array([-_NEARLY_ONE / max(longest - 1, 1)]), np.array([_NEARLY_ONE])

    def _correlations(self, parameters: _Numbers, lags: Codes) -> _Numbers:
        return np.where(lags == 0, 1.0, parameters[0])


def error_structure(name: str, order: int = 1) -> ErrorStructure | None:
    """Return the structure that a request names, or None for independent errors."""
    if name == "independent":
        return None
    return Exchangeable() if name == "exchangeable" else {"ma": MovingAverage, "ar": Autoregressive}[name](order)


def _levinson(partial: _Numbers) -> tuple[_Numbers, _Numbers]:
    """Return the autoregression with these partial autocorrelations, and its correlations at lags 0 to q."""
    coefficients, correlations, unexplained = partial[:0], np.ones(1, dtype=partial.dtype), 1.0
    for reflection in partial:
        correlations = np.append(correlations, coefficients @ correlations[:0:-1] + reflection * unexplained)
        coefficients = np.append(coefficients - reflection * coefficients[::-1], reflection)
        unexplained *= 1 - reflection**2
    return coefficients, correlations
