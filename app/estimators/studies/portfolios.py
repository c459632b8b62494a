"""Portfolios drawn from a fitted model, on the rows that it was fitted to."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.groups import Groups
from app.estimators.studies.noise import Noise


class Portfolios(ABC):
    @abstractmethod
    def draw(self, random: np.random.Generator) -> tuple[Vector, Vector]:
        """Return each row's true mean and its value, per unit of weight."""


@dataclass(frozen=True)
class Effect:
    """Normal effects that the rows of a group share. Row i gets `loadings[i]` times its group's standard draws."""

    groups: Groups
    loadings: Matrix  # (rows, m), or (1, 1) for the root of a plain variance

    def draw(self, random: np.random.Generator) -> Vector:
        shocks = random.standard_normal((self.groups.count, self.loadings.shape[1]))
        return np.asarray((shocks[self.groups.codes] * self.loadings).sum(axis=1))


@dataclass(frozen=True)
class Drift:
    """A level that follows an AR(1) in each entity, and that the rows of one of its periods share."""

    levels: Noise  # with one row for each entity and period
    cells: Codes  # (rows,), positions among those
    spread: float

    def draw(self, random: np.random.Generator) -> Vector:
        return self.spread * self.levels.draw(random)[self.cells]


@dataclass(frozen=True)
class LinearPortfolios(Portfolios):
    collective: Vector  # (rows,)
    effects: Sequence[Effect | Drift]
    noise: Noise
    spreads: Vector  # (rows,), √(σ²/w)
    manual: Vector | float = 1.0  # the rates that the model's values multiply

    def draw(self, random: np.random.Generator) -> tuple[Vector, Vector]:
        means = sum((effect.draw(random) for effect in self.effects), self.collective)
        return self.manual * means, self.manual * (means + self.spreads * self.noise.draw(random))


@dataclass(frozen=True)
class CountPortfolios(Portfolios):
    """Poisson counts, times `dispersion`, around gamma-distributed means: the first two moments are the model's."""

    entities: Groups
    weights: Vector
    collective: float
    between: float
    dispersion: float  # σ² ÷ μ
    manual: Vector | float = 1.0

    def draw(self, random: np.random.Generator) -> tuple[Vector, Vector]:
        levels, scale = np.full(self.entities.count, self.collective), self.between / self.collective
        if scale > 0:
            levels = random.gamma(self.collective / scale, scale, self.entities.count)
        means, volumes = levels[self.entities.codes], self.weights / self.dispersion
        return self.manual * means, self.manual * random.poisson(means * volumes) / volumes
