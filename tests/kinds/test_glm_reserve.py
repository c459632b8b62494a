from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from scipy import optimize

from app.estimators.reserving import glm_reserve, unsettled
from app.kinds.glm_reserve import KIND
from app.kinds.local import fit
from benchmarks.backtest_reserves import compare
from tests.environment import ROOT, shared
from tests.reserving_books import DAYS, FIRST, YEAR, simulate_book

REPORTED = {"report_date": "reported"}
FILES = {
    "settled": ({}, {}, {}),
    "claims alone": ({}, {}, {"with_policies": False}),
    "weibull": ({"curve": "weibull", "shape": 1.6}, {}, {"development": "weibull"}),
    "pareto": ({"curve": "pareto", "shape": 3}, {}, {"development": "pareto"}),
    "slow claims are large": ({"lag_power": 0.7}, {}, {}),
    "a number among the terms": ({"by_age": True}, {}, {}),
    "early settlements missing": ({}, {"since": 900}, {"settlements_from": str(FIRST + 900)}),
    "dated to the month": ({}, {"unit": "M"}, {}),
    "open": ({"lag_power": 0.5}, {"with_open": True}, {}),
    "open and unreported": ({"report_share": 0.4}, {"with_open": True}, REPORTED),
    "the same, claims alone": ({"report_share": 0.4}, {"with_open": True}, {**REPORTED, "with_policies": False}),
    "the same, by month": ({"report_share": 0.4}, {"with_open": True, "unit": "M"}, REPORTED),
    "the same, from a date": (
        {"report_share": 0.4},
        {"with_open": True, "since": 900},
        {**REPORTED, "settlements_from": str(FIRST + 900)},
    ),
    "unreported, with no report dates": ({"report_share": 0.4}, {"with_open": True}, {}),
}


def rows(result, name):
    return result["tables"][name]["items"]


def total(result, table, column, **match):
    return sum(row[column] for row in rows(result, table) if match.items() <= row.items())


def codes(result):
    return {warning["code"] for warning in result["warnings"]}


@pytest.mark.parametrize("name", FILES)
def test_the_reserve_is_what_is_paid_later(name):
    simulated, shown, fields = FILES[name]
    book = simulate_book(7, 60_000, **simulated)
    result = book.reserve(book.claims(**shown), force_of_interest=0.05, **fields)
    found = result["parameters"]
    assert abs(found["reserve"] - book.outstanding) < 3 * found["standard_error"] < 0.15 * book.outstanding
    unpaid = (book.accidents < DAYS) & (book.settlements >= DAYS)
    present = book.amounts[unpaid] @ np.exp(-0.05 * (book.settlements[unpaid] - DAYS) / YEAR)
    assert found["discounted_reserve"] / found["reserve"] == pytest.approx(present / book.outstanding, abs=0.005)
    assert found["severity_depends_on_lag"] == ("lag_power" in simulated)
    assert not codes(result) & {"poor_lag_fit", "not_converged", "settlements_missing", "file_ends_early"}
    if fields.get("with_policies", True):
        frequencies = [(row["frequency"], row["class"]["cover"]) for row in rows(result, "classes")]
        assert all(f == pytest.approx(0.05 if cover == "injury" else 0.1, rel=0.06) for f, cover in frequencies)

    parts = [total(result, table, "reserve") for table in ("origins", "classes", "class_origins")]
    parts += [total(result, "cash_flows", "amount"), total(result, "projection", "incremental", observed=False)]
    assert parts == pytest.approx([found["reserve"]] * 5)
    assert total(result, "origins", "discounted_reserve") == pytest.approx(found["discounted_reserve"])
    assert total(result, "class_origins", "reserve", origin="2024Q3") == pytest.approx(
        rows(result, "origins")[-2]["reserve"]
    )


@pytest.mark.parametrize("name", ["slow claims are large", "claims alone", "the same, claims alone"])
def test_the_standard_error_is_the_size_of_the_errors(name):
    (simulated, shown, fields), errors = FILES[name], []
    for seed in range(30):
        book = simulate_book(seed, 5000, **simulated)
        found = book.reserve(book.claims(**shown), grain="year", **fields)["parameters"]
        errors.append((found["reserve"] - book.outstanding) / found["standard_error"])
    assert 0.7 < np.sqrt(np.mean(np.square(errors))) < 1.3


