"""The moment estimators. Equation numbers are those of Lo, Fung and Zhu (2007).

F comes from the entities whose rows determine a line of their own. The others still count for σ² and β.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Matrix, Stack, Vector
from app.estimators.regression import stacks
from app.estimators.regression.marginal import Blocks, Marginal
from app.estimators.regression.problem import Problem, Structure
from app.estimators.regression.pseudo_estimator import iterate
from app.estimators.regression.space import Space
from app.problems import InputError, Notice

_UNEVEN = 1.5


@dataclass(frozen=True)
class _Lines:
    """The entities' own lines."""

    coefficients: Matrix  # β̂ᵢ, (m, n)
    information: Stack  # Aᵢ = Z'WZ, (m, m, n)
    weights: Vector  # wᵢ in the user's units, (n,)


def estimate(space: Space, tick: Callable[[], None]) -> Structure:
    problem, method = space.problem, space.problem.model.method
    within = problem.known_within or _within_variance(problem)
    if space.is_fixed:
        factor = space.known_factor() * (problem.rough_within / within) ** 0.5
        between = within * factor @ factor.T
        if method == "barycentric" and np.allclose(between, np.diag(between.diagonal()), 0, 1e-8 * between.trace()):
            return _barycentric(problem, _own_lines(problem, 1), within, between.diagonal())
        return (_pooled if method.startswith("hachemeister") else _credibility_weighted)(problem, factor, within)

    lines, collective = _own_lines(problem, 2), None
    if not problem.free.any():
        collective = -problem.mean_map[problem.blended, -1]
    if method == "barycentric":
        return _estimate_barycentric(space, lines, within, collective)
    if method == "iterative":
        found = iterate(space, lines.coefficients, within, collective, tick)
        structure = _credibility_weighted(problem, found.factor, within)
        singular = found.factor.shape[1] < problem.size
        return replace(structure, converged=found.converged, iterations=found.iterations, singular=singular)

    raw = _hachemeister(lines, within, collective) if method == "hachemeister" else _modified(lines, collective)
    if space.is_diagonal:
        inverse = problem.scaling.inverse[problem.blended, problem.blended]
        variances: Vector = (space.transform @ raw @ space.transform.T).diagonal()
        raw, root = inverse * variances @ inverse.T, inverse * np.sqrt(np.maximum(variances, 0.0))
    else:
        variances, root = stacks.spectrum(raw)[0], stacks.square_root(raw)
    inadmissible = (
        method == "hachemeister" and bool((variances < 0).any()) and not _is_rounding(problem, raw - root @ root.T)
    )
    code = "variance_truncated" if space.is_diagonal or problem.size == 1 else "covariance_repaired"
    return _flag_repair(space, _pooled(problem, root / within**0.5, within), raw, inadmissible, code)


def _within_variance(problem: Problem) -> float:
    """Equation 19: the plain mean of the entities' own estimates."""
    statistics = problem.independent
    degrees = statistics.entities.sizes - statistics.ranks
    squares = statistics.entities.sum(statistics.residuals[-1] ** 2)
    return max(float(np.mean(squares[degrees > 0] / degrees[degrees > 0])), problem.scaling.least_noise**2)


def within_relative_error(problem: Problem) -> float:
    """Return the standard error of equation 19 over σ². Under normality each entity's estimate is a scaled χ²."""
    degrees = problem.independent.entities.sizes - problem.independent.ranks
    degrees = degrees[degrees > 0]
    return float(np.sqrt((2 / degrees).sum())) / len(degrees)


def _own_lines(problem: Problem, needed: int) -> _Lines:
    statistics, complete = problem.independent, problem.independent.complete
    if complete.sum() < needed:
        raise InputError(
            f"The method `{problem.model.method}` needs at least {needed} entities with enough periods for a line of "
            f"their own ({problem.panel.size} rows in which the terms vary), and there are {complete.sum()}. "
            "Use `reml`, or fewer `terms`.",
            code="too_few_periods",
            field="method",
        )
    triangles = statistics.triangles.compress(complete, axis=2)
    designs = triangles[problem.blended, problem.blended]
    coefficients = stacks.solve_upper(designs, triangles[problem.blended, -1:])[:, 0]
    weights = problem.entity_weights[complete] * problem.scaling.weight
    return _Lines(coefficients, stacks.cross(designs, designs), weights)


def _hachemeister(lines: _Lines, within: float, collective: Vector | None) -> Matrix:
    """Equations 18 and 20. About a known β, Π is the identity and no degree of freedom is lost."""
    inverse, count = np.linalg.inv(lines.information.sum(axis=2)), len(lines.weights)
    shares, shortfall = np.tensordot(inverse, lines.information, 1), np.eye(len(inverse))
    if collective is None:
        collective = np.einsum("abn,bn->a", shares, lines.coefficients)
        shortfall, count = shortfall - np.einsum("abn,bcn->ac", shares, shares), count - 1
    deviations = lines.coefficients - collective[:, None]
    scatter = np.einsum("abn,bn->an", shares, deviations) @ deviations.T
    unbiased: Matrix = np.linalg.solve(shortfall, scatter - count * within * inverse)
    return (unbiased + unbiased.T) / 2


