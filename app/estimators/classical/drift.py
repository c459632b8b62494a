"""Evolutionary credibility, given its parameters: each entity's level follows an AR(1) (Gerber and Jones; Sundt).

With φ the level's correlation with the entity's previous period, the differences yₜ − φyₜ₋₁ have a tridiagonal
covariance. One factorisation of it, for all entities end to end, does the work of a Kalman filter without a loop.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs, dtbtrs

from app.estimators.arrays import Codes, Vector
from app.estimators.classical.tree import Evidence, Level, Summary, summarise
from app.estimators.components.model import Sample, Terms
from app.estimators.groups import Groups, ratio_or_zero

_NO_NOISE = 1e-18  # stands in for σ² = 0, as a share of the between variance
_NO_CREDIBILITY = 1e-9


@dataclass(frozen=True)
class Series:
    """The periods of each entity in order of time, end to end. Rows of one period share its level, and are pooled."""

    entities: Groups
    periods: Codes
    summary: Summary

    @classmethod
    def of(cls, entities: Groups, periods: Codes, values: Vector, weights: Vector) -> "Series":
        """`periods` count from 0."""
        if (latest := int(periods.max())) < len(periods):
            times = np.arange(latest + 1)
        else:
            times, periods = np.unique(periods, return_inverse=True)
        cells, owners, ranks = entities.split_by(Groups(periods, len(times)))
        return cls(Groups(owners, entities.count), times[ranks], summarise(cells, values, weights))

    @cached_property
    def last(self) -> Codes:
        """The position of each entity's latest period."""
        return np.cumsum(self.entities.sizes) - 1

    @cached_property
    def gaps(self) -> tuple[Codes, Codes]:
        """The distinct distances from one period to the next, from 0 for an entity's first, and each one's place."""
        gaps = np.diff(self.periods, prepend=0)
        gaps[self.last - self.entities.sizes + 1] = 0
        return np.unique(gaps, return_inverse=True)

    def correlations(self, decay: float) -> tuple[Vector, Vector]:
        """Return φ, which is 0 in an entity's first period, and its slope in the decay."""
        gaps, places = self.gaps
        return ((gaps > 0) * decay**gaps)[places], (gaps * decay ** np.maximum(gaps - 1, 0))[places]

    def pair_weights(self, decay: float) -> Vector:
        """Return each entity's Σ wₛwₜ decay^|s − t| over its pairs of periods."""
        weights = self.summary.weights
        carried = _recurrence(self.correlations(decay)[0][1:], weights, forward=True)
        return self.entities.sum(weights * (2 * carried - weights))


class Filter:
    """The differenced series at one ratio γ = a/σ² and one decay. B is their covariance, in units of σ²."""

    def __init__(self, series: Series, ratio: float, decay: float, origin: float, mean_is_known: bool) -> None:
        self.series, self.ratio, self.noise = series, ratio, 1 / series.summary.weights
        self.correlations, self.correlation_slopes = phi, _ = series.correlations(decay)
        self.renewal = (1 - phi) * (1 + phi)
        carried, diagonal = phi[1:] * self.noise[:-1], ratio * self.renewal + self.noise
        diagonal[1:] += phi[1:] * carried
        values = series.summary.means - origin
        columns = np.array([1 - phi, values])
        columns[1, 1:] -= phi[1:] * values[:-1]
        self.pivots, self.multipliers, solved = _solve_tridiagonal(diagonal, -carried, columns)
        self.mean_precision = float(columns[0] @ solved[0])
        self.shift = 0.0 if mean_is_known else float(columns[0] @ solved[1]) / self.mean_precision
        self.residuals = values - self.shift
        self.of_ones, self.scores = solved[0], solved[1] - self.shift * solved[0]  # B⁻¹ times the differences
        self.squares = float((columns[1] - self.shift * columns[0]) @ self.scores)

    def terms(self, sample: Sample) -> Terms:
        """Return the parts of the deviance, with their slopes in γ and in the decay."""
        ones, scores, phi, mean_error = self.of_ones, self.scores, self.correlations[1:], 0.0
        log_determinant = float(np.log(self.pivots / self.noise).sum())
        if sample.restricted:
            log_determinant, mean_error = log_determinant + math.log(self.mean_precision), 1 / self.mean_precision
        inverse = _recurrence(self.multipliers**2, 1 / self.pivots, forward=False)  # the diagonal of B⁻¹
        diagonal = inverse - mean_error * ones**2
        beside = -self.multipliers * inverse[1:] - mean_error * ones[1:] * ones[:-1]
        noise, slopes = self.noise[:-1], 2 * self.correlation_slopes[1:]
        growth = phi * (noise - self.ratio)
        of_determinant = slopes @ (growth * diagonal[1:] - noise * beside - mean_error * ones[1:])
        of_squares = (slopes * scores[1:]) @ (noise * scores[:-1] - growth * scores[1:] - self.residuals[:-1])
        return Terms(
            log_determinant,
            self.series.summary.squares + max(self.squares, 0.0),
            np.array([self.renewal @ diagonal, of_determinant]),
            np.array([-self.renewal @ scores**2, of_squares]),
        )


