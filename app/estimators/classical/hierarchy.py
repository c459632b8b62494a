"""Fit Jewell's hierarchical model at any depth, and so Bühlmann–Straub, which is its one-level case."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import compress
from typing import Literal, TypeAlias

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.classical import moments
from app.estimators.classical.moment_errors import moment_errors
from app.estimators.classical.moments import Moment
from app.estimators.classical.tree import Evidence, Rating, Summary, Tree, rate
from app.estimators.classical.tree_likelihood import tree_model
from app.estimators.components.maximum import Maximum, maximise, vanished
from app.estimators.components.model import Components, Sample
from app.estimators.groups import Groups
from app.problems import InputError, Notice, figure, quoted

Method: TypeAlias = Literal["unbiased", "ohlsson", "buhlmann-gisler", "iterative", "poisson", "ml", "reml"]

_MOMENTS = {"buhlmann-gisler": moments.buhlmann_gisler, "iterative": moments.pseudo}


@dataclass(frozen=True)
class Known:
    """The structural parameters that are given. None is estimated."""

    collective: float | None = None
    within: float | None = None
    between: dict[int, float] = field(default_factory=dict)  # by level, counted from 0 at the top
    constant: float | None = None  # k = σ²/a, where there is one level and neither variance is given


@dataclass(frozen=True)
class Estimate:
    """A fitted hierarchy: its variances, and the premiums that they give."""

    within: float  # σ²
    between: tuple[float, ...]  # by level
    raw_between: tuple[float | None, ...]  # the moment estimates that were negative
    rating: Rating
    notices: list[Notice]
    standard_errors: Callable[[], Components]
    iterations: int = 0
    converged: bool = True
    maximum: Maximum | None = None  # for ML and REML


def fit(
    tree: Tree,
    values: Vector,
    weights: Vector,
    method: Method = "unbiased",
    known: Known | None = None,
    names: Sequence[str] = (),
) -> Estimate:
    """Fit rows of positive weight. `names` are the levels' names, for messages."""
    known = known or Known()
    names = [quoted(name) for name in names] or [f"level {level + 1}" for level in range(len(tree.parents))]
    _require_collective(tree.leaves, known, names[-1])
    summary = tree.summary(values, weights)
    if known.constant is not None:
        return _at_constant(tree, summary, values, weights, method, known)
    leaves = Evidence(summary.weights, summary.means, _within_variance(summary, method, known))
    found, notices = _between_variances(tree, leaves, method, known, names)
    between = tuple(moment.variance for moment in found)
    components = Components(leaves.noise, np.array(between))
    if method in ("ml", "reml"):
        sample = Sample.of(values, weights, known.collective, method == "reml", summary.squares)
        return _by_likelihood(tree, summary, sample, known, components, names)
    estimated = [known.within is None and (method != "poisson" or known.collective is None)]
    for level, parents in enumerate(tree.parents):
        estimated.append(level not in known.between and between[level] > 0 and len(parents.codes) > parents.count)
    rating = rate(tree.parents, leaves, between, known.collective)
    return Estimate(
        leaves.noise,
        between,
        tuple(moment.raw for moment in found),
        rating,
        notices,
        cache(partial(moment_errors, summary, tree.parents, rating.levels, method, components, np.array(estimated))),
        sum(moment.iterations for moment in found),
        all(moment.converged for moment in found),
    )


def _at_constant(
    tree: Tree, summary: Summary, values: Vector, weights: Vector, method: Method, known: Known
) -> Estimate:
    """With k given, the premiums need no variance. σ² only sizes their errors, so one period an entity is enough."""
    constant, maximum = known.constant or 1.0, None
    if method == "poisson" or (method not in ("ml", "reml") and summary.squares > 0):
        within = _within_variance(summary, method, known)
    else:
        sample = Sample.of(values, weights, known.collective, method != "ml", summary.squares)
        held = Components(np.nan, np.array([1 / constant]), are_ratios=True)
        maximum = maximise(tree_model(tree.parents, summary, sample, known.collective), held, replace(held, within=1.0))
        within = maximum.components.within
    unit = rate(tree.parents, Evidence(summary.weights, summary.means, 1.0), [1 / constant], known.collective)
    (level,), found = unit.levels, Components(within, np.array([within / constant]))
    level = replace(level, evidence=replace(level.evidence, noise=within), errors=within * level.errors)
    rating = Rating(unit.collective, within * unit.collective_error, (level,))
    free = np.array([method != "poisson" or known.collective is None, False])
    by_moments = partial(moment_errors, summary, tree.parents, rating.levels, method, found, free)
    errors = maximum.standard_errors if maximum else by_moments
    return Estimate(within, (within / constant,), (None,), rating, [], errors, maximum=maximum)


