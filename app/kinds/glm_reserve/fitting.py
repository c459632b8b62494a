"""A GLM reserve from records, or from assumptions."""

import numpy as np
import pyarrow as pa

from app.estimators.reserving.cells import Policies
from app.estimators.reserving.discounting import YieldCurve
from app.estimators.reserving.glm_reserve import fit_reserve, value_assumptions
from app.estimators.reserving.lag_curves import CURVES
from app.estimators.reserving.lag_regression import Lag
from app.estimators.reserving.timeline import DAYS_A_YEAR, Timeline
from app.estimators.reserving.trends import Trends, TrendTest
from app.kinds.glm_reserve.notices import about_the_file, about_the_fit, about_time
from app.kinds.glm_reserve.reading import read_book
from app.kinds.glm_reserve.records import LONGEST_YEARS, day_number, day_text, year_later
from app.kinds.glm_reserve.replies import GlmReserveDiagnostics, GlmReserveParameters
from app.kinds.glm_reserve.request import ClaimsTable, ClassAssumptions, GlmReserveRequest
from app.kinds.glm_reserve.tables import Tables, coefficients_table
from app.kinds.kind import Context
from app.kinds.results import Result
from app.kinds.shared.reserves import GRAIN_MONTHS, scores
from app.problems import InputError, Notice
from app.tabular.building import build_table


def from_records(request: GlmReserveRequest, claims: ClaimsTable, context: Context) -> Result[GlmReserveParameters]:
    reading = read_book(request, claims, context)
    context.progress(0.3)
    book, layout = reading.book, reading.classes.layout
    fitted = fit_reserve(
        book,
        CURVES[request.development],
        use_open_claims=reading.uses_open_claims,
        severity_by_lag=request.severity_by_lag,
        force=_force(request),
        held_out=reading.held_out,
        progress=context.progress,
        trends=(assumed := _trends(request)),
    )
    development, frequency = fitted.development, fitted.development.frequency
    exposure = None if reading.exposure is None else reading.exposure / DAYS_A_YEAR
    frequencies = None if frequency is None else frequency.frequencies * frequency.season_level
    tests = fitted.frequency_tests()
    tables = Tables(fitted.valuation, reading.classes.column(), exposure, frequencies, fitted, reading.actual)
    lags, observed, expected = fitted.lag_check()
    gross_up = development.gross_up
    models = (frequency, fitted.severity, development.lag, None if gross_up is None else gross_up.lag)
    diagnostics = GlmReserveDiagnostics(
        converged=all(model.estimates.converged for model in models if model is not None),
        iterations=development.lag.estimates.iterations,
        rows_used=len(book.claims.lags),
        basis="reported claims" if reading.uses_open_claims else "settled claims",
        settled_claims=len(book.settled.lags),
        open_claims=development.unsettled.open_claims,
        accidents_from=day_text(book.timeline.first),
        lag_log_likelihood=development.lag.log_likelihood,
        lag_misfit=float(np.abs(observed - expected).max()),
        extrapolated_share=fitted.valuation.share_beyond(int(lags[-1])),
        inflation_z=_z(fitted.severity.inflation_test),
        frequency_trend_z=None if tests is None or assumed.frequency is None else _z(tests.trend),
        seasonality_p_value=None if tests is None or assumed.seasons is None else tests.season_probability,
    )
    parameters = _parameters(tables, fitted.parameter_variance(), assumed if frequency is None else frequency.trends)
    notices = [*reading.notices, *about_the_file(request, book, reading.held_out)]
    notices += about_the_fit(request, fitted, layout, parameters, diagnostics)
    notices += about_time(request, fitted.severity.inflation_test, tests, diagnostics)
    factors = fitted.severity.effect.factors(lags)
    check = build_table(lag=lags * book.timeline.step, observed=observed, fitted=expected, severity_factor=factors)
    shown = tables.all() | {"coefficients": coefficients_table(fitted, layout, assumed), "lags": check}
    return Result(parameters, diagnostics, notices, shown)