@pytest.mark.parametrize(
    ("module", "function", "with_open"),
    [(unsettled, "fit_lag", False), (unsettled, "fit_lag", True), (glm_reserve, "fit_severity", False)],
)
def test_each_regression_adds_the_error_that_moving_its_estimates_shows(module, function, with_open, monkeypatch):
    book = simulate_book(15, 5000, "weibull", 1.3, lag_power=0.5, report_share=0.4)
    original = getattr(module, function)

    def reserve(move, variance):
        """Fit with the intercept and the last parameter moved together, and with error in that direction alone."""

        def moved(*arguments):
            fitted = original(*arguments)
            direction = np.zeros(len(fitted.estimates.values))
            direction[[0, -1]] = 1
            covariance = variance * np.outer(direction, direction)
            fitted = replace(fitted, estimates=replace(fitted.estimates, covariance=covariance))
            if function == "fit_lag":
                curve = replace(fitted.curve, bend=fitted.curve.bend + move)
                return replace(fitted, curve=curve, log_scales=fitted.log_scales + move)
            effect = replace(fitted.effect, slopes=fitted.effect.slopes + move * direction[2:])
            return replace(fitted, effect=effect, means=fitted.means * np.exp(move))

        monkeypatch.setattr(module, function, moved)
        # With a severity free of the lag, the reserve of reported claims moves with the delay to the report alone.
        fields = {"development": "weibull", "severity_by_lag": not with_open, **REPORTED}
        found = book.reserve(book.claims(with_open=with_open), **fields)["parameters"]
        return np.array([found["reserve"], found["parameter_standard_error"] ** 2])

    slope, added = (reserve(1e-4, 0) - reserve(-1e-4, 0))[0] / 2e-4, (reserve(0, 1) - reserve(0, 0))[1]
    assert added == pytest.approx(slope**2, rel=1e-3)


def test_lags_of_a_month_or_two_are_recovered_from_dates_to_the_month():
    book = simulate_book(16, 300_000, report_share=0.5)
    quicker = {name: (2 * book.accidents + getattr(book, name)) / 3 for name in ("reports", "settlements")}
    book = replace(book, **quicker)
    result = book.reserve(book.claims(with_open=True, unit="M"), **REPORTED)
    lags = (book.settlements - book.accidents)[book.accidents < DAYS] / YEAR
    truth = [lags[book.terms["cover"][book.accidents < DAYS] == cover].mean() for cover in ("damage", "injury")]
    assert [row["mean_lag"] for row in rows(result, "classes")] == pytest.approx(truth, rel=0.008)


def test_one_class_of_settled_claims_by_hand():
    book = replace(simulate_book(1, 3000), terms={})
    claims = book.claims()
    accidents, settled = ((claims[name].to_numpy() - FIRST).astype(int) for name in ("accident", "settled"))
    lags, watched, amounts = settled - accidents, DAYS - 0.5 - accidents, claims["amount"].to_numpy()

    def deviance(mean):
        shares = np.exp(-np.maximum(lags - 0.5, 0) / mean) - np.exp(-(lags + 0.5) / mean)
        return -2 * np.log(shares / -np.expm1(-watched / mean)).sum()

    def reserve(mean):
        unsettled = units @ (mean * np.diff(np.exp(np.array([start, end]) / mean), axis=0))[0]
        return amounts.sum() * unsettled / (units @ (end - start) - unsettled)

    units, start = book.policies["units"], (book.policies["start"] - FIRST).astype(int) - DAYS
    ends = [day.replace(year=day.year + 1, day=1).toordinal() + day.day - 1 for day in book.policies["start"].tolist()]
    end = np.minimum(np.array(ends) - FIRST.item().toordinal() - DAYS, 0)
    mean = optimize.minimize_scalar(deviance, (50, 300), tol=1e-10).x
    mean_variance = 2 / (deviance(mean + 1) - 2 * deviance(mean) + deviance(mean - 1))
    dispersion, expected = amounts.var(ddof=1) / amounts.mean() ** 2, reserve(mean)
    estimation = (
        expected**2 * (1 + dispersion) / len(lags) + (reserve(mean + 0.5) - reserve(mean - 0.5)) ** 2 * mean_variance
    )

    found = book.reserve(severity_by_lag=False)["parameters"]
    assert (found["mean_lag"], found["reserve"]) == pytest.approx((mean / YEAR, expected), rel=1e-5)
    assert found["process_standard_error"] ** 2 == pytest.approx(expected * amounts.mean() * (1 + dispersion), rel=1e-5)
    assert found["parameter_standard_error"] ** 2 == pytest.approx(estimation, rel=1e-3)


