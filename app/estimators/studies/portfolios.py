"""Portfolios drawn from a fitted model, on the rows that it was fitted to."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.glm.families import FamilyName, named_family
from app.estimators.glm.links import Link
from app.estimators.glm.sampling import draw_responses
from app.estimators.groups import Groups
from app.estimators.studies.noise import Noise, poisson_counts
from app.problems import InputError


class Portfolios(ABC):
    @abstractmethod
    def draw(self, random: np.random.Generator) -> tuple[Vector, Vector]:
        """Return each row's true mean and its value, per unit of weight."""


@dataclass(frozen=True)
class Effect:
    """A normal effect that the rows of a group share."""

    groups: Groups
    variance: float

    def draw(self, random: np.random.Generator) -> Vector:
        return random.normal(0, self.variance**0.5, self.groups.count)[self.groups.codes]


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
    logarithmic: bool = False  # the model is of the values' logarithms, and the truth is its line transformed back

    def draw(self, random: np.random.Generator) -> tuple[Vector, Vector]:
        means = sum((effect.draw(random) for effect in self.effects), self.collective)
        values = means + self.spreads * self.noise.draw(random)
        return (np.exp(means), np.exp(values)) if self.logarithmic else (self.manual * means, self.manual * values)


@dataclass(frozen=True)
class LinePortfolios(Portfolios):
    """A regression line for each entity, whose true coefficients can be had with the portfolio."""

    around: LinearPortfolios  # the collective's line and the errors
    entities: Groups
    design: Matrix  # (rows, m)
    collective: Vector  # β, (m,)
    root: Matrix  # (m, m), with root·rootᵀ = F

    def draw(self, random: np.random.Generator) -> tuple[Vector, Vector]:
        return self.draw_lines(random)[:2]

    def draw_lines(self, random: np.random.Generator) -> tuple[Vector, Vector, Matrix]:
        gaps = random.standard_normal((self.entities.count, len(self.root))) @ self.root.T
        means = self.around.collective + (self.design * gaps[self.entities.codes]).sum(axis=1)
        return *replace(self.around, collective=means).draw(random), self.collective + gaps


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
        return self.manual * means, self.manual * poisson_counts(random, means * volumes) / volumes


@dataclass(frozen=True)
class GlmPortfolios(Portfolios):
    link: Link
    predictors: Vector  # (rows,), without the random effects
    effects: Sequence[Effect]
    family: str
    volumes: Vector  # w/φ
    power: float | None = None  # Tweedie's, at most 2
    shapes: Vector | None = None  # of the gamma law that mixes a negative binomial's Poisson means
    totals: Vector | float = 1.0  # what a mean is multiplied by to give the response

    def draw(self, random: np.random.Generator) -> tuple[Vector, Vector]:
        means = self.link.mean(sum((effect.draw(random) for effect in self.effects), self.predictors))
        try:
            values = self._around(means, random)
        except InputError:
            raise
        except ValueError:
            detail = f"The random effects take some means outside the range of the {self.family} family."
            raise InputError(f"{detail} Fit with the log link, or logit for a binomial.", field="fit") from None
        return means, values * self.totals

    def _around(self, means: Vector, random: np.random.Generator) -> Vector:
        if self.family not in ("poisson", "negative-binomial"):
            return draw_responses(random, named_family(cast(FamilyName, self.family), self.power), means, self.volumes)
        if self.shapes is not None:
            means = random.gamma(self.shapes, means / self.shapes)
        return poisson_counts(random, means * self.volumes) / self.volumes
