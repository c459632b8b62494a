"""The residuals of Zhou (2011), eqs. 4.1 to 4.10, with prior weights."""

from dataclasses import dataclass, field

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.glm.model import Model, Point


@dataclass(frozen=True)
class Residuals:
    """Each is (n,). A partial residual is the working one plus a term's part of η."""

    response: Vector
    working: Vector
    pearson: Vector
    anscombe: Vector
    deviance: Vector
    adjusted_deviance: Vector
    likelihood: Vector  # the only one that is divided by √φ; NaN where the leverage is 1
    score: Vector
    leverage: Vector
    cooks_distance: Vector = field(default_factory=lambda: np.empty(0))  # NaN where the leverage is 1


def deviance_residuals(model: Model, mean: Vector) -> Vector:
    squares = model.weights * np.maximum(model.family.unit_deviance(model.response, mean), 0.0)
    return np.asarray(np.sign(model.response - mean) * np.sqrt(squares))


def residuals(model: Model, point: Point, unit_variances: Vector, dispersion: float) -> Residuals:
    """Return the residuals at `point`. `unit_variances` are those of each row's η for φ = 1.

    Cook's distance is per coefficient. Their effective number is the sum of the leverages.
    """
    family, mean = model.family, point.mean
    response, variance = model.response - mean, family.variance(mean)
    precision = np.sqrt(model.weights / variance)
    # Eq. 4.10 prints √V for V. Only with V is this the score from which a sandwich estimate is made.
    score, information = model.derivatives(point, observed=False)
    leverage = np.minimum(information * unit_variances, 1.0)
    pearson, deviance = response * precision, deviance_residuals(model, mean)
    skewness = family.variance_slope(mean) / (precision * variance)  # ρ₃ ÷ √φ
    spare = np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
    return Residuals(
        response=response,
        working=model.working_residuals(point),
        pearson=pearson,
        anscombe=(family.anscombe(model.response) - family.anscombe(mean)) * np.cbrt(variance) * precision,
        deviance=deviance,
        adjusted_deviance=deviance + dispersion * skewness / 6,
        likelihood=np.sign(response) * np.sqrt((leverage * pearson**2 / spare + deviance**2) / dispersion),
        score=score,
        leverage=leverage,
        cooks_distance=(pearson / spare) ** 2 * leverage / (dispersion * leverage.sum()),
    )
