"""Each contract's own fit, blended with the collective's: Zhou (2011), equation 3.3."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Codes, Mask, Matrix, Stack, Vector
from app.estimators.glm.families import NORMAL, Family
from app.estimators.glm.links import Link
from app.estimators.glm.partial.least_squares import deviances, fit_curves, orthonormal
from app.estimators.glm.partial.matrix import Draws, Structure, allowed_predictors, simulate
from app.estimators.groups import Groups

_CHUNK_CELLS = 2**17  # rows times draws that are worked on at once
_BEYOND = 3.0  # times the most extreme draw in a direction: further out, the draws say nothing of it


@dataclass(frozen=True)
class Portfolio:
    """The rows of all contracts."""

    design: Matrix  # (rows, p), of columns of about one size
    values: Vector
    weights: Vector
    contracts: Groups
    family: Family = NORMAL  # a row's variance is σ² V(μ) / w

    def batches(self) -> Iterator[tuple[Codes, Codes]]:
        """Yield the contracts of each size, and their rows (contracts, n) in an order that the file does not affect."""
        sizes = self.contracts.sizes
        # Rounded, so that the last digits of a rescaled covariate cannot reorder tied rows.
        order = np.lexsort((self.values, self.weights, *np.round(self.design, 9).T[::-1], self.contracts.codes))
        starts = np.cumsum(sizes) - sizes
        for size in np.unique(sizes):
            members = np.flatnonzero(sizes == size)
            yield members, order[starts[members, None] + np.arange(size)]


@dataclass(frozen=True)
class Blend:
    """Each row's own, collective and credibility mean, and what quotes and warnings need."""

    own_coefficients: Matrix  # (contracts, p), NaN where the contract's rows do not determine them
    own: Vector  # (rows,), fitted means
    collective: Vector  # (rows,)
    premiums: Vector  # (rows,)
    draw_weights: Matrix  # (contracts, draws): a premium is the collective plus these times the drawn departures
    matrices: list[tuple[Codes, Stack]]  # some contracts and their Z, with rows and columns in the file's order
    unattained: Mask  # (contracts,), least squares has no minimum
    outlying: Mask  # (contracts,), experience beyond every draw


