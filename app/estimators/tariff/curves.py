"""A number as a curve: its effect is linear between knots, which lie at quantiles of the exposure."""

from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.groups import Groups
from app.estimators.tariff.design import one_way
from app.estimators.tariff.terms import SmallCodes, Term, narrowed, ordered_term

_TAIL = np.array([0.002, 0.006, 0.015, 0.03, 0.05, 0.08, 0.12])
_KNOT_SHARES = np.concatenate([[0], _TAIL, np.linspace(0.18, 0.82, 11), 1 - _TAIL[::-1], [1]])
_MOST_CELLS = 255  # so that a row's cell, with one for the empty cell, is one byte
_PARTS = 8  # the cells between two knots, where there are more distinct values than that


@dataclass(frozen=True)
class Curve:
    knots: Vector  # values that the data hold, from the least to the greatest
    term: Term  # whose levels are the knots, and then the empty cell if there is one
    starts: Codes  # (cells,), the level at or below each cell
    nearest: Codes  # (cells,), the level nearest to each cell


def curve(values: Vector, exposures: Vector, direction: int = 0) -> Curve:
    """NaN is the empty cell. At least one value is a number.

    Up to 255 distinct values are fitted as they are. More are fitted at the mean of their eighth of a knots' interval.
    """
    distinct, ranks = _ranked(values)
    weights, has_empty = one_way(ranks, len(distinct), exposures), bool(np.isnan(distinct[-1]))
    shares = np.cumsum(weights[: len(distinct) - has_empty])
    shares /= shares[-1]
    at = np.arange(len(shares)) if len(shares) <= len(_KNOT_SHARES) else quantile_places(shares, _KNOT_SHARES)
    knots, levels, exact = distinct[at], len(at) + has_empty, None
    places: Vector = np.interp(distinct, knots, np.arange(len(knots)))
    places[len(shares) :] = len(knots)
    if len(shares) > _MOST_CELLS:
        starts = np.searchsorted(at, np.arange(len(distinct)), "right") - 1 + np.isnan(distinct)
        parts = starts * _PARTS + np.minimum(((places - starts) * _PARTS + 1e-9).astype(np.intp), _PARTS - 1)
        cells, exact = np.cumsum(np.diff(parts, prepend=0) > 0, dtype=np.intp), places.astype(np.float32)[ranks]
        weights, places = Groups(cells, int(cells[-1]) + 1).weighted_means(places, weights)
        ranks = narrowed(cells, _MOST_CELLS)[ranks]
    interpolation = np.maximum(1 - np.abs(places[:, None] - np.arange(levels)), 0)
    positions = _positions(knots, (shares[at] + np.append(0, shares)[at]) / 2)
    term = ordered_term(ranks[:0], positions, weights @ interpolation, direction)
    term = replace(term, codes=narrowed(ranks, _MOST_CELLS), interpolation=interpolation, places=exact)
    return Curve(knots, term, (places + 1e-12).astype(np.intp), (places + 0.499999).astype(np.intp))


def quantile_places(cumulative: Vector, shares: Vector) -> Codes:
    """Return where rising shares of the exposure first reach each of `shares`, without repeats. 1 is the last place."""
    places = np.searchsorted(cumulative, shares - 1e-9)  # so that the order of summing cannot move a knot
    return np.unique(np.where(shares < 1, places, len(cumulative) - 1))


def _ranked(values: Vector) -> tuple[Vector, SmallCodes]:
    """Return the distinct values, with any NaN last, and each one's rank. Close whole numbers need no sorting."""
    low, high = values.min(), values.max()
    if high - low < len(values) and abs(low) < 2**52:
        offsets = (values - low).astype(np.intp)
        if np.array_equal(offsets + low, values):
            used = np.bincount(offsets) > 0
            return np.flatnonzero(used) + low, (np.cumsum(used) - 1)[offsets]
    return np.unique(values, return_inverse=True)


def _positions(knots: Vector, shares: Vector) -> Vector:
    """Return where the knots lie for smoothing, from 0 to 1: halfway between their values and their order.

    By value alone, a skewed number or one mistyped row would squeeze the rest together. By order alone, a straight line
    would count as bent. `shares` are those of the exposure below each knot.
    """
    held = np.clip(knots, *np.interp([0.01, 0.99], shares, knots))
    return np.asarray((np.linspace(0, 1, len(knots)) + (held - held[0]) / (np.ptp(held) or 1.0)) / 2)
