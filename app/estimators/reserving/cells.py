"""Exposure and claims in cells of class by block of accident days, and sums of any function of the lag over them.

Classes differ in one number, the scale of their lag. So a function is tabulated once, for a few scales by all ages,
and a million policies then cost one sparse product.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import sparse

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.groups import Groups
from app.estimators.reserving.lag_regression import Lag
from app.estimators.reserving.timeline import DAYS_A_YEAR, Timeline

_MOST_CELLS = 250_000  # past this, a class's exposure is kept whole
_SPACING, _FEWEST_NODES, _MOST_NODES = 0.05, 64, 200  # cubics between such nodes are right to about 1e-7


@dataclass(frozen=True)
class Policies:
    classes: Codes
    starts: Codes  # the first day of cover, counted from the timeline's first and within it
    ends: Codes  # the day after the last, at most the timeline's length
    units: Vector  # in force on each of those days


@dataclass(frozen=True)
class Cells:
    """An entry changes the units in force in its cell from its day on, or, with no blocks, is a number of claims."""

    classes: Codes  # (cells,)
    starts: Codes  # (cells,), the first day of the cell's block
    block_starts: Codes | None
    owners: NDArray[np.integer]  # (entries,), each entry's cell
    days: Codes
    sizes: Vector

    @classmethod
    def of_policies(cls, policies: Policies, count: int, timeline: Timeline) -> tuple["Cells", bool]:
        """Return a cell for each class and block, class by class, and whether the blocks are the timeline's."""
        length, is_split = timeline.days, count * len(timeline.block_starts) <= max(_MOST_CELLS, count)
        edges = timeline.block_starts if is_split else timeline.block_starts[:1]
        starts, blocks, parts = np.tile(edges, count), _block_of_day(edges, length).astype(np.int32), []
        for classes, days, sizes in _changes(policies, count, length):
            owners = blocks[days]
            owners += classes * len(edges)
            parts.append((owners, days, sizes))
        if len(edges) > 1:
            net = sum(np.bincount(owners, sizes, len(starts)) for owners, _, sizes in parts)
            opening = np.zeros((count, len(edges)))
            opening[:, 1:] = np.reshape(net, opening.shape).cumsum(axis=1)[:, :-1]
            opening[opening < 1e-12 * opening.max(axis=1, keepdims=True)] = 0.0  # what rounding leaves of ended cover
            parts.append((np.arange(opening.size, dtype=np.int32), starts, opening.ravel()))
        kinds = zip(zip(*parts, strict=True), (np.int32, np.int32, float), strict=True)
        owners, days, sizes = (np.concatenate(pieces, dtype=kind) for pieces, kind in kinds)
        return cls(np.repeat(np.arange(count), len(edges)), starts, edges, owners, days, sizes), is_split

    @classmethod
    def of_claims(cls, classes: Codes, days: Codes, count: int, timeline: Timeline) -> tuple["Cells", Codes]:
        """Return one unit in force in each cell that has a claim, and how many claims it has."""
        edges = timeline.block_starts
        blocks = Groups(_block_of_day(edges, timeline.days)[days], len(edges))
        cells, own_classes, own_blocks = Groups(classes, count).split_by(blocks)
        starts = edges[own_blocks]
        return cls(own_classes, starts, edges, np.arange(cells.count), starts, np.ones(cells.count)), cells.sizes

    @classmethod
    def of_points(cls, classes: Codes, days: Codes) -> "Cells":
        """Return a cell for each of some single claims."""
        return cls(classes, days, None, np.arange(len(classes)), days, np.ones(len(classes)))


@dataclass(frozen=True)
class Nodes:
    """The scales at which functions are tabulated, and each class as a weighted sum of a few of them."""

    log_scales: Vector  # (M,)
    first: Codes  # (K,), the first of each class's adjacent nodes
    weights: Matrix  # (K, 1 or 4)

    @classmethod
    def of(cls, lag: Lag) -> "Nodes":
        """Use the classes' own scales where they are few, and cubic interpolation otherwise."""
        values = lag.log_scales
        low, width = values.min(), np.ptp(values)
        count = min(int(width * lag.curve.steepness / _SPACING + 4), _MOST_NODES)
        if len(np.unique(values[:5000])) <= (most := max(count, _FEWEST_NODES)):
            distinct, positions = np.unique(values, return_inverse=True)
            if len(distinct) <= most:
                return cls(distinct, positions, np.ones((len(values), 1)))
        places = (values - low) * ((count - 1) / width)
        first = np.clip(places.astype(np.intp) - 1, 0, count - 4)
        x = places - first
        outer, inner = x * (x - 3) / 2, (x - 1) * (x - 2) / 6
        weights = np.column_stack([inner * (3 - x), outer * (x - 2), outer * (1 - x), inner * x])
        return cls(np.linspace(low, low + width, count), first, weights)

    def at_classes(self, by_node: Vector) -> Vector:
        windows = sliding_window_view(by_node, self.weights.shape[1])
        return np.asarray(np.einsum("kn,kn->k", windows[self.first], self.weights))


