"""The percentiles of a reserve from its standard error, and how far triangles move together."""

import numpy as np
from scipy import sparse
from scipy.special import ndtri, stdtrit

from app.estimators.arrays import Codes, Matrix, Stack, Vector
from app.estimators.groups import ratio_or_zero
from app.estimators.reserving.chain_ladder import Pattern
from app.estimators.reserving.triangles import Triangles

FREEDOM = 5  # of the Student's t that the outcomes of pooled reserves follow
T_DEVIATION = float(np.sqrt(FREEDOM / (FREEDOM - 2)))
LEAST_CORRELATION = 0.1
_CORRELATION_SPREAD = 0.25  # the prior standard deviation of a correlation


def lognormal_percentiles(reserves: Vector, errors: Vector, probabilities: Vector) -> Matrix:
    """Return (G, P) of the lognormal with this mean and deviation, or of the normal where the mean is not positive."""
    scores, means = ndtri(probabilities), reserves[:, None]
    variances = np.log1p(ratio_or_zero(errors, reserves)[:, None] ** 2)
    skewed = means * np.exp(np.sqrt(variances) * scores - variances / 2)
    return np.asarray(np.where(means > 0, skewed, means + errors[:, None] * scores))


def log_t_percentiles(reserves: Vector, errors: Vector, probabilities: Vector) -> Matrix:
    """Return (G, P) for ln(outcome ÷ reserve) as Student's t, shifted so that it suits a reserve near 0 too."""
    scales = errors[:, None] / T_DEVIATION
    bases = _bases(reserves[:, None], scales)
    return np.asarray(
        reserves[:, None] + bases * np.expm1(ratio_or_zero(scales, bases) * stdtrit(FREEDOM, probabilities))
    )


def log_t_likelihoods(outcomes: Vector, reserves: Vector, scales: Vector) -> Vector:
    """Return the log-densities of that distribution, less a constant. An outcome below it is put near its end."""
    bases = _bases(reserves, scales)
    ratios = np.maximum(1 + (outcomes - reserves) / bases, 0.05)
    return np.asarray(
        -(FREEDOM + 1) / 2 * np.log1p((np.log(ratios) * bases / scales) ** 2 / FREEDOM) - np.log(ratios * scales)
    )


def link_residuals(triangles: Triangles, pattern: Pattern) -> Stack:
    """Return the standardised residuals of the link ratios, (G, I, J − 1), and 0 where there is none."""
    before, after = triangles.amounts[:, :, :-1], triangles.amounts[:, :, 1:]
    spread = np.sqrt(np.abs(before)) if pattern.average == "volume" else np.abs(before)
    errors = spread * np.sqrt(np.nan_to_num(pattern.variances[:, None, :-1])) * (pattern.ratios[:, None, :-1] > 1)
    return ratio_or_zero(after - before * pattern.factors[:, None, :-1], errors * triangles.links)


def by_diagonal(residuals: Stack, diagonals: Codes, count: int) -> Matrix:
    """Return the standardised sum, (G, count), of standardised residuals, (G, I, K), in each calendar period."""
    cells = sparse.csr_array(
        (np.ones(diagonals.size), (diagonals.ravel(), np.arange(diagonals.size))), (count, diagonals.size)
    )
    flat = residuals.reshape(len(residuals), diagonals.size).T
    return ratio_or_zero(cells @ flat.clip(-3, 3), np.sqrt(cells @ (flat != 0))).T


def common_correlation(shocks: Matrix, errors: Vector) -> float:
    """Return the one correlation that gives the sum of the triangles its variance, from their past `shocks`, (G, T).

    Pairs count as they do in that sum. The few diagonals there are cannot show a drift that lasts for years, so the
    estimate is drawn to `LEAST_CORRELATION` by credibility, and is never less.
    """
    seen = (shocks != 0).astype(float)
    sizes = np.sqrt(ratio_or_zero((shocks**2).sum(axis=1), seen.sum(axis=1)))
    weights = np.nan_to_num(errors) * (sizes > 0)
    if np.count_nonzero(weights) < 2:
        return LEAST_CORRELATION
    weights = weights / weights.max()
    scores = ratio_or_zero(shocks, sizes[:, None])
    products, pairs = ((weights @ v) ** 2 - weights**2 @ v**2 for v in (scores, seen))
    if pairs.sum() <= 1e-12:
        return LEAST_CORRELATION
    own = float(np.clip(products.sum() / pairs.sum(), LEAST_CORRELATION, 1.0))
    periods, count = pairs.sum() / pairs.max(), max(weights.sum() ** 2 / (weights @ weights), 2.0)
    variance = 2 * ((1 - own) * (1 + (count - 1) * own)) ** 2 / (count * (count - 1)) / max(periods - 1, 1e-9)
    credibility = _CORRELATION_SPREAD**2 / (_CORRELATION_SPREAD**2 + variance) if periods > 2.5 else 0.0
    return float(LEAST_CORRELATION + credibility * (own - LEAST_CORRELATION))


def correlated_error(errors: Vector, correlation: float) -> float:
    """Return the standard error of a sum in which every pair has one correlation."""
    return float(np.hypot(np.sqrt(correlation) * errors.sum(), np.sqrt(1 - correlation) * np.linalg.norm(errors)))


def _bases(reserves: Vector, scales: Vector) -> Vector:
    return np.asarray(np.hypot(np.maximum(reserves, 0.0), scales))
