"""A GLM with no random effects, from its coefficients to its dispersion and likelihood."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.glm.bias import coefficient_bias
from app.estimators.glm.covariance import Covariance
from app.estimators.glm.design import Design, Term
from app.estimators.glm.dispersion import estimate_theta, profile_log_likelihood, with_theta
from app.estimators.glm.families import NegativeBinomial
from app.estimators.glm.irls import GlmFit, fit_glm
from app.estimators.glm.model import Model
from app.estimators.glm.solution import Solution, Spread
from app.estimators.groups import Groups


def fit_fixed(
    design: Design,
    classes: Groups,
    model: Model,
    spread: Spread,
    *,
    correct_bias: bool = False,
    tick: Callable[[], None] = lambda: None,
    offset: Vector | None = None,
) -> Solution:
    """Fit rows that fall into `classes`. `design` and any `offset` have one row for each class."""
    theta_error = math.nan
    if isinstance(model.family, NegativeBinomial):
        # The variance depends on each row's exposure, so a class's mean is not sufficient.
        design, by_row = design.take(classes.codes), 0.0 if offset is None else offset[classes.codes]
        if spread.theta:
            model, fitted, theta_error = _fit_with_theta(design, model, by_row, tick)
        else:
            fitted = fit_glm(design, model, by_row, tick=tick)
        solved, point, separation = model, fitted.point, fitted.separation
    else:
        weights, means = classes.weighted_means(model.response, model.weights)
        solved = replace(model, response=np.minimum(means, model.family.highest), weights=weights)
        fitted = fit_glm(design, solved, 0.0 if offset is None else offset, tick=tick)
        point, separation = fitted.point.take(classes.codes), fitted.separation
        if separation is not None:
            separation = replace(separation, rows=separation.rows[classes.codes])

    active = model if separation is None else model.without(separation.rows)
    point = replace(point, deviance=active.deviance(point.mean))
    # Separated rows count, as they do in R. They are fitted exactly whatever φ is, so it takes others to estimate it.
    freedom = len(model.response) - design.width if np.count_nonzero(active.weights) > fitted.free.sum() else 0
    dispersion, log_likelihood = 1.0, math.nan
    if spread.dispersion:
        dispersion = active.pearson_statistic(point.mean) / freedom if freedom > 0 else math.nan
        log_likelihood = profile_log_likelihood(model, point.deviance) if freedom > 0 else math.nan
    else:
        log_likelihood = model.log_likelihood(point.deviance)
    return Solution(
        model,
        point,
        fitted.coefficients,
        Covariance.of_coefficients(fitted.unit_covariance),
        dispersion,
        freedom,
        log_likelihood,
        fitted.iterations,
        fitted.converged,
        separation,
        fitted.on_boundary,
        theta_error,
        coefficient_bias(design, solved, fitted, dispersion) if correct_bias and dispersion >= 0 else None,
    )


def null_deviance(model: Model, offset: Vector | None) -> float:
    """Return the deviance with an intercept alone, beside any offset of the rows."""
    if offset is None:
        return model.null_deviance()
    return fit_glm(Design(len(offset), [Term(1)]), model, offset).point.deviance


def _fit_with_theta(
    design: Design, model: Model, offset: Vector | float, tick: Callable[[], None]
) -> tuple[Model, GlmFit, float]:
    """Alternate between β and θ from the Poisson fit. They are orthogonal, so a few rounds do."""
    theta, error = math.inf, math.nan
    fitted = fit_glm(design, with_theta(model, theta), offset, tick=tick)
    iterations, settled = fitted.iterations, False
    for _ in range(100):
        assert isinstance(model.family, NegativeBinomial)
        better, error = estimate_theta(replace(model, family=replace(model.family, theta=theta)), fitted.point)
        if settled := math.isclose(better, theta, rel_tol=1e-7):
            break
        theta, start = better, fitted.coefficients if fitted.separation is None else None
        fitted = fit_glm(design, with_theta(model, theta), offset, start=start, tick=tick)
        iterations += fitted.iterations
    return (
        with_theta(model, theta),
        replace(fitted, iterations=iterations, converged=fitted.converged and settled),
        error,
    )
