"""The gamma GLM of the amount of a claim, which may depend on how long the claim took to settle."""

from dataclasses import dataclass, field, replace

import numpy as np

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.glm.design import Design, Term
from app.estimators.glm.families import power_family
from app.estimators.glm.irls import GlmFit, fit_glm, pearson_dispersion
from app.estimators.glm.linear import independent_columns
from app.estimators.glm.links import LINKS
from app.estimators.glm.model import Model
from app.estimators.reserving.classes import Estimates, identified
from app.estimators.reserving.trends import NO_TRENDS, Trends, TrendTest
from app.problems import InputError

_KNOTS = (0.5, 0.85, 0.96)  # quantiles of the lag at which the slope may change; the reserve lies in the long lags
_FEWEST_BEYOND = 60  # claims past the last knot, whose slope is the one that is extrapolated
_FEWEST_SPARE = 20  # claims, beyond the number of coefficients, that an effect of the lag needs
_REACH, _MOST_YEARS_BEYOND = 3, 30  # the last slope is followed to three times the longest lag seen


@dataclass(frozen=True)
class LagEffect:
    """ln g is piecewise linear in ln(lag + shift), is 0 at the median lag, and stays level from `reach` on."""

    slopes: Vector = field(default_factory=lambda: np.zeros(0))  # none for no effect
    knots: Vector = field(default_factory=lambda: np.zeros(0))  # in steps, as are all below
    shift: float = 1.0
    median: float = 0.0
    reach: int = 0

    def basis(self, lags: Codes | Vector) -> Matrix:
        """Return the derivatives of ln g in the slopes, (slopes, n)."""
        edges = np.log(np.array([0, *self.knots, self.reach]) + self.shift)[:, None]

        def pieces(at: Codes | Vector | float) -> Matrix:
            return np.asarray(np.clip(np.log(at + self.shift), edges[:-1], edges[1:]))

        return (pieces(lags) - pieces(self.median))[: len(self.slopes)]

    def factors(self, lags: Codes | Vector) -> Vector:
        return np.exp(self.slopes @ self.basis(lags))


@dataclass(frozen=True)
class Inflation:
    force: float = 0.0  # κ, a year
    reach: int = 0  # the steps after an accident for which the price of its claim goes on rising
    is_estimated: bool = False


@dataclass(frozen=True)
class Severity:
    means: Vector  # z, (K,), at the median lag and the prices of the valuation
    dispersion: float  # φ, the squared coefficient of variation; NaN with no claim to spare
    effect: LagEffect
    inflation: Inflation = field(default=Inflation(), kw_only=True)


@dataclass(frozen=True)
class SeverityFit(Severity):
    estimates: Estimates  # the coefficients of ln z, then κ if it is estimated, and then the slopes
    inflation_test: TrendTest | None = None


def fit_severity(
    design: Design,
    classes: Codes,
    amounts: Vector,
    lags: Codes,
    step: float,
    by_lag: bool | None,
    ages: Codes | None = None,
    trends: Trends = NO_TRENDS,
) -> SeverityFit:
    """Fit the settled claims. With `by_lag` None, a slope in the lag is kept if its z² exceeds ln n, as the BIC asks.

    Given its lag, a claim's amount has no bearing on whether it is in the file, so this fit needs no correction.
    Inflation needs the `ages` of the accidents.
    """
    used = np.bincount(classes, minlength=design.rows) > 0
    by_class, kept = identified(design, np.flatnonzero(used))
    by_claim = by_class.take((np.cumsum(used) - 1)[classes])
    times = np.zeros(len(lags)) if ages is None else (lags * trends.by_settlement - ages - 0.5) * step
    if trends.inflation is None:
        by_claim = _with_time(by_claim, times)
    elif trends.inflation:
        amounts = amounts * np.exp(-trends.inflation * times)
    # The gamma's score is that of a quasi-likelihood and admits a nil claim. Only its deviance needs a floor.
    model = Model(power_family(2), LINKS["log"], np.maximum(amounts, 1e-10 * amounts.mean()), np.ones(len(amounts)))
    fitted, effect, chosen = _choose(by_claim, model, lags, step, by_lag)
    dispersion = pearson_dispersion(model, fitted)
    known = np.append(kept, np.ones(chosen.width - by_class.width, dtype=bool))
    covariance = fitted.unit_covariance * dispersion
    estimates = Estimates.padded(fitted.coefficients, covariance, known, fitted.converged, fitted.iterations)
    force = float(estimates.values[design.width]) if trends.inflation is None else trends.inflation
    reach = _reach(lags, step) if trends.by_settlement and force else 0
    return SeverityFit(
        np.exp(design.times(estimates.values[: design.width])),
        dispersion,
        effect,
        estimates,
        None if trends.inflation is None else _test_inflation(chosen, model, fitted, times),
        inflation=Inflation(force, reach, trends.inflation is None),
    )


