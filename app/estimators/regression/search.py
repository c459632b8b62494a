"""Newton's method on the deviance from one starting point, over a factor of F so that the boundary is allowed."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Mask, Matrix, Vector
from app.estimators.likelihood.optimiser import Evaluation, Optimum, hessian_by_differences, minimise
from app.estimators.regression.marginal import Blocks, Marginal
from app.estimators.regression.space import Chart, Space
from app.estimators.regression.stacks import spectrum

NEGLIGIBLE_CREDIBILITY = 1e-6  # summed over all entities: a variance that earns less is 0
ROUGHLY = 1e-3  # how near a rough search comes to the lowest deviance
_LAST_STEP = 1e-6  # Newton's method squares the error, so a step that gains less ends within rounding
_DIFFERENCE = 1e-6
_SATISFIED = 1e-9  # how closely the given entries of F are met, in a chart's units


@dataclass(frozen=True)
class Correlation:
    """The parameters of the errors' correlation, and which of them a search may move."""

    values: Vector
    free: Mask
    lower: Vector
    upper: Vector


@dataclass(frozen=True)
class Solution:
    marginal: Marginal
    correlation: Vector
    converged: bool
    iterations: int
    singular: bool = False
    feasible: bool = True  # F has its given entries

    @property
    def factor(self) -> Matrix:
        """L, with F = σ²LL' in standardised units."""
        return self.marginal.blocks.basis @ self.marginal.factor


def descend(
    space: Space, start: Matrix, correlation: Correlation, tick: Callable[[], None], *, roughly: bool = False
) -> Solution:
    """Return the local maximum of the likelihood that lies uphill of F/σ² = `start`."""
    surface = Deviance(space, space.chart(start), correlation, tick)
    found = surface.minimise(surface.start, roughly=roughly)
    if space.is_constrained:
        found = surface.enforce_constraints(found)
    marginal, values = surface.marginal_at(found.point), surface.correlation_at(found.point)
    if not math.isfinite(found.value):
        raise OverflowError
    factor = _without_negligible_variances(space, marginal)
    singular = factor.shape[1] < len(factor)
    if singular and not space.is_constrained:
        marginal = Marginal(marginal.blocks, factor, None if marginal.profiled else marginal.within)
    feasible = not space.is_constrained or surface.violation(found.point) < 1e-5
    return Solution(marginal, values, found.converged and feasible, found.iterations, singular, feasible)


def _without_negligible_variances(space: Space, marginal: Marginal) -> Matrix:
    factor = marginal.factor
    if space.is_fixed:
        return factor
    credibility = marginal.credibility
    if space.is_diagonal:
        return factor[:, (credibility.diagonal() > NEGLIGIBLE_CREDIBILITY) | ~space.unknown.diagonal()[space.live]]
    totals, directions = spectrum(credibility)
    return factor if totals[-1] > NEGLIGIBLE_CREDIBILITY else factor @ directions[:, totals > NEGLIGIBLE_CREDIBILITY]


