"""Experience of different periods put on one level: developed to ultimate, trended, and at current rates."""

from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Codes, Vector


@dataclass(frozen=True)
class PeriodFactors:
    """Each has one item a period."""

    development: Vector  # from the losses so far to the ultimate
    trend: Vector  # from the period's costs to those being priced
    on_level: Vector  # from the period's premiums to current rates

    def adjust(self, periods: Codes, ratios: Vector, weights: Vector) -> tuple[Vector, Vector]:
        """Return the rows' ratios and weights.

        Only the share 1/development of a period's losses has been seen, so only that share of its weight counts, as in
        the Cape Cod method. Losses that are expected to fall are no more mature for it, and gain no weight.
        """
        on_ratios = self.development * self.trend / self.on_level
        on_weights = self.on_level / np.maximum(self.development, 1)
        return ratios * on_ratios[periods], weights * on_weights[periods]
