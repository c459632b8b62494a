"""Interactions of two factors, on coarse bins of each, and the search for those that the data call for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.groups import ratio_or_zero
from app.estimators.tariff.curves import quantile_places
from app.estimators.tariff.design import one_way, two_way
from app.estimators.tariff.fitting import Solution
from app.estimators.tariff.terms import Prior, SmallCodes, Term, centred, narrowed, smooth_prior

_BAND_SHARES = np.array([0, 0.04, 0.12, 0.25, 0.42, 0.58, 0.75, 0.88, 0.96])
_STIFFNESS = 0.02
_LEAST_SHARE = 0.002  # of the largest variance, for a pattern of an interaction to be kept
_MOST_PATTERNS = 300  # of a pair that is screened
_MOST_FOUND = 8
_VARIANCES = np.geomspace(1e-6, 0.1, 30)  # of a cell's effect, at which a pair is tried
_MARGIN = 2.0  # for having chosen the variance on the same rows, as in Akaike's criterion
Pair = tuple[int, int]


@dataclass(frozen=True)
class Axis:
    """A factor in coarse bins. Rows whose code is the number of bins are in none, and have no interaction."""

    codes: SmallCodes
    levels: Codes  # the factor's level that each bin is, or starts at
    basis: Matrix  # (bins, k), orthogonal columns, whose rows have a mean square of 1

    @property
    def cells(self) -> int:
        return len(self.levels) + 1

    def take(self, rows: Codes) -> "Axis":
        return replace(self, codes=self.codes[rows])


def ordered_axis(codes: SmallCodes, starts: Codes, exposures: Vector, count: int) -> Axis:
    """Band the first `count` levels. Cells have these `exposures`, and lie at or after the levels `starts`."""
    by_level = np.bincount(starts, exposures, count)[:count]
    cumulative = np.cumsum(by_level) / by_level.sum()
    firsts = np.append(0, quantile_places(cumulative, _BAND_SHARES[1:]) + 1)
    firsts = np.arange(count) if count <= len(_BAND_SHARES) else firsts[firsts < count]
    bins = np.where(starts < count, np.searchsorted(firsts, starts, "right") - 1, len(firsts))
    basis = np.empty((len(firsts), 0))
    if len(firsts) > 1:
        weights = one_way(bins, len(firsts) + 1, exposures)[:-1]
        prior = smooth_prior(np.linspace(0, 1, len(firsts)), weights, np.eye(len(firsts)))
        basis = prior.basis / np.sqrt(1 + _STIFFNESS * np.asarray(prior.roughness))
    return Axis(narrowed(bins, len(firsts))[codes], firsts, _principal(basis))


def level_axis(codes: SmallCodes, exposures: Vector, most: int) -> Axis:
    """Give a bin to each of the `most` levels with most exposure."""
    least = np.sort(exposures)[-most - 1] * (1 + 1e-9) if len(exposures) > most else 0.0
    levels = np.flatnonzero(exposures > least)
    bins = np.full(len(exposures), len(levels))
    bins[levels] = np.arange(len(levels))
    basis = centred(np.eye(len(levels)), exposures[levels], np.ones(len(levels), bool))
    return Axis(narrowed(bins, len(levels))[codes], levels, _principal(basis))


def interaction_term(first: Axis, second: Axis) -> Term:
    """Return a term with a level for each pair of bins, the second running fastest, and a last one for other rows."""
    bins = len(first.levels), len(second.levels)
    cells = np.full((first.cells, second.cells), math.prod(bins), np.min_scalar_type(math.prod(bins)))
    cells[:-1, :-1] = np.arange(math.prod(bins)).reshape(bins)
    codes = cells.take(first.codes.astype(np.uint16) * second.cells + second.codes)
    basis = np.pad(_patterns(first, second), ((0, 1), (0, 0)))
    return Term(codes, len(basis), (Prior(basis),) if basis.size else ())


def screen(solution: Solution, axes: dict[int, Axis], pairs: Sequence[Pair], *, are_counts: bool) -> list[Pair]:
    """Return the pairs whose interaction is more likely than not, the best first.

    Each is tried alone on the working model of the main effects. Its Bayes factor must outweigh the number of pairs,
    which is to expect about one interaction among them all, however many factors there are.
    """
    squares = None if are_counts else solution.working.scores**2
    gains = {pair: _gain(solution, axes[pair[0]], axes[pair[1]], squares) for pair in pairs}
    bar = 2 * math.log(max(len(pairs), 3)) + _MARGIN
    return [pair for pair in sorted(gains, key=lambda pair: -gains[pair]) if gains[pair] > bar][:_MOST_FOUND]


def _gain(solution: Solution, first: Axis, second: Axis, squares: Vector | None) -> float:
    """Return twice the log likelihood ratio of the interaction at its best variance, given both sets of bins."""
    if not 0 < first.basis.shape[1] * second.basis.shape[1] <= _MOST_PATTERNS:
        return 0.0
    working, dispersion = solution.working, solution.dispersion

    def table(values: Vector) -> Vector:
        return two_way(first.codes, first.cells, second.codes, second.cells, values)[:-1, :-1].ravel()

    weights, scores = table(working.weights) / dispersion, table(working.scores) / dispersion
    if squares is not None:  # One large amount is no evidence, so a cell's own noise counts where that is the greater.
        scores *= np.sqrt(ratio_or_zero(weights, np.maximum(weights, table(squares) / dispersion**2)))
    bins = np.eye(len(first.levels)), np.eye(len(second.levels))
    margins = np.hstack([np.repeat(bins[0], len(bins[1]), axis=0), np.tile(bins[1], (len(bins[0]), 1))])
    patterns, weighted = _patterns(first, second), margins.T * weights
    patterns -= margins @ np.linalg.solve(weighted @ margins + np.eye(len(weighted)), weighted @ patterns)
    sizes, directions = linalg.eigh(patterns.T * weights @ patterns, driver="evd")
    signals, ratios = (scores @ patterns @ directions) ** 2, np.outer(_VARIANCES, np.maximum(sizes, 0))
    return float((_VARIANCES * (signals / (1 + ratios)).sum(axis=1) - np.log1p(ratios).sum(axis=1)).max())


def _patterns(first: Axis, second: Axis) -> Matrix:
    products = np.kron(first.basis, second.basis)
    sizes = (products**2).sum(axis=0)
    return np.asarray(products[:, sizes > _LEAST_SHARE * sizes.max(initial=0)])


def _principal(basis: Matrix) -> Matrix:
    if min(basis.shape) == 0 or len(basis) == 1:
        return np.empty((len(basis), 0))
    left, sizes, _ = np.linalg.svd(basis, full_matrices=False)
    return np.asarray((left * sizes)[:, sizes > 1e-8 * sizes[0]] * math.sqrt(len(basis) / (sizes @ sizes)))
