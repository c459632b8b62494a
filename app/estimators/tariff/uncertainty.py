"""How well a tariff's effects are known, given its variances.

Every error is written as loadings on the same independent standard normals, plus a part of its own. So the variance of
any quote is the squared length of a sum of a few rows, and no covariance between thousands of areas is ever formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from app.estimators.arrays import Matrix, Vector
from app.estimators.groups import ratio_or_zero
from app.estimators.tariff.design import Slot
from app.estimators.tariff.fitting import Solution
from app.estimators.tariff.pricing import Tariff
from app.estimators.tariff.terms import Term


@dataclass(frozen=True)
class Errors:
    """The errors of a term's effects on the premium."""

    loadings: Matrix  # (levels, q)
    own: Vector  # (levels,), variances
    unseen: float  # the variance of the effect of a value that has no level
    prior: Vector  # (levels,), the variance of each effect less the average level's, before the data

    @property
    def credibility(self) -> Vector:
        """The share of that variance which the data removed."""
        left = self.against(np.full(len(self.own), 1 / len(self.own)))
        return np.clip(ratio_or_zero(self.prior - left, self.prior), 0, 1)

    def against(self, base: Vector) -> Vector:
        """Return the variance of each effect less the `base`, which is a weighted sum of them."""
        shared = self.loadings - base @ self.loadings
        return np.asarray(np.einsum("ij,ij->i", shared, shared) + self.own * (1 - 2 * base) + self.own @ base**2)


def tariff_errors(tariff: Tariff, terms: Sequence[Term]) -> tuple[Vector, list[Errors]]:
    """Return the loadings of the premium's level, and the errors of every term."""
    roots = [_root(part.solution) for part in tariff.premium_parts]
    errors = [_term_errors(tariff, roots, index, term) for index, term in enumerate(terms)]
    return np.concatenate([root[0] for root in roots]), errors


def _root(solution: Solution) -> Matrix:
    """Return every coefficient's loadings, without the normals of the coefficients that have no variance."""
    equations = solution.equations
    dense = equations.deviations[:, None] * equations.inverse.T
    root = np.vstack([dense, -equations.apart_variances[:, None] * equations.passed_on])
    return root.compress(equations.deviations > 0, axis=1)


def _term_errors(tariff: Tariff, roots: Sequence[Matrix], index: int, term: Term) -> Errors:
    loadings = [np.zeros((term.levels, root.shape[1])) for root in roots]
    own, prior, unseen = np.zeros(term.levels), np.zeros(term.levels), 0.0
    for part, root, loading in zip(tariff.premium_parts, roots, loadings, strict=True):
        equations, place = part.solution.equations, part.place(index, tariff.pairs)
        unseen += part.solution.variance(place)
        for slot in part.solution.design.slots:
            if slot.term == place:
                loading += slot.prior.basis @ root[slot.columns]
                prior += _about_average(slot, equations.variances[slot.columns])
                if slot.columns.start >= equations.width:
                    own += slot.prior.basis @ equations.apart_errors
    return Errors(np.hstack(loadings), own, unseen, prior)


def _about_average(slot: Slot, variances: Vector) -> Vector:
    """Return the prior variance of each level's effect less the average level's."""
    basis: Any = slot.prior.basis
    average = basis.mean(axis=0)
    if sparse.issparse(basis):
        return np.asarray(basis @ (variances * (1 - 2 * average)) + variances @ average**2)
    return np.asarray((basis - average) ** 2 @ variances)
