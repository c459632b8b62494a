"""A stack of development triangles that share their origins and ages."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Mask, Matrix, Stack


@dataclass(frozen=True)
class Triangles:
    """G triangles of I origins by J ages. An origin's known cells are adjacent, and it may have none."""

    amounts: Stack  # C, (G, I, J), cumulative; 0 where not known
    known: Mask  # (G, I, J)

    @cached_property
    def latest_age(self) -> Codes:
        """(G, I), the column of each origin's last known cell, or -1."""
        last = self.known.shape[2] - 1 - self.known[:, :, ::-1].argmax(axis=2)
        return np.where(self.known.any(axis=2), last, -1)

    @cached_property
    def present(self) -> Mask:
        """(G, I), the origins that each triangle has."""
        return self.latest_age >= 0

    @cached_property
    def oldest_age(self) -> Codes:
        """(G,), the last column of each triangle."""
        return np.asarray(self.latest_age.max(axis=1))

    @cached_property
    def latest(self) -> Matrix:
        """(G, I), the latest diagonal."""
        return np.take_along_axis(self.amounts, self.latest_age[:, :, None], axis=2)[:, :, 0]

    @cached_property
    def links(self) -> Mask:
        """(G, I, J − 1), the known cells whose next cell is known too."""
        return self.known[:, :, :-1] & self.known[:, :, 1:]

    @cached_property
    def link_ratios(self) -> Stack:
        """(G, I, J − 1), each cell's successor over it. NaN where there is no link, or the cell is 0."""
        before, ratios = self.amounts[:, :, :-1], np.full(self.links.shape, np.nan)
        np.divide(self.amounts[:, :, 1:], before, out=ratios, where=self.links & (before != 0))
        return ratios

    @cached_property
    def begun(self) -> Mask:
        """(G, J), the ages from each triangle's first on."""
        return np.logical_or.accumulate(self.known.any(axis=1), axis=1)

    @cached_property
    def ahead(self) -> Mask:
        """(G, I, J), the cells from each origin's latest on: those that are still to develop."""
        return self.present[:, :, None] & (np.arange(self.known.shape[2]) >= self.latest_age[:, :, None])

    def at_latest(self, by_age: Matrix) -> Matrix:
        """Return for each origin, (G, I), the value that `by_age`, (G, J), has at its latest age."""
        return np.take_along_axis(by_age, self.latest_age, axis=1)

    def with_zeros(self, cells: Mask) -> "Triangles":
        """Return the triangles with unknown `cells` known to be 0."""
        return Triangles(self.amounts, self.known | cells)

    def only(self, cells: Mask) -> "Triangles":
        known = self.known & cells
        return Triangles(np.where(known, self.amounts, 0.0), known)


def filled_future(triangles: Triangles, diagonals: Codes, stride: int) -> tuple[Codes, Mask]:
    """Return each triangle's last diagonal on which an amount moves, and whether the cells after it are only filler.

    A real run-off ends too, but by degrees. Filler begins all at once, at ages where earlier origins still moved:
    some of them if it begins with the latest origin's second period of `stride` ages, and otherwise all.
    """
    moves = triangles.known & (triangles.amounts != 0) & (np.diff(triangles.amounts, axis=2, prepend=0.0) != 0)
    moved = np.where(moves, diagonals, -1).max(axis=(1, 2))
    is_after, is_last = diagonals > moved[:, None, None], diagonals == moved[:, None, None]
    rates = moves.sum(axis=1) / np.maximum((triangles.known & ~is_after).sum(axis=1), 1)
    still = (triangles.known & is_after).sum(axis=1)
    is_new = moved < np.where(moves.any(axis=2), diagonals[:, 0], 0).max(axis=1) + stride
    is_missed = np.where(is_new, (rates * still).sum(axis=1) >= 1, ((rates == 1) * still).sum(axis=1) >= 3)
    on_last = (moves & is_last).sum(axis=(1, 2))
    is_abrupt = (on_last > 1) & (on_last >= 0.6 * (rates * (triangles.known & is_last).sum(axis=1)).sum(axis=1))
    return moved, is_missed & is_abrupt
