"""The likelihood at one value of the variance parameters, with β at its best, and its derivatives.

With Var y = σ²V and F = σ²BΨB' for a basis B, an entity's C has the covariance σ²M, where M = I + RBΨB'R'. Everything
is worked out from Cholesky factors of the M, so neither F nor an entity's Z'Z is ever inverted.
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from app.estimators.arrays import Matrix, Stack, Vector
from app.estimators.likelihood import gaussian
from app.estimators.regression import stacks
from app.estimators.regression.problem import Problem, mean_columns
from app.estimators.regression.statistics import Statistics


class Blocks:
    """What stays the same while Ψ changes: for every entity, [I, RB, CΠ]."""

    def __init__(self, problem: Problem, statistics: Statistics, basis: Matrix) -> None:
        self.problem, self.statistics, self.basis = problem, statistics, basis
        size, width = basis.shape
        means, self.pooled = mean_columns(problem, statistics)
        self.stack = np.empty((size, size + width + means.shape[1], problem.count))
        self.stack[:, :size], self.stack[:, size + width :] = np.eye(size)[:, :, None], means
        self.designs = np.matmul(basis.T, problem.designs(statistics), out=self.stack[:, size : size + width])
        self.log_determinant = statistics.whitening.log_determinant if statistics.whitening else 0.0
        if problem.restricted and problem.model.own_intercept:
            self.log_determinant += 2 * float(np.log(statistics.triangles[0, 0]).sum())


class Marginal:
    """Generalised least squares at Ψ = LL' and σ² = `within`, or at the best σ² if that is None."""

    def __init__(self, blocks: Blocks, factor: Matrix, within: float | None = None) -> None:
        problem, (size, width), rank = blocks.problem, blocks.basis.shape, factor.shape[1]
        self.blocks, self.problem, self.factor, self.profiled = blocks, problem, factor, within is None
        stack = np.concatenate([factor.T @ blocks.designs, blocks.stack], axis=1)
        log_determinant = blocks.log_determinant + float(np.log(stacks.orthonormalise(stack, rank + size)).sum())
        self.inverse_root = stack[:, rank : rank + size]  # M^(−½), which multiplies RB and CΠ too
        self.designs, self._means = stack[:, rank + size : rank + size + width], stack[:, rank + size + width :]

        root = stacks.triangular_factor(np.concatenate([*self._means, blocks.pooled], axis=1), overwrite=True)
        self.squares = float(root[-1, -1]) ** 2  # r'V⁻¹r
        self.within = self.squares / problem.degrees if within is None else within
        root[-1, -1] = math.sqrt(self.within)
        # Takes CΠ to a design that is orthonormal under V⁻¹, followed by the residuals over σ.
        self.mixing = stacks.invert_upper(root)
        if problem.restricted:
            log_determinant += 2 * float(np.log(np.abs(root.diagonal()[:-1])).sum())
        self.deviance = gaussian.deviance(log_determinant, self.squares, problem.degrees, self.within)

    def coefficients(self) -> tuple[Vector, Matrix]:
        """Return β and a factor of its covariance, σ²(X'V⁻¹X)⁻¹. Lo, Fung and Zhu (2007), eq. 13."""
        mapped = self.problem.mean_map[:-1] @ self.mixing * math.sqrt(self.within)
        return -mapped[:, -1], mapped[:, :-1]

    @cached_property
    def means(self) -> Stack:
        """M^(−½) times the orthonormal design and the scaled residuals."""
        return stacks.times(self._means, self.mixing)

    @cached_property
    def precisions(self) -> Stack:
        """K = B'Z'V⁻¹ZB."""
        return stacks.cross(self.designs, self.designs)

    @cached_property
    def projections(self) -> Stack:
        """B'Z'V⁻¹ times the orthonormal design and the scaled residuals."""
        return stacks.cross(self.designs, self.means)

    @property
    def counted(self) -> slice:
        """The columns of `means` whose squares the gradient counts: REML adds the design's to the residuals'."""
        return slice(0 if self.problem.restricted else -1, None)

    @cached_property
    def scatter(self) -> Stack:
        """What K is the expectation of."""
        counted = self.projections[:, self.counted]
        return stacks.outer(counted, counted)

    @cached_property
    def total_precision(self) -> Matrix:
        total: Matrix = (self.designs @ self.designs.mT).sum(axis=0)
        return total

    @cached_property
    def credibility(self) -> Matrix:
        """L'(ΣK)L, which has the eigenvalues of the sum of the entities' credibility matrices."""
        return self.factor.T @ self.total_precision @ self.factor

    @property
    def gradient(self) -> Matrix:
        """∂deviance/∂Ψ."""
        gradient: Matrix = (self.precisions - self.scatter).sum(axis=2)
        return gradient

    def hessian(self) -> Matrix:
        """Return the second derivatives by the flattened Ψ, which hold for symmetric changes."""
        profiling = 1 / self.problem.degrees if self.profiled else 0.0
        weights = _change_weights(len(self.mixing), self.problem.restricted, profiling)
        changes = self.mean_changes()
        return self.traces(2 * self.scatter - self.precisions) - (changes * weights) @ changes.T

    def traces(self, other: Stack) -> Matrix:
        """Return the bilinear form Σ tr(A K A' other) of two flattened changes A and A' of Ψ."""
        width, count = len(other), self.problem.count
        sums = self.precisions.reshape(-1, count) @ other.reshape(-1, count).T
        return sums.reshape((width,) * 4).transpose(3, 0, 1, 2).reshape(width**2, width**2)

    def mean_changes(self) -> Matrix:
        """Return how fast the cross products of `means` fall with each entry of Ψ, both flattened."""
        width, columns, count = self.projections.shape
        flat = self.projections.reshape(-1, count)
        sums = (flat @ flat.T).reshape(width, columns, width, columns)
        return sums.transpose(0, 2, 1, 3).reshape(width**2, columns**2)

    def correlation_gradient(self) -> Vector:
        """Return the deviance's derivatives by the parameters of the errors' correlation."""
        whitening = self.blocks.statistics.whitening
        if whitening is None:
            return np.zeros(0)
        directions, shrunk = self.shrinkage()
        solved = self.solved_means(self.counted)
        changed = whitening.differentiate(np.concatenate([directions, solved]))
        products = changed.reshape(len(changed), -1) @ np.concatenate([shrunk, solved]).ravel()
        gradient: Vector = whitening.traces().sum(axis=1) - products
        return gradient

    def shrinkage(self) -> tuple[Matrix, Matrix]:
        """Return Q and QJ over all rows, for V⁻¹ = I − QJQ'. Under REML that projects the own intercepts out too."""
        statistics, problem = self.blocks.statistics, self.problem
        shrunk = statistics.expand(
            np.eye(problem.size)[:, :, None] - stacks.cross(self.inverse_root, self.inverse_root)
        )
        if problem.restricted and problem.model.own_intercept:
            return statistics.directions, np.concatenate([statistics.directions[:1], shrunk])
        return statistics.directions[problem.blended], shrunk

    def solved_means(self, columns: slice) -> Matrix:
        """Return V⁻¹ times these columns of the orthonormal design and scaled residuals, over all rows."""
        between = self.blocks.statistics.expand(stacks.cross(self.inverse_root, self.means[:, columns]))
        return between + self.within_means(columns)

    def within_means(self, columns: slice) -> Matrix:
        """Return the part of those columns that lies in E."""
        mixing = self.problem.mean_map[self.problem.panel.size :] @ self.mixing[:, columns]
        return mixing.T @ self.blocks.statistics.residuals


@lru_cache(maxsize=64)
def _change_weights(count: int, restricted: bool, profiling: float) -> Vector:
    """Return what the Hessian loses by each cross product, through REML's determinant and the best β and σ²."""
    weights = np.ones((count, count))
    weights[:-1, :-1], weights[-1, -1] = restricted, profiling
    return weights.ravel()
