"""The matrices that F may be, given `known` and the diagonal option, and coordinates for a search among them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.regression.problem import Problem
from app.estimators.regression.stacks import spectrum, square_root
from app.problems import InputError


@dataclass(frozen=True)
class Chart:
    """A parametrisation of F for one search, by its Cholesky factor in a basis that suits the starting point.

    F/σ² = BLL'B'. The entries of L at `rows` and `columns` are the parameters, and B makes them of order 1.
    """

    basis: Matrix  # B, (m, k)
    factor: Matrix  # L at the start, (k, k)
    rows: Codes
    columns: Codes

    def factor_at(self, point: Vector) -> Matrix:
        factor = self.factor.copy()
        factor[self.rows, self.columns] = point
        return factor

    def derivatives(self, factor: Matrix, gradient: Matrix, hessian: Matrix) -> tuple[Vector, Matrix]:
        """Carry derivatives by Ψ = LL' over to the coordinates."""
        count, width = len(self.rows), len(factor)
        changes = np.zeros((count, width, width))
        changes[self._positions, self.rows] = factor.T[self.columns]
        jacobian = (changes + changes.mT).reshape(count, width**2)
        second_order = gradient.take(self._pairs) * self._twice_if_same_column
        return jacobian @ gradient.ravel(), jacobian @ hessian @ jacobian.T + second_order

    @cached_property
    def _positions(self) -> Codes:
        return np.arange(len(self.rows))

    @cached_property
    def _pairs(self) -> Codes:
        return self.rows[:, None] * len(self.factor) + self.rows

    @cached_property
    def _twice_if_same_column(self) -> Matrix:
        result: Matrix = 2.0 * (self.columns[:, None] == self.columns)
        return result


