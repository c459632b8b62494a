"""The errors of a GLMM's effects once its variances are admitted to be uncertain.

The effects keep their estimates. Their mean squared errors are averaged over the posterior of the variances in the
working linear model, with a flat prior on β, 1/φ on φ, and uniform priors on the credibility of a typical level and
on the partial correlations of any slopes. On the logit scale, where the work is done, each of these is logistic.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy import sparse, special

from app.estimators.arrays import Matrix, Vector
from app.estimators.glm.covariance import Covariance
from app.estimators.glm.linear import independent_columns, padded_inverse
from app.estimators.glm.mixed.mode import Mode
from app.estimators.glm.mixed.pseudo import Estimate
from app.estimators.glm.mixed.slopes import SlopeDesign
from app.estimators.glm.mixed.system import Information, MixedDesign
from app.estimators.glm.mixed.working import WorkingModel
from app.estimators.glm.model import Point
from app.estimators.glm.solution import PosteriorErrors
from app.estimators.likelihood.optimiser import Evaluation, hessian_by_differences, minimise

_FARTHEST = 30.0  # a logit
_NARROW = 0.25  # a posterior standard deviation of a logit, below which a second-order correction is enough
_WIDEST = 2.0  # about that of the prior
_MOST_PAIRS = 64  # of nodes
_NEGLIGIBLE = 1e-5  # a node's weight


def posterior_errors(
    design: MixedDesign, estimate: Estimate, point: Point, profiled: bool, marginal: bool, tick: Callable[[], None]
) -> PosteriorErrors:
    """Average over the variances, and over φ if it is `profiled`. `marginal` estimates maximise the true likelihood."""
    model, ratios = estimate.model, estimate.ratios
    if not profiled:
        model = replace(model, weights=model.weights / estimate.dispersion)
        ratios = ratios * math.sqrt(estimate.dispersion)
    working = WorkingModel(
        design, model, Mode(estimate.effects, point, 0.0, True), np.ones(len(ratios)), profiled, tick
    )
    posterior = _Posterior(working, ratios, marginal and not profiled)
    nodes, weights = posterior.nodes()
    centre, squares = working.solve(ratios)[1], np.zeros((len(design.factors), *posterior.between_shape))

    def parts() -> Iterable[tuple[Covariance, Vector]]:
        for node, weight in zip(nodes, weights, strict=True):
            tick()
            system, effects, residual = working.solve(deviations := posterior.deviations(node))
            scale = weight * (residual / working.freedom if profiled else 1.0)
            squares[...] += scale * posterior.between(deviations)
            yield system.covariance.scaled(scale), math.sqrt(weight) * (effects - centre)

    covariance = _mixture(parts())
    between = squares[-1] if isinstance(design, SlopeDesign) else None
    return PosteriorErrors(covariance, squares[:, 0, 0], between)


class _Posterior:
    """Of the logits, which stand where the deviations do."""

    def __init__(self, working: WorkingModel, estimated: Vector, centred: bool) -> None:
        self.working, self.design, self.estimated = working, working.design, estimated
        design, information = working.design, working.information
        totals = [factor.sum(working.weights) for factor in design.factors]
        # A deviation of this size gives the median level a credibility of one half.
        self.typical = np.array([np.median(total[total > 0]) ** -0.5 for total in totals])[design.deviation_owners]
        self.between_shape = (design.size,) * 2 if isinstance(design, SlopeDesign) else (1, 1)
        # Sparse equations have thousands of levels in the last factor, and to average over its τ would fill them.
        self.free = np.arange(len(estimated) - sparse.issparse(information.cross))
        self.tilt = self._tilt(information) if centred else np.zeros(len(estimated))

    def deviations(self, logits: Vector) -> Vector:
        deviations, design = self.estimated.copy(), self.design
        deviations[self.free] = self.typical[self.free] * np.exp(logits / 2)
        if isinstance(design, SlopeDesign):
            partial = np.tril(np.tanh(design.root(logits) / 2), -1) + np.eye(design.size)
            remaining = np.cumprod(np.column_stack([np.ones(design.size), 1 - partial[:, :-1] ** 2]), axis=1)
            root = design.root(deviations).diagonal()[:, None] * partial * np.sqrt(remaining)
            deviations[len(design.factors) - 1 :] = root[design.triangle]
        return deviations

    def between(self, deviations: Vector) -> Matrix:
        """Return each factor's covariance matrix, padded to one size."""
        matrices = np.zeros((len(self.design.factors), *self.between_shape))
        matrices[:, 0, 0] = deviations[: len(matrices)] ** 2
        if isinstance(self.design, SlopeDesign):
            matrices[-1] = self.design.between(deviations)
        return matrices

    def nodes(self) -> tuple[Matrix, Vector]:
        """Return logits around the posterior's mode, and their weights."""
        count = len(self.free)
        if not count:
            return np.empty((1, 0)), np.ones(1)
        mode = minimise(self._with_gradient, self._start(), -_FARTHEST, _FARTHEST, tolerance=1e-4).point
        hessian = hessian_by_differences(lambda at: self._with_gradient(at)[1], mode, steps=np.full(count, 1e-2))
        curvatures, directions = np.linalg.eigh(np.nan_to_num(hessian) / 2)
        spreads = np.maximum(curvatures, _WIDEST**-2) ** -0.5
        if spreads.max() < _NARROW:
            moves = (directions * spreads).T * math.sqrt(count)
            return mode + np.vstack([moves, -moves]), np.full(2 * count, 0.5 / count)
        # Importance sampling on a lattice, with logistic tails that are heavier than the posterior's.
        shares = _lattice(min(12 * count, _MOST_PAIRS), count)
        root = (directions * spreads) @ directions.T
        nodes = np.clip(mode + 0.8 * special.logit(shares) @ root, -_FARTHEST, _FARTHEST)
        deviances = np.array([self._deviance(node)[0] for node in nodes])
        weights = special.softmax(-deviances / 2 - np.log(shares * (1 - shares)).sum(axis=1))
        if not np.isfinite(weights).all():
            raise np.linalg.LinAlgError("The posterior is not finite.")
        kept = weights > _NEGLIGIBLE
        return nodes[kept], weights[kept] / weights[kept].sum()

    def _start(self) -> Vector:
        sizes, design = np.abs(self.estimated), self.design
        if isinstance(design, SlopeDesign):
            sizes[len(design.factors) - 1 :] = np.sqrt(design.between(self.estimated).diagonal())[design.triangle[0]]
        logits = design.start * 2 * np.log(np.maximum(sizes / self.typical, 0.1))
        return np.asarray(logits[self.free])

    def _deviance(self, logits: Vector) -> tuple[float, Vector]:
        """Return −2 log of the posterior, and the likelihood's part of its slopes in the deviations."""
        deviations = self.deviations(logits)
        value, slopes = self.working.deviance(deviations)[:2]
        units = np.maximum(np.abs(self.estimated), self.typical)
        shifts = np.tanh((deviations - self.estimated) / units)
        prior = 4 * np.logaddexp(logits / 2, -logits / 2).sum()
        return float(value + prior - self.tilt @ (units * shifts)), slopes - self.tilt * (1 - shifts**2)

    def _with_gradient(self, logits: Vector) -> Evaluation:
        value, slopes = self._deviance(logits)
        steps = 1e-6 * np.eye(len(logits))
        jacobian = np.array([self.deviations(logits + step) - self.deviations(logits - step) for step in steps]) / 2e-6
        return value, jacobian @ slopes + 2 * np.tanh(logits / 2)

    def _tilt(self, information: Information) -> Vector:
        """Return the slopes of the working model's unrestricted deviance, where the true one has none.

        Linearising understates the variance of levels with few claims. Taking these slopes off, by a term that is
        bounded so that the posterior stays proper, keeps it centred on the better estimate.
        """
        width, (system, effects, _) = self.design.fixed.width, self.working.solve(self.estimated)
        random = replace(information, head=information.head[width:, width:], cross=information.cross[:, width:])
        unrestricted = self.design.random.system(random, self.estimated).determinant_gradient()
        return unrestricted + system.squares_gradient(self.working.totals, effects)


