"""The observations of a GLM, and what their distribution says about any linear predictor."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Mask, Vector
from app.estimators.glm.families import Family, NegativeBinomial, Poisson
from app.estimators.glm.links import Link

_MANY_ROWS = 1000


@dataclass(frozen=True)
class Point:
    """A value of the linear predictor. The deviance is infinite if a mean lies outside the family's range."""

    predictor: Vector  # η, (n,)
    mean: Vector  # μ, (n,)
    deviance: float

    def take(self, rows: Codes) -> "Point":
        """Return the point of some rows. Its deviance is still that of all."""
        return Point(self.predictor.take(rows), self.mean.take(rows), self.deviance)


@dataclass(frozen=True)
class Model:
    """The rows to be fitted, with their family and link. The terms are not here, but in a `Design`."""

    family: Family
    link: Link
    response: Vector  # y, (n,), per unit of weight
    weights: Vector  # w, (n,), positive

    @property
    def is_canonical(self) -> bool:
        """Whether the observed information is the expected one."""
        return self.link.name == self.family.canonical_link

    @cached_property
    def average(self) -> Vector:
        """The weighted mean response, (1,)."""
        return np.array([self.weights @ self.response / self.weights.sum()])

    @property
    def has_whole_counts(self) -> bool:
        """Whether the rows are numbers of events, which vary at least as much as their family says."""
        counts = self.response * self.weights
        return self.family.counts and bool((np.abs(counts - np.round(counts)) < 1e-6).all())

    def at(self, predictor: Vector) -> Point:
        mean = self.link.mean(predictor)
        if not (self.family.lowest < mean.min() and mean.max() < self.family.highest):
            return Point(predictor, mean, np.inf)
        return Point(predictor, mean, self.deviance(mean))

    def deviance(self, mean: Vector) -> float:
        if self._few_claims is None:
            deviance = float(self.weights @ self.family.unit_deviance(self.response, mean))
        elif np.size(mean) == 1:
            deviance = self._few_claims[1].deviance(mean) + 2 * float(np.sum(self._few_claims[2].sum() * mean))
        else:
            rows, claiming, others = self._few_claims
            deviance = claiming.deviance(mean.take(rows)) + 2 * float(others @ mean)
        return max(deviance, 0.0) if np.isfinite(deviance) else np.inf

    @cached_property
    def _few_claims(self) -> tuple[Codes, "Model", Vector] | None:
        """Where most Poisson counts are 0, and need no logarithm: the other rows, and the weights without them."""
        if not isinstance(self.family, Poisson) or len(self.response) < _MANY_ROWS:
            return None
        is_zero = self.response == 0
        rows = np.flatnonzero(~is_zero)
        return (rows, self.take(rows), self.weights * is_zero) if 2 * len(rows) < len(is_zero) else None

    def null_deviance(self) -> float:
        """Return the deviance of the weighted mean response."""
        return self.deviance(self.average)

    def take(self, rows: Codes) -> "Model":
        family = self.family
        if isinstance(family, NegativeBinomial) and isinstance(family.exposures, np.ndarray):
            family = replace(family, exposures=family.exposures[rows])
        return Model(family, self.link, self.response[rows], self.weights[rows])

    def without(self, rows: Mask) -> "Model":
        """Return the model in which some rows have no weight."""
        return replace(self, weights=np.where(rows, 0.0, self.weights))

    def derivatives(self, point: Point, *, observed: bool) -> tuple[Vector, Vector]:
        """Return each row's score in η and its information W, expected or observed, both for φ = 1."""
        slope, variance = self.link.slope(point.predictor, point.mean), self.family.variance(point.mean)
        gain = self.weights if slope is variance else self.weights * (slope / variance)
        score, information = self.response - point.mean, gain * slope
        score *= gain
        if observed and not self.is_canonical:
            relative_curvature = self.link.curvature(point.predictor, point.mean) / slope
            information -= score * (relative_curvature - slope * self.family.variance_slope(point.mean) / variance)
        return score, information

    def working_residuals(self, point: Point) -> Vector:
        return (self.response - point.mean) / self.link.slope(point.predictor, point.mean)

    def pearson_statistic(self, mean: Vector) -> float:
        return float(self.weights @ ((self.response - mean) ** 2 / self.family.variance(mean)))

    def log_likelihood(self, deviance: float, dispersion: float = 1.0) -> float:
        return self.family.saturated(self.response, self.weights, dispersion) - deviance / (2 * dispersion)

    def predictor_unit(self, point: Point) -> float:
        """Return the size against which a change in η counts as small."""
        return 1.0 if self.link.unitless else float(np.abs(point.predictor).mean()) or 1.0
