"""The linear mixed model of a GLMM's working response, and its restricted likelihood."""

import math
from collections.abc import Callable

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.glm.mixed.mode import Mode
from app.estimators.glm.mixed.system import MixedDesign, System
from app.estimators.glm.model import Model
from app.estimators.likelihood.optimiser import Evaluation, hessian_by_differences
from app.estimators.likelihood.uncertainty import standard_errors


class WorkingModel:
    """Linearised at a mode. Its `sizes` are the deviations over √φ, each in its unit. φ is `profiled` out, or is 1."""

    def __init__(
        self, design: MixedDesign, model: Model, mode: Mode, units: Vector, profiled: bool, tick: Callable[[], None]
    ) -> None:
        self.design, self.units, self.profiled, self.tick = design, units, profiled, tick
        self.weights = weights = model.derivatives(mode.point, observed=False)[1]
        # Xβ is left out of the response: REML does not see it, and it would cost digits.
        response = model.working_residuals(mode.point) + design.random.whole.times(mode.effects[design.fixed.width :])
        self.information = design.information(weights)
        self.totals, self.squares = design.whole.transposed_times(weights * response), float(weights @ response**2)
        self.freedom = np.count_nonzero(weights) - int(design.free.sum())

    def deviance(self, sizes: Vector) -> Evaluation:
        self.tick()
        try:
            system, squares, slopes = self._solve(sizes)
        except np.linalg.LinAlgError:
            return math.inf, sizes
        if self.profiled:
            if not squares > 0:
                return math.inf, sizes
            squares, slopes = self.freedom * math.log(squares / self.squares), slopes * self.freedom / squares
        slopes = slopes + system.determinant_gradient() * self.units
        return system.log_determinant + squares, slopes

    def dispersion(self, sizes: Vector) -> float:
        return self._solve(sizes)[1] / self.freedom if self.profiled else 1.0

    def log_likelihood(self, sizes: Vector) -> float:
        """Return the restricted log-likelihood. It is the data's only where the model is linear and normal."""
        (system, squares, _), dispersion = self._solve(sizes), self.dispersion(sizes)
        constant = self.freedom * math.log(2 * math.pi * dispersion) - float(np.log(self.weights).sum())
        return -(system.log_determinant + squares / dispersion + constant) / 2

    def variance_errors(self, sizes: Vector) -> Vector:
        hessian = hessian_by_differences(lambda at: self.deviance(at)[1], sizes, self.design.lowest)
        scale = math.sqrt(self.dispersion(sizes))
        variances, jacobian = self.design.variances(sizes * self.units * scale)
        jacobian, from_dispersion = jacobian * self.units * scale, 0.0
        if self.profiled:
            _, squares, slopes = self._solve(sizes)
            jacobian, from_dispersion = jacobian + np.outer(variances, slopes / squares), 2 / self.freedom
        return np.sqrt(
            standard_errors(hessian, sizes == self.design.lowest, jacobian) ** 2 + from_dispersion * variances**2
        )

    def solve(self, sizes: Vector) -> tuple[System, Vector, float]:
        """Return the equations, the effects that solve them (β as its change), and the penalised sum of squares."""
        system = self.design.system(self.information, sizes * self.units)
        effects = system.covariance.times(self.totals)
        return system, effects, self.squares - float(effects @ self.totals)

    def _solve(self, sizes: Vector) -> tuple[System, float, Vector]:
        """Return the equations, the penalised sum of squares, and its slopes."""
        system, effects, squares = self.solve(sizes)
        return system, squares, system.squares_gradient(self.totals, effects) * self.units
