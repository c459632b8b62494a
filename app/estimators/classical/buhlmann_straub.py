"""Bühlmann–Straub credibility with the unbiased estimators. Ohlsson (2005), eqs. 2.15 and 3.1."""

from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.groups import Groups
from app.problems import InputError


@dataclass(frozen=True)
class Estimate:
    collective: float  # μ
    within: float  # σ²
    between: float  # a
    weights: Vector  # (n,)
    means: Vector  # (n,)
    credibility: Vector  # Z, (n,)


def fit(entities: Groups, values: Vector, weights: Vector) -> Estimate:
    if entities.count < 2 or len(values) == entities.count:
        raise InputError("Credibility needs two entities, and one entity with two periods.")
    totals, means = entities.weighted_means(values, weights)
    within = float(weights @ (values - means[entities.codes]) ** 2) / (len(values) - entities.count)
    mean = float(np.average(means, weights=totals))
    spread = totals @ (means - mean) ** 2 - within * (entities.count - 1)
    between = max(float(spread / (totals.sum() - totals @ totals / totals.sum())), 0.0)
    if between == 0:
        return Estimate(mean, within, between, totals, means, np.zeros(entities.count))
    credibility = totals / (totals + within / between)
    return Estimate(float(np.average(means, weights=credibility)), within, between, totals, means, credibility)
