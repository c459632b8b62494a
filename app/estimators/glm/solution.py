"""What every way of fitting a tariff returns."""

import math
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Matrix, Vector
from app.estimators.glm.covariance import Covariance
from app.estimators.glm.model import Model, Point
from app.estimators.glm.separation import Separation


@dataclass(frozen=True)
class Spread:
    """Which parameters of spread are estimated. Otherwise φ is 1, and θ is the family's."""

    dispersion: bool
    theta: bool = False


@dataclass(frozen=True)
class RandomSlopes:
    """The last factor's k effects a level are those of orthonormal covariates, the intercept first."""

    between: Matrix  # (k, k), their covariance
    to_user: Matrix  # (k, k), turns them into the effects of the covariates as they were given

    @property
    def user_between(self) -> Matrix:
        between = self.to_user @ self.between @ self.to_user.T
        return (between + between.T) / 2

    @property
    def is_singular(self) -> bool:
        variances = np.linalg.eigvalsh(self.between)
        return bool(variances[0] <= 1e-6 * variances[-1])


@dataclass(frozen=True)
class PosteriorErrors:
    """Mean squared errors that allow for the uncertain variances of the random effects. φ is in them."""

    covariance: Covariance  # of the effects' errors
    variances: Vector  # the mean of each factor's τ², which is the error of an unseen level
    between: Matrix | None = None  # likewise of the last factor's matrix, if it has slopes


@dataclass(frozen=True)
class RandomEffects:
    variances: Vector  # τ², one for each factor, on the scale of η
    variance_errors: Vector  # their standard errors, NaN where there is none
    credibility: Vector  # z of every level, factor after factor
    raw_variances: tuple[float | None, ...] = ()  # of moment estimators: each that was negative, as computed
    slopes: RandomSlopes | None = None
    posterior: PosteriorErrors | None = None
    moment_dispersion: float = 0.0  # beside a φ by maximum likelihood: that of pseudo-likelihood, which trusts no shape


NO_RANDOM_EFFECTS = RandomEffects(np.empty(0), np.empty(0), np.empty(0))


@dataclass(frozen=True)
class Solution:
    """A fitted GLM or GLMM."""

    model: Model  # of the rows, with the estimated θ
    point: Point  # of the rows
    effects: Vector  # β, and then each random factor's effects
    unit_covariance: Covariance  # of their errors, for φ = 1
    dispersion: float  # φ; NaN if the data leave no freedom to estimate it
    freedom: float  # rows less the effective number of coefficients
    log_likelihood: float  # NaN if the method has none
    iterations: int
    converged: bool
    separation: Separation | None = None
    on_boundary: bool = False
    theta_error: float = math.nan
    bias: Vector | None = None  # of β, if it is to be corrected
    random: RandomEffects = NO_RANDOM_EFFECTS

    def theta_inflation(self) -> float:
        """Return how much larger variances are than θ says, whose likelihood ignores the freedom that β has spent."""
        pearson = self.model.pearson_statistic(self.point.mean)
        return max(min(pearson, len(self.model.response)) / self.freedom, 1.0)

    def random_effects(self) -> tuple[Vector, Vector]:
        """Return the random effects and their standard errors, with any slopes for the covariates as given."""
        first, covariance = len(self.effects) - len(self.random.credibility), self.unit_covariance
        effects, variances = self.effects.copy(), covariance.diagonal.copy()
        if self.random.slopes is not None:
            last, change = slice(len(covariance.head), None), self.random.slopes.to_user
            effects[last] = (change @ effects[last].reshape(len(change), -1)).ravel()
            variances[last] = np.einsum("ij,qjk,ik->iq", change, covariance.level_variances, change).ravel()
        return effects[first:], np.sqrt(self.dispersion * variances[first:])
