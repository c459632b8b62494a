"""Rates that depend on an entity's size alone, for corrections that must not move premium between sizes."""

import math
from functools import cached_property

import numpy as np

from app.estimators.arrays import Matrix, Vector

_MOST_KNOTS = 8
_FEWEST_ENTITIES = 4  # for a slope: with fewer, it would hand each entity its own experience
_ENTITIES_A_KNOT = 80
_NEAREST = math.log(1.5)  # of two knots


class SizeCurve:
    """A broken line in the logarithm of size, with knots at quantiles, fitted by least squares weighted by volume.

    The fit keeps the total of the amounts, and their total near each knot.
    """

    def __init__(self, sizes: Vector, volumes: Vector) -> None:
        logarithms, self.volumes = np.log(sizes), volumes
        count = 1 if len(sizes) < _FEWEST_ENTITIES else min(2 + len(sizes) // _ENTITIES_A_KNOT, _MOST_KNOTS)
        lowest, *higher = np.quantile(logarithms, np.linspace(0, 1, count))
        knots = [lowest]
        for knot in higher:
            if knot > knots[-1] + _NEAREST:
                knots.append(knot)
        self.count, places = len(knots), np.interp(logarithms, knots, np.arange(len(knots)))
        self.basis: Matrix = np.maximum(1 - np.abs(places - np.arange(self.count)[:, None]), 0.0)

    def fitted(self, amounts: Vector) -> Vector:
        """Return each entity's amount per unit of volume."""
        return self._inverse @ (self.basis @ amounts) @ self.basis

    def rates(self, amounts: Vector) -> Vector:
        """The same for amounts of 0 or more, with no rate below 0."""
        rates = np.maximum(self.fitted(amounts), 0.0)
        return rates * (amounts.sum() / (rates @ self.volumes)) if rates.any() else rates

    def variances(self, amounts: Vector) -> Vector:
        """Return the variances of `fitted`, from the entities' scatter about it."""
        influences = self._inverse @ (self.basis * (amounts - self.fitted(amounts) * self.volumes))
        variances: Vector = ((influences @ influences.T @ self.basis) * self.basis).sum(axis=0)
        return variances

    @cached_property
    def _inverse(self) -> Matrix:
        gram = self.basis * self.volumes @ self.basis.T
        scales = np.outer(*[np.maximum(gram.diagonal(), 1e-300) ** -0.5] * 2)
        return np.linalg.pinv(gram * scales, hermitian=True) * scales