class Deviance:
    """The deviance over a chart's coordinates, then log σ² where it cannot be profiled out, then the correlation's."""

    def __init__(self, space: Space, chart: Chart, correlation: Correlation, tick: Callable[[], None]) -> None:
        self.problem, self.chart, self.correlation, self.tick = space.problem, chart, correlation, tick
        self.count = len(chart.rows)
        self.moves_within = space.is_absolute and self.problem.known_within is None
        self.start = chart.factor[chart.rows, chart.columns]
        self.bounds: tuple[Vector, Vector] | tuple[()] = ()
        if self.moves_within or correlation.free.any():
            open_, free = np.full(self.count, math.inf), correlation.free
            reach = np.full(int(self.moves_within), 100.0)
            self.start = np.concatenate([self.start, 0 * reach, correlation.values[free]])
            self.bounds = (
                np.concatenate([-open_, -reach, correlation.lower[free]]),
                np.concatenate([open_, reach, correlation.upper[free]]),
            )
        self.penalty = 100.0 * self.problem.count * space.is_constrained
        if space.is_constrained:
            self.equations, self.targets, _ = space.constraints(chart.basis)
            self.multipliers = np.zeros(len(self.targets))
        self._latest: tuple[bytes, Marginal] | None = None
        self._lowest = math.inf

    def minimise(self, start: Vector, *, roughly: bool = False) -> Optimum:
        self._lowest = math.inf
        if roughly:
            return minimise(self._evaluate, start, *self.bounds, tolerance=ROUGHLY, max_iterations=40)
        return minimise(
            self._evaluate, start, *self.bounds, max_iterations=60, last_step=0.0 if self.penalty else _LAST_STEP
        )

    def enforce_constraints(self, found: Optimum) -> Optimum:
        """Meet the given entries of F by the method of multipliers, which keeps F positive semi-definite throughout."""
        before, iterations = math.inf, found.iterations
        for _ in range(20):
            violation = self.violation(found.point)
            if violation < _SATISFIED or self.penalty > 1e13 or iterations > 200:
                break
            self.multipliers = self.multipliers + self.penalty * self._gaps(
                self.chart.factor_at(found.point[: self.count])
            )
            self.penalty *= 30 if violation > 0.03 * before else 3
            found, before = self.minimise(found.point), violation
            iterations += found.iterations
        return Optimum(found.point, found.value, found.converged, iterations, found.at_bound)

    def violation(self, point: Vector) -> float:
        gaps = self._gaps(self.chart.factor_at(point[: self.count]))
        return float(np.abs(gaps).max() / max(1.0, np.abs(self.targets).max()))

    def correlation_at(self, point: Vector) -> Vector:
        if not self.bounds:
            return self.correlation.values
        values = self.correlation.values.copy()
        values[self.correlation.free] = point[self.count + self.moves_within :]
        return values

    def marginal_at(self, point: Vector) -> Marginal:
        if self._latest is not None and self._latest[0] == point.tobytes():
            return self._latest[1]
        statistics = self.problem.statistics(self.correlation_at(point))
        blocks = self._latest and self._latest[1].blocks
        self._latest = None  # frees its arrays before the next are made
        if not blocks or blocks.statistics is not statistics:
            blocks = Blocks(self.problem, statistics, self.chart.basis)
        factor, within = self.chart.factor_at(point[: self.count]), self.problem.known_within
        if self.moves_within:
            growth = math.exp(point[self.count])
            factor, within = factor / math.sqrt(growth), self.problem.rough_within * growth
        self._latest = point.tobytes(), Marginal(blocks, factor, within)
        return self._latest[1]

    def _gaps(self, factor: Matrix) -> Vector:
        return self.equations @ (factor @ factor.T).ravel() - self.targets

    def derivatives(self, point: Vector) -> tuple[Vector, Matrix]:
        """The Hessian is exact in the chart's coordinates, and by differences of the gradient in the others."""
        gradient, inner = self._by_chart(point)
        if not self.bounds:
            return gradient, inner
        steps = np.full(len(point), _DIFFERENCE)
        return gradient, hessian_by_differences(
            lambda at: self._by_chart(at)[0], point, *self.bounds, gradient, inner, steps
        )

    def _evaluate(self, point: Vector) -> Evaluation:
        self.tick()
        try:
            value = self.marginal_at(point).deviance
            if self.penalty:
                gaps = self._gaps(self.chart.factor_at(point[: self.count]))
                value += float((self.multipliers + self.penalty / 2 * gaps) @ gaps)
            if not value <= self._lowest + 1e-6 + 1e-12 * abs(value):
                return math.inf, point  # the step will be refused, so its derivatives are not needed
            self._lowest = min(self._lowest, value)
            return value, *self.derivatives(point)
        except np.linalg.LinAlgError:
            return math.inf, point

    def _by_chart(self, point: Vector) -> tuple[Vector, Matrix]:
        marginal = self.marginal_at(point)
        factor, others = marginal.factor, []
        gradient, hessian = marginal.gradient, marginal.hessian()
        if self.moves_within:
            by_scale = self.problem.degrees - marginal.squares / marginal.within
            others.append(np.array([by_scale - np.vdot(gradient @ factor, factor)]))
            growth = math.exp(point[self.count])
            factor, gradient, hessian = factor * math.sqrt(growth), gradient / growth, hessian / growth**2
        if self.correlation.free.any():
            others.append(marginal.correlation_gradient()[self.correlation.free])
        if self.penalty:
            gaps = self._gaps(factor)
            gradient = gradient + ((self.multipliers + self.penalty * gaps) @ self.equations).reshape(gradient.shape)
            hessian = hessian + self.penalty * self.equations.T @ self.equations
        slopes, curvatures = self.chart.derivatives(factor, gradient, hessian)
        return np.concatenate([slopes, *others]) if others else slopes, curvatures
