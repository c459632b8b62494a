"""Finding the variance parameters that the data cannot tell apart, before they are estimated."""

from dataclasses import replace

import numpy as np

from app.estimators.arrays import Matrix
from app.estimators.likelihood.uncertainty import flat_directions
from app.estimators.regression.information import Tangent
from app.estimators.regression.marginal import Blocks, Marginal
from app.estimators.regression.problem import Problem
from app.estimators.regression.search import Correlation
from app.estimators.regression.space import Space
from app.problems import Notice, quoted


def identify(space: Space) -> tuple[Correlation, list[Notice]]:
    """Return the correlation's parameters to start from, with those that cannot be estimated held at 0."""
    problem = space.problem
    correlation, notices = _starting_correlation(problem), []
    if problem.perfect and correlation.free.any():
        message = "The lines fit exactly, so there are no errors whose correlation could be estimated. It is set to 0."
        correlation, notices = replace(correlation, free=~correlation.free), [Notice("not_identified", message)]
    # Two entities with lines of their own, and one more for each fixed term, tell all of F.
    if not correlation.free.any() and problem.independent.complete.sum() >= 2 + len(problem.panel.fixed_terms):
        return correlation, notices

    # Whether a direction is flat does not depend on the point, apart from special ones such as 0.
    ordinary = np.where(correlation.free, 0.2 / (1 + np.arange(len(correlation.free))), correlation.values)
    basis = space.principal_axes(np.zeros((problem.size,) * 2))[0]
    marginal = Marginal(Blocks(problem, problem.statistics(ordinary), basis), np.eye(basis.shape[1]), 1.0)
    tangent = Tangent(marginal, space, correlation.free)
    information = tangent.information()
    kept, free = len(information), correlation.free.copy()
    flat = all_flat = flat_directions(information)
    while free.any() and flat[kept - int(free.sum()) :].any():
        kept, free[np.flatnonzero(free)[-1]] = kept - 1, False
        flat = flat_directions(information[:kept, :kept])
    if kept < len(information):
        notices.append(_held_correlation(problem, _entries(tangent, all_flat), int(free.sum())))
    if flat.size:
        entries = _entries(tangent, np.pad(flat, ((0, len(information) - kept), (0, 0))))
        notices.append(
            Notice(
                "not_identified",
                f"The data cannot determine {' or '.join(entries) or 'the variances'}: other values fit just as well. "
                "Move a term that does not vary within entities to `fixed_terms`, or give such entries in `known`.",
            )
        )
    return replace(correlation, free=free), notices


def _starting_correlation(problem: Problem) -> Correlation:
    errors, given = problem.panel.errors, problem.model.known.correlations
    if errors is None:
        return Correlation(np.zeros(0), np.zeros(0, dtype=bool), np.zeros(0), np.zeros(0))
    order = errors.structure.order
    values = np.zeros(order) if given is None else errors.structure.parameters_for(given, errors.longest)
    return Correlation(values, np.full(order, given is None), *errors.bounds)


def _entries(tangent: Tangent, flat: Matrix) -> list[str]:
    """Name the entries of F that change along the flat directions."""
    problem = tangent.marginal.problem
    loadings, names = tangent.space.transform @ tangent.marginal.blocks.basis, problem.panel.names[problem.blended]
    loadings = loadings / np.maximum(np.linalg.norm(loadings, axis=1), 1e-300)[:, None]
    changes = np.abs(loadings @ tangent.split((flat / np.abs(flat).max(axis=0)).T)[0] @ loadings.T).max(axis=0)
    moved = np.tril(changes > max(1e-8, 1e-4 * changes.max())) & tangent.space.unknown
    return [
        f"the between variance of {quoted(names[row])}"
        if row == column
        else f"the between covariance of {quoted(names[column])} and {quoted(names[row])}"
        for row, column in np.argwhere(moved)[:10]
    ]


def _held_correlation(problem: Problem, entries: list[str], order: int) -> Notice:
    what = f"the errors' correlation beyond lag {order}" if order else "the errors' correlation"
    cause = f"cannot tell {what} from {' and '.join(entries)}" if entries else f"do not determine {what}"
    done = f"The errors were fitted with order {order}" if order else "It is set to 0"
    cure = "a lower order" if order else "other `errors`"
    return Notice("not_identified", f"The data {cause}. {done}. Choose {cure}, or give `known.error_correlations`.")
