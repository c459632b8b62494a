"""The present value of payments, at a flat force of interest or on a curve by term."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from app.estimators.arrays import Vector


@dataclass(frozen=True)
class YieldCurve:
    """Spot forces of interest δ(t): 1 that is due in t years is worth exp(−δ(t) t).

    δ is linear between the terms, and level before the first and after the last.
    """

    terms: Vector  # in years, increasing
    forces: Vector

    @classmethod
    def of(cls, force: float | Mapping[float, float] | Sequence[float]) -> "YieldCurve":
        """Take one force, forces by term, or the forces for terms of 1, 2, 3, … years."""
        if isinstance(force, Sequence):
            force = dict(enumerate(force, 1))
        terms, forces = np.array(sorted(force.items()) if isinstance(force, Mapping) else [(0, force)], dtype=float).T
        return cls(terms, forces)

    @property
    def flat_force(self) -> float | None:
        """The force, if all terms have the same."""
        return float(self.forces[0]) if np.ptp(self.forces) == 0 else None

    @property
    def discounts(self) -> bool:
        return bool(self.forces.any())

    def discount_factors(self, years: Any) -> Vector:
        """Return the present value of 1 that is due after each of `years`, an array of any shape."""
        return np.asarray(np.exp(-np.interp(years, self.terms, self.forces) * years))
