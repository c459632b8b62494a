"""A panel and a model in standardised units, ready for any of the estimators."""

import math
from copy import copy
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Matrix, Stack, Vector
from app.estimators.regression.model import Model, Panel
from app.estimators.regression.scaling import Scaling, free_coefficients, require_independent, standardise
from app.estimators.regression.stacks import times
from app.estimators.regression.statistics import Statistics, summarise
from app.problems import InputError, Notice


class Problem:
    """With an own intercept, the first row of every entity's C is spent on its level, and the rest are blended."""

    def __init__(self, panel: Panel, model: Model) -> None:
        self.panel, self.model, self.rows, self.count = panel, model, len(panel.values), panel.entities.count
        self.blended = slice(int(model.own_intercept), panel.size)
        self.size = panel.size - model.own_intercept  # the number of blended coefficients
        self.restricted = model.method == "reml"
        self.scaling, self._columns = standardise(panel, model)
        self.independent = summarise(
            panel.entities, self._columns.copy() if panel.errors else self._columns, panel.size
        )
        self.free = free_coefficients(model, len(self.scaling.centres))
        self.mean_map, self.log_volume = _mean_map(self.scaling, model, self.free)
        if model.own_intercept:
            self._require_variation()
        self.degrees = self.rows - self.restricted * self._mean_parameters

        given = model.known.within
        self.known_within = None if given is None else given / self.scaling.variance_unit
        squares, self.within_degrees = self.independent.pooled_within()
        if given is None and self.within_degrees <= 0:
            raise too_few_periods(panel)
        least = self.scaling.least_noise**2
        # Exact lines make the likelihood unbounded. A trace of noise stands in for the limit σ² → 0.
        self.perfect = given is None and squares <= least * self.within_degrees
        self.added_noise = math.sqrt(least * self.within_degrees) if self.perfect else 0.0
        self.rough_within = self.known_within or max(squares / max(self.within_degrees, 1), least)
        self._latest: tuple[bytes, Statistics] | None = None

    def as_restricted(self) -> "Problem":
        """Return the same problem under the restricted likelihood, which is the likelihood with β integrated out."""
        twin = copy(self)
        twin.restricted, twin.degrees = True, self.rows - self._mean_parameters
        return twin

    @property
    def _mean_parameters(self) -> int:
        return len(self.mean_map.T) - 1 + self.model.own_intercept * self.count

    @property
    def entity_weights(self) -> Vector:
        """Each entity's total weight, where a row's averages 1."""
        weights: Vector = self.independent.triangles[0, 0] ** 2
        return weights

    def statistics(self, correlation: Vector) -> Statistics:
        """Return the statistics at these parameters of the errors' correlation."""
        if self.panel.errors is None:
            return self.independent
        if self._latest is None or self._latest[0] != correlation.tobytes():
            whitening = self.panel.errors.at(correlation)
            self._latest = (
                correlation.tobytes(),
                summarise(self.panel.entities, self._columns, self.panel.size, whitening),
            )
        return self._latest[1]

    def designs(self, statistics: Statistics) -> Stack:
        """Return every entity's triangular R for the blended coefficients: R'R = Z'V⁻¹Z."""
        return statistics.triangles[self.blended, self.blended]

    def _require_variation(self) -> None:
        statistics, size = self.independent, self.panel.size
        pooled = np.zeros((len(statistics.within), len(self.mean_map)))
        pooled[:, size:] = statistics.within
        stacked = np.vstack([statistics.triangles[1:].transpose(0, 2, 1).reshape(-1, len(self.mean_map)), pooled])
        terms = self.scaling.inverse[1:, self.free]
        design = stacked[:, 1:-1] @ (terms / np.linalg.norm(terms, axis=0)) / math.sqrt(self.rows)
        if design.size:
            require_independent(
                design, self.free, self.panel, " of each entity, and every entity has its own intercept"
            )


@dataclass(frozen=True)
class Structure:
    """Estimated structural parameters, in standardised units."""

    coefficients: Vector  # β and γ, (p,)
    uncertainty: Matrix  # a factor of their covariance, (p, any)
    factor: Matrix  # L, with F = σ²LL' over the blended coefficients
    within: float  # σ²
    statistics: Statistics
    notices: tuple[Notice, ...] = ()
    converged: bool = True
    iterations: int = 0
    singular: bool = False  # the estimate of F lies on the boundary
    raw_between: Matrix | None = None  # an inadmissible moment estimate of F, in the user's units
    gains: Stack | None = None  # what takes each entity's C to its blend, where that is not the best linear one


def too_few_periods(panel: Panel) -> InputError:
    needed = f"{panel.size + 1} rows" + (", and more for the fixed terms" if panel.fixed_terms else "")
    return InputError(
        f"No entity has enough periods to estimate the within variance: that takes one with at least {needed}. "
        "Add periods, use fewer `terms`, or give `known.within_variance`.",
        code="too_few_periods",
        field="terms" if panel.terms else "entity",
    )


def _mean_map(scaling: Scaling, model: Model, free: np.ndarray) -> tuple[Matrix, float]:
    """Return Π, for which [Z X y]Π is the design of the free coefficients and the response less the known part.

    The number is log|J|, where J takes those coefficients from the user's units to Π's. REML's constant needs it.
    """
    count, first = len(free), int(model.own_intercept)
    if model.known.coefficients is None:
        return np.eye(count + 1)[:, first:], -float(np.log(scaling.transform.diagonal()[first:]).sum())
    given = np.nan_to_num(model.known.coefficients)
    given[0] -= scaling.level
    offset = (scaling.inverse @ given)[first:]
    span, triangle = np.linalg.qr(scaling.inverse[first:, free])
    mean_map = np.zeros((count + 1, span.shape[1] + 1))
    mean_map[first:-1, :-1], mean_map[first:-1, -1], mean_map[-1, -1] = span, span @ (offset @ span) - offset, 1.0
    return mean_map, float(np.log(np.abs(triangle.diagonal())).sum())


def mean_columns(problem: Problem, statistics: Statistics) -> tuple[Stack, Matrix]:
    """Return CΠ for the blended rows, and the pooled factor of EΠ with the columns first."""
    pooled = problem.mean_map[problem.panel.size :].T @ statistics.within.T
    if problem.perfect:
        pooled = np.column_stack([pooled, problem.added_noise * problem.mean_map[-1]])
    return times(statistics.triangles[problem.blended], problem.mean_map), pooled
