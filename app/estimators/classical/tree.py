"""Jewell's hierarchical model, given its structural parameters. With one level it is Bühlmann–Straub.

Equation numbers are those of Ohlsson (2005). Levels are listed from the top.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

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


def nest(columns: Sequence[Groups]) -> Tree:
    """Return the tree of these columns, in which every code is used. A code need only be unique within its parent."""
    rows = columns[0]
    parents, labels = [Groups(np.zeros(rows.count, dtype=np.intp), 1)], [np.arange(rows.count)]
    for column in columns[1:]:
        above = rows.count
        rows, parent, label = rows.split_by(column)
        parents.append(Groups(parent, above))
        labels.append(label)
    return Tree(rows, tuple(parents), tuple(labels))


@dataclass(frozen=True)
class Summary:
    """All that a model with independent errors needs from the rows of n groups."""

    weights: Vector  # (n,)
    means: Vector  # (n,)
    group_squares: Vector  # (n,), Σ w (y − the group's mean)²
    groups: Groups

    @cached_property
    def squares(self) -> float:
        return float(self.group_squares.sum())

    @property
    def freedom(self) -> int:
        return len(self.groups.codes) - self.groups.count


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
    premiums, errors, levels = np.array([mean]), np.array([error]), []
    for groups, variance, evidence in zip(parents, between, below, strict=True):
        credibility = evidence.credibility(variance)
        complement, prior = 1 - credibility, premiums[groups.codes]
        premiums = prior + credibility * (evidence.means - prior)
        # z·noise/weight is (1 − z)·variance, and keeps its digits where z is nearly 1.
        errors = credibility * evidence.noise / evidence.weights + complement**2 * errors[groups.codes]
        levels.append(Level(evidence, credibility, premiums, errors))
    return Rating(float(mean), float(error), tuple(levels))
