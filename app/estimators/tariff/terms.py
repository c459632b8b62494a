"""The terms of a tariff. Each has an effect (a log relativity) at each of its levels, and a Gaussian prior on them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from app.estimators.arrays import Codes, Mask, Matrix, Vector

SmallCodes: TypeAlias = NDArray[np.integer[Any]]  # (n,), of the narrowest type that holds them


@dataclass(frozen=True)
class Prior:
    """Effects `basis @ θ`, whose coefficients are independent with variances in proportion to τ / (1 + κ·roughness).

    The data choose the variance τ and the stiffness κ. A sparse basis puts each level in one coefficient: those are
    independent effects, as in classical credibility.
    """

    basis: Any  # (levels, k)
    roughness: Vector | None = None  # (k,). None where there is no stiffness

    @property
    def is_independent(self) -> bool:
        return bool(sparse.issparse(self.basis))

    @cached_property
    def sizes(self) -> Vector:
        """The mean square of each column of the basis, which turns variances of θ into that of the average level."""
        return np.asarray((self.basis**2).mean(axis=0))

    @property
    def width(self) -> int:
        return int(self.basis.shape[1])


@dataclass(frozen=True)
class Term:
    """Rows lie in cells. A cell is a level, except in a curve, whose cells lie between its levels, the knots."""

    codes: SmallCodes  # each row's cell
    levels: int
    priors: tuple[Prior, ...]  # whose effects add up
    interpolation: Matrix | None = None  # (cells, levels)
    given: Vector | None = None  # (levels,), a part of the effects that is not estimated
    rises: Matrix | None = None  # (c, levels): `rises @ effects` may not be negative
    places: Vector | None = None  # (n,), each row's exact place among the levels, where its cell only comes near it

    @property
    def cells(self) -> int:
        return self.levels if self.interpolation is None else len(self.interpolation)

    @property
    def is_constrained(self) -> bool:
        return self.given is not None or self.rises is not None

    def in_cells(self, by_level: Any) -> Any:
        return by_level if self.interpolation is None else self.interpolation @ by_level

    def in_rows(self, effects: Vector) -> Vector:
        if self.places is not None:
            return np.asarray(np.interp(self.places, np.arange(self.levels), effects))
        return np.asarray(self.in_cells(effects).take(self.codes))

    def take(self, rows: Codes) -> "Term":
        return replace(self, codes=self.codes[rows], places=None if self.places is None else self.places[rows])


def narrowed(codes: SmallCodes, count: int) -> SmallCodes:
    return codes.astype(np.min_scalar_type(count), copy=False)


def level_term(codes: SmallCodes, levels: int, fixed: Vector | None = None) -> Term:
    """Return independent effects. `fixed` holds the effects that are set, and NaN for the others."""
    ties = _ties(levels, fixed)
    priors = (Prior(ties),) if ties.shape[1] > 1 else ()
    return Term(narrowed(codes, levels), levels, priors, given=None if fixed is None else np.nan_to_num(fixed))


def ordered_term(
    codes: SmallCodes, positions: Vector, exposures: Vector, direction: int = 0, fixed: Vector | None = None
) -> Term:
    """Return effects that change smoothly along `positions`, which run from 0 to 1.

    `exposures` are those of the levels. One more of them than positions is a last level, the empty cell, which has no
    place in the order and a variance of its own. A `direction` of 1 forbids a fall, and -1 a rise.
    """
    count, levels = len(positions), len(exposures)
    ties = _ties(levels, fixed).toarray()
    is_ordered = ties[:count].any(axis=0)
    priors = [smooth_prior(positions, exposures, ties[:, is_ordered])] if is_ordered.sum() > 1 else []
    if is_ordered.any() and not is_ordered.all():
        priors.append(Prior(ties[:, ~is_ordered]))
    rises = direction * np.diff(np.eye(count, levels), axis=0) if direction and count > 1 else None
    given = None if fixed is None else np.nan_to_num(fixed)
    return Term(narrowed(codes, levels), levels, tuple(priors), given=given, rises=rises)


def smooth_prior(positions: Vector, exposures: Vector, ties: Matrix) -> Prior:
    """Return Whittaker–Henderson smoothing, whose precision is (∫f′² + κ∫f″²) / τ, in a basis that makes it diagonal.

    The effects `ties @ f` have a mean of 0 over the exposure.
    """
    gaps, free = np.diff(positions), ties[:, 1:]  # neither penalty sees a constant, so the first value is held at 0
    slopes = np.diff(free[: len(positions)], axis=0) / gaps[:, None]
    bends = np.diff(slopes, axis=0)
    first, second = slopes.T * gaps @ slopes, bends.T * (2 / (gaps[1:] + gaps[:-1])) @ bends
    roughness, directions = linalg.eigh(second, first)
    return Prior(centred(free @ directions, exposures, ties.sum(axis=1) > 0), np.maximum(roughness, 0))


def centred(basis: Matrix, exposures: Vector, placed: Mask) -> Matrix:
    """Return the basis less its mean over the `placed` levels, and 0 at the others, which so get the collective."""
    weights = exposures * placed
    return np.asarray((basis - weights @ basis / (weights.sum() or 1.0)) * placed[:, None])


def _ties(levels: int, fixed: Vector | None) -> sparse.csr_array:
    """Return each level's coefficient, as an indicator. The fixed levels share one, so they keep their ratios."""
    members = np.arange(levels)
    if fixed is not None:
        is_fixed = ~np.isnan(fixed)
        members = np.unique(np.where(is_fixed, np.argmax(is_fixed), members), return_inverse=True)[1]
    return sparse.csr_array((np.ones(levels), members, np.arange(levels + 1)))
