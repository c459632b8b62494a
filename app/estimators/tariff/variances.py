"""The mixed model equations of the working model, and its variances by REML (Schall, 1991).

The working model has the information H = X′WX / φ and the right-hand side g = X′Wz / φ. The coefficients have the
diagonal prior covariance V, and so the posterior precision H + V⁻¹. Nothing here reads the rows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from app.estimators.arrays import Matrix, Vector
from app.estimators.likelihood.optimiser import Evaluation, Optimum, minimise
from app.estimators.tariff.design import Gram, Slot

_FLOOR = 1e-8  # stands in for a variance of 0 during the search, so that its slope can be found
_LARGEST_VARIANCE = 25.0  # of a level's effect. Levels with no claims would otherwise push it to infinity
# A weak normal prior on log κ, which the data cannot choose where a curve is flat or straight.
_STIFFNESS, _STIFFNESS_SPREAD = math.log(0.1), 3.0
_TOLERANCE = 1e-3  # of the restricted deviance
_LEAST_CURVATURE = 0.1  # as a share of the average information


class Equations:
    """The equations at one V, solved for the coefficients divided by their prior deviations, so V may hold zeros."""

    def __init__(self, gram: Gram, right: Vector, variances: Vector) -> None:
        """The intercept has no prior. `variances[0]` only scales it."""
        self.gram, self.variances, self.width = gram, variances, len(gram.dense)
        self.deviations, self.apart_variances = np.sqrt(variances[: self.width]), variances[self.width :]
        self.complements = 1 / (1 + self.apart_variances * gram.apart)  # 1 − Z of those kept apart
        self.apart_errors = self.apart_variances * self.complements  # their variances, given the others
        taken = gram.across * np.sqrt(self.apart_errors)[:, None]
        precision = (gram.dense - taken.T @ taken) * self.deviations * self.deviations[:, None]
        precision.flat[self.width + 1 :: self.width + 1] += 1
        lower, failed = lapack.dpotrf(precision.T, lower=True, overwrite_a=True)
        if failed or not np.isfinite(lower.diagonal()).all():
            raise np.linalg.LinAlgError("The equations of the tariff are singular to working precision.")
        self.log_determinant = float(2 * np.log(lower.diagonal()).sum() - np.log(self.complements).sum())
        self.inverse: Matrix = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]  # L⁻¹
        self.coefficients = self.solve(right)
        self.deviance = self.log_determinant - float(right @ self.coefficients)  # −2 log likelihood, up to a constant

    def solve(self, right: Vector) -> Vector:
        """Return (H + V⁻¹)⁻¹ times a vector."""
        own, across = right[self.width :], self.gram.across
        reduced = self.deviations * (right[: self.width] - (self.apart_errors * own) @ across)
        dense = self.deviations * (self.inverse @ reduced @ self.inverse)
        return np.concatenate([dense, self.apart_errors * (own - across @ dense)])

    @cached_property
    def passed_on(self) -> Matrix:
        """R, (m, p): the errors of the coefficients kept apart are −V·R·ε and their own, for standard normal ε."""
        scaled = self.gram.across * self.deviations * self.complements[:, None]
        return np.asarray(blas.dtrmm(1.0, self.inverse, scaled.T, lower=True, overwrite_b=True).T)

    @cached_property
    def freedom(self) -> Vector:
        """Each coefficient's effective degrees of freedom: 1 less its posterior over its prior variance."""
        dense = 1 - np.einsum("ij,ij->j", self.inverse, self.inverse)
        apart = self.gram.apart * self.complements - np.einsum("ij,ij->i", self.passed_on, self.passed_on)
        return np.concatenate([[1.0], dense[1:], apart * self.apart_variances])

    def slopes(self, directions: Matrix) -> tuple[Vector, Matrix]:
        """Return the deviance's gradient and its average information, along some directions of log V (k, p + m)."""
        gradient = directions @ (self.freedom - self.coefficients**2 / self.variances)
        moves = directions * self.coefficients
        dense, apart = moves[:, : self.width] / self.deviations, moves[:, self.width :]
        explained = dense @ self.inverse.T - apart @ self.passed_on
        own = dense @ dense.T + apart * (self.gram.apart * self.complements) @ apart.T
        return gradient, own - explained @ explained.T

    def curvature_beyond_average(self, columns: slice, direction: Vector, turning: Vector) -> float:
        """Return the exact second derivative less the average information, along a path of some dense log variances.

        The path has the first derivatives `direction`, and the second derivatives `turning`.
        """
        root = self.inverse[:, columns]
        credibility = np.eye(len(direction)) - root.T @ root
        scaled = self.coefficients[columns] / self.deviations[columns]
        moves, slopes = scaled * direction, credibility.diagonal() - scaled**2
        spread = moves @ credibility @ moves - direction @ credibility**2 @ direction
        return float(spread + (direction**2 + turning) @ slopes)