def test_open_claims_with_an_exponential_lag_each_cost_the_mean():
    book = replace(simulate_book(2, 3000), terms={})
    result = book.reserve(book.claims(with_open=True), severity_by_lag=False)
    paid, count = book.amounts[book.settlements < DAYS], np.sum((book.accidents < DAYS) & (book.settlements >= DAYS))
    found = result["parameters"]
    assert (found["unsettled_claims"], found["reserve"]) == pytest.approx((count, count * paid.mean()))
    assert found["process_standard_error"] ** 2 == pytest.approx(count * paid.var(ddof=1))
    assert found["parameter_standard_error"] ** 2 == pytest.approx(count**2 * paid.var(ddof=1) / len(paid), rel=1e-4)
    assert "no_unreported_claims" in codes(result)


def test_claims_alone_are_grossed_up_in_each_class_and_quarter():
    book = simulate_book(3)
    result = book.reserve(with_policies=False)
    injury = next(row for row in rows(result, "classes") if row["class"] == {"cover": "injury"})
    mean = injury["mean_lag"] * YEAR
    unsettled = mean * (np.exp(-92 / mean) - np.exp(-184 / mean)) / 92
    seen = (book.terms["cover"] == "injury") & (book.settlements < DAYS) & (abs(book.accidents - DAYS + 138) < 46)
    found = total(result, "class_origins", "reserve", origin="2024Q3", **{"class": {"cover": "injury"}})
    assert found == pytest.approx(seen.sum() * unsettled / (1 - unsettled) * injury["severity"])


@pytest.mark.parametrize("with_open", [False, True])
def test_later_payments_are_scored_and_never_fitted(with_open):
    book = simulate_book(4, 20_000, report_share=0.3)
    cut = book.reserve(book.claims(with_open=with_open), **REPORTED)["parameters"]
    result = book.reserve(book.claims(with_open=with_open, until=DAYS + 200), **REPORTED)
    found, later = result["parameters"], (book.settlements >= DAYS) & (book.settlements < DAYS + 200)
    assert (found["reserve"], cut["actual"]) == (pytest.approx(cut["reserve"]), None)
    assert found["actual"] == pytest.approx(book.amounts[later & (book.accidents < DAYS)].sum())
    assert rows(result, "origins")[-1]["actual"] == pytest.approx(
        book.amounts[later & (abs(book.accidents - DAYS + 46) < 46)].sum()
    )
    assert abs(found["relative_difference"]) < 0.08


def test_the_observed_triangle_is_the_file():
    book = simulate_book(5)
    result = book.reserve(valuation_date="2024-06-30", grain="year")
    cells = [row for row in rows(result, "projection") if (row["origin"], row["development"]) == ("2023", 2)]
    paid = (abs(book.accidents - 912.5) < 182.5) & (book.settlements >= 1095) & (book.settlements < DAYS - 184)
    assert [cell["observed"] for cell in cells] == [True, False]
    assert cells[0]["incremental"] == pytest.approx(book.amounts[paid].sum())


def test_order_units_and_grain_do_not_matter():
    book = simulate_book(6, lag_power=0.5, by_age=True)
    first = book.reserve(development="weibull")["parameters"]
    policies = {name: values[::-1] for name, values in book.policies.items()}
    policies |= {"units": policies["units"] * 12, "age": policies["age"] * 1e4 + 2000}
    other = replace(book, policies=policies, terms=book.terms | {"age": book.terms["age"] * 1e4 + 2000})
    claims = replace(other, amounts=book.amounts * 1e-6).claims()[::-1]
    second = other.reserve(claims, development="weibull", grain="month", base_levels={"cover": "injury"})["parameters"]
    for name in ("reserve", "standard_error"):
        assert second[name] * 1e6 == pytest.approx(first[name], rel=1e-4)


@pytest.mark.parametrize("with_open", [False, True])
def test_a_book_with_too_many_classes_to_split_by_origin(with_open, monkeypatch):
    book = simulate_book(14, 20_000, report_share=0.3, by_age=True)
    split = book.reserve(book.claims(with_open=with_open), **REPORTED)
    monkeypatch.setattr("app.estimators.reserving.cells._MOST_CELLS", 10)
    whole = book.reserve(book.claims(with_open=with_open), **REPORTED)
    reserves = [[row["reserve"] for row in rows(result, "origins")][-4:] for result in (split, whole)]
    assert reserves[1] == pytest.approx(reserves[0], rel=0.1 if with_open else 1e-6)
    assert ("class_origins" in whole["tables"]) == with_open