def _modified(lines: _Lines, collective: Vector | None) -> Matrix:
    """Equations 21 and 22. Their divisor Σw − 1 takes weights for counts, so any that average under 1 are scaled."""
    total = divisor = float(lines.weights.sum())
    if collective is None:
        collective, divisor = lines.coefficients @ lines.weights / total, total - min(1.0, total / len(lines.weights))
    deviations = lines.coefficients - collective[:, None]
    return deviations * lines.weights @ deviations.T / divisor


def _estimate_barycentric(space: Space, lines: _Lines, within: float, collective: Vector | None) -> Structure:
    problem, variances = space.problem, _barycentric_variances(lines, within, collective)
    kept = np.maximum(variances, 0.0)
    negative = bool((variances < 0).any()) and not _is_rounding(problem, variances - kept)
    structure = _barycentric(problem, lines, within, kept)
    structure = _flag_repair(space, structure, np.diag(variances), negative, "variance_truncated")
    return replace(structure, notices=(*structure.notices, *_flag_uneven_designs(problem, structure)))


def _barycentric_variances(lines: _Lines, within: float, collective: Vector | None) -> Vector:
    """Bühlmann and Straub's unbiased estimator, for each coefficient of the orthonormal design."""
    weights, count = lines.information.diagonal().T, len(lines.weights)
    totals = divisors = weights.sum(axis=1)
    if collective is None:
        collective, count = (weights * lines.coefficients).sum(axis=1) / totals, count - 1
        divisors = totals - (weights**2).sum(axis=1) / totals
    squares = (weights * (lines.coefficients - collective[:, None]) ** 2).sum(axis=1)
    variances: Vector = (squares - count * within) / divisors
    return variances


def _barycentric(problem: Problem, lines: _Lines, within: float, variances: Vector) -> Structure:
    """Blend each coefficient on its own. An entity with no line of its own gets the best linear blend."""
    precisions = 1 / (variances[:, None] + within / lines.information.diagonal().T)
    total = np.diag(precisions.sum(axis=1))
    coefficients, uncertainty = _solve_for_collective(
        problem, total, (precisions * lines.coefficients).sum(axis=1), total
    )
    credibility = np.full((problem.size, problem.count), np.nan)
    credibility[:, problem.independent.complete] = variances[:, None] * precisions
    inverses = stacks.solve_upper(problem.designs(problem.independent), stacks.identities(problem.size, problem.count))
    factor = np.diag(np.sqrt(variances / within))
    return Structure(
        coefficients, uncertainty, factor, within, problem.independent, gains=credibility[:, None] * inverses
    )


def _pooled(problem: Problem, factor: Matrix, within: float) -> Structure:
    """Equation 18: β by weighted least squares on all rows."""
    designs = problem.designs(problem.independent)
    products = stacks.cross(designs, problem.independent.triangles[problem.blended])
    total, spread = products.sum(axis=2), stacks.times(products[:, problem.blended], factor)
    variance = within * (total[:, problem.blended] + stacks.outer(spread, spread).sum(axis=2))
    coefficients, uncertainty = _solve_for_collective(problem, total[:, problem.blended], total[:, -1], variance)
    return Structure(coefficients, uncertainty, factor, within, problem.independent)


def _credibility_weighted(problem: Problem, factor: Matrix, within: float) -> Structure:
    marginal = Marginal(Blocks(problem, problem.independent, factor), np.eye(factor.shape[1]), within)
    return Structure(*marginal.coefficients(), factor, within, problem.independent)


def _solve_for_collective(problem: Problem, matrix: Matrix, right: Vector, variance: Matrix) -> tuple[Vector, Matrix]:
    """Solve `matrix` β = `right` for the free coefficients. Return β and a factor of its covariance."""
    free, given = problem.mean_map[:-1, :-1], -problem.mean_map[:-1, -1]
    rows = free[problem.blended].T
    solver = free @ np.linalg.solve(rows @ matrix @ rows.T, rows)
    return given + solver @ (right - matrix @ given[problem.blended]), solver @ stacks.square_root(variance)


def _is_rounding(problem: Problem, change: Matrix) -> bool:
    return problem.perfect and bool(np.abs(change).max() < 1e-9)


def _flag_repair(space: Space, structure: Structure, raw: Matrix, inadmissible: bool, code: str) -> Structure:
    if not inadmissible:
        return structure
    if code == "variance_truncated":
        message = "A between variance was estimated below 0 and is now 0, so that coefficient gets no credibility."
    else:
        message = "The estimate of the between covariance was impossible (a negative variance, or a correlation beyond "
        message += "±1), and the nearest possible matrix was used."
    notice = Notice(
        code, f"{message} `raw_between_covariance` holds it as computed. The method `reml` needs no repair."
    )
    return replace(structure, notices=(notice,), raw_between=space.transform @ raw @ space.transform.T)


def _flag_uneven_designs(problem: Problem, structure: Structure) -> tuple[Notice, ...]:
    """The barycentric estimator takes an own coefficient's variance to be σ² over the diagonal of Z'WZ."""
    designs = problem.designs(structure.statistics).compress(structure.statistics.complete, axis=2)
    inverses = stacks.solve_upper(designs, stacks.identities(*designs.shape[1:]))
    understated = float(((designs**2).sum(axis=0) * (inverses**2).sum(axis=1)).mean(axis=1).max())
    if understated < _UNEVEN:
        return ()
    message = (
        "`barycentric` assumes that all entities' rows are centred alike, and these are not: their coefficients are "
        f"{understated:,.1f} times as noisy as it allows for, so they get too much credibility. Use `reml`."
    )
    return (Notice("biased_estimate", message),)
