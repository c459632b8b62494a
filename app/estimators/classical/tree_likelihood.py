"""The likelihood of a hierarchy, in time linear in its nodes: the value on the way up, the slopes on the way down."""

import math
from collections.abc import Sequence

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.classical.tree import Summary
from app.estimators.components.model import Model, Sample, Terms
from app.estimators.groups import Groups


def tree_model(parents: Sequence[Groups], summary: Summary, sample: Sample, collective: float | None) -> Model:
    origin = float(summary.weights @ summary.means / summary.weights.sum()) if collective is None else collective
    leaves = summary.means - origin

    def terms(ratios: Vector, shape: Vector) -> Terms:
        # Variances are in units of σ². A node's mean lies around its parent's true mean with the given precision.
        weights, means, log_determinant, squares, levels = summary.weights, leaves, 0.0, summary.squares, []
        for groups, ratio in zip(parents[::-1], ratios[::-1], strict=True):
            signal = ratio * weights
            precisions = weights / (1 + signal)
            weights, above = groups.weighted_means(means, precisions)
            log_determinant += float(np.log1p(signal).sum())
            squares += float(precisions @ (means - above[groups.codes]) ** 2)
            levels.append((groups, ratio, precisions, means))
            means = above
        if sample.mean_is_known:
            squares, means = squares + float(weights[0] * means[0] ** 2), np.zeros(1)
        log_determinant += math.log(weights[0]) if sample.restricted else 0.0

        premiums, errors, slopes = means, sample.restricted / weights, []
        for groups, ratio, precisions, means in levels[::-1]:
            prior, prior_errors, credibility = premiums[groups.codes], errors[groups.codes], ratio * precisions
            scores = precisions * (means - prior)
            slopes.append((precisions @ (1 - precisions * prior_errors), -(scores @ scores)))
            premiums = prior + ratio * scores
            errors = (1 - credibility) * (ratio + (1 - credibility) * prior_errors)
        return Terms(log_determinant, squares, *np.array(slopes).T)

    heaviest, weights = [], summary.weights
    for groups in parents[::-1]:
        heaviest.append(weights.max())
        weights = groups.sum(weights)
    return Model(terms, sample, np.array(heaviest[::-1]), len(leaves))
