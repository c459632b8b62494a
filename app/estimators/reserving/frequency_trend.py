"""A trend and seasons in the frequency of claims: their fit, and tests for them where they are not fitted.

Accidents are a Poisson process of rate fᵢ wᵢ(t) exp(θ′h(t)), of which the file shows a part.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtrc

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.glm.design import Design
from app.estimators.groups import Groups, ratio_or_zero
from app.estimators.reserving.cells import Integrator
from app.estimators.reserving.classes import Estimates
from app.estimators.reserving.emergence import FrequencyFit, fit_frequency
from app.estimators.reserving.trends import Trends, TrendTest, accident_times, months_by_age, seasons
from app.problems import InputError

_SEASON_PRECISION = 0.25  # of a weak normal prior on each month's effect, so that one with no claims has a finite one
_MOST_ITERATIONS = 50


@dataclass(frozen=True)
class Visibility:
    """The probability that an accident is in the file, and the exposure that it applies to."""

    integrator: Integrator
    seen: Matrix  # (M, ages)
    slopes: list[Matrix]  # its derivatives in the lag's η and bend
    shares: Vector | float = 1.0  # of each cell, where the file lacks early settlements too

    def exposure(self, by_age: Vector) -> Vector:
        return self.shares * self.integrator.integrate(self.seen * by_age)

    def exposure_slopes(self, by_age: Vector) -> list[Vector]:
        return [self.shares * self.integrator.integrate(slope * by_age) for slope in self.slopes]

    def claims_by_age(self, rates: Vector) -> Vector:
        return np.asarray(np.einsum("ma,ma->a", self.integrator.spread(rates * self.shares), self.seen))


@dataclass(frozen=True)
class TimedFrequency(FrequencyFit):
    """`estimates` end with θ: the trend, and then the twelve months, as far as each was estimated."""

    visibility: Visibility
    observed: Codes  # (ages,), the claims in the file
    relativities: Vector  # (ages,), the frequency against that of `rates`
    basis: Matrix  # h, (len(θ), ages)
    trends: Trends = field(default_factory=Trends)  # as assumed or estimated
    season_level: float = 1.0  # the mean over a year of the estimated seasons

    def influences(self, amounts: Vector, by_age: Vector) -> tuple[float, Vector, Vector]:
        """Return the variance of a total, and what one more claim adds to it: a part by cell and a part by age.

        The total is that of `amounts` over the cells, and of `by_age` over the ages of accident.
        """
        gradient = np.append(self.design.transposed_times(self.by_class.sum(amounts)), self.basis @ by_age)
        moved, width = self.estimates.covariance @ gradient, self.design.width
        by_cell = self.design.times(moved[:width])[self.by_class.codes]
        return float(gradient @ moved), by_cell, moved[width:] @ self.basis

    def influence(self, amounts: Vector) -> Vector:
        return self.influences(amounts, np.zeros(len(self.observed)))[1]


def fit_timed_frequency(
    design: Design, visibility: Visibility, classes: Codes, ages: Codes, trends: Trends
) -> TimedFrequency:
    """Fit the claims in the file, given by class and age. Newton's method moves θ, with the classes profiled out."""
    timeline, cells = visibility.integrator.timeline, visibility.integrator.cells
    given, counts = trends.given_frequencies(timeline), np.bincount(classes, minlength=design.rows)
    observed, penalty = np.bincount(ages, minlength=len(given)), np.zeros(0)
    basis: Matrix = np.zeros((0, len(given)))
    if trends.frequency is None:
        basis, penalty = accident_times(timeline)[None, :], np.zeros(1)
    if trends.seasons is None:
        basis, penalty = np.vstack([basis, seasons(timeline)]), np.append(penalty, np.full(12, _SEASON_PRECISION))
    theta = np.zeros(len(basis))
    for _ in range(_MOST_ITERATIONS):
        relativities = given * np.exp(theta @ basis)
        fitted = fit_frequency(design, cells.classes, np.maximum(visibility.exposure(relativities), 0.0), counts)
        timed = TimedFrequency(
            **vars(fitted), visibility=visibility, observed=observed, relativities=relativities, basis=basis
        )
        if not len(theta):
            return replace(timed, trends=trends)
        expected = visibility.claims_by_age(fitted.rates) * relativities
        cross = np.array([_cross_information(timed, row) for row in basis])
        adjusted = cross @ fitted.estimates.covariance
        information = (basis * expected) @ basis.T + np.diag(penalty) - adjusted @ cross.T
        if np.linalg.eigvalsh(information)[0] < 1e-6 or np.abs(theta @ basis).max() > 100:
            break
        step = np.linalg.solve(information, basis @ (observed - expected) - penalty * theta)
        if (size := np.abs(step @ basis).max()) < 1e-6:
            return _with_estimates(timed, trends, theta, np.linalg.inv(information), adjusted)
        theta = theta + step * min(1.0, 2 / size)
    raise InputError(
        "The dates of the accidents cannot tell a trend or seasons in their frequency from the classes. "
        "Use a longer history, or give `frequency_trend` and `seasonality` as numbers.",
        code="not_identified",
        field="frequency_trend" if trends.frequency is None else "seasonality",
    )


