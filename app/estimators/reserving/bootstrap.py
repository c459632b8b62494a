"""The bootstrap of the over-dispersed Poisson chain ladder: England and Verrall (2002)."""

from collections.abc import Callable

import numpy as np

from app.estimators.arrays import Mask, Matrix, Vector
from app.estimators.groups import ratio_or_zero
from app.estimators.reserving.chain_ladder import Pattern
from app.estimators.reserving.triangles import Triangles

_CHUNK = 200_000  # origins times draws, which stay in the processor's cache


def bootstrap_reserves(
    triangles: Triangles,
    pattern: Pattern,
    group: int,
    draws: int,
    random: np.random.Generator,
    tick: Callable[[], None] = lambda: None,
) -> Vector | None:
    """Return draws of one triangle's outstanding payments, or None if it has no residuals to draw from.

    Each draw refits the factors to a triangle of resampled Pearson residuals, and pays a gamma amount about the
    projection. The triangle is centred on the pattern as it stands, so selected factors keep their values on average.
    """
    known, factors = triangles.known[group], pattern.factors[group]
    used = (triangles.links if pattern.used is None else pattern.used)[group]
    if not (factors > 0).all():
        return None
    to_ultimate = pattern.to_ultimate[group]
    fitted = (triangles.latest[group] * to_ultimate[triangles.latest_age[group]])[:, None] / to_ultimate * known
    means, actual = (np.diff(amounts, axis=1, prepend=0.0) * known for amounts in (fitted, triangles.amounts[group]))
    means[np.abs(means) < 1e-12 * np.abs(fitted)] = 0.0

    counted = means != 0
    counted[:, 1:] &= used | ~triangles.links[group]
    residuals = ((actual - means)[counted]) / np.sqrt(np.abs(means[counted]))
    spare = len(residuals) - (counted.any(axis=0).sum() + counted.any(axis=1).sum() - 1)
    if spare < 1 or not len(residuals):
        return None
    dispersion = residuals @ residuals / spare
    residuals = (residuals - residuals.mean()) * np.sqrt(len(residuals) / spare)

    tail_error, size = np.sqrt(np.nan_to_num(pattern.factor_variances[group, -1])), max(_CHUNK // len(known), 1)
    parts = []
    for start in range(0, draws, size):
        tick()
        count = min(size, draws - start)
        latest, redrawn = _refit(means, known, used, residuals, count, random)
        redrawn = np.vstack([np.where(np.isnan(redrawn), factors[:-1, None], redrawn), np.full(count, factors[-1])])
        redrawn[-1] += tail_error * random.standard_normal(count)
        # Gamma amounts of one scale add up to a gamma amount, so a draw needs only its rises and its falls.
        joining = (triangles.latest_age[group] == np.arange(len(factors))[:, None]) @ latest
        developing, rises, falls = np.zeros((3, count))
        for joined, factor in zip(joining, redrawn, strict=True):
            step = (developing + joined) * (factor - 1)
            developing, rises, falls = developing + joined + step, rises + step.clip(0), falls - step.clip(None, 0)
        if dispersion > 1e-14 * np.abs(means).max():
            rises, falls = (random.gamma(total / dispersion, dispersion) for total in (rises, falls))
        parts.append(rises - falls)
    return np.concatenate(parts)


class CorrelatedTotal:
    """A sum of the draws of several triangles, which are put in the order of a Gaussian copula with one correlation."""

    def __init__(self, draws: int, correlation: float, random: np.random.Generator) -> None:
        self.draws, self._random = np.zeros(draws), random
        self._common, self._own = np.sqrt(correlation) * random.standard_normal(draws), np.sqrt(1 - correlation)

    def add(self, ascending: Vector) -> None:
        scores = self._common + self._own * self._random.standard_normal(len(ascending))
        self.draws[np.argsort(scores)] += ascending


def _refit(
    means: Matrix, known: Mask, used: Mask, residuals: Vector, count: int, random: np.random.Generator
) -> tuple[Matrix, Matrix]:
    """Return the latest amounts, (I, count), and the factors, (J − 1, count), of resampled triangles."""
    amounts, factors = np.zeros((len(means), count)), np.full((used.shape[1], count), np.nan)
    for age in range(means.shape[1]):
        rows = np.flatnonzero(known[:, age])
        drawn = residuals.take(random.integers(len(residuals), size=(len(rows), count), dtype=np.int32))
        drawn *= np.sqrt(np.abs(means[rows, age, None]))
        drawn += means[rows, age, None]
        if age and (means[:, :age].sum(axis=1) @ (links := used[:, age - 1].astype(float))):
            factors[age - 1] = 1 + ratio_or_zero(links[rows] @ drawn, links @ amounts)
        amounts[rows] += drawn
    return amounts, factors
