"""Reserves that lean on a prior: Bornhuetter–Ferguson, Benktander, Cape Cod and the credibility blend.

Each takes the chain ladder's pattern for the share β of the ultimate that is known, and sets the reserve to
(1 − β) × an expected ultimate. They differ in that expectation.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from app.estimators.arrays import Matrix, Stack, Vector
from app.estimators.groups import ratio_or_zero
from app.estimators.reserving.chain_ladder import Pattern, completed
from app.estimators.reserving.triangles import Triangles

PriorMethod = Literal["bornhuetter-ferguson", "benktander", "cape-cod", "credibility"]


@dataclass(frozen=True)
class Blend:
    """Expected ultimate = Z × the chain ladder's + (1 − Z) × the prior."""

    expected: Matrix  # (G, I)
    credibility: Matrix  # Z, (G, I)
    prior: Matrix  # (G, I)
    level: Vector  # (G,), the prior for each unit of volume, as given or estimated
    within: Vector | None = None  # σ², (G,); NaN where it cannot be estimated
    raw_between: Vector | None = None  # τ², (G,), before it is held at 0


def blend(triangles: Triangles, pattern: Pattern, method: PriorMethod, volumes: Matrix, level: float | None) -> Blend:
    """`volumes`, (G, I), are premiums or prior ultimates. A `level` of None is estimated from each triangle."""
    shares = triangles.at_latest(_known_shares(pattern)) * triangles.present
    used_up = shares * volumes
    pooled = ratio_or_zero((triangles.latest * (volumes > 0)).sum(axis=1), used_up.sum(axis=1))
    levels = pooled if level is None or method == "cape-cod" else np.full(len(volumes), level)
    if method == "credibility":
        return _credibility_blend(triangles, pattern, volumes, used_up, levels, is_given=level is not None)
    prior = levels[:, None] * volumes
    if method == "benktander":
        return Blend(triangles.latest + (1 - shares) * prior, shares, prior, levels)
    return Blend(prior, np.zeros_like(prior), prior, levels)


def project_blend(triangles: Triangles, pattern: Pattern, expected: Matrix) -> Stack:
    """Return the completed square, (G, I, J + 1), whose last column is the ultimate."""
    shares = _known_shares(pattern)
    to_come = shares[:, None, 1:] - triangles.at_latest(shares)[:, :, None]
    return completed(triangles, triangles.latest[:, :, None] + expected[:, :, None] * to_come)


def _known_shares(pattern: Pattern) -> Matrix:
    """β, (G, J + 1)."""
    ones = np.ones((len(pattern.factors), 1))
    return np.hstack([ratio_or_zero(ones, pattern.to_ultimate), ones])


def _credibility_blend(
    triangles: Triangles, pattern: Pattern, volumes: Matrix, weights: Matrix, levels: Vector, *, is_given: bool
) -> Blend:
    """Bühlmann–Straub, in which an origin is the entity and its weight the volume that it has used up."""
    own, counted = ratio_or_zero(triangles.latest, weights), weights > 0
    origins, total = counted.sum(axis=1), weights.sum(axis=1)
    within = _within_variance(triangles, pattern, volumes)
    squares = (weights * (own - levels[:, None]) ** 2).sum(axis=1)
    if is_given:
        raw_between = ratio_or_zero(squares - origins * within, total)
    else:
        spread = np.where(origins > 1, total - ratio_or_zero((weights**2).sum(axis=1), total), 0.0)
        raw_between = ratio_or_zero(squares - (origins - 1) * within, spread)
    signal = weights * np.fmax(raw_between, 0.0)[:, None]
    credibility = ratio_or_zero(signal, signal + np.nan_to_num(within)[:, None])
    if not is_given:
        trusted = credibility.sum(axis=1)
        levels = np.where(trusted > 0, ratio_or_zero((credibility * own).sum(axis=1), trusted), levels)
    expected = volumes * (credibility * own + (1 - credibility) * levels[:, None])
    return Blend(expected, credibility, levels[:, None] * volumes, levels, within, raw_between)


def _within_variance(triangles: Triangles, pattern: Pattern, volumes: Matrix) -> Vector:
    """Pool the scatter of each origin's incremental loss ratios. An age that the pattern gives nothing is left out."""
    shares = _known_shares(pattern)[:, None, :-1] * triangles.known
    weights = np.diff(shares, axis=2, prepend=0.0) * volumes[:, :, None]
    counted = triangles.known & (weights > 1e-12 * volumes[:, :, None])
    weights, increments = weights * counted, np.diff(triangles.amounts, axis=2, prepend=0.0) * counted
    means = ratio_or_zero(increments.sum(axis=2), weights.sum(axis=2))
    squares = ratio_or_zero((increments - weights * means[:, :, None]) ** 2, weights).sum(axis=(1, 2))
    freedom = np.maximum(counted.sum(axis=2) - 1, 0).sum(axis=1)
    return np.asarray(squares / np.where(freedom > 0, freedom, np.nan))
