"""The credibility matrix (3.42) of Zhou (2011), with its moments taken over simulated contracts."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from app.estimators.arrays import Codes, Matrix, Stack, Vector
from app.estimators.glm.families import NORMAL, Family, Normal
from app.estimators.glm.links import Link
from app.estimators.glm.partial.least_squares import fit_curves, orthonormal
from app.estimators.glm.sampling import draw_responses

_ROUNDING = 1e-11  # of the largest singular value: less than this is no direction at all
_FAINT = 1e-4  # likewise, for the directions that only the link's curvature opens
_DRAWS_A_DIRECTION = 20
_POLE = 0.05  # how near, as a share of the collective's η, a drawn η may come to where a power link ends


@dataclass(frozen=True)
class Structure:
    """The structural parameters: the law of the contracts' coefficients, and the dispersion of their rows."""

    collective: Vector  # b, (p,)
    between: Matrix  # A, (p, p), positive semi-definite
    within: float  # σ²


@dataclass(frozen=True)
class Draws:
    """The random numbers that all contracts share, so that a premium does not depend on a contract's label.

    They come in opposite pairs, and those that reach a linear fit have exactly the second moments of their law.
    Under the identity link there is therefore no simulation error at all.
    """

    coefficients: Matrix  # β, (p, draws)
    fitted_noise: Matrix  # (p, draws), standard: the part of the errors that lies in the span of a design
    other_noise: Matrix  # (longest, draws), standard
    seed: int = 0  # of the responses under a family other than the normal, which are no shifted and scaled noise

    @classmethod
    def of(cls, structure: Structure, longest: int, count: int, seed: int) -> "Draws":
        width = len(structure.collective)
        half = np.random.default_rng(seed).standard_normal((2 * width + longest, (count + 1) // 2))
        paired = np.concatenate([half, -half], axis=1)[:, :count]
        linear = paired[: 2 * width]
        linear = np.linalg.solve(np.linalg.cholesky(linear @ linear.T / count), linear)
        coefficients = structure.collective[:, None] + symmetric_root(structure.between) @ linear[:width]
        return cls(coefficients, linear[width:], paired[2 * width :], seed)

    @property
    def count(self) -> int:
        return int(self.coefficients.shape[1])


@dataclass(frozen=True)
class Regression:
    """The pseudo-inverse of the own estimates' second moments, from their singular values over the draws.

    With T the drawn true means less the collective's, Z = T · scores · loadings.
    """

    scores: Stack  # (contracts, draws, r), orthonormal columns
    loadings: Stack  # (contracts, r, n), 0 in the directions that are left out

    @classmethod
    def of(cls, departures: Stack, ranks: Codes, most: int) -> "Regression":
        """`departures` (contracts, draws, n) are own less collective means. `ranks` are those of the designs."""
        scores, sizes, directions = np.linalg.svd(departures, full_matrices=False)
        order = np.arange(sizes.shape[1])
        linear = order < ranks[:, None]
        kept = (sizes > np.where(linear, _ROUNDING, _FAINT) * sizes[:, :1]) & (linear | (order < most))
        used = int(kept.sum(axis=1).max())
        inverses = np.divide(1.0, sizes, out=np.zeros_like(sizes), where=kept)
        return cls(scores[:, :, :used], (directions * inverses[:, :, None])[:, :used])


def symmetric_root(covariance: Matrix) -> Matrix:
    """Return the symmetric square root, which exists for a singular covariance too."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)


def allowed_predictors(link: Link, drawn: Matrix, collective: Matrix) -> Matrix:
    """Keep drawn η away from 0 under a power link: beyond it there is no mean, and near it no finite moment."""
    return drawn if link.unitless or link.name == "identity" else np.maximum(drawn, _POLE * collective)


def held_share(link: Link, design: Matrix, structure: Structure) -> float:
    """Return the share of drawn η, over all rows, that `allowed_predictors` has to hold back."""
    if link.unitless or link.name == "identity":
        return 0.0
    spreads = np.linalg.norm(design @ symmetric_root(structure.between), axis=1)
    return float(special.ndtr((_POLE - 1) * (design @ structure.collective) / np.maximum(spreads, 1e-300)).mean())


def simulate(
    link: Link, designs: Stack, weights: Matrix, structure: Structure, draws: Draws, family: Family = NORMAL
) -> tuple[Stack, Regression]:
    """Simulate and refit contracts with these designs (contracts, n, p) and weights.

    Return their true means less the collective's, (contracts, n, draws), and the regression on their own estimates.
    """
    contracts, rows, width = designs.shape
    roots, centre = np.sqrt(weights)[:, :, None], (designs @ structure.collective)[:, :, None]
    collective, drawn = link.mean(centre), designs @ draws.coefficients
    allowed = allowed_predictors(link, drawn, centre)
    truth = link.mean(allowed)

    if isinstance(family, Normal):
        left, right = orthonormal(designs * roots * link.slope(centre, collective))
        span, other = left @ right, draws.other_noise[:rows]
        noise = other + span @ (draws.fitted_noise - span.transpose(0, 2, 1) @ other)
        values = truth + noise * (np.sqrt(structure.within) / roots)
    else:  # Each contract starts the same stream afresh, so that its premium does not depend on the others.
        pairs = zip(truth, weights[:, :, None] / max(structure.within, 1e-200), strict=True)
        values = np.array([draw_responses(np.random.default_rng([draws.seed, 1]), family, *pair) for pair in pairs])

    basis = orthonormal(designs * roots)[0] / roots
    start = np.where((allowed == drawn).all(axis=1, keepdims=True), drawn, centre)
    curves = fit_curves(
        link,
        np.repeat(basis.transpose(2, 1, 0), draws.count, axis=2),
        values.transpose(1, 0, 2).reshape(rows, -1),
        np.repeat(weights.T, draws.count, axis=1),
        start.transpose(1, 0, 2).reshape(rows, -1),
        tolerance=1e-5,
        steps=40,
        family=family,
    )
    own = curves.means.reshape(rows, contracts, -1).transpose(1, 2, 0)
    ranks, most = basis.any(axis=1).sum(axis=1), max(draws.count // _DRAWS_A_DIRECTION, width)
    return truth - collective, Regression.of(own - collective.transpose(0, 2, 1), ranks, most)
