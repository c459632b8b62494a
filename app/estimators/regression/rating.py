"""Every entity's blended coefficients and their errors, once the structure is estimated. All is standardised."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.estimators.arrays import Matrix, Stack, Vector
from app.estimators.regression import stacks
from app.estimators.regression.problem import Problem, Structure


@dataclass(frozen=True)
class Rating:
    """A premium is x'β + z'(βᵢ − β). Its mean squared error is z'Hᵢz + |x'Ω − z'GᵢΩ|², for Var β̂ = ΩΩ'."""

    problem: Problem
    structure: Structure

    @cached_property
    def gains(self) -> Stack:
        """What takes an entity's C to the deviations of its blend from the collective, (m, m, n).

        The best is L(I + L'R'RL)⁻¹L'R', which is equation 15 of Lo, Fung and Zhu (2007) without its last factor R.
        """
        problem, factor, triangles = self.problem, self.structure.factor, self.structure.statistics.triangles
        (size, rank), count = factor.shape, problem.count
        stack = np.empty((rank, 2 * size + rank, count))
        stack[:, :size] = stacks.times(problem.designs(self.structure.statistics), factor).transpose(1, 0, 2)
        stack[:, size : size + rank], stack[:, size + rank :] = np.eye(rank)[:, :, None], factor.T[:, :, None]
        stacks.orthonormalise(stack, size + rank)
        gains = stacks.cross(stack[:, size + rank :], stack[:, :size])
        if self.structure.gains is not None:
            gains = np.where(np.isnan(self.structure.gains), gains, self.structure.gains)
        if not problem.model.own_intercept:
            return gains
        # The intercept takes whatever keeps the line through the entity's mean, at its own centre.
        whole = np.zeros((size + 1, size + 1, count))
        whole[1:, 1:], whole[0, 0] = gains, 1.0
        whole[0, 1:] = -np.einsum("an,abn->bn", triangles[0, problem.blended], gains)
        whole[0] /= triangles[0, 0]
        return whole

    @cached_property
    def pulls(self) -> Stack:
        """Gᵢ, (m, p, n). Its first m columns are the credibility matrix."""
        return stacks.product(self.gains, self.structure.statistics.triangles[:, :-1])

    @cached_property
    def _residuals(self) -> Stack:
        return stacks.times(self.structure.statistics.triangles, np.append(-self.structure.coefficients, 1.0)[:, None])

    @cached_property
    def deviations(self) -> Matrix:
        """βᵢ − β, (m, n). Equation 3."""
        return stacks.product(self.gains, self._residuals)[:, 0]

    @cached_property
    def own_deviations(self) -> Matrix:
        """β̂ᵢ − β, (m, n); NaN for an entity whose rows do not determine a line. Equation 5."""
        triangles = self.structure.statistics.triangles
        return stacks.solve_upper(triangles[:, : len(triangles)], self._residuals)[:, 0]

    def errors(self) -> Stack:
        """Return Hᵢ, the covariance of the blend's error if β were known, (m, m, n)."""
        size, blended = self.problem.panel.size, self.problem.blended
        missed = stacks.times((np.eye(size)[:, :, None] - self.pulls[:, :size])[:, blended], self.structure.factor)
        return self.structure.within * (stacks.outer(missed, missed) + stacks.outer(self.gains, self.gains))

    def prior(self) -> Matrix:
        """Return H for an entity with no rows: F, and with own intercepts the spread of the levels as well."""
        factor, blended = self.structure.factor, self.problem.blended
        prior = np.zeros((self.problem.panel.size,) * 2)
        prior[blended, blended] = self.structure.within * factor @ factor.T
        if self.problem.model.own_intercept:
            levels: Vector = self.deviations[0]
            prior[0, 0] = levels @ levels / (len(levels) - 1) if len(levels) > 1 else np.nan
        return prior

    def fitted(self) -> Vector:
        """Return the blended line at every row, in the user's units."""
        problem, panel, scaling = self.problem, self.problem.panel, self.problem.scaling
        coefficients = scaling.rotation @ self.structure.coefficients
        deviations = scaling.rotation[: panel.size, : panel.size] @ self.deviations
        fitted = coefficients[0] + deviations[0].take(panel.entities.codes)
        for index, column in enumerate((*panel.terms, *panel.fixed_terms), 1):
            own = deviations[index].take(panel.entities.codes) if index < problem.panel.size else 0.0
            fitted += (coefficients[index] + own) * (column - scaling.centres[index])
        result: Vector = scaling.level + scaling.scale * fitted
        return result
