"""The first-order bias of maximum likelihood in a GLM: Cordeiro and McCullagh's, as in Zhou (2011), Theorem 1.1."""

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.glm.design import Design
from app.estimators.glm.irls import GlmFit
from app.estimators.glm.links import Link
from app.estimators.glm.model import Model
from app.estimators.groups import ratio_or_zero


def coefficient_bias(design: Design, model: Model, fitted: GlmFit, dispersion: float) -> Vector:
    """Return B(β̂) of eq. 1.21. The corrected estimate is β̂ − B."""
    predictor, mean = fitted.point.predictor, fitted.point.mean
    gains = model.weights * model.link.slope(predictor, mean) / model.family.variance(mean)
    pulls = gains * model.link.curvature(predictor, mean) * design.quadratic_forms(fitted.unit_covariance)
    if fitted.separation is not None:
        pulls[fitted.separation.rows] = 0.0
    return -dispersion / 2 * (fitted.unit_covariance @ design.transposed_times(pulls))


def corrected_means(link: Link, predictor: Vector, predictor_bias: Vector, variance: Vector) -> Vector:
    """Return μ̂ − B(μ̂), where B(μ̂) = μ'·B(η̂) + μ''·s²/2.

    Where that would halve the mean or its distance from 1, the expansion has failed, and could leave the mean's range.
    From there on the distance decays exponentially instead.
    """
    mean = link.mean(predictor)
    bias = link.slope(predictor, mean) * predictor_bias + link.curvature(predictor, mean) * variance / 2
    edge = np.where(bias < 0, 1.0, 0.0) if link.for_probabilities else 0.0
    share = ratio_or_zero(bias, mean - edge)
    return np.where(share > 0.5, edge + (mean - edge) * np.exp(1 - 2 * np.maximum(share, 0.5)) / 2, mean - bias)
