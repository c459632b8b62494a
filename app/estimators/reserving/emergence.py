"""How many claims have happened, from those that the file shows and the share that it can show."""

from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.glm.design import Design
from app.estimators.glm.families import power_family
from app.estimators.glm.irls import fit_glm
from app.estimators.glm.links import LINKS
from app.estimators.glm.model import Model
from app.estimators.groups import Groups, ratio_or_zero
from app.estimators.reserving.classes import Estimates


@dataclass(frozen=True)
class Emergence:
    """Claims a unit-year in each cell. With no model, it is the cell's own count over its visible exposure."""

    rates: Vector  # λ, (cells,)
    visible: Vector  # E, (cells,): unit-years, each times the probability that its claims are in the file

    def influence(self, amounts: Vector) -> Vector:
        """Return what one more claim in each cell adds to a total of `amounts` that are in proportion to the rates."""
        return ratio_or_zero(amounts, self.rates * self.visible)


@dataclass(frozen=True)
class FrequencyFit(Emergence):
    """The Poisson GLM of (5.8), with the visible exposure in place of the earned."""

    design: Design
    by_class: Groups  # of the cells
    frequencies: Vector  # (K,)
    estimates: Estimates
    without_claims: Codes  # the classes whose frequency tends to 0

    def influence(self, amounts: Vector) -> Vector:
        gradient = self.design.transposed_times(self.by_class.sum(amounts))
        return self.design.times(self.estimates.covariance @ gradient)[self.by_class.codes]


def fit_frequency(design: Design, cell_classes: Codes, visible: Vector, counts: Codes) -> FrequencyFit:
    """Fit the number of claims that the file shows for each class, (K,)."""
    by_class = Groups(cell_classes, design.rows)
    exposure = by_class.sum(visible)
    exposure = np.maximum(exposure, 1e-14 * exposure.mean())
    fitted = fit_glm(design, Model(power_family(1), LINKS["log"], counts / exposure, exposure))
    frequencies, known, empty = fitted.point.mean.copy(), np.ones(design.width, dtype=bool), np.zeros(0, np.intp)
    if fitted.separation is not None:
        empty, known = np.flatnonzero(fitted.separation.rows), np.abs(fitted.separation.probe) < 1e-6
        frequencies[empty] = 0.0
    estimates = Estimates(fitted.coefficients, fitted.unit_covariance, known, fitted.converged, fitted.iterations)
    return FrequencyFit(frequencies[cell_classes], visible, design, by_class, frequencies, estimates, empty)
