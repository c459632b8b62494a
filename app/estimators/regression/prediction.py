"""Premiums and their errors at any values of the terms, from a few stored numbers for each entity.

All is kept in standardised terms: in the user's units, such as calendar years, a variance would be a small difference
of large numbers.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from app.estimators.arrays import Codes, Matrix, Stack, Vector
from app.estimators.regression import stacks
from app.estimators.regression.estimate import Estimate
from app.estimators.regression.posterior import QuadraticErrors


class Prediction(NamedTuple):
    premiums: Vector
    own: Vector
    collective: Vector
    errors: Vector  # root mean squared, at the estimated variances
    interval_errors: Vector  # the same over their posterior
    explained: Vector  # the share of the variance between entities that the experience removes


@dataclass(frozen=True)
class Lines:
    """Each of `entities` is a matrix that the entity's terms z multiply. The last is for a new entity.

    That gives the premium's and the own line's distance from the collective, Hz, and what the experience takes off the
    collective's error: see `Rating`.
    """

    entities: Stack  # (n + 1, m, any)
    centres: Vector  # as in `Scaling`
    rotation: Matrix
    shared: Matrix  # β, then a factor of its covariance, (p, any)
    entity_errors: Stack | None = None  # Q of `QuadraticErrors`, (n + 1, m, p)
    shared_errors: Matrix | None = None  # its C
    unseen_factor: float = 1.0

    @classmethod
    def of(cls, fitted: Estimate, errors: QuadraticErrors | None = None, unseen_factor: float = 1.0) -> "Lines":
        rating, scaling, uncertainty = fitted.rating, fitted.problem.scaling, fitted.structure.uncertainty
        size, count = rating.deviations.shape
        lines = np.zeros((size, 2 + size + uncertainty.shape[1], count + 1))
        lines[:, 0, :-1], lines[:, 1, :-1], lines[:, 1, -1] = rating.deviations, rating.own_deviations, np.nan
        lines[:, 2 : 2 + size, :-1], lines[:, 2 : 2 + size, -1] = rating.errors(), rating.prior()
        lines[:, 2 + size :, :-1] = stacks.times(rating.pulls, -uncertainty)
        lines *= scaling.scale
        lines[:, 2 : 2 + size] *= scaling.scale
        shared = scaling.scale * np.column_stack([fitted.structure.coefficients, uncertainty])
        shared[0, 0] += scaling.level
        plain = cls(lines.transpose(2, 0, 1), scaling.centres, scaling.rotation, shared, unseen_factor=unseen_factor)
        if errors is None:
            return plain
        unit = scaling.scale**2
        return replace(
            plain, entity_errors=unit * errors.entities.transpose(2, 0, 1), shared_errors=unit * errors.shared
        )

    def at(self, entities: Codes, design: Matrix) -> Prediction:
        """`design` has a row for each of `entities`: a 1, the terms and the fixed terms, in the user's units."""
        design, size = (design - self.centres) @ self.rotation, self.entities.shape[1]
        own_terms, common = design[:, :size], design @ self.shared
        parts = np.vecmat(own_terms, self.entities.take(entities, axis=0))
        collective, shared_error = common[:, 0], common[:, 1:] + parts[:, 2 + size :]
        remaining = np.maximum(np.vecdot(parts[:, 2 : 2 + size], own_terms), 0.0)
        errors = remaining + np.vecdot(shared_error, shared_error)
        averaged = errors * np.where(entities == len(self.entities) - 1, self.unseen_factor, 1.0)
        if self.entity_errors is not None and self.shared_errors is not None:
            forms = np.vecmat(own_terms, self.entity_errors.take(entities, axis=0)) + design @ self.shared_errors
            averaged = np.maximum(averaged, np.vecdot(forms, design))
        explained = np.fmax(1 - remaining / np.vecdot(own_terms @ self._prior, own_terms), 0.0)
        premiums, own = collective + parts[:, 0], collective + parts[:, 1]
        return Prediction(premiums, own, collective, np.sqrt(errors), np.sqrt(averaged), explained)

    @cached_property
    def _prior(self) -> Matrix:
        return self.entities[-1, :, 2 : 2 + self.entities.shape[1]].copy()