@dataclass(frozen=True)
class Integrator:
    """The outer integral of (5.11) and (5.12), over the days of accident. A table is (M, ages or more)."""

    cells: Cells
    nodes: Nodes
    timeline: Timeline
    relativities: Vector | None = None  # (ages,), a factor on the exposure, for a frequency that moves with time

    def integrate(self, table: Matrix) -> Vector:
        """Return each cell's sum of the table, over its years of exposure or over its claims."""
        by_day = table.take(self.timeline.ages, axis=1)
        if self.relativities is not None:
            by_day *= self.relativities[self.timeline.ages]
        for block in self._blocks:
            by_day[:, block] = by_day[:, block][:, ::-1].cumsum(axis=1)[:, ::-1] / DAYS_A_YEAR
        width = self._weights.shape[1]
        windows = sliding_window_view(by_day, width, axis=0).reshape(-1, width)
        return np.asarray(np.einsum("cn,cn->c", self._entries @ windows, self._weights))

    def spread(self, weights: Vector) -> Matrix:
        """Return the W, (M, ages), for which Σ W × table is `weights @ integrate(table)`."""
        windows = self._entries.T @ (self._weights * weights[:, None])
        by_day = np.zeros((len(self.nodes.log_scales), self.timeline.days))
        for offset, part in enumerate(windows.T):
            by_day[offset : offset + self._firsts] += part.reshape(self._firsts, -1)
        for block in self._blocks:
            by_day[:, block] = by_day[:, block].cumsum(axis=1) / DAYS_A_YEAR
        if self.timeline.step_months:
            by_day = np.add.reduceat(by_day, np.flatnonzero(np.diff(self.timeline.ages, prepend=-1)), axis=1)
        by_age = np.ascontiguousarray(by_day[:, ::-1])
        return by_age if self.relativities is None else by_age * self.relativities

    def weighted(self, relativities: Vector) -> "Integrator":
        return self if (relativities == 1).all() else replace(self, relativities=relativities)

    @cached_property
    def _blocks(self) -> list[slice]:
        edges = self.cells.block_starts
        return [] if edges is None else list(map(slice, edges, [*edges[1:], None]))

    @cached_property
    def _weights(self) -> Matrix:
        return self.nodes.weights.take(self.cells.classes, axis=0)

    @cached_property
    def _entries(self) -> sparse.csr_array:
        """(cells, first nodes × days)."""
        cells, days = self.cells, self.timeline.days
        columns = (self.nodes.first * days).astype(np.int32)[cells.classes][cells.owners]
        columns += cells.days
        entries = sparse.coo_array(
            (cells.sizes, (cells.owners.astype(np.int32, copy=False), columns)),
            (len(cells.classes), self._firsts * days),
        )
        entries.has_canonical_format = True  # a product adds repeated entries up anyway, so they need no sorting
        return entries.tocsr()

    @property
    def _firsts(self) -> int:
        return len(self.nodes.log_scales) - int(self.nodes.weights.shape[1]) + 1


def _block_of_day(edges: Codes, length: int) -> Codes:
    return np.repeat(np.arange(len(edges)), np.diff(edges, append=length))


def _changes(policies: Policies, count: int, length: int) -> list[tuple[Codes, Codes, Vector]]:
    """Return the class, day and size of each change in the units in force, in one or two lots."""
    classes, units = policies.classes, policies.units
    if count * length > 2 * len(classes):
        ended = policies.ends < length
        return [(classes, policies.starts, units), (classes[ended], policies.ends[ended], -units[ended])]
    rows, size = classes * (length + 1), count * (length + 1)
    net = np.bincount(rows + policies.starts, units, size) - np.bincount(rows + policies.ends, units, size)
    by_day = net.reshape(count, -1)[:, :-1].astype(float)
    classes, days = np.nonzero(by_day)
    return [(classes, days, by_day[classes, days])]