@dataclass(frozen=True)
class Parameters:
    """Maps the search's parameters to V. A prior has log(1 + τ), and log κ if it has a stiffness.

    τ is in units that give the prior about one degree of freedom at τ = 1. So the parameters have no units, and a
    variance of 0 is a bound at which the slope is finite.
    """

    slots: Sequence[Slot]
    information: Vector  # the diagonal of H at the start

    @cached_property
    def _stiff(self) -> dict[int, int]:
        """Where each log κ stands, by its slot. They follow the variances."""
        slots = [at for at, slot in enumerate(self.slots) if slot.prior.roughness is not None and slot.prior.width > 1]
        return {slot: len(self.slots) + at for at, slot in enumerate(slots)}

    def at_level_variance(self, variance: float) -> Vector:
        """Return the point at which each prior gives the average level this variance."""
        stiffnesses = np.full(len(self._stiff), _STIFFNESS)
        unit = self.expand(np.append(np.full(len(self.slots), math.log(2)), stiffnesses))[0]
        sizes = np.array([slot.prior.sizes @ unit[slot.columns] for slot in self.slots])
        return np.append(np.log1p(variance / np.maximum(sizes, 1e-30)), stiffnesses)

    def expand(self, point: Vector, floor: float = _FLOOR) -> tuple[Vector, Matrix]:
        """Return V's diagonal, and the slopes of its logarithm in each parameter."""
        variances, slopes = (
            1 / np.full_like(self.information, self.information[0]),
            np.zeros((len(point), len(self.information))),
        )
        for at, slot in enumerate(self.slots):
            shape, information = self._shape(at, point), self.information[slot.columns] + 1e-12
            if at in self._stiff:
                slopes[self._stiff[at], slot.columns] = shape - shape**2 @ information / (shape @ information)
            size = math.expm1(point[at])
            variances[slot.columns] = (size + floor) * shape / (shape @ information)
            slopes[at, slot.columns] = (size + 1) / (size + _FLOOR)
        return variances, slopes

    def _shape(self, at: int, point: Vector) -> Vector:
        """Return a slot's variances up to a factor."""
        prior = self.slots[at].prior
        if at not in self._stiff:
            return np.ones(prior.width)
        return np.asarray(1 / (1 + math.exp(point[self._stiff[at]]) * np.asarray(prior.roughness)))

    def improve(
        self, gram: Gram, right: Vector, start: Vector, steps: int, tick: Callable[[], None]
    ) -> tuple[Optimum, Equations]:
        """Take up to `steps` Newton steps on the restricted likelihood of one working model."""
        stiff = np.arange(len(self.slots), len(start))
        latest: dict[bytes, Equations] = {}

        def objective(point: Vector) -> Evaluation:
            tick()
            variances, directions = self.expand(point)
            latest.clear()
            equations = latest[point.tobytes()] = Equations(gram, right, variances)
            gradient, curvature = equations.slopes(directions)
            distances = (point[stiff] - _STIFFNESS) / _STIFFNESS_SPREAD
            gradient[stiff] += 2 * distances / _STIFFNESS_SPREAD
            curvature[stiff, stiff] += 2 / _STIFFNESS_SPREAD**2
            # Where a curve's likelihood is nearly level, the average information alone would creep along it.
            scales = np.ones(len(point))
            for at, place in self._stiff.items():
                columns, shape = self.slots[at].columns, self._shape(at, point)
                beyond = equations.curvature_beyond_average(columns, directions[place, columns], shape * (shape - 1))
                scales[place] = math.sqrt(min(max(1 + beyond / curvature[place, place], _LEAST_CURVATURE), 1))
            curvature *= scales * scales[:, None]
            curvature[np.diag_indices(len(point))] += np.abs(gradient) / 3 + 1e-6  # no step goes much beyond 3
            return equations.deviance + float(distances @ distances), gradient, curvature

        lower, upper = np.zeros(len(start)), self.at_level_variance(_LARGEST_VARIANCE)
        lower[stiff], upper[stiff] = _STIFFNESS - 15, _STIFFNESS + 15
        found = minimise(objective, start, lower, upper, tolerance=_TOLERANCE, max_iterations=steps)
        return found, latest.get(found.point.tobytes()) or Equations(gram, right, self.expand(found.point)[0])
