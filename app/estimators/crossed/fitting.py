"""Fit the crossed model by Dannenburg's moments, ML or REML."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.classical.hierarchy import truncated
from app.estimators.classical.tree import Summary, beyond_rounding, summarise
from app.estimators.components.maximum import Maximum, maximise, vanished
from app.estimators.components.model import Components, Sample
from app.estimators.crossed import dannenburg
from app.estimators.crossed.equations import solve
from app.estimators.crossed.grid import Grid
from app.estimators.crossed.identification import describe, held_correlations, held_variances
from app.estimators.crossed.likelihood import WhitenedCells, correlated_model, independent_model
from app.estimators.crossed.rating import Rating, rate
from app.estimators.likelihood.whitening import CorrelatedErrors
from app.problems import InputError, Notice, quoted

Method: TypeAlias = Literal["dannenburg", "ml", "reml"]

_UNLIMITED = 1e20  # a variance ratio, times the lightest weight, at which effects are those of least squares
_EXACT = 1e-20  # the share of the cells' squares that rounding leaves of an exact fit


@dataclass(frozen=True)
class Known:
    """The parameters that are given. None is estimated. A model without the interaction has `interaction` 0."""

    collective: float | None = None
    within: float | None = None
    factors: tuple[float | None, float | None] = (None, None)
    interaction: float | None = None
    correlations: Sequence[float] | None = None


@dataclass(frozen=True)
class Estimate:
    """A fitted crossed model: its variances, and the premiums that they give."""

    within: float  # σ²
    variances: Vector  # (b₁, b₂, a)
    rating: Rating
    notices: list[Notice]
    raw: Vector | None = None  # the moment estimates as solved, if one of them was negative
    correlations: Vector = field(default_factory=lambda: np.empty(0))  # by lag, from 1
    maximum: Maximum | None = None  # for ML and REML

    @property
    def converged(self) -> bool:
        return self.maximum is None or self.maximum.converged


def fit(
    grid: Grid,
    values: Vector,
    weights: Vector,
    method: Method = "reml",
    known: Known | None = None,
    errors: CorrelatedErrors | None = None,
    names: Sequence[str] = ("first factor", "second factor"),
) -> Estimate:
    """Fit rows of positive weight. `errors` are on `grid.cells`, and Dannenburg's estimators take no notice of them."""
    known, names = known or Known(), [quoted(name) for name in names]
    if grid.cells.count < 2 and known.collective is None:
        raise InputError(
            f"All rows have the same {names[0]} and {names[1]}, so there is no collective to compare them with. "
            "Send two or more cells, or give `collective_mean` in `known`.",
            code="too_few_entities",
            field="factors",
        )
    cells = summarise(grid.cells, values, weights)
    given = np.array([*known.factors, known.interaction], dtype=np.float64)
    held, notices = held_variances(grid, given, known.within is not None, names)
    if method == "dannenburg":
        fitted = _by_moments(grid, cells, known, held, names)
    else:
        fitted = _by_likelihood(grid, cells, values, weights, method == "reml", known, held, errors, names)
    return replace(fitted, notices=notices + fitted.notices)


def _by_moments(grid: Grid, cells: Summary, known: Known, held: Vector, names: Sequence[str]) -> Estimate:
    if known.within is None and cells.freedom == 0 and held[2] > 0:
        raise InputError(
            "No cell has two rows, so Dannenburg's estimators cannot tell chance from the given interaction. "
            "Give `within_variance` in `known` too, or use the method `reml`.",
            code="too_few_periods",
        )
    within = _within_variance(grid, cells, known)
    solved = dannenburg.variances(grid, cells, within, held)
    variances, total = np.maximum(solved, 0), float(cells.weights.sum())
    mean, error = known.collective, 0.0
    if mean is None:  # eq. 26
        mean = float(cells.weights @ cells.means) / total
        error = within / total + float(dannenburg.concentrations(grid, cells.weights) @ variances)
    notices = [truncated(describe(index, names), solved[index]) for index in range(3) if solved[index] < 0]
    return Estimate(
        within, variances, rate(grid, cells, within, variances, mean, error), notices, solved if notices else None
    )