def _with_time(design: Design, times: Vector) -> Design:
    extended = Design(design.rows, [*design.terms, Term(1, None, times)])
    if (
        design.rows - extended.width < _FEWEST_SPARE
        or not independent_columns(extended.gram(np.ones(len(times)))).all()
    ):
        detail = "Too few settled claims, or dates, tell how prices move. Give `inflation` as a number."
        raise InputError(detail, code="not_identified", field="inflation")
    return extended


def _test_inflation(design: Design, model: Model, fitted: GlmFit, times: Vector) -> TrendTest | None:
    """The score's variance is taken from the residuals, so that one large claim does not pass for a trend."""
    contrast = times - design.times(fitted.unit_covariance @ design.transposed_times(times))
    scores, information = contrast * (model.response / fitted.point.mean - 1), contrast @ contrast
    if design.rows - design.width < _FEWEST_SPARE or information <= 1e-9 * (times @ times):
        return None
    return TrendTest(float(scores.sum() / information), float(np.linalg.norm(scores) / information))


def _reach(lags: Codes, step: float) -> int:
    return min(_REACH * int(lags.max()), int(lags.max() + _MOST_YEARS_BEYOND / step))


_Chosen = tuple[GlmFit, LagEffect, Design]


def _choose(design: Design, model: Model, lags: Codes, step: float, by_lag: bool | None) -> _Chosen:
    def fit_with(effect: LagEffect, start: Vector | None = None) -> _Chosen | None:
        extended = Design(len(lags), [*design.terms, *(Term(1, None, row) for row in effect.basis(lags))])
        if len(lags) - extended.width < _FEWEST_SPARE or not independent_columns(extended.gram(model.weights)).all():
            return None
        fitted = fit_glm(extended, model, start=start)
        return fitted, replace(effect, slopes=fitted.coefficients[design.width :]), extended

    def dispersion(fitted: GlmFit) -> float:
        return max(pearson_dispersion(model, fitted), 1e-9)

    knots = np.quantile(lags, _KNOTS)
    median, reach = float(knots[0]), _reach(lags, step)
    line = LagEffect(np.zeros(1), knots[:0], 0.25 + median / 30, median, reach)
    if by_lag is False or (straight := fit_with(line)) is None:
        return fit_glm(design, model), LagEffect(), design
    fitted = straight[0]
    slope, variance = fitted.coefficients[-1], fitted.unit_covariance[-1, -1] * dispersion(fitted)
    if not (by_lag or (fitted.converged and slope**2 > variance * np.log(len(lags)))):
        return fit_glm(design, model, start=fitted.coefficients[:-1]), LagEffect(), design

    # Once there is an effect, a wrong form of it costs more than a few spare slopes do, so the AIC decides.
    knots = np.unique([knot for knot in knots if knot > 0 and np.count_nonzero(lags > knot) >= _FEWEST_BEYOND])
    start = np.append(fitted.coefficients, np.full(len(knots), slope))
    bent = fit_with(replace(line, slopes=np.zeros(len(knots) + 1), knots=knots), start)
    if bent is None or not bent[0].converged:
        return straight
    return bent if fitted.point.deviance - bent[0].point.deviance > 2 * len(knots) * dispersion(bent[0]) else straight
