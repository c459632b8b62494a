"""The density of a compound Poisson–gamma amount, as a series over the number of claims."""

import numpy as np
from scipy.special import gammaln

from app.estimators.arrays import Vector

_NODES = np.arange(-20, 21)
_CHUNK = 20_000


def log_density_at_mean(amounts: Vector, precisions: Vector, power: float) -> Vector:
    """Return log f(y) where the mean is y itself, for y > 0 and 1 < power < 2. A precision is weight ÷ dispersion."""
    claims = precisions * amounts ** (2 - power) / (2 - power)
    parts = [_log_series(claims[start : start + _CHUNK], power) for start in range(0, len(claims), _CHUNK)]
    return np.asarray(np.concatenate([np.empty(0), *parts]) - np.log(amounts))


def _log_series(claims: Vector, power: float) -> Vector:
    """Return the log of Σₙ Poisson(n; λ) · y · gamma(y; nα), for λ expected claims.

    The terms form a bell around λ. Where it is wide, every k-th term times k gives the same sum to rounding error.
    """
    shape = (2 - power) / (power - 1)
    expected = claims[:, None]
    stride = np.maximum(np.floor(np.sqrt(expected / (1 + shape))), 1.0)
    counts = np.maximum(np.round(expected), 1 - _NODES[0] * stride) + _NODES * stride
    terms = (
        counts * (np.log(expected) + shape * np.log(shape * expected)) - gammaln(counts + 1) - gammaln(counts * shape)
    )
    peak = terms.max(axis=1, keepdims=True)
    total = peak + np.log(stride * np.exp(terms - peak).sum(axis=1, keepdims=True)) - (1 + shape) * expected
    return np.asarray(total[:, 0])
