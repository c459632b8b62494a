"""The expected information about the variance parameters, and each entity's part of their estimating equations.

With Dₐ the change of V along a parameter, the information is Σ tr(V⁻¹DₐV⁻¹D_b): the matrix of equation 11 of Lo, Fung
and Zhu (2007) under their working matrix (25), without its Kronecker product. REML projects the design out of V⁻¹.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.estimators.arrays import Mask, Matrix, Stack, Vector
from app.estimators.regression import stacks
from app.estimators.regression.marginal import Marginal
from app.estimators.regression.space import Space

_ABSORBED = 1e-9  # the share of a parameter's information that is left once the design is projected out


@dataclass(frozen=True)
class Tangent:
    """The score and information of the variance parameters at one point, along those that are free to move.

    These are changes of F/σ², then the relative change of σ², then the correlation's. All derivatives are those of the
    deviance. Inside, they are taken by the flattened Ψ, the logarithm of a scale that F and σ² share, and the
    correlation's parameters.
    """

    marginal: Marginal
    space: Space
    free_correlation: Mask

    @cached_property
    def between_changes(self) -> Matrix:
        """The flattened changes of Ψ that leave the given entries of F alone."""
        return self.space.constraints(self.marginal.blocks.basis)[2]

    @cached_property
    def directions(self) -> Matrix:
        """Every free parameter as a row of changes of the inner ones."""
        (count, entries), factor = self.between_changes.shape, self.marginal.factor
        directions = np.zeros((count + 1 + len(self.free_correlation), entries + 1 + len(self.free_correlation)))
        directions[:count, :entries] = self.between_changes
        directions[count, :entries] = -(factor @ factor.T).ravel()
        directions[count:, entries:] = np.eye(1 + len(self.free_correlation))
        within_is_free = self.marginal.problem.known_within is None
        free: Mask = np.concatenate([np.ones(count, dtype=bool), [within_is_free], self.free_correlation])
        return directions[free]

    def split(self, changes: Matrix) -> tuple[Stack, Vector, Matrix]:
        """Return rows of changes of the free parameters as changes of F/σ² in the basis, of log σ², and the rest."""
        factor, inner = self.marginal.factor, changes @ self.directions
        width = len(factor)
        scale = inner[:, width**2]
        between = inner[:, : width**2].reshape(len(inner), width, width) + scale[:, None, None] * (factor @ factor.T)
        return between, scale, inner[:, width**2 + 1 :]

    def gradient(self) -> Vector:
        marginal = self.marginal
        by_scale = marginal.problem.degrees - marginal.squares / marginal.within
        inner: Vector = np.concatenate([marginal.gradient.ravel(), [by_scale], marginal.correlation_gradient()])
        return self.directions @ inner

    def information(self) -> Matrix:
        plain, correction = _inner_information(self.marginal)
        information = self.directions @ (plain + correction) @ self.directions.T
        absorbed = information.diagonal() <= _ABSORBED * ((self.directions @ plain) * self.directions).sum(axis=1)
        information[absorbed] = information[:, absorbed] = 0.0
        return information

    def scores(self) -> Matrix:
        """Return every entity's term in the gradient of the unrestricted deviance, (parameters, n)."""
        marginal, statistics, last = self.marginal, self.marginal.blocks.statistics, slice(-1, None)
        entities = statistics.entities
        squares = np.square(marginal.means[:, -1]).sum(axis=0) + entities.sum(marginal.within_means(last)[0] ** 2)
        parts = [(marginal.precisions - marginal.scatter).reshape(-1, entities.count), entities.sizes - squares]
        if statistics.whitening is not None:
            (directions, shrunk), residuals = marginal.shrinkage(), marginal.solved_means(last)
            changed = statistics.whitening.differentiate(np.concatenate([directions, residuals]))
            products = np.einsum("kcr,cr->kr", changed, np.concatenate([shrunk, residuals]))
            parts.append(statistics.whitening.traces() - [entities.sum(product) for product in products])
        return self.directions @ np.vstack(parts)


def coefficient_scores(marginal: Marginal) -> Matrix:
    """Return every entity's term of equation 13, for the orthonormal design, (coefficients, n)."""
    within = marginal.within_means(slice(None))
    between = stacks.cross(marginal.means[:, :-1], marginal.means[:, -1:])
    return (between + marginal.blocks.statistics.sum_products(within[:-1], within[-1:]))[:, 0]


def _inner_information(marginal: Marginal) -> tuple[Matrix, Matrix]:
    """Return the information by the inner parameters as if β were known, and what REML adds for its estimation."""
    whitening, problem = marginal.blocks.statistics.whitening, marginal.problem
    entries = len(marginal.factor) ** 2
    between, rest = slice(entries), slice(entries + 1, None)
    plain, correction = np.zeros((2, *(entries + 1 + (len(whitening.parameters) if whitening else 0),) * 2))
    plain[between, between] = marginal.traces(marginal.precisions)
    plain[entries, between], plain[entries, entries] = marginal.total_precision.ravel(), problem.degrees
    count = len(marginal.mixing) - 1 if problem.restricted else 0  # the columns that are projected out
    projections, changes = marginal.projections[:, :count], np.zeros((len(plain), count**2))
    if count:
        leverages = stacks.outer(projections, projections)
        changes[between] = (
            marginal.mean_changes().reshape(entries, count + 1, count + 1)[:, :-1, :-1].reshape(-1, count**2)
        )
        correction[between, between] = -2 * marginal.traces(leverages)
        correction[entries, between] = -leverages.sum(axis=2).ravel()
    if whitening is not None:
        statistics, order = marginal.blocks.statistics, len(whitening.parameters)
        directions, shrunk = marginal.shrinkage()
        designs = statistics.expand(stacks.cross(marginal.inverse_root, marginal.designs))  # V⁻¹ZB
        changed, changed_shrunk = whitening.differentiate(directions), whitening.differentiate(shrunk)
        blocks = np.stack([statistics.sum_products(directions, part) for part in changed_shrunk])
        plain[rest, between] = (whitening.differentiate(designs) @ designs.T).reshape(order, entries)
        plain[rest, entries] = whitening.traces().sum(axis=1) - np.einsum("kaan->k", blocks)
        plain[rest, rest] = whitening.trace_products() - 2 * _dots(changed, changed_shrunk)
        plain[rest, rest] += _dots(blocks, blocks.transpose(0, 2, 1, 3))
        if count:
            means = marginal.solved_means(slice(-1))
            changed = whitening.differentiate(means)
            along, along_shrunk, along_designs = (
                np.stack([statistics.sum_products(left, part) for part in changed])
                for left in (directions, shrunk, designs)
            )
            changes[rest] = (changed @ means.T).reshape(order, count**2)
            correction[rest, between] = -2 * np.einsum("kajn,bjn->kab", along_designs, projections).reshape(
                order, entries
            )
            correction[rest, entries] = -np.einsum("kcr,cr->k", changed, means)
            correction[rest, rest] = -2 * (_dots(changed, changed) - _dots(along, along_shrunk))
    for matrix in (plain, correction):
        matrix[between, entries:], matrix[entries, rest] = matrix[entries:, between].T, matrix[rest, entries]
    return plain, correction + changes @ changes.T


def _dots(left: Stack, right: Stack) -> Matrix:
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
