"""Maximum likelihood and REML: where to start, and when to look for a second maximum."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from app.estimators.arrays import Mask, Matrix, Vector
from app.estimators.regression.marginal import Blocks, Marginal
from app.estimators.regression.search import ROUGHLY, Correlation, Solution, descend
from app.estimators.regression.space import Space, impossible_covariance
from app.estimators.regression.stacks import spectrum, square_root

_SMALL = 1000  # entities: with more, a scan for dips takes the place of a spread of starts
_TINY = 20  # entities: with fewer, the spread alone does
_SHORT = 1000  # rows: with fewer, the errors' correlation often has a second maximum near a bound
_SKEWED = 2.0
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

    def improve(first: Solution) -> Solution:
        best = first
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
        return best

    best = _settle(space, starting_point(space), correlation, count)
    for _ in range(3):  # the other starts depend on the best so far
        before, best = best, improve(best)
        if best is before:
            break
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
    if not is_settled:
        starts = list(_dips(space, first)) if problem.count > _TINY else []
        is_rugged = (
            space.is_oblique or not first.feasible or (bool(starts) and bool(_are_skewed(problem.entity_weights)))
        )
        if problem.count <= _SMALL or is_rugged:
            starts += _spread_of_starts(space, found, noise)
        yield first.correlation, starts
    for index in free:
        for bound in (correlation.lower, correlation.upper):
            values = correlation.values.copy()
            values[index] = bound[index] * (0.5 if first.correlation[index] / bound[index] > _EXTREME else 0.9)
            yield values, [found + noise] if is_settled else [1e-3 * noise, found + noise, 100 * (found + noise)]


def _is_extreme(values: Vector, correlation: Correlation) -> bool:
    """Errors that hardly fade can stand in for the entities' levels, which makes a ridge in data of any size."""
    return bool(((values < _EXTREME * correlation.lower) | (values > _EXTREME * correlation.upper)).any())


def _is_decisive(solution: Solution) -> bool:
    marginal, problem = solution.marginal, solution.marginal.problem
    if solution.singular or not solution.converged:
        return False
    least = spectrum(marginal.credibility)[0][-1]
    return bool(has_one_peak(least, problem.entity_weights, problem.size, problem.within_degrees))


def has_one_peak(least: Vector, weights: Matrix, size: int, within_degrees: int) -> Mask:
    """Where many entities are credible, or nearly all, the likelihood is close to a balanced one, with one peak.

    `least` is the entities' credibility, summed, where it is lowest. Their `weights` lie along the last axis.
    """
    count = weights.shape[-1]
    enough = min(max(0.4 * count, 5 * size), max(0.95 * count, 2 * size))
    return (least > enough) & ~_are_skewed(weights) & (within_degrees >= 8 * size)


def _spread_of_starts(space: Space, found: Matrix, noise: Matrix) -> Iterator[Matrix]:
    """Yield matrices of very different sizes, and ones that put all their variance into one direction."""
    problem = space.problem
    lightest, heaviest = _weight_range(space)
    least, most = 0.1 / heaviest, 10 / lightest
    for multiple in np.geomspace(least, most, int(min(2 + np.log10(most / least) / 2, 10))):
        yield multiple * noise
    yield 30 * (found + noise)
    if problem.size > 1:
        axes = space.axes if space.is_diagonal else spectrum(found + 1e-3 * noise)[1]
        for axis, size in zip(axes.T[:6], space.noise(axes), strict=False):
            for multiple in (1.0, most):
                yield multiple * size * np.outer(axis, axis) + 1e-3 * least * noise


def _dips(space: Space, solution: Solution) -> Iterator[Matrix]:
    """Yield the other dips that the deviance has as F is scaled: as a whole, and where weights are skewed, by axis.

    Heavy entities that agree make a peak at a small variance, apart from the one that the light ones make. They may
    agree in a level or a slope, or in a combination, which then is a minor axis of F.
    """
    problem, blocks, factor = space.problem, solution.marginal.blocks, solution.marginal.factor
    axes = np.eye(len(factor), dtype=bool)[: 6 if len(factor) > 1 and bool(_are_skewed(problem.entity_weights)) else 0]
    if not space.is_diagonal:
        if len(axes):
            plain = Blocks(problem, blocks.statistics, space.span)
            yield from _scan(space, solution, plain, space.span.T @ solution.factor, axes)
        basis, variances = space.principal_axes(solution.factor @ solution.factor.T)
        blocks, factor, axes = Blocks(problem, blocks.statistics, basis), np.diag(np.sqrt(variances)), axes[1:]
    yield from _scan(space, solution, blocks, factor, [np.ones(len(factor), dtype=bool), *axes])


def _scan(space: Space, solution: Solution, blocks: Blocks, factor: Matrix, axes: Iterable[Mask]) -> Iterator[Matrix]:
    """Scale each set of `axes` by powers of ten, from no credibility for any entity to full credibility for all."""
    within = None if solution.marginal.profiled else solution.marginal.within
    noise, (lightest, heaviest) = space.noise(blocks.basis), _weight_range(space)
    base = square_root(factor @ factor.T + 1e-3 * np.diag(noise))
    sizes = np.log10((base**2).sum(axis=1) / noise)
    for scaled in axes:
        down, up = sizes[scaled].max() + math.log10(heaviest) + 1, 2 - math.log10(lightest) - sizes[scaled].min()
        powers = np.arange(-round(np.clip(down, 0, 12)), round(np.clip(up, 0, 12)) + 1)
        factors = [base * 10 ** (power / 2 * scaled[:, None]) for power in powers]
        values = np.array([math.inf, *(Marginal(blocks, trial, within).deviance for trial in factors), math.inf])
        is_dip = (values[1:-1] < values[:-2]) & (values[1:-1] < values[2:])
        for index in np.flatnonzero(is_dip & (powers != 0)):
            yield _between(space, replace(solution, marginal=Marginal(blocks, factors[index], within)))


def _weight_range(space: Space) -> tuple[float, float]:
    """Return the least and the greatest weight of an entity, over their mean."""
    weights = space.problem.entity_weights
    return float(weights.min() / weights.mean()), float(weights.max() / weights.mean())


def _are_skewed(weights: Matrix) -> Mask:
    """Whether the entities' mean weight is far above their geometric mean."""
    skewed: Mask = np.log(weights).mean(axis=-1) < np.log(weights.mean(axis=-1) / _SKEWED)
    return skewed
