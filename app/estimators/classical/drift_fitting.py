"""Estimate the structure of a portfolio whose risks drift: by moments for a given decay, or by likelihood."""

import math
from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.classical import hierarchy
from app.estimators.classical.drift import Filter, Levels, Series, filter_levels
from app.estimators.classical.hierarchy import Estimate, Known, Method
from app.estimators.classical.tree import Rating, Summary, beyond_rounding, nest, summarise
from app.estimators.components.maximum import Maximum, maximise, vanished
from app.estimators.components.model import Components, Model, Sample, Terms
from app.estimators.groups import Groups
from app.problems import InputError, Notice, figure, quoted


@dataclass(frozen=True)
class _Structure:
    within: float
    between: float
    decay: float
    notices: list[Notice]
    raw_between: float | None = None
    maximum: Maximum | None = None


def fit(
    entities: Groups,
    periods: Codes,
    values: Vector,
    weights: Vector,
    decay: float | None = None,
    method: Method = "reml",
    known: Known | None = None,
    name: str = "entity",
) -> tuple[Estimate, Levels]:
    """Fit rows of positive weight, whose periods count from 0. A `decay` of None is estimated, by ML or REML only.

    The estimate's premiums are for the period after the portfolio's last. The levels give those of any other.
    """
    known, series = known or Known(), Series.of(entities, periods, values, weights)
    steady = hierarchy.fit(
        nest([entities]), values, weights, "poisson" if method == "poisson" else "unbiased", known, [name]
    )
    summary, what = summarise(entities, values, weights), f"between the values of {quoted(name)}"
    lacks_moments = known.constant is not None and summary.squares == 0 and method != "poisson"
    if method in ("ml", "reml") or decay is None or lacks_moments:
        sample = Sample.of(values, weights, known.collective, method != "ml", series.summary.squares)
        found = _by_likelihood(series, sample, decay, known, steady, what)
    else:
        within = None if known.within is None and method != "poisson" else steady.within
        found = _by_moments(series, summary, decay, replace(known, within=within), what)
    levels = filter_levels(series, found.within, found.between, found.decay, known.collective)
    rated = levels.rated(int(periods.max()) + 1, summary.weights, found.within)
    rating, maximum = Rating(levels.collective, levels.collective_error, (rated,)), found.maximum
    errors = maximum.standard_errors if maximum else lambda: Components(math.nan, np.full(1, np.nan))
    estimate = Estimate(found.within, (found.between,), (found.raw_between,), rating, found.notices, errors)
    if maximum is not None:
        estimate = replace(estimate, iterations=maximum.iterations, converged=maximum.converged, maximum=maximum)
    return estimate, levels


def _by_moments(series: Series, summary: Summary, decay: float, known: Known, what: str) -> _Structure:
    """Set the squares within and between entities to their means. A decay of 1 gives Bühlmann and Straub's pair."""
    weights, total = summary.weights, float(summary.weights.sum())
    lasting = series.pair_weights(decay) / weights  # a·this is what the level adds to weight × Var(entity's mean)
    lone = len(weights) == 1 and known.collective is not None
    centre = (known.collective or 0.0) if lone else float(weights @ summary.means) / total
    spread = beyond_rounding(float(weights @ (summary.means - centre) ** 2), weights, summary.means)
    freedom, scale = (1, lasting[0]) if lone else (len(weights) - 1, lasting @ (1 - weights / total))
    drifted = 0.0 if decay == 1 else max(total - float(lasting.sum()), 0.0)
    within = known.within
    if known.between:
        raw = known.between[0]
    elif known.constant is not None:
        within = summary.squares / (summary.freedom + drifted / known.constant) if within is None else within
        raw = within / known.constant
    elif within is not None:
        raw = float((spread - within * freedom) / scale)
    else:
        divisor = scale - freedom * drifted / summary.freedom
        if abs(divisor) < 1e-9 * scale:
            raise _too_fast(decay)
        raw = float((spread - freedom * summary.squares / summary.freedom) / divisor)
    between, notices = max(raw, 0.0), [hierarchy.truncated(what, raw)] if raw < 0 else []
    if within is None:
        within = (summary.squares - between * drifted) / summary.freedom
        if within < 0:
            notices.append(_no_room_for_chance(within, decay))
    return _Structure(max(within, 0.0), between, decay, notices, raw if raw < 0 else None)


