"""Random slopes: each level of the last factor has k effects with a full covariance matrix. Zhou (2011), eq. 1.7.

That matrix is LL', and the lower triangle of L follows the other factors' τ among the `deviations`. Its entries are
free in sign, so a singular matrix is an ordinary point of the search and not a bound.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg

from app.estimators.arrays import Codes, Mask, Matrix, Vector
from app.estimators.glm.covariance import BlockCovariance, Covariance, level_blocks
from app.estimators.glm.design import Design, Term
from app.estimators.glm.mixed.system import Information, MixedDesign, System, level_sums
from app.estimators.groups import Groups, ratio_or_zero

_NULL = 1e-7  # a singular value of L, as a share of the largest


@dataclass(frozen=True, kw_only=True)
class SlopeDesign(MixedDesign):
    """Works in orthonormal covariates, so that nothing depends on their origin or unit."""

    covariates: Matrix = field(repr=False)  # (n, k), the first all 1
    to_user: Matrix  # (k, k), turns a level's effects into those of the covariates as they were given

    @classmethod
    def of(
        cls, fixed: Design, free: Mask, factors: Sequence[Groups], offset: Vector | float, slopes: Matrix
    ) -> "SlopeDesign":
        """`slopes` (n, k − 1) are the covariates beside the intercept."""
        given = np.column_stack([np.ones(len(slopes)), slopes])
        triangle = np.asarray(np.linalg.qr(given, "r"))
        to_user = linalg.solve_triangular(triangle, np.diag(np.sign(triangle.diagonal()) * len(given) ** 0.5))
        return cls(fixed, free, factors, offset, covariates=np.asfortranarray(given @ to_user), to_user=to_user)

    @property
    def size(self) -> int:
        """k."""
        return len(self.to_user)

    @cached_property
    def triangle(self) -> tuple[Codes, Codes]:
        rows, columns = np.tril_indices(self.size)
        return rows, columns

    @cached_property
    def whole(self) -> Design:
        *others, last = self.factors
        slopes = (Term(last.count, last.codes, column) for column in self.covariates.T[1:])
        return Design(self.fixed.rows, [*self.fixed.terms, *(Term(f.count, f.codes) for f in (*others, last)), *slopes])

    @cached_property
    def owners(self) -> Codes:
        counts = [factor.count for factor in self.factors]
        return np.repeat(np.arange(len(counts)), [*counts[:-1], counts[-1] * self.size])

    @cached_property
    def deviation_owners(self) -> Codes:
        return np.append(np.arange(len(self.factors) - 1), np.full(len(self.triangle[0]), len(self.factors) - 1))

    @cached_property
    def start(self) -> Vector:
        return np.append(np.ones(len(self.factors) - 1), np.eye(self.size)[self.triangle])

    @cached_property
    def lowest(self) -> Vector:
        return np.where(self.deviation_owners < len(self.factors) - 1, 0.0, -np.inf)

    def root(self, deviations: Vector) -> Matrix:
        """Return L."""
        root = np.zeros((self.size, self.size))
        root[self.triangle] = deviations[len(self.factors) - 1 :]
        return root

    def between(self, deviations: Vector) -> Matrix:
        """Return LL'."""
        root = self.root(deviations)
        return root @ root.T

    def split(self, effects: Vector) -> tuple[Vector, Matrix]:
        """Return the head's part of all effects, and the last factor's, (k, q)."""
        return effects[: self.head.width], effects[self.head.width :].reshape(self.size, -1)

    def prior(self, deviations: Vector) -> Callable[[Vector], Vector]:
        precisions = self.precisions(deviations)[: self.head.width]
        directions, variances = self._spectrum(deviations)

        def times(effects: Vector) -> Vector:
            head, last = self.split(effects)
            # Applied in steps, since the rounding in a whole inverse that is nearly singular would reach every effect.
            return np.append(precisions * head, directions @ (directions.T @ last / variances[:, None]))

        return times

    def allowed(self, deviations: Vector, effects: Vector) -> Vector:
        kept = self._spectrum(deviations)[0]
        return np.append(self.split(super().allowed(deviations, effects))[0], kept @ (kept.T @ self.split(effects)[1]))

    def _spectrum(self, deviations: Vector) -> tuple[Matrix, Vector]:
        """Return the directions in which the levels differ, and the variances along them."""
        directions, sizes, _ = np.linalg.svd(self.root(deviations))
        kept = sizes > _NULL * sizes[0]
        return directions[:, kept], sizes[kept] ** 2

    def variances(self, deviations: Vector) -> tuple[Vector, Matrix]:
        others, loadings = deviations[: len(self.factors) - 1], self.to_user[0] @ self.root(deviations)
        slopes = linalg.block_diag(np.diag(2 * others), 2 * np.outer(self.to_user[0], loadings)[self.triangle])
        return np.append(others**2, loadings @ loadings), slopes

    def form_slopes(self, deviations: Vector, left: Vector, right: Vector) -> Vector:
        others, products = len(self.factors) - 1, self.split(left)[1] @ self.split(right)[1].T
        last = (products + products.T) @ self.root(deviations)
        return np.append(2 * deviations[:others] * self.by_factor(left * right)[:others], last[self.triangle])

    def explained(self, deviations: Vector, covariance: Covariance) -> Vector:
        others = self.split(np.append(np.zeros(self.fixed.width), super().explained(deviations, covariance)))[0]
        prior = ((self.to_user @ self.root(deviations)) ** 2).sum(axis=1, keepdims=True)
        left = np.einsum("ij,qjk,ik->iq", self.to_user, covariance.level_variances, self.to_user)
        return np.append(others[self.fixed.width :], ratio_or_zero(prior - left, prior))

    def system(self, information: Information, deviations: Vector) -> System:
        return _SlopeSystem(self, information, deviations)

    def information(self, weights: Vector) -> Information:
        last, weighted = self.factors[-1], self.covariates.T * weights
        blocks = np.empty((last.count, self.size, self.size))
        for row, column in zip(*self.triangle, strict=True):
            blocks[:, row, column] = blocks[:, column, row] = self.last_runs.sum(
                weighted[row] * self.covariates[:, column]
            )
        cross = np.vstack([level_sums(self.head, last, row, dense=True) for row in weighted])
        return Information(self.head.gram(weights) if self.head.width else np.empty((0, 0)), cross, blocks)

    def row_variances(self, covariance: Covariance) -> Vector:
        return covariance.quadratic_forms(self.head, self.factors[-1].codes, self.covariates)