def blend(
    link: Link,
    portfolio: Portfolio,
    structure: Structure,
    draws: Draws,
    longest_kept: int,
    progress: Callable[[float], None],
) -> Blend:
    """Return the premiums, and the credibility matrices of the contracts with up to `longest_kept` rows."""
    count, (total, width) = portfolio.contracts.count, portfolio.design.shape
    result = Blend(
        np.full((count, width), np.nan),
        np.empty(total),
        link.mean(portfolio.design @ structure.collective),
        np.empty(total),
        np.empty((count, draws.count)),
        [],
        np.zeros(count, dtype=bool),
        np.zeros(count, dtype=bool),
    )
    done = 0
    for members, rows in portfolio.batches():
        _fit_own(link, portfolio, structure, members, rows, result)
        designs, weights = portfolio.design[rows], portfolio.weights[rows]
        ranks = orthonormal(designs)[0].any(axis=1).sum(axis=1)
        for examples, chosen, patterns in _by_pattern(designs, weights, _CHUNK_CELLS // (rows.shape[1] * draws.count)):
            truth, regression = simulate(link, designs[examples], weights[examples], structure, draws, portfolio.family)
            part, contracts, loadings = rows[chosen], members[chosen], regression.loadings[patterns]
            places = np.einsum("crn,cn->cr", loadings, result.own[part] - result.collective[part])
            # A curve fitted to the draws is wild outside them, so such a contract keeps only the flatter directions.
            beyond = np.abs(places) > _BEYOND * np.abs(regression.scores).max(axis=1)[patterns]
            curved = np.arange(places.shape[1]) >= ranks[chosen, None]
            kept = ~np.logical_or.accumulate(beyond & curved, axis=1)
            places *= kept
            effects = (truth @ regression.scores)[patterns]
            result.premiums[part] = result.collective[part] + np.einsum("cnr,cr->cn", effects, places)
            result.draw_weights[contracts] = np.einsum("cdr,cr->cd", regression.scores[patterns], places)
            result.outlying[contracts] = beyond.any(axis=1)
            if rows.shape[1] <= longest_kept:
                result.matrices.append((contracts, _in_file_order(effects @ (loadings * kept[:, :, None]), part)))
            done += part.size
            progress(done / total)
    return result


def premiums_at(link: Link, design: Matrix, collective: Vector, coefficients: Matrix, draw_weights: Matrix) -> Vector:
    """Return the premiums of any rows, each with its contract's `draw_weights`.

    This is (3.3) with one more row in Z, whose moments come from the same drawn `coefficients`.
    """
    centre = (design @ collective)[:, None]
    means = link.mean(centre)
    departures = link.mean(allowed_predictors(link, design @ coefficients, centre)) - means
    return np.asarray(means[:, 0] + np.einsum("nd,nd->n", departures, draw_weights))


def within_range(link: Link, premiums: Vector) -> tuple[Vector, Mask]:
    """Return premiums held to the means that the link can give, which a linear blend may leave, and which were."""
    if link.name == "identity":
        return premiums, np.zeros(len(premiums), dtype=bool)
    held = np.minimum(np.maximum(premiums, 0.0), 1.0 if link.for_probabilities else np.inf)
    return np.where(np.isfinite(premiums), held, np.nan), held != premiums


def _fit_own(link: Link, portfolio: Portfolio, structure: Structure, members: Codes, rows: Codes, into: Blend) -> None:
    designs, weights, values = portfolio.design[rows], portfolio.weights[rows], portfolio.values[rows]
    roots = np.sqrt(weights)[:, :, None]
    basis = orthonormal(designs * roots)[0] / roots
    # The sum of squares can have several minima: try from the collective, and from the contract's own level.
    level = link.predictor(np.average(values, axis=1, weights=weights, keepdims=True))
    centre = designs @ structure.collective
    first, second = (
        fit_curves(link, basis.transpose(2, 1, 0), values.T, weights.T, start.T, 1e-15, 300, portfolio.family)
        for start in (centre, np.where(np.isfinite(level) & np.isfinite(link.mean(level)), level, centre))
    )
    squares = [deviances(portfolio.family, values.T, curves.means, weights.T) for curves in (first, second)]
    later = squares[1] < squares[0] * (1 - 1e-9)
    predictors = np.where(later, second.predictors, first.predictors).T
    attained = np.where(later, second.attained, first.attained)
    into.own[rows], into.unattained[members] = link.mean(predictors), ~attained
    full = attained & (basis.any(axis=1).sum(axis=1) == designs.shape[2])
    if full.any():
        into.own_coefficients[members[full]] = (np.linalg.pinv(designs[full]) @ predictors[full, :, None])[:, :, 0]


def _by_pattern(designs: Stack, weights: Matrix, most: int) -> Iterator[tuple[Codes, Codes, Codes]]:
    """Contracts with the same covariates and weights share a simulation.

    Yield one contract for each of up to `most` patterns, all the contracts that have them, and which each has.
    """
    keys = np.column_stack([designs.reshape(len(designs), -1), weights])
    whole_rows = np.ascontiguousarray(keys).view(f"V{keys.itemsize * keys.shape[1]}")[:, 0]
    _, examples, patterns = np.unique(whole_rows, return_index=True, return_inverse=True)
    order, size = np.argsort(patterns, kind="stable"), max(most, 1)
    firsts = np.arange(0, len(examples), size)
    for first, chosen in zip(firsts, np.split(order, np.searchsorted(patterns[order], firsts[1:])), strict=True):
        yield examples[first : first + size], chosen, patterns[chosen] - first


def _in_file_order(matrices: Stack, rows: Codes) -> Stack:
    order = np.argsort(rows, axis=1)
    return matrices[np.arange(len(rows))[:, None, None], order[:, :, None], order[:, None, :]]
