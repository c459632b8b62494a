"""Whether some rows are the sums of others, and how easily that could be chance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Rows = NDArray[np.intp]
Mask = NDArray[np.bool_]
Grid = NDArray[np.float64]
_CHANCE_OF_A_COPY = 0.3  # a total of one row only repeats it, as real rows often do
_MOST_COMBINED, _MOST_UNNAMED = 16, 9  # labels, of which every set is tried
_LARGEST = 1e200  # so that no sum overflows


@dataclass(frozen=True)
class Amounts:
    """A column of numbers, NaN where it is empty."""

    values: NDArray[np.float64]

    @classmethod
    def of(cls, column: pa.ChunkedArray) -> "Amounts":
        return cls(column.to_numpy().astype(np.float64, copy=False).clip(-_LARGEST, _LARGEST))

    @cached_property
    def filled(self) -> NDArray[np.float64]:
        return np.where(np.isnan(self.values), 0, self.values)

    @cached_property
    def step(self) -> float:
        """What the numbers are all multiples of."""
        sample = np.abs(self.values[:2000][np.abs(self.values[:2000]) < 1e12])
        for decimals in range(7):
            whole = (scaled := sample * 10**decimals).round()
            if (np.abs(scaled - whole) <= 1e-13 * whole).all():
                return max(int(np.gcd.reduce(whole.astype(np.int64))), 1) / 10.0**decimals
        return 1e-7


@dataclass(frozen=True)
class Comparison:
    """Rows that may be totals, each against the rows that it would add up. Every field has an item for each."""

    adds_up: Mask  # in some column, while the others could be averages
    nearly: Mask  # or is off by no more than the rounding of small numbers
    log_chance: NDArray[np.float64]  # log10 of the chance that a real row would agree so well
    sums: NDArray[np.intp]  # its cells that add up two or more others
    parts: NDArray[np.intp]  # the rows that it would add up
    agreed: NDArray[np.float64]  # the sum of its cells that agree, by which rows that repeat one another are known
    largest_shares: Grid  # (rows, columns), of the largest part in a sum; NaN in other cells

    @property
    def is_varied(self) -> bool:
        """Rows that are multiples of one another were made so, and one may well be the sum of two."""
        shares = self.largest_shares[~np.isnan(self.largest_shares)]
        return bool(len(shares) and np.ptp(shares) > 0.005)

    def evidence(self, rows: Mask | slice = slice(None)) -> float:
        """Return the log10 of the chance that all these rows agree. Rows that repeat one another count once."""
        chances, are_sums = self.log_chance[rows], self.sums[rows] > 0
        _, distinct = np.unique(self.agreed[rows][~are_sums], return_index=True)
        return float(np.unique(chances[are_sums]).sum() + chances[~are_sums][distinct].sum())


def compare(columns: Sequence[Amounts], rows: Rows, parts: Rows, owners: Rows, *, slack: float = 1e-4) -> Comparison:
    """`parts[i]` belongs to `rows[owners[i]]`."""
    shape = len(rows), len(columns)
    equal, near, misfit, telling = (np.zeros(shape, dtype=bool) for _ in range(4))
    chances, shares, agreed = np.ones(shape), np.full(shape, np.nan), np.zeros(shape)
    for at, column in enumerate(columns):
        own, values = column.values[rows], column.values[parts]
        present = ~np.isnan(values)
        values, holders = values[present], owners[present]
        total = np.bincount(holders, values, len(rows))
        count = np.bincount(holders, values != 0, len(rows))
        low, high = np.full(len(rows), np.inf), np.full(len(rows), -np.inf)
        np.minimum.at(low, holders, values)
        np.maximum.at(high, holders, values)
        gap, size = np.abs(own - total), np.abs(own)
        allowed = rounding(own, column.step, count)
        near[:, at] = (gap <= np.maximum(allowed, slack * size)) & (size > 0) & (count > 1)
        equal[:, at] = (gap <= np.maximum(np.minimum(allowed, 0.02 * size) * (count > 1), slack * size)) & (size > 0)
        is_average = (low - column.step <= own) & (own <= high + column.step) & (count != 1)
        misfit[:, at] = (size > 0) & (low <= high) & ~(equal[:, at] | near[:, at] | is_average)
        telling[:, at] = told = equal[:, at] & (count > 1)
        chances[equal[:, at], at] = _CHANCE_OF_A_COPY
        chances[told, at] = np.clip((2 * gap[told] + column.step) / size[told], 1e-9, 1)
        shares[told, at] = high[told] / own[told]
        agreed[equal[:, at], at] = own[equal[:, at]]
        # Paid and incurred may be one amount, which agrees by one chance.
        chances[(agreed[:, :at] == own[:, None]).any(axis=1), at] = 1
    log_chance, misfits, sums = np.log10(chances).sum(axis=1), misfit.sum(axis=1), telling.sum(axis=1)
    # Long agreement outweighs a column that is neither a sum nor an average, such as a code.
    adds_up = equal.any(axis=1) & ((misfits == 0) | ((log_chance < -5) & (misfits <= sums)))
    nearly = adds_up | (near.any(axis=1) & (misfits == 0))
    counts = np.bincount(owners, minlength=len(rows))
    return Comparison(adds_up, nearly, log_chance, sums, counts, agreed.sum(axis=1), shares)


def rounding(totals: Grid, step: float | Grid, parts: NDArray[np.number]) -> Grid:
    """Return how far totals may be from the sums of so many rounded parts."""
    return np.asarray(np.maximum(step * np.minimum(parts + 1, 4 * np.sqrt(parts)) / 2, 0.5 * (totals % 1 == 0)))


def places_nearest(ordered: NDArray[np.number], wanted: NDArray[np.number]) -> Rows:
    """Return where numbers in rising order come nearest to each one that is wanted."""
    return np.asarray(((ordered[:-1] + ordered[1:]) / 2).searchsorted(wanted))


def sets_near(sizes: NDArray[np.number], wanted: float) -> tuple[list[Rows], int]:
    """Return the few sets of places whose sizes come nearest to a sum, and how many sets were tried.

    Among many sizes, only neighbours are tried.
    """
    places = np.arange(len(sizes))
    if len(sizes) <= _MOST_COMBINED:
        sums = reduce(lambda sums, size: np.append(sums, sums + size), sizes, np.zeros(1))  # a bit for each place
        return [places[(at >> places) % 2 == 1] for at in _nearest(sums, wanted)], len(sums)
    running = np.append(0, sizes.cumsum())
    ends = places_nearest(running, running[:-1] + wanted)
    return [places[at : ends[at]] for at in _nearest(running[ends] - running[:-1], wanted)], len(sizes) ** 2


def could_be_sums(sizes: NDArray[np.number], allowed: float) -> Mask:
    """Return the places at which every row of `sizes` has the sum of the same others. Among many, they are adjacent."""
    count = sizes.shape[1]
    if count <= _MOST_UNNAMED:
        members = (np.arange(2**count)[:, None] >> np.arange(count)) % 2
        members = members[members.sum(axis=1) > 1].T
        agree = np.abs((sizes @ members)[:, None, :] - sizes[:, :, None]) <= allowed
        return np.asarray((agree.all(axis=0) & (members == 0)).any(axis=1))
    found = np.zeros(count, dtype=bool)
    for side in (slice(None), slice(None, None, -1)):
        running = sizes[:, side].cumsum(axis=1)
        wanted = running + sizes[:, side]
        ends = places_nearest(running[0], wanted[0])
        found[side] |= (np.abs(running[:, ends] - wanted) <= allowed).all(axis=0) & (ends > np.arange(count) + 1)
    return found


def _nearest(sums: NDArray[np.float64], wanted: float) -> Rows:
    near = np.flatnonzero(np.abs(sums - wanted) < 0.005 * abs(wanted))
    return near[np.argsort(np.abs(sums[near] - wanted))[:3]]