class _SlopeSystem(System):
    _design: SlopeDesign

    def _eliminate_last(self) -> tuple[Covariance, float]:
        root, cross, blocks = self._design.root(self._deviations), self._information.cross, self._information.last
        pivots = np.eye(len(root)) + root.T @ blocks @ root
        log_determinant = 2 * np.log(np.einsum("qkk->qk", np.linalg.cholesky(pivots))).sum()
        own = root @ np.linalg.solve(pivots, root.T)
        loadings = (own @ level_blocks(cross, len(blocks))).swapaxes(0, 1).reshape(cross.shape)
        return BlockCovariance(np.empty((0, 0)), loadings, own), float(log_determinant)

    def determinant_gradient(self) -> Vector:
        design, covariance, blocks = self._design, self.covariance, self._information.last
        cross, rest = self._information.cross, np.eye(design.size) - blocks @ covariance.own
        shared = covariance.by_level(cross @ covariance.head, cross)
        last = 2 * (rest @ (blocks - shared @ rest.mT)).sum(axis=0) @ design.root(self._deviations)
        others = design.by_factor(np.append(self._head_slopes(), np.zeros(len(cross))))[:-1]
        return np.append(others, last[design.triangle])

    def squares_gradient(self, totals: Vector, effects: Vector) -> Vector:
        # Where the matrix is singular D⁺u lacks the part that would turn it, so the equations supply D⁻¹u.
        design, information = self._design, self._information
        (head, last), prior = design.split(effects), design.prior(self._deviations)
        fitted = information.cross @ head + np.einsum("qjk,kq->jq", information.last, last).ravel()
        pulls = np.append(design.split(prior(effects))[0], totals[len(head) :] - fitted)
        return -design.form_slopes(self._deviations, pulls, pulls)