class Space:
    """The parameter space of the between covariance F.

    Matrices here are F over σ², standardised. Where F has given entries, σ² means `Problem.rough_within`.
    """

    def __init__(self, problem: Problem, *, keep_entries: bool = True) -> None:
        """Without `keep_entries`, all that is kept of a given F is which variances are 0."""
        model, blended, size = problem.model, problem.blended, problem.size
        self.problem, self.transform = problem, problem.scaling.transform[blended, blended]
        given = model.known.between
        self.given = np.full((size, size), np.nan) if given is None else given[blended, blended].copy()
        self.live = self.given.diagonal() != 0  # a variance of 0 takes its row and column with it
        if not keep_entries:
            self.given[:] = np.nan
        self.span = np.eye(size)
        self.is_open = given is None and not model.diagonal
        if not self.is_open:
            if model.diagonal:
                self.given[~np.eye(size, dtype=bool)] = 0.0
            self.given[~self.live] = self.given[:, ~self.live] = 0.0
            self.span = np.linalg.qr(self.axes)[0]
        self.unknown = np.isnan(self.given)
        self.is_fixed = not self.unknown.any()
        self.is_diagonal = not self.is_open and not self.given[~np.eye(size, dtype=bool)].any()
        self.is_absolute = not self.is_open and bool(self.given[~self.unknown].any())  # F cannot scale with σ²
        self.is_constrained = not (self.is_fixed or self.is_diagonal or self.unknown[self.live][:, self.live].all())
        flat = problem.designs(problem.independent)
        self.information: Matrix = (flat @ flat.mT).sum(axis=0) / problem.count  # of an average entity

    @property
    def is_oblique(self) -> bool:
        """Whether F is restricted along axes that nearly coincide, as a level and a slope do at a distant origin.

        Either can then stand in for the other, and the likelihood has a peak for each.
        """
        if self.is_open:
            return False
        directions = self.axes / np.linalg.norm(self.axes, axis=0)
        return bool((spectrum(directions.T @ directions)[0] < 0.2).any())

    @property
    def axes(self) -> Matrix:
        """The user's coefficients that vary, as standardised directions."""
        return self.problem.scaling.inverse[self.problem.blended, self.problem.blended][:, self.live]

    @property
    def _targets(self) -> Matrix:
        targets: Matrix = self.given[self.live][:, self.live] / self.problem.rough_within
        return targets

    def noise(self, directions: Matrix) -> Vector:
        """Return the variance along each direction at which an average entity would get half credibility."""
        lengths = (directions * directions).sum(axis=0)
        noise: Vector = 1 / (((self.information @ directions) * directions).sum(axis=0) + 1e-12 * lengths)
        return noise

    def chart(self, near: Matrix) -> Chart:
        """Return coordinates that start from an allowed matrix like `near`."""
        if self.is_fixed:
            nowhere = np.zeros(0, dtype=np.intp)
            return Chart(self.known_factor(), np.eye(int(self.live.sum())), nowhere, nowhere)
        if self.is_diagonal:
            free = np.flatnonzero(np.isnan(self._targets.diagonal()))
            variances = self._targets.diagonal().copy()
            variances[free] = np.maximum(self._in_users_units(near).diagonal()[free], 0.0)
            sizes = variances.copy()
            sizes[free] += self.noise(self.axes)[free]
            return Chart(self.axes * np.sqrt(sizes), np.diag(np.sqrt(variances / sizes)), free, free)
        basis, variances = self.principal_axes(self._with_given_entries(near) if self.is_constrained else near)
        return Chart(basis, np.diag(np.sqrt(variances)), *np.nonzero(np.tri(len(variances))))

    def principal_axes(self, matrix: Matrix) -> tuple[Matrix, Vector]:
        """Return a basis in which `matrix` is diagonal and at most 1, and that diagonal, from the largest down."""
        variances, directions = spectrum(self.span.T @ matrix @ self.span)
        variances, directions = np.maximum(variances, 0.0), self.span @ directions
        sizes = variances + self.noise(directions)
        return directions * np.sqrt(sizes), variances / sizes

    def known_factor(self) -> Matrix:
        """Return a factor of an F that is wholly given."""
        deviations = np.sqrt(self._targets.diagonal())
        correlations = self._targets / deviations / deviations[:, None]
        if (spectrum(correlations)[0] < -1e-6).any():
            raise impossible_covariance()
        factor: Matrix = self.axes * deviations @ square_root(correlations)
        return factor

    def constraints(self, basis: Matrix) -> tuple[Matrix, Vector, Matrix]:
        """Return the given entries as orthonormal equations in the flattened Ψ, and the symmetric changes left free."""
        width, loadings = basis.shape[1], (self.transform @ basis)[self.live]
        rows, columns = np.nonzero(np.tri(width))
        symmetric = np.zeros((len(rows), width, width))
        positions = np.arange(len(rows))
        entries = np.where(rows == columns, 1.0, 0.5**0.5)
        symmetric[positions, rows, columns] = symmetric[positions, columns, rows] = entries
        flat = symmetric.reshape(len(rows), width**2)
        if self.is_open:
            return flat[:0], np.zeros(0), flat
        given = ~np.isnan(self._targets[rows, columns])
        count = int(given.sum())
        equations = (loadings @ symmetric @ loadings.T)[:, rows[given], columns[given]]
        directions, triangle = np.linalg.qr(equations, mode="complete")
        if self.is_constrained:
            targets = np.linalg.solve(triangle[:count].T, self._targets[rows[given], columns[given]])
            return directions[:, :count].T @ flat, targets, directions[:, count:].T @ flat
        return flat[:0], np.zeros(0), directions[:, count:].T @ flat

    def _in_users_units(self, matrix: Matrix) -> Matrix:
        transform: Matrix = self.transform[self.live]
        return transform @ matrix @ transform.T

    def _with_given_entries(self, matrix: Matrix) -> Matrix:
        """Put the given entries in, keep the other correlations, and turn negative curvature positive."""
        current, targets = self._in_users_units(matrix), self._targets
        variances = np.maximum(current.diagonal(), 1e-9 * self.noise(self.axes))
        ratios = np.sqrt(np.where(np.isnan(targets.diagonal()), 1.0, targets.diagonal() / variances))
        filled = np.where(np.isnan(targets), current * ratios * ratios[:, None], targets)
        sizes, directions = spectrum(self.axes @ filled @ self.axes.T)
        result: Matrix = directions * np.abs(sizes) @ directions.T
        return result


def impossible_covariance() -> InputError:
    return InputError(
        "No covariance matrix has the entries of `known.between_covariance`: they imply a correlation beyond ±1. "
        "Check them, and copy them with all their digits.",
        field="known.between_covariance",
    )