def _lattice(pairs: int, dimensions: int) -> Matrix:
    """Return evenly spread points of the unit cube in opposite pairs. In one dimension they are a midpoint rule."""
    ratio = 2.0
    for _ in range(40):  # the generalised golden ratio, whose powers spread a Kronecker sequence best
        ratio = (1 + ratio) ** (1 / max(dimensions, 2))
    steps = np.arange(pairs)[:, None] + 0.5
    shares = np.column_stack([steps / (2 * pairs), steps * ratio ** -np.arange(1.0, dimensions) % 1])
    # Each coordinate takes every midpoint once, so none comes nearer to an end than the first does.
    ranks = np.argsort(np.argsort(np.vstack([shares, 1 - shares]), axis=0), axis=0)
    return np.asarray((ranks + 0.5) / (2 * pairs))


def _mixture(parts: Iterable[tuple[Covariance, Vector]]) -> Covariance:
    """Return the sum of C + dd' over the parts, in all that a row can ask: the covariances within one level."""
    head: Matrix = np.zeros(())
    products: Matrix = np.zeros(())
    levels: Vector = np.zeros(())
    for covariance, shift in parts:
        first, last = shift[: len(covariance.head)], shift[len(covariance.head) :, None]
        head = head + covariance.head + np.outer(first, first)
        if sparse.issparse(covariance.loadings):  # They are then the same in every part.
            levels = levels + covariance.own
        else:
            products = products + covariance.loadings @ covariance.head - last * first
            levels = levels + covariance.level_variances + covariance.by_level(last, last)
    if sparse.issparse(covariance.loadings):
        return replace(covariance, head=head, own=levels)
    loadings = products @ padded_inverse(head, independent_columns(head))
    return replace(covariance, head=head, loadings=loadings, own=levels - covariance.by_level(products, loadings))
