"""The posterior of the variance components, over which a premium's error is averaged for its interval.

The priors are flat on μ, on log σ² and on each shape parameter. The credibility Z of a typical group has the density
(1 − Z)^−½: a uniform one (Daniels 1999) holds a variance down so firmly that few groups get too narrow an interval.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy.special import expit, logit

from app.estimators.arrays import Mask, Vector
from app.estimators.components.model import Components, Model
from app.estimators.components.search import Search
from app.estimators.intervals import student_factor
from app.estimators.likelihood.quadrature import NARROW, posterior_points

Posterior: TypeAlias = list[tuple[float, Components]]  # weights that sum to 1. Empty where the estimate is enough

PRIOR_TAIL = 1.5  # the density of γ·weight is (1 + γ·weight) to the power of minus this


def uncertain(known: Components, found: Components, errors: Components) -> Mask:
    """Return which of σ², the ratios and the shape are estimated too roughly to be taken as exact."""
    with np.errstate(all="ignore"):
        of_within = np.divide(errors.within, found.within) if math.isnan(known.within) else 0.0
        of_ratios = np.hypot(errors.variances / found.variances, of_within)
    shape_is_exact = (errors.shape < NARROW * (1 - np.abs(found.shape))).all() and len(errors.shape) > 0
    rough = np.isnan(known.variances) & ~(of_ratios < NARROW)
    return np.concatenate([[not of_within < NARROW], rough, np.isnan(known.shape) & (not shape_is_exact)])


def typical(weights: Vector) -> float:
    """Return the geometric mean."""
    return math.exp(float(np.log(weights).mean()))


def posterior(model: Model, known: Components, found: Components, moving: Mask, weights: Vector) -> Posterior:
    """`model` is restricted, `moving` comes from `uncertain`, and `weights` are a typical group's in each component."""
    density = _Density(model, known, found, moving, weights)
    points = posterior_points(density, lambda point: density(point)[0], density.start)
    return [(weight, density.components(point)) for weight, point in points]


def unseen_variances(nodes: Posterior, found: Vector, degrees: Sequence[float]) -> Vector:
    """Return each component's variance for a group with no data. `degrees` is infinite for one that is given.

    That is its posterior mean, but no less than Student's t asks for where the groups' own means are all but exact.
    """
    means = sum((weight * node.variances for weight, node in nodes), np.zeros(len(found)))
    return np.maximum(means, found * [student_factor(count) for count in degrees])


class _Density:
    """−2 log posterior over the logits of the typical credibilities and of the shape, then log σ² if it must move."""

    def __init__(self, model: Model, known: Components, found: Components, moving: Mask, weights: Vector) -> None:
        self.search = search = Search(model, known, profiled=known.leave_scale_free)
        self.moving = np.r_[moving[1:][search.chosen], np.ones(int(search.moves_within), dtype=bool)]
        self.ratios, self.shape = slice(search.count), slice(search.count, len(self.moving) - search.moves_within)
        self.offsets = np.log(search.heaviest / weights[search.free])
        self.lower, self.width = search.lower[self.shape], (search.upper - search.lower)[self.shape]
        self.estimate = search.point_of(found)
        self.logits = self.estimate.copy()
        signals = np.expm1(self.estimate[self.ratios]) * np.exp(-self.offsets)
        self.logits[self.ratios] = np.log(
            signals + np.where(moving[1:][search.chosen][self.ratios], model.groups**-0.5, 0)
        )
        self.logits[self.shape] = logit(np.clip((self.estimate[self.shape] - self.lower) / self.width, 0.02, 0.98))
        self.start = self.logits[self.moving]

    def __call__(self, point: Vector) -> tuple[float, Vector]:
        logits, coordinates = self._expanded(point)
        value, gradient = self.search(coordinates)
        of_ratios, of_shape = logits[self.ratios], logits[self.shape]
        value += 2 * float((PRIOR_TAIL * np.logaddexp(0, of_ratios) - of_ratios).sum())
        value += 2 * float((2 * np.logaddexp(0, of_shape) - of_shape).sum())
        gradient[self.ratios] *= expit(of_ratios + self.offsets)
        gradient[self.ratios] += 2 * (PRIOR_TAIL * expit(of_ratios) - 1)
        gradient[self.shape] *= self.width * expit(of_shape) * expit(-of_shape)
        gradient[self.shape] += 2 * (2 * expit(of_shape) - 1)
        return value, gradient[self.moving]

    def components(self, point: Vector) -> Components:
        """Where σ² is integrated out, the true means follow Student's t, for which all variances are scaled up."""
        within, ratios, shape = self.search.unpack(self._expanded(point)[1])
        if self.search.profiled:
            model = self.search.model
            within = self.search.within(within, model.terms(ratios, shape)) * student_factor(model.sample.degrees)
        return Components(within, within * ratios, shape)

    def _expanded(self, point: Vector) -> tuple[Vector, Vector]:
        """Return all the logits, and the same point in the coordinates of the search."""
        logits = self.logits.copy()
        logits[self.moving] = point
        coordinates = logits.copy()
        coordinates[self.ratios] = np.logaddexp(0, logits[self.ratios] + self.offsets)
        coordinates[self.shape] = self.lower + self.width * expit(logits[self.shape])
        return logits, np.clip(np.where(self.moving, coordinates, self.estimate), self.search.lower, self.search.upper)