@dataclass(frozen=True)
class Levels:
    """Each entity's level in its own latest period, and how it fades towards the collective afterwards."""

    collective: float
    collective_error: float
    between: float
    decay: float
    periods: Codes
    means: Vector  # of the entity's periods, with the weights that the premium gives them
    credibility: Vector
    errors: Vector  # mean squared, if the collective mean were known

    def forecast(self, entities: Codes | slice, periods: Codes | int) -> tuple[Vector, Vector, Vector]:
        """Return the credibility, premium and mean squared error in periods from each entity's latest on."""
        kept = self.decay ** (periods - self.periods[entities])
        credibility = kept * self.credibility[entities]
        errors = self.between * (1 - kept**2) + kept**2 * self.errors[entities]
        premiums = self.collective + credibility * (self.means[entities] - self.collective)
        return credibility, premiums, errors + (1 - credibility) ** 2 * self.collective_error

    def rated(self, period: int, weights: Vector, within: float) -> Level:
        return Level(Evidence(weights, self.means, within), *self.forecast(slice(None), period))


def filter_levels(series: Series, within: float, between: float, decay: float, collective: float | None) -> Levels:
    weights, last = series.summary.weights, series.last
    noise = max(within, _NO_NOISE * between * float(weights.min()))
    origin = float(weights @ series.summary.means / weights.sum()) if collective is None else collective
    state = Filter(series, between / (noise or 1.0), decay, origin, collective is not None)
    mean, chance = origin + state.shift, state.noise[last]
    credibility = np.clip(1 - chance * state.of_ones[last], 0, 1) * (between > 0)
    levels = state.residuals[last] - chance * state.scores[last]
    plain = series.entities.weighted_means(series.summary.means, weights)[1]
    return Levels(
        mean,
        noise / state.mean_precision if collective is None else 0.0,
        between,
        decay,
        series.periods[last],
        np.where(credibility > _NO_CREDIBILITY, mean + ratio_or_zero(levels, credibility), plain),
        credibility,
        np.clip(noise * chance * (1 - chance / state.pivots[last]), 0, between),
    )


def _solve_tridiagonal(diagonal: Vector, beside: Vector, columns: Vector) -> tuple[Vector, Vector, Vector]:
    """Return D and the subdiagonal of L in B = LDL', and B⁻¹ times each of `columns`."""
    if len(diagonal) == 1:  # LAPACK's wrapper refuses an empty subdiagonal
        return diagonal, beside, columns / diagonal
    pivots, multipliers, failed = dpttrf(diagonal, beside)
    if failed:
        raise np.linalg.LinAlgError("The covariance of the differences is singular to working precision.")
    return pivots, multipliers, dpttrs(pivots, multipliers, columns.T)[0].T


def _recurrence(factors: Vector, terms: Vector, *, forward: bool) -> Vector:
    """Return xₜ = termₜ + factor · (the x before it, or after it). One factor lies between each two terms."""
    band = np.ones((len(terms), 2))
    band[:-1, 1] = -factors
    solved: Vector = dtbtrs(band.T, terms, uplo="L", trans="N" if forward else "T", diag="U")[0]
    return solved
