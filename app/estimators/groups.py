"""Sums over the members of groups."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Vector


@dataclass(frozen=True)
class Groups:
    """An assignment of members (rows, or the nodes of a level) to `count` groups."""

    codes: Codes
    count: int

    @cached_property
    def sizes(self) -> Codes:
        return np.bincount(self.codes, minlength=self.count)

    def sum(self, values: Vector) -> Vector:
        return np.bincount(self.codes, values, minlength=self.count).astype(np.float64, copy=False)

    def weighted_means(self, values: Vector, weights: Vector) -> tuple[Vector, Vector]:
        """Return each group's total weight and weighted mean. A group with no weight has the mean 0."""
        totals = self.sum(weights)
        return totals, ratio_or_zero(self.sum(weights * values), totals)


def ratio_or_zero(numerator: Vector, denominator: Vector) -> Vector:
    result = np.zeros(np.broadcast_shapes(np.shape(numerator), np.shape(denominator)))
    np.divide(numerator, denominator, out=result, where=denominator != 0)
    return result
