"""What an actuary should know about a GLM reserve that was fitted all the same."""

from collections.abc import Iterator

import numpy as np

from app.estimators.reserving.book import Book
from app.estimators.reserving.frequency_trend import FrequencyTests
from app.estimators.reserving.glm_reserve import GlmReserve
from app.estimators.reserving.trends import TrendTest
from app.kinds.glm_reserve.records import day_text
from app.kinds.glm_reserve.replies import GlmReserveDiagnostics, GlmReserveParameters
from app.kinds.glm_reserve.request import GlmReserveRequest
from app.kinds.shared.layout import Layout
from app.problems import Notice, figure, listed

_UNLIKELY = 10  # claims that would be expected where there are none
_LEVEL, _CRITICAL_Z = 0.01, 2.576  # of the tests for trends and seasons
_SLIGHT = 0.005  # a yearly trend that is not worth a warning, however sure


def about_the_file(request: GlmReserveRequest, book: Book, held_out: int) -> Iterator[Notice]:
    """Look for a file that begins or ends at another time than the request says."""
    claims, timeline = book.settled, book.timeline
    ages = book.ages(claims)
    since = ages - claims.lags  # steps from each settlement to the valuation

    def day(steps: int) -> str:
        return day_text(timeline.first + np.argmax(timeline.ages <= steps))

    overdue = np.count_nonzero(ages - since.max() > np.median(claims.lags))
    if request.settlements_from is None and overdue >= 2 * _UNLIKELY:
        message = f"The first settlement is on {day(since.max())}, long after many accidents. If the claims that"
        yield Notice("settlements_missing", f"{message} settled earlier are not in the file, set `settlements_from`.")
    quiet = int(since.min())
    if not held_out and quiet * timeline.step > 0.03 and np.count_nonzero(since < 2 * quiet) >= _UNLIKELY:
        message = f"Settlements stop on {day(quiet)}, before the valuation. If the file ends there, the reserve is"
        yield Notice("file_ends_early", f"{message} too low: set `valuation_date` to the date of the file.")


def about_the_fit(
    request: GlmReserveRequest,
    fitted: GlmReserve,
    layout: Layout,
    parameters: GlmReserveParameters,
    diagnostics: GlmReserveDiagnostics,
) -> Iterator[Notice]:
    development, effect, step = fitted.development, fitted.severity.effect, fitted.book.timeline.step
    if not diagnostics.converged:
        yield Notice("not_converged", "A regression had not settled, so the reserve may be off. Try fewer terms.")
    if len(effect.slopes):
        late = np.quantile(fitted.book.settled.lags, [0.9])
        message = f"Severity depends on the lag: a claim settled after {late[0] * step:.2g} years costs"
        ratio = f"{figure(effect.factors(late)[0], 3)} times one settled after {effect.median * step:.2g}"
        yield Notice("severity_depends_on_lag", f"{message} {ratio}. The reserve allows for it.")
    elif request.severity_by_lag:
        yield Notice("not_identified", "Too few claims or lags tell how severity depends on the lag, so it does not.")
    if (misfit := diagnostics.lag_misfit or 0) > 0.01 + 1.36 / np.sqrt(diagnostics.settled_claims):
        message = f"The {development.lag.curve.name} curve misses the share of claims settled by up to {misfit:.0%}."
        yield Notice("poor_lag_fit", f"{message} See the table `lags`, and try another `development` or more terms.")
    if development.lag.on_boundary:
        message = f"The shape of the lag is at its limit, {development.lag.curve.shape:g}."
        yield Notice("boundary_estimate", f"{message} For a Pareto lag, a large shape is the exponential.")
    if development.lag.is_shrunk:
        message = "Some classes have too few settled claims to fix their lag, so the classes' lags were drawn together."
        yield Notice("lags_shrunk", f"{message} Fewer terms, or grouped levels, would avoid that.")
    if unknown := [
        name for name, known in zip(layout.names, fitted.severity.estimates.known, strict=False) if not known
    ]:
        message = (
            f"No settled claim tells the severity of {listed(unknown)} from the other terms, which stand in for it."
        )
        yield Notice("not_identified", message)
    if development.frequency is not None and (empty := len(development.frequency.without_claims)):
        message = f"{empty:,} classes share a level that has no claim yet, so their frequency and their reserve are 0."
        yield Notice("boundary_estimate", f"{message} Group that level with another to give them a reserve.")
    if development.frequency is None and diagnostics.basis == "settled claims":
        timeline = fitted.book.timeline
        if fitted.book.settled.days.max() < timeline.block_starts[-1]:
            message = "No claim of the latest accident period has settled, so that period has no reserve."
            yield Notice("nothing_to_develop", f"{message} Give `policies`, or the open claims, to reserve for it.")
    if (share := diagnostics.extrapolated_share or 0) > 0.5:
        message = f"{share:.0%} of the reserve is paid at lags longer than any in the file, so it rests on the curve."
        yield Notice("large_tail", f"{message} Compare another `development` before you use it.")
    if (parameters.parameter_standard_error or 0) > 0.5 * parameters.reserve > 0:
        message = "The estimates leave the reserve uncertain by over half its size, and more so upward than downward."
        yield Notice("uncertain_reserve", message)


def about_time(
    request: GlmReserveRequest,
    inflation: TrendTest | None,
    frequency: FrequencyTests | None,
    diagnostics: GlmReserveDiagnostics,
) -> Iterator[Notice]:
    """Warn of trends and seasons that the claims show and the fit lacks."""
    for field, what, test, z in (
        ("inflation", "Severity", inflation, diagnostics.inflation_z),
        ("frequency_trend", "Frequency", None if frequency is None else frequency.trend, diagnostics.frequency_trend_z),
    ):
        if test is not None and abs(z or 0) > _CRITICAL_Z and abs(test.force) > _SLIGHT:
            assumed = getattr(request, field)
            seen, side = (1 + assumed) * np.exp(min(test.force, 5)) - 1, "low" if test.force > 0 else "high"
            message = f"{what} moves by about {seen:+.1%} a year, where the fit assumes {assumed:.1%}, so the reserve"
            message += f' is likely too {side}. Set `{field}` to a rate or "estimate".'
            yield Notice("inflation_ignored" if field == "inflation" else "frequency_trend_ignored", message)
    if diagnostics.seasonality_p_value is not None and diagnostics.seasonality_p_value < _LEVEL:
        message = "Frequency differs between the months of the year by more than the fit allows for, which misstates"
        yield Notice("seasonality_ignored", f'{message} the latest accidents. Set `seasonality` to "estimate".')
