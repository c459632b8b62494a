"""Inflation, a trend in frequency and seasons, against books whose later payments are known."""

import numpy as np
import pytest
from scipy.integrate import quad

from app.kinds.local import fit
from app.problems import InputError, ProblemError
from tests.reserving_books import DAYS, FIRST, YEAR, simulate_book

WINTER = np.array([1, 1, 0.6, 0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.6, 1, 1])
ABOUT_TIME = {"inflation_ignored", "frequency_trend_ignored", "seasonality_ignored"}


def rising(days):
    return 1.08 ** (np.minimum(days - DAYS, 0) / YEAR)


def wintry(days):
    return WINTER[(FIRST + days.astype(int)).astype("datetime64[M]").astype(int) % 12]


BOOKS = {
    "inflation": lambda seed, claims: simulate_book(seed, claims).inflated(0.08),
    "frequency_trend": lambda seed, claims: simulate_book(seed, claims).thinned(rising, seed),
    "seasonality": lambda seed, claims: simulate_book(seed, claims).thinned(wintry, seed),
}


def warned(result):
    return {warning["code"] for warning in result["warnings"]} & ABOUT_TIME


@pytest.mark.parametrize(
    ("field", "truth"), [("inflation", 0.08), ("frequency_trend", 0.08), ("seasonality", list(WINTER / WINTER.mean()))]
)
def test_a_movement_in_time_is_warned_of_and_can_be_estimated_or_given(field, truth):
    book = BOOKS[field](1, 60_000)
    plain, estimated, given = (book.reserve(**fields) for fields in ({}, {field: "estimate"}, {field: truth}))
    assert warned(plain) == {f"{field}_ignored"}
    assert plain["parameters"]["reserve"] < 0.95 * book.outstanding
    assert estimated["parameters"][field] == pytest.approx(truth, rel=0.1)
    for result in (estimated, given):
        assert not warned(result)
        assert result["parameters"]["reserve"] == pytest.approx(book.outstanding, rel=0.03)
        for table, column in (("origins", "reserve"), ("cash_flows", "amount")):
            total = sum(row[column] for row in result["tables"][table]["items"])
            assert total == pytest.approx(result["parameters"]["reserve"])


def test_prices_may_be_those_of_the_accident():
    book = simulate_book(2, 60_000).inflated(0.15, to="accidents")
    found = book.reserve(inflation="estimate", inflation_to="accident")["parameters"]
    assert not found["severity_depends_on_lag"]
    assert found["inflation"] == pytest.approx(0.15, abs=0.01)
    assert found["reserve"] == pytest.approx(book.outstanding, rel=0.03)


@pytest.mark.parametrize("file", [{"with_open": True}, {"unit": "M"}])
def test_all_three_together_with_open_claims_or_monthly_dates(file):
    book = simulate_book(3, 80_000, report_share=0.4).inflated(0.08).thinned(lambda t: rising(t) * wintry(t), 3)
    result = book.reserve(book.claims(**file), report_date="reported", **dict.fromkeys(BOOKS, "estimate"))
    error = result["parameters"]["standard_error"]
    assert abs(result["parameters"]["reserve"] - book.outstanding) < 2 * error < 0.08 * book.outstanding
    assert result["parameters"]["frequency_trend"] == pytest.approx(0.08, abs=0.015)


def test_assumed_trends_agree_with_the_integral():
    motor = {"exposure": 1000, "frequency": 0.1, "severity": 5000, "mean_lag": 0.5, "start_date": "2025-01-01"}
    fields = {"inflation": 0.08, "frequency_trend": 0.05, "seasonality": list(WINTER), "force_of_interest": 0.03}
    found = fit("glm-reserve", classes=[motor], valuation_date="2025-12-31", **fields).result.parameters
    edges = (np.arange("2025-01", "2026-02", dtype="datetime64[M]") - np.datetime64("2026-01-01")).astype(int) / YEAR
    # An accident at t < 0 is unsettled with probability exp(2t), and then waits an exponential time of rate 2.
    claims = sum(
        100 * season * quad(lambda t: 1.05**t * np.exp(2 * t), start, end)[0]
        for season, start, end in zip(WINTER / WINTER.mean(), edges, edges[1:], strict=False)
    )
    assert found.unsettled_claims == pytest.approx(claims, rel=1e-4)
    assert found.reserve == pytest.approx(claims * 5000 * 2 / (2 - np.log(1.08)), rel=1e-4)
    assert found.discounted_reserve == pytest.approx(claims * 5000 * 2 / (2.03 - np.log(1.08)), rel=1e-4)


def test_a_month_with_no_claims_gets_almost_no_frequency():
    book = simulate_book(4, 20_000).thinned(lambda days: wintry(days) == 1, 4)
    found = book.reserve(seasonality="estimate")["parameters"]
    assert max(found["seasonality"][2:10]) < 0.01
    assert found["reserve"] == pytest.approx(book.outstanding, rel=0.06)


def test_what_cannot_be_estimated_is_refused():
    with pytest.raises(ProblemError, match="need `policies`"):
        simulate_book(5, 300).reserve(with_policies=False, frequency_trend="estimate")
    with pytest.raises(InputError, match="Give `inflation` as a number"):
        simulate_book(5, 20).reserve(inflation="estimate", terms=[])


@pytest.mark.slow
def test_estimates_are_unbiased_with_true_errors_and_level_books_are_seldom_warned():
    errors, scores, alarms = [], [], 0
    for seed in range(100):
        level = simulate_book(seed, 3000)
        alarms += len(warned(level.reserve(grain="year")))
        book = level.inflated(0.08).thinned(lambda days: rising(days) * wintry(days), seed)
        found = book.reserve(grain="year", **dict.fromkeys(BOOKS, "estimate"))["parameters"]
        errors.append(found["reserve"] / book.outstanding - 1)
        scores.append((found["reserve"] - book.outstanding) / found["standard_error"])
    assert abs(np.mean(errors)) < 0.04
    assert 0.8 < np.std(scores) < 1.2
    assert alarms <= 8  # 300 tests at the level of 1%


@pytest.mark.parametrize("forces", [{1: 0.01, 3: 0.05, 10: 0.06}, {1: -0.01}])
def test_a_yield_curve_agrees_with_the_integral(forces):
    slow = {"exposure": 1000, "frequency": 0.1, "severity": 5000, "mean_lag": 2, "start_date": "2025-01-01"}
    result = fit("glm-reserve", classes=[slow], valuation_date="2025-12-31", force_of_interest=forces).result
    # Whatever its age, an unsettled claim waits an exponential time.
    terms, spot = list(forces), list(forces.values())
    factor = quad(lambda t: np.exp(-np.interp(t, terms, spot) * t - t / 2) / 2, 0, 80, points=terms)[0]
    assert result.parameters.discounted_reserve == pytest.approx(result.parameters.reserve * factor, rel=2e-5)
    for table, column in (("origins", "discounted_reserve"), ("cash_flows", "discounted")):
        assert sum(result.tables[table][column].to_pylist()) == pytest.approx(result.parameters.discounted_reserve)
