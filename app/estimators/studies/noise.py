"""Errors with mean 0, variance 1, a given law and a given correlation over time."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from app.estimators.arrays import Codes, Stack, Vector
from app.estimators.groups import Groups
from app.estimators.likelihood.structures import error_structure
from app.estimators.likelihood.whitening import CorrelatedErrors
from app.problems import InputError

Distribution: TypeAlias = Literal["normal", "lognormal", "poisson"]
_LARGEST_COUNT = 1e18  # NumPy draws counts as 64-bit integers.


def poisson_counts(random: np.random.Generator, means: Vector) -> Vector:
    if (means > _LARGEST_COUNT).any():
        detail = f"An expected count is over {_LARGEST_COUNT:g}, which is too large to simulate."
        raise InputError(f"{detail} Check the weights and the parameters for extreme values.", code="not_finite")
    return np.asarray(random.poisson(means))


@dataclass(frozen=True)
class ErrorLaw:
    structure: str = "independent"
    correlations: tuple[float, ...] = ()  # by lag, from 1
    distribution: Distribution = "normal"
    skewness: float = 1.0  # of lognormal and Poisson shocks

    def shocks(self, random: np.random.Generator, count: int) -> Vector:
        """Return independent draws, shifted and scaled to mean 0 and variance 1."""
        if self.distribution == "poisson":
            mean = self.skewness**-2
            return np.asarray((random.poisson(mean, count) - mean) * self.skewness)
        normal = random.standard_normal(count)
        if self.distribution == "normal":
            return normal
        variation = 2 * math.sinh(math.asinh(self.skewness / 2) / 3)  # solves skewness = v³ + 3v
        spread = math.sqrt(math.log1p(variation**2))
        return np.expm1(spread * normal - spread**2 / 2) / variation


@dataclass(frozen=True)
class Noise:
    """Correlation comes from mixing independent shocks, so it is exact under every law."""

    law: ErrorLaw
    series: Groups
    periods: Codes

    def draw(self, random: np.random.Generator) -> Vector:
        errors = self.law.shocks(random, len(self.periods))
        for rows, patterns, roots in self._mixing:
            shocks = errors[rows]
            errors[rows] = shocks @ roots[0].T if len(roots) == 1 else np.einsum("nij,nj->ni", roots[patterns], shocks)
        return errors

    @cached_property
    def correlated(self) -> CorrelatedErrors | None:
        structure = error_structure(self.law.structure, max(len(self.law.correlations), 1))
        return None if structure is None else CorrelatedErrors(structure, self.series, self.periods)

    @cached_property
    def parameters(self) -> Vector:
        """Those of the structure. Raises `InputError` for correlations that it cannot have."""
        if self.correlated is None:
            return np.empty(0)
        try:
            return self.correlated.structure.parameters_for(np.array(self.law.correlations), self.correlated.longest)
        except InputError as error:
            raise InputError(error.detail, field="errors.correlation") from None

    @cached_property
    def _mixing(self) -> list[tuple[Codes, Codes, Stack]]:
        if (errors := self.correlated) is None:
            return []
        lags, positions = errors.lags
        by_lag = errors.structure.correlations(self.parameters, lags)
        batches = zip(errors.batches, positions, strict=True)
        return [(batch.rows, batch.patterns, np.linalg.cholesky(by_lag[at])) for batch, at in batches]


def balanced(law: ErrorLaw, series: int, periods: int) -> Noise:
    """Return the noise of series that all have the same periods, with the rows of each together."""
    codes, times = np.divmod(np.arange(series * periods), periods)
    return Noise(law, Groups(codes, series), times)


def assumed_errors(noise: Noise, structures: set[str]) -> dict[str, CorrelatedErrors | None]:
    """Return the first-order errors that estimators may assume on these rows, by the name of their structure."""
    laws = {name: ErrorLaw(name) for name in structures}
    return {name: replace(noise, law=law).correlated for name, law in laws.items()}
