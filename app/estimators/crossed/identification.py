"""The parameters that a layout cannot tell apart. Each is held at 0, and a notice says which and why."""

from collections.abc import Sequence

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.crossed.grid import Grid
from app.estimators.likelihood.whitening import CorrelatedErrors
from app.problems import Notice


def held_variances(
    grid: Grid, known: Vector, within_is_known: bool, names: Sequence[str]
) -> tuple[Vector, list[Notice]]:
    """Return `known`, (b₁, b₂, a) with NaN for those to estimate, after holding what cannot be estimated."""
    held, notices, cells = known.copy(), [], grid.cells.count

    def hold(index: int, reason: str, cure: str) -> None:
        if np.isnan(held[index]):
            held[index] = 0.0
            what = f"The variance {describe(index, names)} cannot be estimated, because {reason}."
            notices.append(Notice("not_identified", f"{what} It is taken as 0. {cure}, or give it in `known`."))

    for index, factor in enumerate(grid.factors):
        if factor.count == 1:
            hold(index, "there is only one", "Use Bühlmann–Straub on the other factor")
    if cells == 1:
        hold(2, "there is only one cell", "Set `interaction` to false")
    for index, factor in enumerate(grid.factors):
        if factor.count == cells and np.isnan(held[index]):
            reason = f"each {names[index]} occurs with only one {names[1 - index]}"
            hold(2, reason, "Use the hierarchical kind for nested factors")
            if index == 0 and grid.factors[1].count == cells:
                hold(1, reason, "Use Bühlmann–Straub on one of them")
    if len(grid.cells.codes) == cells and not within_is_known:
        hold(2, "no cell has two rows to tell it from chance", "Send more periods, set `interaction` to false")
    return held, notices


def held_correlations(errors: CorrelatedErrors, weights: Vector, cells_vary: bool) -> tuple[Vector, list[Notice]]:
    """Return the errors' parameters, NaN for those that change the covariances in a way that nothing else does.

    `cells_vary` says that a variance of single cells is estimated. With equal weights it mimics equal correlations.
    """
    structure, lags = errors.structure, errors.lags[0]
    mimicked = cells_vary and np.ptp(weights) <= 1e-12 * weights.max()
    free = np.zeros(structure.order, dtype=bool)
    for index in range(structure.order):
        free[index] = True
        somewhere = free * (0.45 if structure.order == 1 else 0.8)
        changes = [structure.correlations(somewhere, lags), *structure.jacobian(somewhere, lags).T[free]]
        changes += [np.ones(len(lags))] * int(mimicked)
        scaled = np.array([change / (np.abs(change).max() or 1.0) for change in changes])
        free[index] = np.linalg.matrix_rank(scaled, tol=1e-10) == len(changes)
    if free.all():
        return np.full(len(free), np.nan), []
    reason = "the cells have too few pairs of periods at different distances"
    if mimicked and len(lags) > 1:
        reason = "with equal weights, and these periods, it does just what the variance between cells does"
    which = "is taken as 0" if not free.any() else f"is estimated with {free.sum()} of its {len(free)} parameters"
    message = f"The correlation of errors cannot be estimated in full, because {reason}. It {which}."
    return np.where(free, np.nan, 0.0), [Notice("not_identified", f"{message} Use simpler `errors`.")]


def describe(index: int, names: Sequence[str]) -> str:
    """Return the words that follow "the variance" for b₁, b₂ or a."""
    return f"between the values of {names[index]}" if index < 2 else "of the interaction between the factors"
