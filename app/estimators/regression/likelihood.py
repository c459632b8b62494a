"""Maximum likelihood and REML: where to start, and when to look for a second maximum."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from app.estimators.arrays import Matrix, Vector
from app.estimators.regression.marginal import Blocks, Marginal
from app.estimators.regression.search import Correlation, Solution, descend
from app.estimators.regression.space import Space, impossible_covariance
from app.estimators.regression.stacks import spectrum

_SMALL = 300  # entities: with fewer, the likelihood often has several maxima
_SHORT = 3000  # rows: the same for the correlation of the errors
_BETTER = 1e-7  # of the deviance


def maximise(space: Space, correlation: Correlation, tick: Callable[[], None]) -> Solution:
    best = _settle(space, starting_point(space), correlation, tick)
    iterations = best.iterations
    for start, values in _other_starts(space, best, correlation):
        try:
            found = _settle(space, start, replace(correlation, values=values), tick)
        except (OverflowError, np.linalg.LinAlgError):
            continue
        iterations += found.iterations
        margin = _BETTER * (found.converged - best.converged or -1)
        if found.feasible and (not best.feasible or found.marginal.deviance < best.marginal.deviance + margin):
            best = found
    if not best.feasible:
        raise impossible_covariance()
    return replace(best, iterations=iterations)


def starting_point(space: Space) -> Matrix:
    """Return F/σ² after one scoring step from a guess that shares the unexplained variance among the coefficients."""
    problem = space.problem
    excess = problem.scaling.unexplained / problem.rows / problem.rough_within - 1
    noise = space.noise(np.eye(problem.size))
    sizes = np.sqrt(noise + max(excess, 0.0) / problem.size)
    marginal = Marginal(
        Blocks(problem, problem.independent, np.diag(sizes)), np.eye(problem.size), problem.rough_within
    )
    inverse = np.linalg.inv(marginal.precisions.sum(axis=2) + 1e-9 * np.eye(problem.size))
    stepped = np.eye(problem.size) - problem.count * inverse @ marginal.gradient() @ inverse
    variances, directions = spectrum(stepped * sizes * sizes[:, None])
    start: Matrix = directions * np.maximum(variances, 0.05 * space.noise(directions)) @ directions.T
    return start


def _settle(space: Space, start: Matrix, correlation: Correlation, tick: Callable[[], None]) -> Solution:
    """Descend, and go on in fresh coordinates where the old ones may have been the obstacle."""
    found = descend(space, start, correlation, tick)
    for _ in range(3):
        trapped = found.singular and len(found.factor) > 1 and not (space.is_diagonal or space.is_constrained)
        if found.converged and not trapped:
            break
        again = descend(space, _between(space, found), replace(correlation, values=found.correlation), tick)
        gain = found.marginal.deviance - again.marginal.deviance
        if gain < -_BETTER and found.feasible:
            break
        found = replace(again, iterations=found.iterations + again.iterations)
        if gain < _BETTER and found.converged:
            break
    return found


def _between(space: Space, solution: Solution) -> Matrix:
    unit = solution.marginal.within / space.problem.rough_within if space.is_absolute else 1.0
    return solution.factor @ solution.factor.T * unit


def _other_starts(space: Space, first: Solution, correlation: Correlation) -> Iterator[tuple[Matrix, Vector]]:
    problem, found = space.problem, _between(space, first)
    noise = np.diag(space.noise(np.eye(problem.size)))
    if not space.is_fixed and not _is_decisive(first):
        if problem.count > _SMALL and first.feasible:
            yield from ((found * multiple + 1e-3 * multiple * noise, first.correlation) for multiple in _dips(first))
        else:
            yield from ((start, correlation.values) for start in _spread_of_starts(space, found, noise))
    if problem.rows <= _SHORT:
        for index in np.flatnonzero(correlation.free)[:3]:
            for bound in (correlation.lower, correlation.upper):
                values = correlation.values.copy()
                values[index] = 0.9 * bound[index]
                yield found + noise, values
                if problem.count < 10 * problem.size:
                    yield 1e-3 * noise, values


def _is_decisive(solution: Solution) -> bool:
    """With many entities that are nearly all credible, the likelihood is close to a balanced one, which has one peak."""
    marginal, problem = solution.marginal, solution.marginal.problem
    if solution.singular or not solution.converged or min(problem.count, problem.within_degrees) < 8 * problem.size:
        return False
    credibility = marginal.factor.T @ marginal.precisions.sum(axis=2) @ marginal.factor
    return bool(spectrum(credibility)[0][-1] > 0.7 * problem.count)


def _spread_of_starts(space: Space, found: Matrix, noise: Matrix) -> Iterator[Matrix]:
    """Yield matrices of very different sizes, and ones that put all their variance into one direction."""
    problem = space.problem
    weights = problem.independent.triangles[0, 0] ** 2
    least, most = 0.1 * float(weights.mean() / weights.max()), 10 * float(weights.mean() / weights.min())
    for multiple in np.geomspace(least, most, 2 + int(np.log10(most / least) / 2)):
        yield multiple * noise
    yield 30 * (found + noise)
    if problem.size > 1:
        axes = (
            problem.scaling.inverse[problem.blended, problem.blended]
            if space.is_diagonal
            else spectrum(found + 1e-3 * noise)[1]
        )
        for axis, size in zip(axes.T[:6], space.noise(axes), strict=False):
            for multiple in (1.0, most):
                yield multiple * size * np.outer(axis, axis)


def _dips(solution: Solution) -> Iterator[float]:
    """Yield the multiples of F, away from the solution, at which the deviance has another dip."""
    marginal, multiples = solution.marginal, 10.0 ** np.arange(-6, 7, 1.5)
    within = None if marginal.profiled else marginal.within
    factor = marginal.factor if marginal.factor.size else 0.1 * np.eye(len(marginal.factor))
    values = np.array([Marginal(marginal.blocks, factor * size**0.5, within).deviance for size in multiples])
    padded = np.concatenate([[np.inf], values, [np.inf]])
    dips = (values < padded[:-2]) & (values < padded[2:]) & (multiples != 1)
    yield from multiples[dips & ((values < marginal.deviance) | (multiples > multiples[0]))]
