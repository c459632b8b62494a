"""Responses drawn from a family, for simulations."""

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.glm.families import Binomial, Family, InverseGaussian, Normal, Tweedie

_MOST_COUNTS = 1e15  # NumPy draws no counts much beyond this, and their noise is lost in rounding anyway


def draw_responses(random: np.random.Generator, family: Family, means: Vector, volumes: Vector) -> Vector:
    """Return responses with these means and the variances V(μ) / volume, where a volume is weight ÷ dispersion.

    A binomial's volumes are rounded to whole trials. A Tweedie power must be 0, 3, or from 1 to 2.
    """
    if isinstance(family, Binomial):
        trials = np.clip(np.round(volumes), 1, _MOST_COUNTS)
        return np.asarray(random.binomial(trials.astype(np.int64), means) / trials)
    if isinstance(family, Normal):
        return random.normal(means, volumes**-0.5)
    if isinstance(family, InverseGaussian):
        return np.maximum(random.wald(means, volumes), np.finfo(float).tiny)
    assert isinstance(family, Tweedie)
    power = family.power
    if power == 2:
        return np.maximum(random.gamma(volumes, means / volumes), np.finfo(float).tiny)
    expected = np.minimum(volumes * means ** (2 - power) / (2 - power), _MOST_COUNTS)
    counts, size = random.poisson(expected), means / np.maximum(expected, np.finfo(float).tiny)
    if power == 1:
        return np.asarray(counts * size)
    shape = (2 - power) / (power - 1)  # of each of a Poisson number of gamma claims
    return random.gamma(counts * shape, size / shape)
