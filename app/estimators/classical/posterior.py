"""The errors that intervals rest on, in a hierarchy and for risks that drift.

Each is a premium's mean squared error averaged over the posterior of the variances, and no less than it is at their
estimate. The premiums stay those of the estimate, whatever its method.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.classical.drift import Filter, Levels, Series, filter_levels
from app.estimators.classical.drift_fitting import why_no_decay
from app.estimators.classical.hierarchy import Estimate, Known, Method, held_variances
from app.estimators.classical.tree import Evidence, Summary, Tree, rate
from app.estimators.classical.tree_likelihood import tree_model
from app.estimators.components.model import Components, Model, Sample
from app.estimators.components.posterior import Posterior, posterior, typical, uncertain, unseen_variances
from app.estimators.groups import Groups

HORIZONS = np.array([0, 1, 2, 3, 5, 8, 16, 64])  # periods after an entity's latest


@dataclass(frozen=True)
class IntervalErrors:
    """Mean squared errors."""

    collective: float
    levels: list[Vector]
    unseen: Vector  # what each level adds for a node that has no data
    by_horizon: Matrix | None = None  # with drift, what is added to an entity's forecast error, (n, HORIZONS)


def of_hierarchy(
    tree: Tree, values: Vector, weights: Vector, method: Method, known: Known, fitted: Estimate
) -> IntervalErrors:
    held = held_variances(tree, known)[0]
    given, found = _given(known, method, fitted, held), Components(fitted.within, np.array(fitted.between))
    moving, rating, nodes = uncertain(given, found, fitted.standard_errors()), fitted.rating, Posterior()
    # The lowest levels of a large book are as good as exact. Only the small tree above them is then averaged.
    depth = len(held) if moving[0] else int(np.flatnonzero(moving).max(initial=0))
    parents, collective, levels = tree.parents[:depth], rating.collective_error, list[Vector]()
    if depth and (evidence := rating.levels[depth - 1].evidence).noise > 0:
        if depth == len(held):
            summary = tree.summary(values, weights)
            sample = Sample.of(values, weights, known.collective, True, summary.squares)
        else:
            alone = Groups(np.arange(len(evidence.means)), len(evidence.means))
            summary = Summary(evidence.weights, evidence.means, np.zeros(1), alone)
            sample = Sample.of(evidence.means, evidence.weights, known.collective, True, 0.0)
            given = Components(evidence.noise, given.variances[:depth])
        upper = Components(evidence.noise, found.variances[:depth])
        model, usual = tree_model(parents, summary, sample, known.collective), _typical(parents, summary, upper)
        nodes = posterior(model, given, upper, moving[: 1 + depth], usual)
    if nodes:
        collective, levels = 0.0, [np.zeros(len(groups.codes)) for groups in parents]
    for weight, node in nodes:
        other = rate(parents, replace(evidence, noise=node.within), node.variances.tolist(), known.collective)
        collective += weight * (other.collective_error + (other.collective - rating.collective) ** 2)
        for errors, level, kept in zip(levels, other.levels, rating.levels, strict=False):
            errors += weight * (level.errors + (level.premiums - kept.premiums) ** 2)

    levels = [np.maximum(errors, level.errors) for errors, level in zip(levels, rating.levels, strict=False)]
    added = levels[-1] - rating.levels[len(levels) - 1].errors if levels else None
    for groups, level in zip(tree.parents[len(levels) :], rating.levels[len(levels) :], strict=True):
        added = None if added is None else added.take(groups.codes) * (1 - level.credibility) ** 2
        levels.append(level.errors if added is None else level.errors + added)
    nodes = [
        (weight, Components(node.within, np.r_[node.variances, found.variances[depth:]])) for weight, node in nodes
    ]
    degrees = _degrees(tree.parents, known, held)
    return IntervalErrors(
        max(collective, rating.collective_error), levels, unseen_variances(nodes, found.variances, degrees)
    )


def of_drift(
    entities: Groups,
    periods: Codes,
    values: Vector,
    weights: Vector,
    decay: float | None,
    method: Method,
    known: Known,
    fitted: Estimate,
    levels: Levels,
) -> IntervalErrors:
    """The arguments are those of `drift_fitting.fit`, and what it returned."""
    held, (rated,), nodes = np.array([known.between.get(0, np.nan)]), fitted.rating.levels, Posterior()
    given = replace(_given(known, method, fitted, held), shape=np.array([np.nan if decay is None else decay]))
    found = Components(fitted.within, np.array(fitted.between), np.array([levels.decay]))
    if fitted.within > 0 and (moving := uncertain(given, found, fitted.standard_errors())).any():
        series = Series.of(entities, periods, values, weights)
        if decay is None and why_no_decay(series, known):
            given = replace(given, shape=found.shape)
        sample = Sample.of(values, weights, known.collective, True, series.summary.squares)
        model = Model(
            lambda ratios, shape: Filter(series, ratios[0], shape[0], levels.collective, sample.mean_is_known).terms(
                sample
            ),
            sample,
            rated.evidence.weights.max(keepdims=True),
            entities.count,
            np.zeros(1),
            np.ones(1),
        )
        nodes = posterior(model, given, found, moving, np.array([typical(rated.evidence.weights)]))
    root = Groups(np.zeros(entities.count, dtype=np.intp), 1)
    unseen = unseen_variances(nodes, found.variances, _degrees([root], known, held))
    if not nodes:
        return IntervalErrors(levels.collective_error, [rated.errors], unseen)

    later = levels.periods + HORIZONS[:, None]
    _, premiums, plain = levels.forecast(slice(None), later)
    collective, errors = 0.0, np.zeros(later.shape)
    for weight, node in nodes:
        other = filter_levels(series, node.within, float(node.variances[0]), float(node.shape[0]), known.collective)
        _, forecasts, own_errors = other.forecast(slice(None), later)
        errors += weight * (own_errors + (forecasts - premiums) ** 2)
        collective += weight * (other.collective_error + (other.collective - levels.collective) ** 2)
    added = np.maximum(errors - plain, 0.0).T
    of_next = rated.errors + at_horizons(added, int(periods.max()) + 1 - levels.periods)
    return IntervalErrors(max(collective, levels.collective_error), [of_next], unseen, added)


def at_horizons(added: Matrix, horizons: Codes) -> Vector:
    """Interpolate each row of `by_horizon` at its own horizon."""
    places, rows = np.interp(horizons, HORIZONS, np.arange(len(HORIZONS))), np.arange(len(added))
    below = np.minimum(places.astype(np.intp), len(HORIZONS) - 2)
    between: Vector = added[rows, below] + (places - below) * (added[rows, below + 1] - added[rows, below])
    return between


def _given(known: Known, method: Method, fitted: Estimate, held: Vector) -> Components:
    within = fitted.within if method == "poisson" or known.within is not None else math.nan
    if known.constant is not None:
        return Components(within, np.array([1 / known.constant]), are_ratios=True)
    return Components(within, held)


def _typical(parents: Sequence[Groups], summary: Summary, found: Components) -> Vector:
    """Return a typical node's weight at each level, where the levels below it have some variance."""
    usual, nodes = [], Evidence(summary.weights, summary.means, 1.0)
    for groups, variance in zip(parents[::-1], found.variances[::-1], strict=True):
        usual.append(typical(nodes.weights) / nodes.noise)
        nodes = nodes.pooled(groups, max(variance / found.within, 1 / usual[-1]))
    return np.array(usual[::-1])


def _degrees(parents: Sequence[Groups], known: Known, held: Vector) -> list[float]:
    """Return the degrees of freedom of each level's variance."""
    counts = [len(groups.codes) - groups.count for groups in parents]
    counts[0] += known.collective is not None
    is_free = np.isnan(held) & (known.constant is None)
    return [count if free else math.inf for count, free in zip(counts, is_free, strict=True)]