def test_coefficients_are_in_the_users_units():
    result = simulate_book(8, 40_000, "weibull", 1.5, by_age=True).reserve(
        development="weibull", base_levels={"cover": "damage"}
    )
    found = {(row["model"], row["term"]): row for row in rows(result, "coefficients")}
    truth = {
        ("frequency", "Intercept"): np.log(0.1),
        ("frequency", "cover[injury]"): np.log(0.5),
        ("severity", "cover[injury]"): np.log(4),
        ("lag", "Intercept"): np.log(0.25) - 0.45,
        ("lag", "age"): 0.01,
        ("lag", "shape"): 1.5,
    }
    for key, value in truth.items():
        assert abs(found[key]["estimate"] - value) < 3.5 * found[key]["standard_error"] < 0.2 * abs(value)


def test_one_origin_has_the_standard_error_of_the_whole():
    book = simulate_book(9, 60_000, "weibull", 1.5, lag_power=0.5)
    result = book.reserve(accidents_from="2024-01-01", grain="year", development="weibull")
    assert [row["standard_error"] for row in rows(result, "origins")] == pytest.approx(
        [result["parameters"]["standard_error"]]
    )


@pytest.mark.parametrize(
    ("code", "simulated", "shown"),
    [
        ("poor_lag_fit", {"curve": "weibull", "shape": 2.0}, {}),
        ("settlements_missing", {}, {"since": 700}),
        ("file_ends_early", {}, {"until": DAYS - 90}),
        ("open_claims_ignored", {"report_share": 0.3}, {"with_open": True}),
        ("coarse_dates", {}, {"unit": "M"}),
    ],
)
def test_a_doubtful_fit_says_so(code, simulated, shown):
    book = simulate_book(10, **simulated)
    assert code in codes(book.reserve(book.claims(**shown)))


def test_a_class_with_one_late_claim_does_not_run_away():
    book = simulate_book(11)
    claims = book.claims()
    lone = {
        "accident": FIRST + 1300,
        "reported": FIRST + 1300,
        "settled": FIRST + 1450,
        "amount": 900.0,
        "cover": "hull",
    }
    claims = pa.concat_tables([claims, pa.table({k: np.array([v]) for k, v in lone.items()}, claims.schema)])
    result = book.reserve(claims, with_policies=False)
    assert "lags_shrunk" in codes(result)
    assert total(result, "classes", "reserve", **{"class": {"cover": "hull"}}) < 10_000


def test_a_level_with_no_claims_has_no_reserve_and_no_estimates():
    book = simulate_book(12)
    extra = {"start": FIRST + 1000, "units": 1.0, "cover": "hull"}
    result = replace(book, policies={k: np.append(v, extra[k]) for k, v in book.policies.items()}).reserve()
    assert result["parameters"]["reserve"] == pytest.approx(book.reserve()["parameters"]["reserve"])
    assert [row["estimate"] for row in rows(result, "coefficients") if row["term"] == "cover[hull]"] == [None] * 3
    assert {"boundary_estimate", "not_identified"} <= codes(result)


def test_cover_from_long_before_the_claims_file_is_left_out():
    book = simulate_book(13)
    older = {k: np.append(v, v - 3000 if k == "start" else v) for k, v in book.policies.items()}
    result = replace(book, policies=older).reserve()
    assert "cover_ignored" in codes(result)
    assert result["parameters"]["reserve"] == pytest.approx(book.reserve()["parameters"]["reserve"], rel=0.002)


def test_examples_succeed_and_their_rows_have_the_declared_types():
    for example in KIND.examples():
        fitted = fit("glm-reserve", **example.request)
        assert "The reserve is" in KIND.finding(fitted.request, fitted.result)
        for name, table in fitted.summary()["tables"].items():
            assert all(KIND.tables[name].model_validate(row) for row in table["items"])


def test_the_manual_has_the_back_test_as_it_now_comes_out():
    assert (
        "\n".join(compare(shared("data/public/australian_bi_claims.csv.gz")))
        in (ROOT / "docs/glm-reserve.md").read_text()
    )


def test_a_few_undated_claims_in_a_file_of_settled_ones_are_not_taken_for_all_that_are_open():
    book = simulate_book(1, report_share=0.3)
    whole = book.claims(with_open=True)
    claims = pa.concat_tables([book.claims(), whole.filter(whole["settled"].is_null())[:3]])
    result = book.reserve(claims, report_date="reported")
    assert result["parameters"]["reserve"] == pytest.approx(book.outstanding, rel=0.15)
    assert "open_claims_ignored" in [warning["code"] for warning in result["warnings"]]