@dataclass(frozen=True)
class FrequencyTests:
    trend: TrendTest | None  # None where the history cannot show one
    season_probability: float  # of so uneven a year by chance; NaN with under two years


def check_frequency(fitted: TimedFrequency, lag: Estimates) -> FrequencyTests:
    """Test the claims of each calendar month against the fit. `lag` is of the event that puts a claim in the file.

    Storms make months scatter more than Poisson counts do, and a wrong lag looks like a trend. Both are allowed for.
    """
    timeline, visibility = fitted.visibility.integrator.timeline, fitted.visibility
    codes = months_by_age(timeline)
    months = Groups(codes, int(codes.max()) + 1)
    expected = np.maximum(months.sum(visibility.claims_by_age(fitted.rates) * fitted.relativities), 0.0)
    roots, times = np.sqrt(expected * (expected > 0.05)), months.sum(accident_times(timeline)) / months.sizes
    residuals = ratio_or_zero(months.sum(fitted.observed.astype(float)) - expected, roots)
    level = np.ones((1, months.count))
    has_seasons = np.count_nonzero(roots) * max(timeline.step_months, 1) >= 24
    others = np.array([months.sum(row) / months.sizes for row in seasons(timeline)]) if has_seasons else level

    def unexplained(values: Vector, columns: Matrix) -> tuple[Vector, int]:
        coefficients, _, rank, _ = np.linalg.lstsq((columns * roots).T, values, rcond=1e-9)
        return values - coefficients @ columns * roots, int(rank)

    left, rank = unexplained(residuals, np.vstack([others, times]))
    dispersion = max(float(left @ left) / max(int(np.count_nonzero(roots)) - rank, 1), 1.0)
    plain, fewer = unexplained(residuals, np.vstack([level, times]))
    probability = (
        chdtrc(rank - fewer, max(float(plain @ plain - left @ left), 0) / dispersion) if rank > fewer else np.nan
    )

    contrast = unexplained(times * roots, others)[0]
    by_age, width = ratio_or_zero(contrast, roots)[codes], fitted.design.width
    cross = _cross_information(fitted, by_age)
    information = contrast @ contrast - cross @ fitted.estimates.covariance[:width, :width] @ cross
    if not information > 1e-6:
        return FrequencyTests(None, float(probability))
    scale, *bend = (fitted.rates * slope for slope in visibility.exposure_slopes(fitted.relativities * by_age))
    gradient = np.append(fitted.design.transposed_times(fitted.by_class.sum(scale)), np.sum(bend))
    error = np.sqrt(dispersion * information + lag.variance(gradient)) / information
    return FrequencyTests(TrendTest(float(contrast @ residuals / information), float(error)), float(probability))


def _cross_information(fitted: TimedFrequency, by_age: Vector) -> Vector:
    """Return the information between the classes' coefficients and that of a function of the age."""
    claims = fitted.rates * fitted.visibility.exposure(fitted.relativities * by_age)
    return fitted.design.transposed_times(fitted.by_class.sum(claims))


def _with_estimates(
    fitted: TimedFrequency, trends: Trends, theta: Vector, covariance: Matrix, adjusted: Matrix
) -> TimedFrequency:
    own, mixed = fitted.estimates, -covariance @ adjusted
    estimates = replace(
        own,
        values=np.append(own.values, theta),
        covariance=np.block([[own.covariance - adjusted.T @ mixed, mixed.T], [mixed, covariance]]),
        known=np.append(own.known, np.ones(len(theta), dtype=bool)),
    )
    level = 1.0
    if trends.frequency is None:
        trends = replace(trends, frequency=float(theta[0]))
    if trends.seasons is None:
        level = float(np.exp(theta[-12:]).mean())
        trends = replace(trends, seasons=np.exp(theta[-12:]) / level)
    return replace(fitted, estimates=estimates, trends=trends, season_level=level)
