"""The first-order bias of maximum likelihood in a GLM: Cordeiro and McCullagh's, as in Zhou (2011), Theorem 1.1."""

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.glm.design import Design
from app.estimators.glm.irls import GlmFit
from app.estimators.glm.links import Link
from app.estimators.glm.model import Model


def coefficient_bias(design: Design, model: Model, fitted: GlmFit, dispersion: float) -> Vector:
    """Return B(β̂) of eq. 1.21. The corrected estimate is β̂ − B."""
    predictor, mean = fitted.point.predictor, fitted.point.mean
    bends = model.link.slope(predictor, mean) * model.link.curvature(predictor, mean) / model.family.variance(mean)
    pulls = model.weights * bends * design.quadratic_forms(fitted.unit_covariance)
    if fitted.separation is not None:
        pulls[fitted.separation.rows] = 0.0
    return -dispersion / 2 * (fitted.unit_covariance @ design.transposed_times(pulls))


def corrected_means(link: Link, predictor: Vector, predictor_bias: Vector, variance: Vector) -> Vector:
    """Return μ̂ − B(μ̂), where B(μ̂) = μ'·B(η̂) + μ''·s²/2.

    Where that would halve the mean or its distance from 1, the expansion has failed, and could leave the mean's range.
    There the same correction is made to η, which agrees with it to first order.
    """
    mean = link.mean(predictor)
    slope = link.slope(predictor, mean)
    bias = slope * predictor_bias + link.curvature(predictor, mean) * variance / 2
    wild = bias > np.abs(mean) / 2
    if link.for_probabilities:
        wild |= -bias > (1 - mean) / 2
    return np.where(wild, link.mean(predictor - bias / slope), mean - bias)
