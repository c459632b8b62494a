"""Scores for premiums that were set before the experience that they are held against."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import xlogy

from app.estimators.arrays import Vector
from app.estimators.glm.families import Family
from app.estimators.groups import Groups

QUINTILES = 5
_SAME = 1e-9  # errors or modifiers that differ by a smaller share are taken as equal


def baselines(entities: Groups, values: Vector, weights: Vector) -> tuple[Vector, float]:
    """Return each entity's weighted mean and the portfolio's, which also stands in for an entity with no weight."""
    totals, means = entities.weighted_means(values, weights)
    collective = float(np.average(values, weights=weights))
    return np.where(totals > 0, means, collective), collective


@dataclass(frozen=True)
class Quintiles:
    """The risks in up to five groups of equal weight, from the lowest modifier to the highest."""

    numbers: Vector  # from 1; a group is missing where tied modifiers fill its place
    weights: Vector
    modifiers: Vector  # premium ÷ collective
    manual: Vector  # actual ÷ collective, as a multiple of that ratio over all risks
    modified: Vector  # actual ÷ premium, likewise

    @property
    def statistic(self) -> float:
        """The variance of the ratios after modification over that before it. 0 is perfect, and 1 is no gain."""
        before = float(np.var(self.manual))
        return float(np.var(self.modified)) / before if before > _SAME**2 else np.nan


@dataclass(frozen=True)
class HeldOut:
    """The rows that are predicted. Every method takes one premium for each of them."""

    values: Vector
    weights: Vector  # positive
    risks: Groups  # rows of one risk may be correlated; those of different risks are not
    periods: Groups
    collective: Vector  # the portfolio's mean before each row's period

    @cached_property
    def shares(self) -> Vector:
        return self.weights / float(self.weights.sum())

    def error(self, premiums: Vector) -> float:
        return float(self.shares @ (premiums - self.values) ** 2)

    def bias(self, premiums: Vector) -> float:
        return float(self.shares @ (premiums - self.values))

    def by_period(self, premiums: Vector) -> tuple[Vector, Vector, Vector]:
        """Return each period's weight, error and bias."""
        weights, errors = self.periods.weighted_means((premiums - self.values) ** 2, self.weights)
        return weights, errors, self.periods.weighted_means(premiums - self.values, self.weights)[1]

    def poisson_deviance(self, premiums: Vector) -> float:
        """Return the deviance per unit of weight: infinite where a claim was given no chance."""
        if premiums.min() < 0:
            return np.inf
        units = xlogy(self.values, self.values) - xlogy(self.values, premiums) - self.values + premiums
        return 2 * float(self.shares @ units)

    def deviances(self, family: Family, premiums: Vector) -> Vector:
        """Return each row's deviance per unit of weight: infinite where the family rules out its outcome or premium."""
        possible = family.allows(self.values) & (family.lowest < premiums) & (premiums < family.highest)
        with np.errstate(all="ignore"):
            return np.where(
                possible, family.unit_deviance(self.values, premiums), np.where(premiums == self.values, 0.0, np.inf)
            )

    def standard_error(self, premiums: Vector, others: Vector) -> float:
        """Return the standard error of the difference of two errors, paired by row and clustered by risk."""
        return self.paired_error((premiums - others) * (premiums + others - 2 * self.values))

    def paired_error(self, differences: Vector) -> float:
        """Return the standard error of the weighted mean of each row's difference in loss, clustered by risk."""
        count = np.count_nonzero(self.risks.sizes)
        if count < 2:
            return np.nan
        by_risk = self.risks.sum(self.shares * (differences - self.shares @ differences))
        return float(np.sqrt(count / (count - 1) * (by_risk @ by_risk)))

    def quintiles(self, premiums: Vector) -> Quintiles | None:
        """Return the rating bureaus' test, which needs a positive collective and a positive total."""
        if self.collective.min() <= 0 or self.shares @ self.values <= 0:
            return None
        modifiers = premiums / self.collective
        # Equal modifiers stay together, so that the order of rows cannot matter.
        _, ties = np.unique(np.round(modifiers / _SAME), return_inverse=True)
        shares = np.bincount(ties, self.shares)
        places = np.minimum(((np.cumsum(shares) - shares / 2) * QUINTILES + _SAME).astype(np.intp), QUINTILES - 1)
        numbers, codes = np.unique(places, return_inverse=True)
        groups = Groups(codes[ties], len(numbers))
        actual, manual, modified = (groups.sum(self.weights * x) for x in (self.values, self.collective, premiums))
        return Quintiles(
            numbers + 1,
            groups.sum(self.weights),
            modified / manual,
            actual / manual * (manual.sum() / actual.sum()),
            actual / modified * (modified.sum() / actual.sum()),
        )


def choose(held_out: HeldOut, premiums: Sequence[Vector], sizes: Sequence[int], margin: float) -> tuple[int, int]:
    """Return the model with the least error, and the one to use.

    That is the model with the fewest parameters (`sizes`) among those within `margin` standard errors of the first.
    """
    errors = [held_out.error(each) for each in premiums]
    leader = int(np.argmin(errors))
    noise = [np.nan_to_num(held_out.standard_error(each, premiums[leader])) for each in premiums]
    close = [i for i, error in enumerate(errors) if error <= errors[leader] * (1 + _SAME) + margin * noise[i]]
    return leader, min(close, key=lambda i: (sizes[i], errors[i]))


def are_whole(totals: Vector) -> bool:
    """Return whether these could be counts, allowing for ratios that were rounded before they were multiplied back."""
    return bool(totals.min() >= 0 and np.abs(totals - np.round(totals)).max() <= 1e-3)
