"""The error of prediction of Bornhuetter–Ferguson and its relatives.

The model is that of the credibility blend. An origin of volume v has a level θ, which varies between origins by τ²
about μ. Its increments have the mean θ v γ, with γ the pattern's share for the age, and the variance σ² v γ. Each
method reserves (1 − β) v (Z × the origin's own level + (1 − Z) × a prior level), with β the share that is known.
"""

import numpy as np

from app.estimators.arrays import Matrix, Vector
from app.estimators.groups import ratio_or_zero
from app.estimators.reserving.chain_ladder import Pattern, SquaredErrors
from app.estimators.reserving.priors import Blend, blend
from app.estimators.reserving.triangles import Triangles


def blend_errors(
    triangles: Triangles, pattern: Pattern, fitted: Blend, volumes: Matrix, *, is_given: bool
) -> SquaredErrors:
    """Add the process error, those of the origin's level and of the prior level, and that of the pattern.

    A prior level that `is_given` is off by as much as it differs from the triangle's own, or by that one's error.
    """
    own = blend(triangles, pattern, "credibility", volumes, None)
    # The blend's σ² takes the pattern as known, though each factor uses up a link ratio.
    links, factors = triangles.links.sum(axis=(1, 2)), triangles.links.any(axis=1).sum(axis=1)
    within = (own.within * np.where(links > factors, links / np.maximum(links - factors, 1), np.nan))[:, None]
    shares = triangles.present / triangles.at_latest(pattern.to_ultimate)
    used_up, to_come, credibility = shares * volumes, (1 - shares) * volumes * triangles.present, fitted.credibility
    # The estimate of τ² is noisy and often negative, so it is not let below its standard error when τ² is 0.
    origins, total = np.count_nonzero(used_up, axis=1)[:, None], used_up.sum(axis=1, keepdims=True)
    floor = within * ratio_or_zero(np.sqrt(2.0 * origins), total)
    between = np.fmax(np.asarray(own.raw_between)[:, None], floor)
    noise = ratio_or_zero(within * np.ones_like(used_up), used_up)

    weights = ratio_or_zero(used_up, total)
    level_variance = (weights**2 * (between + noise)).sum(axis=1, keepdims=True)
    on_prior, on_own = to_come * (1 - credibility), to_come * credibility
    separate = within * np.abs(to_come) + on_prior**2 * between + on_own**2 * noise
    # An estimated level rests on the origins themselves, so it takes up part of how each differs.
    overlap = 2 * weights * (on_own * noise - on_prior * between)
    if is_given:
        level_variance, overlap = np.maximum(level_variance, (fitted.level - own.level)[:, None] ** 2), 0 * overlap

    # The slopes of each reserve, (G, I, J), in the logarithms of the factors.
    ahead = triangles.ahead.astype(float)
    through_share = shares * fitted.expected + (1 - shares) * credibility * ratio_or_zero(triangles.latest, shares)
    slopes = through_share[:, :, None] * ahead
    if not is_given:
        slopes += (on_prior * fitted.level[:, None])[:, :, None] * np.einsum("gi,gij->gj", weights, ahead)[:, None]
    relative = (_factor_variances(triangles, pattern, ratio_or_zero(within[:, 0], own.level)) / pattern.factors**2)[
        :, None
    ]

    def of_pattern(gradient: np.ndarray) -> Matrix:
        return np.asarray(np.where(gradient == 0, 0.0, gradient**2 * relative).sum(axis=2))

    by_origin = np.where(to_come != 0, separate + on_prior * (on_prior * level_variance + overlap), 0.0) + of_pattern(
        slopes
    )
    together = separate.sum(axis=1) + on_prior.sum(axis=1) * (on_prior * level_variance + overlap).sum(axis=1)
    totals = np.where(to_come.any(axis=1), together, 0.0) + of_pattern(slopes.sum(axis=1, keepdims=True))[:, 0]
    return SquaredErrors(by_origin, totals)


def _factor_variances(triangles: Triangles, pattern: Pattern, dispersions: Vector) -> Matrix:
    """Return Var f under the model, which also holds for an age with one link ratio. A tail keeps its own."""
    used = triangles.links if pattern.used is None else pattern.used
    bases, factors = np.abs(triangles.amounts[:, :, :-1] * used).sum(axis=1), pattern.factors[:, :-1]
    own = ratio_or_zero(dispersions[:, None] * np.abs(factors * (factors - 1)), bases)
    return np.column_stack([own, pattern.factor_variances[:, -1]])
