"""The regression of a lag on the risk class, by the likelihood of what a file can show at a valuation date."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.glm.design import Design
from app.estimators.groups import Groups
from app.estimators.likelihood.optimiser import minimise
from app.estimators.likelihood.uncertainty import invert_information
from app.estimators.reserving.classes import Estimates, identified
from app.estimators.reserving.lag_curves import LagCurve
from app.estimators.reserving.timeline import Timeline

_NUDGE = 1e-6
_CHUNK = 16_384  # spans whose intermediate arrays stay in the processor's cache
_VAGUE = 1.0  # a standard error of the logarithm of a class's scale, past which the classes are drawn together
_HOPELESS = 2.0  # the same for the whole book, past which nothing can be said


@dataclass(frozen=True)
class Spans:
    """Factors P(first ≤ lag ≤ last) ** weight of a likelihood, in steps. A negative weight conditions on the span."""

    classes: Codes
    first: Codes
    last: Codes | None  # None for no end
    weights: Vector

    def merged(self, count: int) -> list["Spans"]:
        """Return the same factors with each distinct span once, in chunks and in the order of the classes."""
        groups = Groups(self.classes, count)
        for ends in (self.first, self.last):
            if ends is not None:
                groups = groups.split_by(Groups(ends, int(ends.max()) + 1))[0]
        member, cuts = groups.representatives(), range(_CHUNK, groups.count, _CHUNK)
        return [
            Spans(self.classes[rows], self.first[rows], None if self.last is None else self.last[rows], weights)
            for rows, weights in zip(np.split(member, cuts), np.split(groups.sum(self.weights), cuts), strict=True)
        ]


@dataclass(frozen=True)
class Lag:
    curve: LagCurve
    log_scales: Vector  # η, (K,), with the scale in years


@dataclass(frozen=True)
class LagFit(Lag):
    estimates: Estimates  # the coefficients of η, and then the bend
    log_likelihood: float
    is_determined: bool  # False where the lags could as well be far longer
    is_shrunk: bool
    on_boundary: bool


def truncated(classes: Codes, lags: Codes, earliest: Codes, ages: Codes) -> list[Spans]:
    """Return the likelihood of claims that are in the file only because their lag was from `earliest` to their age."""
    ones = np.ones(len(lags))
    return [Spans(classes, lags, lags, ones), Spans(classes, earliest, ages, -ones)]


def fit_lag(curve: type[LagCurve], design: Design, spans: list[Spans], timeline: Timeline) -> LagFit:
    """Maximise the likelihood. The first of `spans` holds the lags that were seen to end."""
    spans = [part for part in spans if len(part.classes)]
    used = np.bincount(np.concatenate([part.classes for part in spans]), minlength=design.rows) > 0
    own_design, kept = identified(design, np.flatnonzero(used))
    ranks = np.cumsum(used) - 1
    parts = [chunk for part in spans for chunk in replace(part, classes=ranks[part.classes]).merged(own_design.rows)]
    likelihood = _Likelihood(curve, own_design, parts, timeline)
    start = np.zeros(likelihood.size)
    start[0] = np.log((spans[0].first.mean() + 0.1) * timeline.step)
    start[own_design.width :] = 0.1
    fitted = likelihood.maximise(start, ridge=0.0)
    if own_design.width > 1 and not (fitted.converged and likelihood.largest_error(fitted) <= _VAGUE):
        fitted = likelihood.maximise(start, ridge=1.0)
    known = np.append(kept, curve.bounds is not None)
    estimates = Estimates.padded(fitted.values, fitted.covariance, known, fitted.converged, fitted.iterations)
    return LagFit(
        curve(float(estimates.values[-1])),
        design.times(estimates.values[:-1]),
        estimates,
        fitted.log_likelihood,
        likelihood.overall_error(fitted, ranks[spans[0].classes]) <= _HOPELESS,
        fitted.is_shrunk,
        fitted.on_boundary,
    )


@dataclass(frozen=True)
class _Maximum:
    values: Vector
    covariance: Matrix
    log_likelihood: float
    converged: bool
    iterations: int
    is_flat: bool
    is_shrunk: bool
    on_boundary: bool


@dataclass(frozen=True)
class _Likelihood:
    curve: type[LagCurve]
    design: Design
    parts: list[Spans]
    timeline: Timeline

    @property
    def size(self) -> int:
        return self.design.width + (self.curve.bounds is not None)

    def maximise(self, start: Vector, ridge: float) -> _Maximum:
        """A ridge of 1 is a standard normal prior on each level's effect, and on that of a number's usual range."""
        width, spreads = self.design.width, self._spreads
        penalty = np.zeros(self.size)
        penalty[1:width] = ridge
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        if self.curve.bounds:
            lower[-1], upper[-1] = self.curve.bounds

        def deviance(point: Vector) -> tuple[float, Vector, Matrix]:
            value, score, curvature = self._derivatives(point / spreads)
            total = float(penalty @ point**2 - 2 * value)
            hessian = np.diag(penalty) - curvature / spreads / spreads[:, None]
            return total if np.isfinite(total) else np.inf, 2 * (penalty * point - score / spreads), 2 * hessian

        found = minimise(deviance, start, lower, upper, tolerance=1e-8, max_iterations=100)
        free, covariance = ~found.at_bound, np.zeros((self.size, self.size))
        covariance[np.ix_(free, free)], flat = invert_information(deviance(found.point)[2][np.ix_(free, free)] / 2)
        return _Maximum(
            found.point / spreads,
            covariance / spreads / spreads[:, None],
            float(penalty @ found.point**2 - found.value) / 2,
            found.converged,
            found.iterations,
            bool(flat.any()),
            ridge > 0,
            bool(found.at_bound.any()),
        )

    def largest_error(self, fitted: _Maximum) -> float:
        width = self.design.width
        variances = self.design.quadratic_forms(fitted.covariance[:width, :width])
        return np.inf if fitted.is_flat else float(np.sqrt(variances.max()))

    def overall_error(self, fitted: _Maximum, classes: Codes) -> float:
        """Return the standard error of the mean η of some claims."""
        typical = self.design.transposed_times(np.bincount(classes, minlength=self.design.rows) / len(classes))
        variance = typical @ fitted.covariance[: len(typical), : len(typical)] @ typical
        return np.inf if fitted.is_flat else float(np.sqrt(variance))

    def _derivatives(self, point: Vector) -> tuple[float, Vector, Matrix]:
        """A class has just two parameters, so that two differences of the score give the whole Hessian."""
        design, width = self.design, self.design.width
        log_scales, bend = design.times(point[:width]), float(point[width:].sum())
        value, by_scale, by_bend = self._scores(log_scales, bend)
        _, next_by_scale, next_by_bend = self._scores(log_scales + _NUDGE, bend)
        score, curvature = np.empty(self.size), np.empty((self.size, self.size))
        score[:width] = design.transposed_times(by_scale)
        curvature[:width, :width] = design.gram((next_by_scale - by_scale) / _NUDGE)
        if self.curve.bounds:
            score[-1] = by_bend.sum()
            curvature[-1, :-1] = curvature[:-1, -1] = design.transposed_times((next_by_bend - by_bend) / _NUDGE)
            curvature[-1, -1] = (self._scores(log_scales, bend + _NUDGE)[2].sum() - score[-1]) / _NUDGE
        return value, score, curvature

    def _scores(self, log_scales: Vector, bend: float) -> tuple[float, Vector, Vector]:
        """Return the log-likelihood, and each class's derivative of it in η and in the bend."""
        curve, total, scores = self.curve(bend), 0.0, np.zeros((2, len(log_scales)))
        for part, (opens, closes) in zip(self.parts, self._log_times, strict=True):
            own = log_scales[part.classes]
            before = [np.zeros(len(own))] * 3 if opens is None else _mean_hazard(curve, opens - own)
            terms = [-values for values in before]
            if closes is not None:
                rise = [end - begin for end, begin in zip(_mean_hazard(curve, closes - own), before, strict=True)]
                share = -np.expm1(-rise[0])
                odds = (1 - share) / share
                terms = [terms[0] + np.log(share), terms[1] + odds * rise[1], terms[2] + odds * rise[2]]
            total += float(part.weights @ terms[0])
            low, high = part.classes[0], part.classes[-1] + 1
            for row in range(1 if curve.bounds is None else 2):
                scores[row, low:high] += np.bincount(part.classes - low, part.weights * terms[row + 1])
        return total, scores[0], scores[1]

    @cached_property
    def _log_times(self) -> list[tuple[Matrix | None, Matrix | None]]:
        """ln t at the ends of the spans, (points, n). Where in its step an accident falls matters for months."""
        points = (np.arange(8) + 0.5) / 8 if self.timeline.step_months else np.array([0.5])

        def after(steps: Codes) -> Matrix:
            return np.asarray(np.log(np.maximum((steps + points[:, None]) * self.timeline.step, 1e-280)))

        return [
            (after(part.first - 1) if part.first.any() else None, None if part.last is None else after(part.last))
            for part in self.parts
        ]

    @cached_property
    def _spreads(self) -> Vector:
        spreads = [1.0 if term.values is None else 2 * term.values.std() or 1.0 for term in self.design.terms]
        by_column = np.repeat(spreads, [term.width for term in self.design.terms])
        return np.append(by_column, np.ones(self.size - self.design.width))


def _mean_hazard(curve: LagCurve, log_x: Matrix) -> list[Vector]:
    """Return −ln of the mean of 1 − D over the rows, and its two derivatives."""
    hazard, *slopes = curve.hazard(log_x)
    if len(log_x) == 1:
        return [hazard[0], *(slope[0] for slope in slopes)]
    drops = np.expm1(hazard[0] - hazard)
    drop = drops.mean(axis=0)
    return [hazard[0] - np.log1p(drop), *(((1 + drops) * slope).mean(axis=0) / (1 + drop) for slope in slopes)]
