"""What a tariff is fitted to: counts, severities or pure premiums, whose variance is a power of the mean."""

import math
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.groups import Groups

_MANY_ENTITIES = 100  # from which φ is measured on their totals
_MOST_INFORMATION = 1e9  # which keeps the equations solvable where the rows have no noise at all


@dataclass(frozen=True)
class Working:
    """The rows at one set of means."""

    predictor: Vector  # log μ
    weights: Vector  # W, the information in units of 1/φ
    scores: Vector  # W·(y/μ − 1)
    deviance: float  # up to a constant


@dataclass(frozen=True)
class Response:
    """Rates y with the mean μ = exp(offset + Xθ) and the variance φ·μ^power / weight."""

    rates: Vector
    weights: Vector
    power: float  # 1 for counts, 2 for severities, and between them for pure premiums
    offsets: Vector | float = 0.0
    are_counts: bool = False  # then φ is at least 1
    entities: Groups | None = None  # whose rows are correlated

    def working(self, predictor: Vector) -> Working:
        means = np.exp(predictor)
        weights = self.weights if self.power == 2 else self.weights * means ** (2 - self.power)
        observed = self.rates / means
        observed *= weights
        if self.power in (1, 2):
            loss = weights.sum() - observed @ predictor if self.power == 1 else observed.sum() + weights @ predictor
        else:
            loss = weights.sum() / (2 - self.power) + observed.sum() / (self.power - 1)
        observed -= weights
        return Working(predictor, weights, observed, 2 * float(loss))

    def dispersion(self, working: Working, freedom: float) -> float:
        """Return Pearson's φ, in which a row counts for less the less weight it has.

        In the usual form one claim on a day's exposure outweighs hundreds of other rows, though it hardly moves a fit.
        """
        weights, scores = working.weights, working.scores
        if self.entities is not None and self.entities.count >= _MANY_ENTITIES:
            weights, scores = self.entities.sum(weights), self.entities.sum(scores)
        count, total = int(np.count_nonzero(weights)), float(weights.sum())
        damped, left = 1 / (weights + total / count), max(count - freedom, 0.0)
        squares = count * float(scores**2 @ damped / (weights @ damped))
        if self.are_counts:  # Few degrees of freedom cannot tell overdispersion from effects, so they leave φ near 1.
            return max((squares + 5) / (left + 5), 1.0)
        # Where next to none are left, a row with a loss is taken to have a coefficient of variation of 1.
        lacking, losing = max(3 - left, 0.0), int(np.count_nonzero(self.rates))
        # The rows with no loss cannot have expected more claims than there are rows with one.
        least = max(float(working.weights @ (self.rates == 0)) / losing, total / _MOST_INFORMATION)
        return max((squares + lacking * total / losing) / (left + lacking), least)

    def level(self, predictor: Vector) -> float:
        """Return the constant that is best added to the log means."""
        working = self.working(predictor)
        return math.log(float(self.rates @ (working.weights * np.exp(-predictor)) / working.weights.sum()))
