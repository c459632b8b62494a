"""Jewell's hierarchical model, given its structural parameters. With one level it is Bühlmann–Straub.

Equation numbers are those of Ohlsson (2005). Levels are listed from the top.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.groups import Groups, ratio_or_zero

# Deviations below this share of the values are what rounding leaves of equal numbers.
ROUNDING = 1e-13
_BLOCK = 1 << 15  # rows that stay in the processor's cache


@dataclass(frozen=True)
class Tree:
    leaves: Groups  # the rows, by their node in the last level
    parents: tuple[Groups, ...]  # each level's nodes, by their node in the level above; the root is above the first
    labels: tuple[Codes, ...]  # each level's nodes, by their code in that level's column
    # Where a node's rows stand together, `leaves` groups runs of rows. These are their first rows, and then the end.
    runs: Codes | None = None

    def by_row(self) -> Groups:
        """Return the rows by their node in the last level."""
        if self.runs is None:
            return self.leaves
        return Groups(np.repeat(self.leaves.codes, np.diff(self.runs)), self.leaves.count)

    def summary(self, values: Vector, weights: Vector) -> "Summary":
        if self.runs is None or len(self.leaves.codes) > self.leaves.count:
            return summarise(self.by_row(), values, weights)
        return _summarise_runs(self.leaves, self.runs, values, weights)


def nest(columns: Sequence[Groups], runs: Sequence[Codes] = ()) -> Tree:
    """Return the tree of these columns, in which every code is used. A code need only be unique within its parent.

    With `runs`, as in `Tree`, each column has one code for each of its runs, which split those of the column before it.
    """
    rows = columns[0]
    parents, labels = [Groups(np.zeros(rows.count, dtype=np.intp), 1)], [np.arange(rows.count)]
    for level, column in enumerate(columns[1:], 1):
        above = rows.count
        if runs:
            rows = Groups(np.repeat(rows.codes, np.diff(np.searchsorted(runs[level], runs[level - 1]))), above)
        rows, parent, label = rows.split_by(column)
        parents.append(Groups(parent, above))
        labels.append(label)
    return Tree(rows, tuple(parents), tuple(labels), runs[-1] if runs else None)


@dataclass(frozen=True)
class Summary:
    """All that a model with independent errors needs from the rows of n groups."""

    weights: Vector  # (n,)
    means: Vector  # (n,)
    group_squares: Vector  # (n,), Σ w (y − the group's mean)²
    groups: Groups
    run_sizes: Codes | None = None  # each group's rows, where `groups` holds runs

    @property
    def sizes(self) -> Codes:
        return self.groups.sizes if self.run_sizes is None else self.run_sizes

    @cached_property
    def squares(self) -> float:
        return float(self.group_squares.sum())

    @cached_property
    def freedom(self) -> int:
        return (len(self.groups.codes) if self.run_sizes is None else int(self.run_sizes.sum())) - self.groups.count


def summarise(groups: Groups, values: Vector, weights: Vector) -> Summary:
    totals, amounts, squares = groups.sum(weights), np.zeros(groups.count), np.zeros(groups.count)
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(values), _BLOCK)]
    for rows in blocks:
        np.add.at(amounts, groups.codes[rows], weights[rows] * values[rows])
    means = ratio_or_zero(amounts, totals)
    for rows in blocks:
        np.add.at(squares, groups.codes[rows], weights[rows] * (values[rows] - means.take(groups.codes[rows])) ** 2)
    if beyond_rounding(float(squares.sum()), totals, means) == 0:
        squares[:] = 0
    return Summary(totals, means, squares, groups)


def _summarise_runs(groups: Groups, runs: Codes, values: Vector, weights: Vector) -> Summary:
    """Summarise groups of one run each, a block at a time, so that nothing as long as the rows is made."""
    totals, means, squares = np.empty((3, groups.count))
    sizes = np.empty(groups.count, dtype=np.intp)
    cuts = np.unique(np.r_[np.searchsorted(runs, np.arange(0, len(values), _BLOCK)), groups.count]).tolist()
    for first, last in pairwise(cuts):
        rows, codes = slice(runs[first], runs[last]), groups.codes[first:last]
        starts, lengths = runs[first:last] - runs[first], np.diff(runs[first : last + 1])
        total = np.add.reduceat(weights[rows], starts)
        mean = np.add.reduceat(weights[rows] * values[rows], starts) / total
        squares[codes] = np.add.reduceat(weights[rows] * (values[rows] - np.repeat(mean, lengths)) ** 2, starts)
        totals[codes], means[codes], sizes[codes] = total, mean, lengths
    if beyond_rounding(float(squares.sum()), totals, means) == 0:
        squares[:] = 0
    return Summary(totals, means, squares, groups, sizes)


def beyond_rounding(squares: float, weights: Vector, means: Vector) -> float:
    """Return a weighted sum of squares around `means`, or 0 if rounding explains it."""
    return 0.0 if squares < float(weights @ (ROUNDING * means) ** 2) else squares


@dataclass(frozen=True)
class Evidence:
    """The sufficient statistics of a level's nodes: their credibility-weighted means and the weights behind those.

    Each of `means` lies around its node's true mean with the variance `noise / weights`.
    """

    weights: Vector
    means: Vector
    noise: float  # the nearest variance below this level that is not 0

    def credibility(self, variance: float) -> Vector:
        """Return z, eq. 2.8."""
        if variance == 0:
            return np.zeros(len(self.weights))
        return self.weights / (self.weights + self.noise / variance)

    def pooled(self, parents: Groups, variance: float) -> "Evidence":
        """Return the evidence on the level above, eq. 2.11. A level of no variance passes its own weights up."""
        weights, noise = (self.credibility(variance), variance) if variance > 0 else (self.weights, self.noise)
        return Evidence(*parents.weighted_means(self.means, weights), noise)


@dataclass(frozen=True)
class Level:
    """The nodes of one level, rated."""

    evidence: Evidence
    credibility: Vector
    premiums: Vector
    errors: Vector  # the mean squared error of each premium, with that of every premium above it


@dataclass(frozen=True)
class Rating:
    collective: float  # μ
    collective_error: float  # its variance; 0 if it was given
    levels: tuple[Level, ...]


def gather(parents: Sequence[Groups], leaves: Evidence, between: Sequence[float]) -> list[Evidence]:
    """Return the evidence on the root, and then on each level."""
    evidence = [leaves]
    for groups, variance in zip(parents[::-1], between[::-1], strict=True):
        evidence.append(evidence[-1].pooled(groups, variance))
    return evidence[::-1]


def rate(parents: Sequence[Groups], leaves: Evidence, between: Sequence[float], collective: float | None) -> Rating:
    """Return every node's premium, eqs. 2.12 to 2.14, in one pass up the tree and one down."""
    root, *below = gather(parents, leaves, between)
    mean, error = (root.means[0], root.noise / root.weights[0]) if collective is None else (collective, 0.0)
    premiums, errors, levels = np.array([mean], float), np.array([error], float), []
    for groups, variance, evidence in zip(parents, between, below, strict=True):
        credibility = evidence.credibility(variance)
        premiums, errors = premiums.take(groups.codes), errors.take(groups.codes)
        premiums += credibility * (evidence.means - premiums)
        errors *= np.square(1 - credibility)
        # z·noise/weight is (1 − z)·variance, and keeps its digits where z is nearly 1.
        errors += credibility * evidence.noise / evidence.weights
        levels.append(Level(evidence, credibility, premiums, errors))
    return Rating(float(mean), float(error), tuple(levels))
