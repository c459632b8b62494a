"""Maximum likelihood and REML: where to start, and when to look for a second maximum."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from app.estimators.arrays import Matrix, Vector
from app.estimators.regression.marginal import Blocks, Marginal
from app.estimators.regression.search import ROUGHLY, Correlation, Solution, descend
from app.estimators.regression.space import Space, impossible_covariance
from app.estimators.regression.stacks import spectrum

_SMALL = 300  # entities: with fewer, the likelihood often has several maxima
_SHORT = 1000  # rows: the same for the correlation of the errors
_EXTREME = 0.95  # of a bound
_BETTER = 1e-7  # of the deviance
_MOST_EVALUATIONS = 2000  # after which no other start is tried


def maximise(space: Space, correlation: Correlation, tick: Callable[[], None]) -> Solution:
    """Return the highest maximum found. The iterations are those of the search that found it."""
    evaluations = 0

    def count() -> None:
        nonlocal evaluations
        evaluations += 1
        tick()

    def attempt(start: Matrix, moving: Correlation) -> Solution | None:
        try:
            return descend(space, start, moving, count, roughly=True) if evaluations < _MOST_EVALUATIONS else None
        except (OverflowError, np.linalg.LinAlgError):
            return None

    best = first = _settle(space, starting_point(space), correlation, count)
    # Rough searches at a fixed correlation need no pass over the rows, so many starts cost little.
    for values, starts in _other_starts(space, first, correlation):
        held = replace(correlation, values=values, free=np.zeros_like(correlation.free))
        if not (rough := [found for start in starts if (found := attempt(start, held))]):
            continue
        found = min(rough, key=_rank)
        if values is not first.correlation:
            found = attempt(_between(space, found), replace(correlation, values=values)) or found
        if _rank(found, -ROUGHLY * (not best.converged)) < _rank(best):
            found = _settle(space, _between(space, found), replace(correlation, values=found.correlation), count)
            best = found if _rank(found, _BETTER * (found.converged <= best.converged)) < _rank(best) else best
    if not best.feasible:
        raise impossible_covariance()
    return best


def _rank(solution: Solution, handicap: float = 0.0) -> tuple[bool, float]:
    return not solution.feasible, solution.marginal.deviance + handicap


def starting_point(space: Space) -> Matrix:
    """Return F/σ² after one scoring step from a guess that shares the unexplained variance among the coefficients."""
    problem = space.problem
    excess = problem.scaling.unexplained / problem.rows / problem.rough_within - 1
    identity = np.eye(problem.size)
    noise = space.noise(identity)
    sizes = np.sqrt(noise + max(excess, 0.0) / problem.size)
    marginal = Marginal(Blocks(problem, problem.independent, identity * sizes), identity, problem.rough_within)
    precisions, directions = spectrum(marginal.total_precision)
    inverse = directions / (precisions + 1e-9) @ directions.T
    stepped = identity - problem.count * inverse @ marginal.gradient @ inverse
    variances, directions = spectrum(stepped * sizes * sizes[:, None])
    # A step far below 0 shows how uncertain that variance is, and a start at next to nothing would be hard to leave.
    start: Matrix = directions * np.maximum(variances, 0.05 * (space.noise(directions) - variances)) @ directions.T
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


def _other_starts(space: Space, first: Solution, correlation: Correlation) -> Iterator[tuple[Vector, list[Matrix]]]:
    """Yield values of the correlation's parameters, each with the values of F/σ² to start from."""
    problem = space.problem
    is_exact = problem.perfect and first.converged and first.marginal.within < 2 * problem.rough_within
    is_settled = space.is_fixed or is_exact or (_is_decisive(first) and not space.is_oblique)
    free: list[int] = []
    if correlation.free.any() and (problem.rows <= _SHORT or _is_extreme(first.correlation, correlation)):
        free = np.flatnonzero(correlation.free)[:3].tolist()
    if is_settled and not free:
        return
    found, noise = _between(space, first), np.diag(space.noise(np.eye(problem.size)))
    if not is_settled and problem.count > _SMALL and first.feasible and not space.is_oblique:
        yield first.correlation, [multiple * (found + 1e-3 * noise) for multiple in _dips(first)]
    elif not is_settled:
        yield first.correlation, list(_spread_of_starts(space, found, noise))
    for index in free:
        for bound in (correlation.lower, correlation.upper):
            values = correlation.values.copy()
            values[index] = bound[index] * (0.5 if first.correlation[index] / bound[index] > _EXTREME else 0.9)
            yield values, [found + noise] if is_settled else [1e-3 * noise, found + noise, 100 * (found + noise)]


def _is_extreme(values: Vector, correlation: Correlation) -> bool:
    """Errors that hardly fade can stand in for the entities' levels, which makes a ridge in data of any size."""
    return bool(((values < _EXTREME * correlation.lower) | (values > _EXTREME * correlation.upper)).any())


def _is_decisive(solution: Solution) -> bool:
    """Where many entities are credible, or nearly all, the likelihood is close to a balanced one, with one peak."""
    marginal, problem = solution.marginal, solution.marginal.problem
    if solution.singular or not solution.converged or problem.within_degrees < 8 * problem.size:
        return False
    least = spectrum(marginal.credibility)[0][-1]  # the entities' credibility, summed, where it is lowest
    return bool(
        least > max(0.4 * problem.count, 5 * problem.size) or least > max(0.95 * problem.count, 2 * problem.size)
    )


def _spread_of_starts(space: Space, found: Matrix, noise: Matrix) -> Iterator[Matrix]:
    """Yield matrices of very different sizes, and ones that put all their variance into one direction."""
    problem = space.problem
    weights = problem.independent.triangles[0, 0] ** 2
    least, most = 0.1 * float(weights.mean() / weights.max()), 10 * float(weights.mean() / weights.min())
    for multiple in np.geomspace(least, most, int(min(2 + np.log10(most / least) / 2, 10))):
        yield multiple * noise
    yield 30 * (found + noise)
    if problem.size > 1:
        axes = space.axes if space.is_diagonal else spectrum(found + 1e-3 * noise)[1]
        for axis, size in zip(axes.T[:6], space.noise(axes), strict=False):
            for multiple in (1.0, most):
                yield multiple * size * np.outer(axis, axis) + 1e-3 * least * noise


def _dips(solution: Solution) -> Iterator[float]:
    """Yield the multiples of F, away from the solution, at which the deviance has another dip."""
    marginal, multiples = solution.marginal, 10.0 ** np.arange(-6, 7, 1.5)
    within = None if marginal.profiled else marginal.within
    factor = marginal.factor if marginal.factor.size else 0.1 * np.eye(len(marginal.factor))
    values = np.array([Marginal(marginal.blocks, factor * size**0.5, within).deviance for size in multiples])
    padded = np.concatenate([[np.inf], values, [np.inf]])
    dips = (values < padded[:-2]) & (values < padded[2:]) & (multiples != 1)
    yield from multiples[dips & ((values < marginal.deviance) | (multiples > multiples[0]))]
