"""De Vylder's iterative estimator: the fixed point of F = Σ Zᵢ(β̂ᵢ − β)(β̂ᵢ − β)'/(n − 1), symmetrised."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Matrix, Stack, Vector
from app.estimators.regression import stacks
from app.estimators.regression.search import NEGLIGIBLE_CREDIBILITY
from app.estimators.regression.space import Space

_TOLERANCE = 1e-10  # the change in an average entity's credibility
_MOST_ITERATIONS = 3000


@dataclass(frozen=True)
class FixedPoint:
    factor: Matrix  # L, with F = σ²LL'
    converged: bool
    iterations: int


def iterate(
    space: Space, own: Matrix, within: float, collective: Vector | None, tick: Callable[[], None]
) -> FixedPoint:
    """Start from full credibility. Where credibility is low the steps are tiny, so every two are extrapolated."""
    problem = space.problem
    designs = problem.designs(problem.independent).compress(problem.independent.complete, axis=2)
    size, count = own.shape
    divisor = within * (count - (collective is None))
    # In these axes the matrices are clipped and compared. A diagonal F is diagonal in the user's.
    axes = problem.scaling.inverse[problem.blended, problem.blended] if space.is_diagonal else np.eye(size)
    to_axes = np.linalg.inv(axes)

    def root(matrix: Matrix, least: Vector | float = 0.0) -> Matrix:
        variances, directions = (matrix.diagonal(), np.eye(size)) if space.is_diagonal else stacks.spectrum(matrix)
        factor: Matrix = directions * np.sqrt(np.maximum(variances, least))
        return factor

    def step(factor: Matrix) -> tuple[Matrix, Matrix]:
        """Return the next factor, and Σ Z'V⁻¹Z in the axes."""
        loadings, whitened = _whiten(designs, axes @ factor)
        precision = (whitened @ whitened.mT).sum(axis=0)
        if not np.isfinite(precision).all():
            raise OverflowError
        centre = collective
        if centre is None:
            weighted = np.einsum("abn,an->b", whitened, np.einsum("abn,bn->an", whitened, own))
            centre = np.linalg.lstsq(precision, weighted, rcond=1e-15)[0]
        deviations = own - centre[:, None]
        pulls = np.einsum("abn,an->bn", loadings, np.einsum("abn,bn->an", whitened, deviations))
        scatter = factor @ (pulls @ deviations.T) @ to_axes.T / divisor
        return root((scatter + scatter.T) / 2), axes.T @ precision @ axes

    deviations = to_axes @ (own - (own.mean(axis=1) if collective is None else collective)[:, None])
    factor, converged, iterations = root(deviations @ deviations.T / divisor), False, 0
    while not converged and iterations < _MOST_ITERATIONS:
        tick()
        once, _ = step(factor)
        twice, precision = step(once)
        metric = stacks.square_root(precision / count)
        start, middle, end = (part @ part.T for part in (factor, once, twice))
        first, bend = middle - start, end - 2 * middle + start
        length, bending = (float(np.linalg.norm(metric.T @ part @ metric)) for part in (first, bend))
        reach = min(max(length / bending, 1.0), 1e4) if bending else 1.0
        converged, iterations = length * reach < _TOLERANCE or length < 1e-13, iterations + 2
        # A variance of 0 would never come back, so an extrapolation may only cut it to a tenth.
        factor = twice if converged else root(start + 2 * reach * first + reach**2 * bend, 0.1 * (twice**2).sum(axis=0))
    earned = (factor * (precision @ factor)).sum(axis=0)
    return FixedPoint(axes @ factor[:, earned > NEGLIGIBLE_CREDIBILITY], converged, iterations)


def _whiten(designs: Stack, factor: Matrix) -> tuple[Stack, Stack]:
    """Return M^(−½) times RL and R, where M = I + RLL'R'."""
    size, count = designs.shape[1:]
    stack = np.concatenate([stacks.times(designs, factor), stacks.identities(size, count), designs], axis=1)
    stacks.orthonormalise(stack, 2 * size)
    return stack[:, :size], stack[:, 2 * size :]