def _within_variance(grid: Grid, cells: Summary, known: Known) -> float:
    """Return σ²: as given, eq. 27, or with one row a cell, from what the rows and columns leave unexplained."""
    if known.within is not None:
        return known.within
    if cells.freedom:
        return cells.squares / cells.freedom
    if (freedom := grid.cells.count - grid.additive_rank) == 0:
        raise InputError(
            "No cell has two rows, and the two factors fit these cells exactly, so chance cannot be told from real "
            "differences. Send more periods or more cells, or give `within_variance` in `known`.",
            code="too_few_periods",
        )
    return _least_squares(grid, cells)[0] / freedom


def _least_squares(grid: Grid, cells: Summary) -> tuple[float, Vector]:
    """Fit fixed rows and columns. Return the residual squares, and the spreads of the effects and of the residuals."""
    ratio = _UNLIMITED / cells.weights.min()
    centred = cells.means - cells.weights @ cells.means / cells.weights.sum()
    solved = solve(grid, cells.weights, centred, np.array([ratio, ratio, 0.0]), None)
    exact = solved.unexplained <= _EXACT * (cells.weights @ centred**2)
    squares = 0.0 if exact else beyond_rounding(solved.unexplained, cells.weights, cells.means)
    spreads = np.array([np.var(ratio * solved.row_scores), np.var(ratio * solved.column_scores)])
    return squares, np.append(spreads[::-1] if grid.row_factor else spreads, squares / cells.weights.sum() / 2)


def _by_likelihood(
    grid: Grid,
    cells: Summary,
    values: Vector,
    weights: Vector,
    reml: bool,
    known: Known,
    held: Vector,
    errors: CorrelatedErrors | None,
    names: Sequence[str],
) -> Estimate:
    likelihood = Likelihood(grid, cells, values, weights, reml, known, held, errors)
    within = _within_variance(grid, cells, known) or likelihood.model.sample.pure_error / len(values)
    start = Components(within, likelihood.least_squares[1], np.zeros(len(likelihood.given.shape)))
    maximum = maximise(likelihood.model, likelihood.given, start)
    found, correlations = maximum.components, likelihood.given.shape
    notices = likelihood.notices + [vanished(describe(index, names)) for index in range(3) if maximum.vanished[index]]
    if errors is not None:
        given = known.correlations
        correlations = errors.structure.correlations(found.shape) if given is None else np.array(given)
        if given is None and errors.structure.on_boundary(found.shape, errors.longest):
            notices.append(_EXTREME_CORRELATION)
    rating = rate(grid, likelihood.cells_at(found.shape), found.within, found.variances, known.collective)
    return Estimate(found.within, found.variances, rating, notices + maximum.notices, None, correlations, maximum)


class Likelihood:
    """The likelihood of these rows, and which of its parameters are given or cannot be estimated."""

    def __init__(
        self,
        grid: Grid,
        cells: Summary,
        values: Vector,
        weights: Vector,
        reml: bool,
        known: Known,
        held: Vector,
        errors: CorrelatedErrors | None,
    ) -> None:
        self.grid, self.cells, self.values, self.weights, self.errors = grid, cells, values, weights, errors
        pure_error = cells.squares + (self.least_squares[0] if held[2] == 0 else 0.0)
        sample = Sample.of(values, weights, known.collective, reml, pure_error)
        self.origin = float(values.mean()) if known.collective is None else known.collective
        centred, self.notices = replace(cells, means=cells.means - self.origin), list[Notice]()
        shape: Vector = np.empty(0)
        if errors is None:
            self.model = independent_model(grid, centred, sample)
        else:
            self.model = correlated_model(grid, centred, sample, errors, values - self.origin, weights)
            if known.correlations is not None:
                shape = errors.structure.parameters_for(np.array(known.correlations), errors.longest)
            else:
                of_cells = np.array([*(factor.count for factor in grid.factors), grid.cells.count]) == grid.cells.count
                shape, self.notices = held_correlations(errors, weights, bool(np.isnan(held[of_cells]).any()))
        self.given = Components.given(known.within, held, shape)

    @cached_property
    def least_squares(self) -> tuple[float, Vector]:
        return _least_squares(self.grid, self.cells)

    def cells_at(self, shape: Vector) -> Summary:
        """Return the cells' effective weights and means at these parameters of the errors' correlation."""
        if self.errors is None:
            return self.cells
        whitened = WhitenedCells(self.errors.at(shape), self.values - self.origin, self.weights).summary
        return replace(whitened, means=whitened.means + self.origin)


_EXTREME_CORRELATION = Notice(
    "boundary_estimate",
    "The likelihood is highest at the strongest correlation that these errors allow. Another structure may suit the "
    "data better, or the values may have a trend that this model lacks.",
)
