"""Henderson's mixed model equations. The last factor's block is diagonal, and is eliminated first."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from app.estimators.arrays import Codes, Mask, Matrix, Vector
from app.estimators.glm.covariance import DENSE_CELLS, Covariance, LevelMatrix, level_forms
from app.estimators.glm.design import Design, Entries, Term
from app.estimators.glm.linear import Cholesky
from app.estimators.groups import Groups, ratio_or_zero


@dataclass(frozen=True)
class Information:
    """[X Z]'W[X Z], in blocks: the head is X and every random factor but the last."""

    head: Matrix  # (m, m)
    cross: LevelMatrix  # (q, m)
    last: Vector  # (q,), the diagonal


@dataclass(frozen=True)
class MixedDesign:
    """[X Z]. Effects are listed in the order of its columns: β, and then factor after factor."""

    fixed: Design
    free: Mask  # (p,), the coefficients that are solved for; the others keep their values
    factors: Sequence[Groups]  # the one with most levels last

    @cached_property
    def whole(self) -> Design:
        return Design(self.fixed.rows, [*self.fixed.terms, *(Term(f.count, f.codes) for f in self.factors)])

    @cached_property
    def head(self) -> Design:
        return self.fixed if len(self.factors) == 1 else Design(self.fixed.rows, self.whole.terms[:-1])

    @cached_property
    def random(self) -> "MixedDesign":
        """Z alone."""
        return MixedDesign(Design(self.fixed.rows, []), np.zeros(0, bool), self.factors)

    @cached_property
    def owners(self) -> Codes:
        """The factor of each random effect."""
        return np.repeat(np.arange(len(self.factors)), [factor.count for factor in self.factors])

    def by_factor(self, values: Vector) -> Vector:
        """Return each factor's sum of values that belong to all the effects."""
        return np.asarray(np.bincount(self.owners, values[self.fixed.width :]), dtype=float)

    def precisions(self, deviations: Vector) -> Vector:
        """Return each effect's prior precision. It is 0 for a coefficient, and for an effect that is held at 0."""
        return np.append(np.zeros(self.fixed.width), ratio_or_zero(np.ones(1), deviations**2)[self.owners])

    def information(self, weights: Vector) -> Information:
        last = self.factors[-1]
        return Information(self.head.gram(weights), level_sums(self.head, last, weights), last.sum(weights))

    def row_variances(self, covariance: Covariance) -> Vector:
        if not self.head.width:
            return covariance.own[self.factors[-1].codes]
        return covariance.quadratic_forms(self._entries, self.factors[-1].codes)

    @cached_property
    def _entries(self) -> Entries:
        return Entries.of(self.head.rows, self.head.terms)


def level_sums(design: Design, factor: Groups, weights: Vector) -> LevelMatrix:
    """Return Z'WX for one factor."""
    dense = factor.count * design.width <= DENSE_CELLS
    parts: list[LevelMatrix] = [np.empty((factor.count, 0))]
    for term in (term for term in design.terms if term.width):
        values = weights if term.values is None else weights * term.values
        shape = (factor.count, term.width + 1)
        if term.codes is None:
            parts.append(factor.sum(values)[:, None])
        elif dense:
            table = np.bincount(factor.codes * shape[1] + term.codes, values, shape[0] * shape[1])
            parts.append(table.reshape(shape)[:, :-1])
        else:
            parts.append(sparse.csr_array((values, (factor.codes, term.codes)), shape)[:, :-1])
    return np.hstack(parts) if dense else sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")


class System:
    """C = Λ[X Z]'W[X Z]Λ + P, where Λ holds the standard deviations and P is 1 for each random effect.

    Nothing is divided by a standard deviation, so any of them may be 0.
    """

    def __init__(self, design: MixedDesign, information: Information, deviations: Vector) -> None:
        self._information, self._deviation = information, float(deviations[-1])
        others = design.owners[: -len(information.last)]
        self._scales: Vector = np.append(design.free, deviations[others])
        self._pivots = 1 + self._deviation**2 * information.last
        if not self._pivots.min() > 0:
            raise np.linalg.LinAlgError("The information is not positive.")
        own = self._deviation**2 / self._pivots
        loadings = information.cross * own[:, None]
        loadings = loadings.tocsr() if sparse.issparse(loadings) else loadings
        self._absorbed = np.asarray(information.head - information.cross.T @ loadings)
        priors = np.append(~design.free, np.ones(len(others)))
        factor = Cholesky.of(self._absorbed * self._scales * self._scales[:, None] + np.diag(priors))
        self._inverse = factor.inverse()
        self.log_determinant = float(np.log(self._pivots).sum()) + factor.log_determinant
        self.covariance = Covariance(self._inverse * self._scales * self._scales[:, None], loadings, own)

    def log_determinant_slopes(self) -> Vector:
        """Return the derivative of log |C| in each effect's own standard deviation."""
        shared = level_forms(self._information.cross, self.covariance.head)
        last = self._deviation * (self._information.last - shared / self._pivots) / self._pivots
        return 2 * np.append((self._inverse * self._absorbed) @ self._scales, last)


def credibility_factors(design: MixedDesign, weights: Vector, deviations: Vector) -> Vector:
    """Return the share of each effect's variance that the data remove, given β and the factors with fewer levels.

    For nested factors these are the z of hierarchical credibility.
    """
    random, shares = design.random, np.zeros(len(design.owners))
    information = random.information(weights)
    for index in np.flatnonzero(deviations):
        finer = np.where(np.arange(len(deviations)) >= index, deviations, 0.0)
        own = design.owners == index
        shares[own] = 1 - System(random, information, finer).covariance.diagonal[own] / deviations[index] ** 2
    return np.clip(shares, 0.0, 1.0)
