"""What every way of fitting a tariff returns."""

import math
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.glm.covariance import Covariance
from app.estimators.glm.model import Model, Point
from app.estimators.glm.separation import Separation


@dataclass(frozen=True)
class Spread:
    """Which parameters of spread are estimated. Otherwise φ is 1, and θ is the family's."""

    dispersion: bool
    theta: bool = False


@dataclass(frozen=True)
class RandomEffects:
    variances: Vector  # τ², one for each factor, on the scale of η
    variance_errors: Vector  # their standard errors, NaN where there is none
    credibility: Vector  # z of every level, factor after factor
    raw_variances: tuple[float | None, ...] = ()  # of moment estimators: each that was negative, as computed


NO_RANDOM_EFFECTS = RandomEffects(np.empty(0), np.empty(0), np.empty(0))


@dataclass(frozen=True)
class Solution:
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