def _require_collective(entities: Groups, known: Known, name: str) -> None:
    if entities.count < 2 and known.collective is None:
        raise InputError(
            f"There is only one entity in {name}, so there is no collective to compare it with. "
            "Send two or more, or give `collective_mean` in `known`.",
            code="too_few_entities",
        )


def _within_variance(summary: Summary, method: Method, known: Known) -> float:
    """Return σ²: as given, the mean for Poisson counts, or eq. 2.15 of Ohlsson (2005)."""
    if known.within is not None:
        return known.within
    if method == "poisson":
        mean = float(summary.weights @ summary.means / summary.weights.sum())
        return mean if known.collective is None else known.collective
    if summary.freedom == 0:
        raise InputError(
            "No entity has two periods, so chance cannot be told from real differences between entities. Send more "
            "periods, give `within_variance` in `known`, leave out a hierarchy's last level, or for claim counts use "
            "Bühlmann–Straub's method `poisson`.",
            code="too_few_periods",
        )
    return summary.squares / summary.freedom


def _between_variances(
    tree: Tree, nodes: Evidence, method: Method, known: Known, names: Sequence[str]
) -> tuple[list[Moment], list[Notice]]:
    """Estimate the levels from the bottom up: each one's credibility factors are the weights of the next."""
    found: list[Moment] = []
    notices: list[Notice] = []
    for level, parents in reversed(list(enumerate(tree.parents))):
        if level in known.between:
            moment = Moment(known.between[level])
        elif len(parents.codes) > parents.count:
            moment = _MOMENTS.get(method, moments.unbiased)(parents, nodes)
            if method == "buhlmann-gisler" and (only := int((parents.sizes == 1).sum())):
                notices.append(_only_children(names[level], only, parents.count))
        elif level == 0 and known.collective is not None:
            moment = moments.around(known.collective, nodes)
        else:
            moment = Moment(0.0)
            notices.append(_not_identified(names, level))
        if moment.raw is not None:
            notices.append(truncated(f"between the values of {names[level]}", moment.raw))
        if not moment.converged:
            notices.append(Notice("not_converged", f"The variance of {names[level]} did not settle. Use `reml`."))
        found.append(moment)
        nodes = nodes.pooled(parents, moment.variance)
    return found[::-1], notices


def held_variances(tree: Tree, known: Known) -> tuple[Vector, list[int]]:
    """Return each level's variance as given, or NaN to estimate it, and the levels held at 0 for want of data."""
    held, unidentified = dict(known.between), []
    for level, parents in enumerate(tree.parents):
        # A level of only children repeats the one above it, or the collective: at most one of the two can be estimated.
        if len(parents.codes) > parents.count:
            repeated = False
        elif level == 0:
            repeated = known.collective is None
        if repeated and level not in held:
            held[level] = 0.0
            unidentified.append(level)
        repeated = repeated or level not in held
    return np.array([held.get(level, np.nan) for level in range(len(tree.parents))]), unidentified


def _by_likelihood(
    tree: Tree, summary: Summary, sample: Sample, known: Known, start: Components, names: Sequence[str]
) -> Estimate:
    given, unidentified = held_variances(tree, known)
    notices = [_not_identified(names, level) for level in unidentified]
    model = tree_model(tree.parents, summary, sample, known.collective)
    maximum = maximise(model, Components.given(known.within, given), start)
    within, between = maximum.components.within, tuple(maximum.components.variances.tolist())
    notices += [vanished(f"between the values of {name}") for name in compress(names, maximum.vanished)]
    return Estimate(
        within,
        between,
        (None,) * len(between),
        rate(tree.parents, Evidence(summary.weights, summary.means, within), between, known.collective),
        notices + maximum.notices,
        maximum.standard_errors,
        maximum.iterations,
        maximum.converged,
        maximum,
    )


def truncated(what: str, raw: float) -> Notice:
    message = (
        f"The variance {what} was estimated as {figure(raw)} and is now 0: they differ no more than chance explains, "
        "so their own experience gets no credibility. If you know that they differ, give the variance in `known`."
    )
    return Notice("variance_truncated", message)


def _not_identified(names: Sequence[str], level: int) -> Notice:
    reason = f"each {names[level - 1]} holds only one" if level else "there is only one"
    message = (
        f"The variance between the values of {names[level]} cannot be estimated, because {reason}. It is taken as 0. "
        "Leave the level out, or give its variance in `known`."
    )
    return Notice("not_identified", message)


def _only_children(name: str, only: int, parents: int) -> Notice:
    message = (
        f"{only:,} of {parents:,} parents hold only one {name}. Bühlmann–Gisler counts each of them as an estimate "
        "of 0, which lowers that level's variance. The methods `ohlsson` and `reml` do not have this bias."
    )
    return Notice("only_children", message)
