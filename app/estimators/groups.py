"""Sums over the members of groups."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Vector

_MANY = 5000  # members, from which `add.at` beats `bincount`: it neither scans the codes nor copies read-only values


@dataclass(frozen=True)
class Groups:
    """An assignment of members (rows, or the nodes of a level) to `count` groups."""

    codes: Codes
    count: int

    @cached_property
    def sizes(self) -> Codes:
        return np.array([len(self.codes)]) if self.count == 1 else np.bincount(self.codes, minlength=self.count)

    def representatives(self) -> Codes:
        """Return one member of each group. No group may be empty."""
        members = np.empty(self.count, np.intp)
        members[self.codes] = np.arange(len(self.codes))
        return members

    def sum(self, values: Vector) -> Vector:
        if len(values) < _MANY:
            return np.bincount(self.codes, values, minlength=self.count).astype(np.float64, copy=False)
        if self.count == 1:
            return np.array([values.sum()], dtype=np.float64)
        totals = np.zeros(self.count)
        np.add.at(totals, self.codes, values.astype(np.float64, copy=False))
        return totals

    def weighted_means(self, values: Vector, weights: Vector) -> tuple[Vector, Vector]:
        """Return each group's total weight and weighted mean. A group with no weight has the mean 0."""
        totals = self.sum(weights)
        return totals, ratio_or_zero(self.sum(weights * values), totals)

    def split_by(self, other: "Groups") -> tuple["Groups", Codes, Codes]:
        """Return the members grouped by the pairs that occur, in order, and each pair's code here and in `other`."""
        if self.count * other.count <= 4 * len(self.codes):
            keys = self.codes * other.count
            keys += other.codes
            used = np.zeros(self.count * other.count, dtype=bool)
            used[keys] = True
            pairs, codes = np.flatnonzero(used), keys if used.all() else (np.cumsum(used) - 1)[keys]
        elif (owners := self._owners(other)) is not None:
            pairs, codes = owners * other.count + np.arange(other.count), other.codes
            if (owners[1:] < owners[:-1]).any():
                pairs, ranks = np.unique(pairs, return_inverse=True)
                codes = ranks[codes]
        else:
            pairs, codes = np.unique(self.codes * other.count + other.codes, return_inverse=True)
        return Groups(codes, len(pairs)), pairs // other.count, pairs % other.count

    def _owners(self, other: "Groups") -> Codes | None:
        """Return the group that holds each of `other`, if each lies in just one. That saves sorting the members."""
        owners = np.full(other.count, -1, dtype=np.intp)
        owners[other.codes] = self.codes
        return owners if owners.min() >= 0 and np.array_equal(owners[other.codes], self.codes) else None


def ratio_or_zero(numerator: Vector, denominator: Vector) -> Vector:
    result = np.zeros(np.broadcast_shapes(np.shape(numerator), np.shape(denominator)))
    np.divide(numerator, denominator, out=result, where=denominator != 0)
    return result