def _by_likelihood(
    series: Series, sample: Sample, decay: float | None, known: Known, steady: Estimate, what: str
) -> _Structure:
    notices, weights = [], series.summary.weights
    heaviest = float(series.entities.sum(weights).max())
    if decay is None and (reason := why_no_decay(series, known)):
        decay = 1.0
        notices.append(Notice("not_identified", f"The decay cannot be estimated, because {reason}. It is taken as 1."))
    # Where experience is very credible, a decay that is only just below 1 already matters. So the search moves in
    # log(1 + sharpness·(1 − decay)).
    signal = heaviest * steady.between[0] / max(steady.within, sample.floor, 1e-300)
    sharpness = min(max(signal, 1.0) * (1 + int(series.periods.max())), 1e12)
    top, origin = math.log1p(sharpness), steady.rating.collective

    def decay_at(shape: Vector) -> float:
        return decay if decay is not None else max(1 - math.expm1(shape[0]) / math.expm1(top), 0.0)

    def slope_at(shape: Vector) -> Vector:
        return np.array([[-math.exp(shape[0]) / sharpness]])

    def terms(ratios: Vector, shape: Vector) -> Terms:
        found = Filter(series, float(ratios[0]), decay_at(shape), origin, sample.mean_is_known).terms(sample)
        chain = np.array([1.0, slope_at(shape)[0, 0]])
        return replace(
            found, determinant_slopes=found.determinant_slopes * chain, squares_slopes=found.squares_slopes * chain
        )

    model = Model(terms, sample, np.array([heaviest]), series.entities.count, np.zeros(1), np.array([top]), slope_at)
    held = np.array([known.between.get(0, np.nan)]), np.array([np.nan if decay is None else 0.0])
    start = Components(steady.within, np.array(steady.between), np.array([math.log1p(sharpness / 10)]))
    given = Components.given(known.within, *held)
    if known.constant is not None:
        given = replace(given, variances=np.array([1 / known.constant]), are_ratios=True)
    maximum = maximise(model, given, start)
    found = maximum.components
    best = decay_at(found.shape)
    if maximum.vanished[0]:
        notices.append(vanished(what))
        best = 1.0 if decay is None else decay
    elif decay is None and best in (0, 1):
        notices.append(_NO_DRIFT if best else _NO_MEMORY)
    return _Structure(found.within, float(found.variances[0]), best, notices + maximum.notices, None, maximum)


def why_no_decay(series: Series, known: Known) -> str | None:
    """Return the reason that the decay cannot be estimated, if there is one."""
    weights, distances = series.summary.weights, len(series.gaps[0]) - 1
    if known.between.get(0) == 0:
        return "the between variance is given as 0"
    if distances == 0:
        return "no entity has two periods"
    pairs_only = distances == 1 and series.entities.sizes.max() == 2 and series.summary.freedom == 0
    nothing_given = known.within is None and known.constant is None and not known.between
    if pairs_only and np.ptp(weights) <= 1e-12 * weights.max() and nothing_given:
        return "two periods of equal weight cannot tell drift from chance"
    return None


def _too_fast(decay: float) -> InputError:
    detail = f"With a decay of {decay:g}, these periods cannot tell drift from chance. Give a decay nearer to 1."
    return InputError(detail, field="decay")


def _no_room_for_chance(raw: float, decay: float) -> Notice:
    message = (
        f"The within variance was estimated as {figure(raw)} and is now 0: the entities change less than a decay of "
        f"{decay:g} implies, and only their latest period counts. Give a decay nearer to 1, or let it be estimated."
    )
    return Notice("variance_truncated", message)


_NO_DRIFT = Notice(
    "boundary_estimate",
    "The likelihood is highest at a decay of 1: the risks do not drift, so old periods count in full.",
)
_NO_MEMORY = Notice(
    "boundary_estimate",
    "The likelihood is highest at a decay of 0: one period says nothing of the next, so experience is not used.",
)
