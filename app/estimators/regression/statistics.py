"""One pass over the rows, which leaves every entity as a few small matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Mask, Matrix, Stack
from app.estimators.groups import Groups
from app.estimators.likelihood.whitening import Whitening
from app.estimators.regression.scaling import COLLINEAR
from app.estimators.regression.stacks import triangular_factor


@dataclass(frozen=True)
class Statistics:
    """Every entity's whitened rows as [Z X y] = QC + E, where Q spans Z and E is orthogonal to it.

    C holds all that the entity says about its own coefficients, and E all that it says about σ². Where an entity's rows
    do not determine a coefficient, that row of C and that column of Q are 0.
    """

    entities: Groups
    triangles: Stack  # C, (m, p + 1, n); its first m columns are upper triangular
    directions: Matrix  # Q, (m, rows)
    residuals: Matrix  # E for the fixed terms and the response, (p + 1 − m, rows)
    whitening: Whitening | None

    @cached_property
    def within(self) -> Matrix:
        """The triangular factor of E'E."""
        return triangular_factor(self.residuals)

    @cached_property
    def ranks(self) -> Codes:
        ranks: Codes = (self.triangles.diagonal() != 0).sum(axis=1)
        return ranks

    @property
    def complete(self) -> Mask:
        """The entities whose rows determine all their coefficients."""
        complete: Mask = self.ranks == len(self.triangles)
        return complete

    def pooled_within(self) -> tuple[float, int]:
        """Return the squares about the entities' own lines, and their degrees of freedom."""
        rows = self.residuals.shape[1]
        degrees, fixed, left = rows - int(self.ranks.sum()), self.within[:, :-1], self.within[:, -1]
        if fixed.size:
            directions, lengths, _ = np.linalg.svd(fixed, full_matrices=False)
            used = directions[:, lengths > COLLINEAR * rows**0.5]
            degrees, left = degrees - used.shape[1], left - used @ (left @ used)
        return float(left @ left), degrees

    def sum_products(self, left: Matrix, right: Matrix) -> Stack:
        """Return left'right for every entity, from columns over all rows."""
        sums = np.empty((len(left), len(right), self.entities.count))
        for first, second in np.ndindex(len(left), len(right)):
            sums[first, second] = self.entities.sum(left[first] * right[second])
        return sums

    def expand(self, coefficients: Stack) -> Matrix:
        """Return the last columns of Q times each entity's `coefficients`, as columns over all rows."""
        columns = np.zeros((coefficients.shape[1], self.directions.shape[1]))
        for direction, part in zip(self.directions[-len(coefficients) :], coefficients, strict=True):
            columns += part.take(self.entities.codes, axis=1) * direction
        return columns


def summarise(entities: Groups, columns: Matrix, size: int, whitening: Whitening | None = None) -> Statistics:
    """Run modified Gram–Schmidt within all entities at once. `columns` is overwritten unless it is whitened first."""
    if whitening is not None:
        columns = whitening.whiten(columns)
    triangles, codes = np.zeros((size, len(columns), entities.count)), entities.codes
    for index in range(size):
        direction = columns[index]
        squares = entities.sum(direction * direction)
        if index:
            explained = np.square(triangles[:index, index]).sum(axis=0) + np.square(triangles[0, 0])
            squares[squares <= COLLINEAR**2 * explained] = 0.0
        lengths = triangles[index, index] = np.sqrt(squares)
        direction *= (1 / np.where(squares > 0, lengths, np.inf)).take(codes)
        for later in range(index + 1, len(columns)):
            parts = triangles[index, later] = entities.sum(direction * columns[later])
            columns[later] -= parts.take(codes) * direction
    return Statistics(entities, triangles, columns[:size], columns[size:], whitening)