def from_assumptions(request: GlmReserveRequest, classes: list[ClassAssumptions]) -> Result[GlmReserveParameters]:
    starts = np.array([day_number(item.start_date) for item in classes])
    given_ends = np.array([np.nan if item.end_date is None else day_number(item.end_date) + 1 for item in classes])
    ends = np.where(np.isnan(given_ends), year_later(starts), given_ends).astype(np.intp)
    units, frequencies, means, lags = np.array([[c.exposure, c.frequency, c.severity, c.mean_lag] for c in classes]).T
    timeline = _timeline(request, starts)
    starts, ends = (np.clip(days - timeline.first, 0, timeline.days) for days in (starts, ends))
    covered = np.flatnonzero(ends > starts)
    policies = Policies(covered, starts[covered], ends[covered], units[covered])
    curve = CURVES[request.development].of_shape(request.shape or 1.0)
    lag, dispersion = Lag(curve, np.log(lags / curve.mean)), (request.severity_cv or 0.0) ** 2
    trends, force = _trends(request), _force(request)
    valuation = value_assumptions(timeline, policies, frequencies, means, dispersion, lag, force, trends)
    names = pa.array([{"name": item.name or str(number)} for number, item in enumerate(classes, 1)])
    tables = Tables(valuation, names, units * (ends - starts) / DAYS_A_YEAR, frequencies)
    diagnostics = GlmReserveDiagnostics(
        rows_used=len(classes), basis="assumptions", accidents_from=day_text(timeline.first)
    )
    message = "The standard error covers the number of claims alone. Give `severity_cv` to add their size."
    notices = [Notice("severity_taken_as_fixed", message)] if request.severity_cv is None else []
    return Result(_parameters(tables, None, trends), diagnostics, notices, tables.all())


def _trends(request: GlmReserveRequest) -> Trends:
    frequency, inflation = (
        None if rate == "estimate" else float(np.log1p(rate)) for rate in (request.frequency_trend, request.inflation)
    )
    given = np.array(request.seasonality if isinstance(request.seasonality, list) else np.ones(12))
    seasons = None if request.seasonality == "estimate" else given / given.mean()
    return Trends(frequency, seasons, inflation, request.inflation_to == "settlement")


def _force(request: GlmReserveRequest) -> float | YieldCurve:
    """A flat force has a closed form. A negative one has none for a heavy tail, and goes the way of a curve."""
    curve = YieldCurve.of(request.force_of_interest)
    return curve if curve.flat_force is None or curve.flat_force < 0 else curve.flat_force


def _z(test: TrendTest | None) -> float | None:
    return None if test is None or test.standard_error < 1e-9 else test.force / test.standard_error


def _timeline(request: GlmReserveRequest, starts: np.ndarray) -> Timeline:
    index, valuation = int(np.argmin(starts)), day_number(request.valuation_date)
    first = max(int(starts[index]), day_number(request.accidents_from) if request.accidents_from else -(2**40))
    earliest = f"The first class to start is in row {index + 1} of `classes`, on {day_text(starts[index])}."
    if first > valuation:
        detail = f"The valuation date, {request.valuation_date}, is before all the data. {earliest} Choose a later one."
        raise InputError(detail, field="valuation_date", row=index + 1)
    if valuation - first > LONGEST_YEARS * 366:
        detail = f"{earliest} That is over {LONGEST_YEARS} years before the valuation. Set `accidents_from`."
        raise InputError(detail, field="classes", row=index + 1)
    return Timeline(first, valuation, GRAIN_MONTHS[request.grain])


def _parameters(tables: Tables, parameter_variance: float | None, trends: Trends) -> GlmReserveParameters:
    valuation, (actual, expected) = tables.valuation, tables.held_out
    process = valuation.process_variances.sum()
    if tables.exposure is not None and tables.frequencies is not None:
        claims = tables.exposure * tables.frequencies
    else:
        claims = tables.settled_claims + tables.by_class.sum(valuation.claim_counts)
    return GlmReserveParameters(
        reserve=valuation.reserves.sum(),
        discounted_reserve=valuation.discounted_reserves.sum(),
        standard_error=np.sqrt(process + (parameter_variance or 0.0)),
        process_standard_error=np.sqrt(process),
        parameter_standard_error=None if parameter_variance is None else np.sqrt(parameter_variance),
        unsettled_claims=valuation.claim_counts.sum(),
        mean_lag=claims @ tables.mean_lags / claims.sum(),
        shape=valuation.lag.curve.shape,
        severity_dispersion=valuation.severity.dispersion,
        severity_depends_on_lag=len(valuation.severity.effect.slopes) > 0,
        inflation=np.expm1(valuation.severity.inflation.force),
        frequency_trend=np.expm1(trends.frequency or 0.0),
        seasonality=None if trends.seasons is None or np.ptp(trends.seasons) == 0 else trends.seasons.tolist(),
        **scores(actual.sum(), expected.sum()),
    )
