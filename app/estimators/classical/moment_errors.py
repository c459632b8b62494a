"""Standard errors of the moment estimators of a hierarchy, to first order.

Each level's estimate is its weighted squares within parents, less what the estimates below it explain. Its variance
is found twice: under normal theory, which is too low for heavy tails, and from each node's own share of the error
(the sandwich), which is too low with few nodes. The larger is reported.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Mask, Matrix, Vector
from app.estimators.classical.tree import Evidence, Level, Summary
from app.estimators.components.model import Components
from app.estimators.groups import Groups


@dataclass(frozen=True)
class _Estimates:
    """Those made so far, from σ² upward. Each has a vector over the nodes of one level in both lists."""

    slopes: list[Vector]  # of the variance of a node's mean around its true mean
    shares: list[Vector]  # each node's share of the estimate's error
    covariance: Matrix  # under normal theory

    @property
    def latest_variance(self) -> float:
        return float(max(self.covariance[-1, -1], self.shares[-1] @ self.shares[-1]))

    def pooled(self, parents: Groups, weights: Vector) -> "_Estimates":
        squares = (weights / parents.sum(weights)[parents.codes]) ** 2
        slopes = [parents.sum(squares * slope) for slope in self.slopes]
        return _Estimates(slopes, [parents.sum(share) for share in self.shares], self.covariance)


def moment_errors(
    summary: Summary, parents: Sequence[Groups], levels: Sequence[Level], method: str, found: Components, free: Mask
) -> Components:
    """`free` marks which of σ² and the levels were estimated. Any other counts as a constant, and its error is NaN."""
    estimates = _of_within(summary, method, found, bool(free[0]))
    variances = np.full(len(free), estimates.latest_variance)
    for index, groups in reversed(list(enumerate(parents))):
        level, between = levels[index], float(found.variances[index])
        if free[index + 1]:
            estimates = _with_level(estimates, groups, level.evidence, between, _weights(method, groups, level))
            variances[index + 1] = estimates.latest_variance
        if index:
            estimates = estimates.pooled(groups, level.credibility if between else level.evidence.weights)
    errors = np.sqrt(np.where(free & np.isfinite(variances), variances, np.nan))
    return Components(float(errors[0]), errors[1:])


def _of_within(summary: Summary, method: str, found: Components, is_free: bool) -> _Estimates:
    shares, variance = np.zeros(len(summary.weights)), 0.0
    if is_free and method == "poisson":
        weights = summary.weights / summary.weights.sum()
        shares = weights * (summary.means - found.within)
        variance = weights**2 @ (found.variances.sum() + found.within / summary.weights)
    elif is_free:
        shares = (summary.group_squares - (summary.sizes - 1) * found.within) / summary.freedom
        variance = 2 * np.square(found.within) / summary.freedom
    return _Estimates([1 / summary.weights], [shares], np.array([[variance]]))


def _weights(method: str, parents: Groups, level: Level) -> Vector:
    """Return the weights that a method gives to a level's squares."""
    weights = level.credibility if method == "iterative" else level.evidence.weights
    if method != "buhlmann-gisler":
        return weights
    # As if no parent's estimate were truncated, which errs on the high side.
    scales = parents.sum(weights * (1 - weights / parents.sum(weights)[parents.codes]))
    return weights / np.where(scales > 0, scales, 1.0)[parents.codes]


def _with_level(below: _Estimates, parents: Groups, nodes: Evidence, between: float, weights: Vector) -> _Estimates:
    totals, means = parents.weighted_means(nodes.means, weights)
    parts, variances = weights / totals[parents.codes], between + nodes.noise / nodes.weights
    of_means = parents.sum(parts**2 * variances)
    scale = weights @ (1 - parts)
    passed = np.array([(slope * weights) @ (1 - parts) for slope in below.slopes]) / scale
    alone = variances * (1 - 2 * parts)  # with its parent's `of_means`, the variance of a node's deviation
    shares = (nodes.means - means[parents.codes]) ** 2 - alone - of_means[parents.codes]
    shares *= weights / scale
    for slope, of_below in zip(passed, below.shares, strict=True):
        shares -= slope * of_below
    normal = 2 * (((weights / scale) ** 2 * variances) @ alone + np.square(totals / scale * of_means).sum())
    shared = -below.covariance @ passed
    covariance = np.block([[below.covariance, shared[:, None]], [shared, normal - passed @ shared]])
    return _Estimates([*below.slopes, np.broadcast_to(1.0, len(weights))], [*below.shares, shares], covariance)
