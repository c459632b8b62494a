"""The twelve steps of section 4.3.1 in Zhou (2011): does partial credibility improve on a contract's own GLM?"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from app.estimators.arrays import Matrix, Stack, Vector
from app.estimators.glm.links import LINKS
from app.estimators.glm.partial.least_squares import fit_curves
from app.estimators.glm.partial.matrix import Regression, allowed_predictors, symmetric_root
from app.estimators.studies.noise import ErrorLaw, poisson_counts
from app.estimators.studies.study import Outcome, Study
from app.problems import InputError

METHODS = ("glm", "credibility", "credibility-independent")
_SEPARATE_YEARS = 200  # that `credibility-independent` takes its matrix from
_DIRECTIONS = 10
_MOST_COUNTS = 1e15

# Zhou (2011) gives no parameters. Under each link these give means of about 10, which differ by about 15%.
_COEFFICIENTS = {
    "log": ((2.3, 0.2, -0.15, 0.1), (0.1, 0.1, 0.1, 0.1)),
    "identity": ((10.0, 2.0, -1.5, 1.0), (1.0, 1.0, 1.0, 1.0)),
    "inverse": ((0.1, -0.02, 0.015, -0.01), (0.008, 0.008, 0.008, 0.008)),
}


@dataclass(frozen=True)
class GlmDesign:
    link: str
    collective_coefficients: Vector
    between_covariance: Matrix
    within_variance: float = 10.0  # about that of the Poisson errors
    entities: int = 4
    individuals: int = 20
    periods: int = 25

    @classmethod
    def of(cls, link: str) -> "GlmDesign":
        means, spreads = _COEFFICIENTS[link]
        return cls(link, np.array(means), np.diag(np.square(spreads)))

    @property
    def rows(self) -> int:
        return self.entities * self.individuals * (self.periods + _SEPARATE_YEARS)


class Years(NamedTuple):
    """Each is (contracts, years, individuals). The scored years come first, and then the separate ones."""

    collective: Stack  # with one year
    means: Stack
    values: Stack
    own: Stack
    fresh: Stack  # other observations of the scored years' means


class GlmStudy(Study[Years]):
    unit_parameters = ("premium",)
    extras = ("in_sample", "out_of_sample", "cp_bias")

    def __init__(self, design: GlmDesign, law: ErrorLaw) -> None:
        self.design, self.law, self.rows, self.truth = design, law, design.rows, {}
        self.link, self.root = LINKS[design.link], symmetric_root(design.between_covariance)

    def draw(self, random: np.random.Generator) -> Years:
        """Steps 2 to 7."""
        design, link, width = self.design, self.link, len(self.root)
        covariates = random.uniform(-1, 1, (design.entities, design.individuals, width))
        covariates[:, :, 0] = 1
        shocks = random.standard_normal((design.entities, design.periods + _SEPARATE_YEARS, width))
        centre = (covariates @ design.collective_coefficients)[:, None]
        drawn = centre + shocks @ self.root @ covariates.mT
        allowed = allowed_predictors(link, drawn, centre)
        means = link.mean(allowed)
        if not np.abs(means).max() < _MOST_COUNTS or not np.isfinite(link.mean(centre)).all():
            cure = "Change `collective_coefficients` or `between_covariance`."
            raise InputError(f"The {link.name} link has no usable mean at these parameters. {cure}", field="overrides")
        values = self._observe(means, random)
        start = np.where((allowed == drawn).all(axis=2, keepdims=True), drawn, centre)
        flat_values, flat_start = (np.ascontiguousarray(a.reshape(-1, design.individuals).T) for a in (values, start))
        basis = np.repeat(covariates.T, means.shape[1], axis=2)
        curves = fit_curves(link, basis, flat_values, np.ones_like(flat_values), flat_start, tolerance=1e-8, steps=100)
        own = curves.means.T.reshape(means.shape)
        return Years(link.mean(centre), means, values, own, self._observe(means[:, : design.periods], random))

    def estimate(self, method: str, sample: Years) -> Outcome:
        """Steps 8 to 11, and the bias term (4.12) of Mallows' Cp with the true error variance as S²."""
        design, years = self.design, self.design.periods
        fitted, means = sample.own[:, :years], sample.means[:, :years]
        if method != "glm":
            used, most = (slice(years), years) if method == "credibility" else (slice(years, None), _DIRECTIONS)
            ranks = np.full(design.entities, len(self.root))
            regression = Regression.of(sample.own[:, used] - sample.collective, ranks, most)
            matrices = (sample.means[:, used] - sample.collective).mT @ regression.scores @ regression.loadings
            fitted = sample.collective + (fitted - sample.collective) @ matrices.mT
        inside, outside = (float(((fitted - seen) ** 2).sum()) for seen in (sample.values[:, :years], sample.fresh))
        variance = np.maximum(means, 0).mean() if self.law.distribution == "poisson" else design.within_variance
        cp_bias = inside / variance - fitted.size + design.entities * years * len(self.root)
        return Outcome(np.empty(0), [(fitted - means).reshape(-1, 1)], extras=(inside, outside, cp_bias))

    def _observe(self, means: Stack, random: np.random.Generator) -> Stack:
        if self.law.distribution == "poisson":
            # An identity link can give a negative mean, which is then observed without error.
            return poisson_counts(random, np.maximum(means, 0)) + np.minimum(means, 0)
        return np.asarray(
            means + self.design.within_variance**0.5 * self.law.shocks(random, means.size).reshape(means.shape)
        )
