"""A multiplicative tariff whose many-level factors get Bühlmann–Straub or hierarchical credibility. Ohlsson (2008).

Given the ordinary factors' mean γ, the ratios y/γ with the weights w·γ^(2−p) follow the classical model around 1.
Given the credibility estimates U, the ordinary factors are a GLM with the offset log U.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.classical import hierarchy
from app.estimators.classical.tree import Tree, nest
from app.estimators.glm.families import Tweedie
from app.estimators.glm.mixed.mode import curvature_at
from app.estimators.glm.mixed.pseudo import Estimate
from app.estimators.glm.mixed.system import MixedDesign
from app.estimators.glm.model import Model
from app.estimators.groups import Groups
from app.problems import InputError, quoted


@dataclass(frozen=True)
class CredibilityFit:
    """The tariff, with each level's z and any moment estimates that were negative."""

    estimate: Estimate
    credibility: Vector
    raw_variances: tuple[float | None, ...]


def fit_credibility(
    design: MixedDesign,
    model: Model,
    coefficients: Vector,
    estimate_dispersion: bool,
    names: Sequence[str],
    tick: Callable[[], None],
) -> CredibilityFit:
    """Find the point at which the two steps agree. Each factor lies within the one before it."""
    rows = np.flatnonzero(model.weights)
    tree, members = _tree(design, rows)
    known = hierarchy.Known(collective=1.0, within=None if estimate_dispersion else 1.0)
    family, width = model.family, design.fixed.width
    last: Vector = np.zeros(design.fixed.rows)
    assert isinstance(family, Tweedie)
    damping, iterations = 1.0, 0
    while True:
        tick()
        iterations += 1
        ordinary = np.exp(design.fixed.times(coefficients) + design.offset)[rows]
        weights = model.weights[rows] * ordinary ** (2 - family.power)
        rated = hierarchy.fit(tree, model.response[rows] / ordinary, weights, "ohlsson", known, names)
        effects, credibility = np.append(coefficients, np.zeros(len(design.owners))), np.zeros(len(design.owners))
        effects[width + members] = _log_relativities(tree, rated, names)
        credibility[members] = np.concatenate([level.credibility for level in rated.rating.levels])
        ratios, point = np.sqrt(np.array(rated.between) / rated.within), model.at(design.predictor(effects))
        # Plain alternation crawls where z is near 1. This step allows for how U will answer, and has the same end.
        here = curvature_at(design, model, point, ratios, observed=True)
        step = here.system.covariance.head[:width, :width] @ design.fixed.transposed_times(here.score)
        move = design.fixed.times(step)
        size = float(np.abs(move).max())
        if size < 1e-9 or iterations == 500:
            break
        damping = damping / 2 if move @ last < -0.5 * last @ last else min(1.0, 1.1 * damping)
        coefficients, last = coefficients + damping * min(1.0, 1 / size) * step, move
    errors = np.full(len(ratios), math.nan)
    estimate = Estimate(model, effects, ratios, rated.within, errors, iterations, size < 1e-9)
    return CredibilityFit(estimate, credibility, rated.raw_between)


def _tree(design: MixedDesign, rows: Codes) -> tuple[Tree, Codes]:
    """Return the tree of the rows that count, and the position of each of its nodes among the random effects."""
    kept = [np.unique(factor.codes[rows], return_inverse=True) for factor in design.factors]
    tree = nest([Groups(codes, len(levels)) for levels, codes in kept])
    starts = np.cumsum([0, *(factor.count for factor in design.factors[:-1])])
    parts = zip(starts, kept, tree.labels, strict=True)
    return tree, np.concatenate([start + levels[labels] for start, (levels, _), labels in parts])


def _log_relativities(tree: Tree, rated: hierarchy.Estimate, names: Sequence[str]) -> Vector:
    """Return the log of each node's premium over its parent's."""
    if not (rated.within > 0 and all(level.premiums.min() > 0 for level in rated.rating.levels)):
        raise InputError(
            f"Credibility gives a level of {quoted(names[-1])} a mean that is not positive, or finds no variation "
            "within the levels. Check the response, or use another method.",
            field="method",
        )
    premiums = [np.ones(1), *(level.premiums for level in rated.rating.levels)]
    pairs = zip(premiums[1:], premiums[:-1], tree.parents, strict=True)
    return np.concatenate([np.log(own / above[parents.codes]) for own, above, parents in pairs])
