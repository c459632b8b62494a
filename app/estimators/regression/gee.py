"""GEE-I and GEE-II: equations 11 and 13 of Lo, Fung and Zhu (2007), solved in turn."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from app.estimators.arrays import Matrix, Vector
from app.estimators.likelihood.uncertainty import invert_information
from app.estimators.regression.information import Tangent
from app.estimators.regression.likelihood import maximise, starting_point
from app.estimators.regression.marginal import Blocks, Marginal
from app.estimators.regression.search import Correlation, Solution
from app.estimators.regression.space import Space
from app.estimators.regression.stacks import spectrum, square_root

_TOLERANCE = 1e-11  # the squared length of a step, in standard errors
_MOST_ITERATIONS = 60
_MOST_SHORTENED = 4  # steps: after that many, the root is taken to be inadmissible


def solve(space: Space, correlation: Correlation, tick: Callable[[], None]) -> Solution:
    """Return the root of the equations, or the constrained solution if no admissible root is found.

    The equations are the derivatives of the normal likelihood, so the constrained solution is its maximum.
    """
    if space.is_constrained or space.problem.perfect:
        return maximise(space, correlation, tick)
    problem, chart, values = space.problem, space.chart(starting_point(space)), correlation.values
    start = chart.basis @ chart.factor
    basis, variances = space.principal_axes(start @ start.T)
    blocks = Blocks(problem, problem.statistics(values), basis)
    marginal, shortened = Marginal(blocks, np.diag(np.sqrt(variances)), problem.rough_within), 0
    for iteration in range(_MOST_ITERATIONS):
        tick()
        # A marginal has solved (13) for β. Since V is linear in F, σ² and σ²ρ, one scoring step solves (11) for them.
        tangent = Tangent(marginal, space, correlation.free)
        gradient = tangent.gradient()
        step = -invert_information(tangent.information())[0] @ gradient
        if -step @ gradient < _TOLERANCE:
            return Solution(marginal, values, True, iteration)
        moved = None
        while moved is None and shortened <= _MOST_SHORTENED:
            if (moved := _move(tangent, step, replace(correlation, values=values))) is None:
                step, shortened = step / 2, shortened + 1
        if moved is None:
            break
        marginal, values = moved
    constrained = maximise(space, correlation, tick)
    return replace(constrained, iterations=iteration + constrained.iterations)


def _move(tangent: Tangent, step: Vector, correlation: Correlation) -> tuple[Marginal, Vector] | None:
    """Take the step, unless it leaves the admissible parameters or lowers the likelihood."""
    marginal, problem = tangent.marginal, tangent.marginal.problem
    between, within, others = (part[0] for part in tangent.split(step[None]))
    growth = 1 + float(within)
    if growth <= 0:
        return None
    relative: Matrix = (marginal.factor @ marginal.factor.T + between) / growth
    values = correlation.values + others / growth
    if (
        (spectrum(relative)[0] < -1e-14).any()
        or (values < correlation.lower).any()
        or (values > correlation.upper).any()
    ):
        return None
    try:
        statistics, blocks = problem.statistics(values), marginal.blocks
        if statistics is not blocks.statistics:
            blocks = Blocks(problem, statistics, blocks.basis)
        moved = Marginal(blocks, square_root(relative), marginal.within * growth)
    except np.linalg.LinAlgError:
        return None
    return (moved, values) if moved.deviance <= marginal.deviance + 1e-12 * problem.rows else None
