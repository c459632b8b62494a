"""Each cell has its real date however it is labelled, and a valuation keeps just the cells dated by then."""

from datetime import date, timedelta
from math import exp

import numpy as np
import pytest
from scipy import stats

from app.problems import InputError
from tests.triangles import RESERVES, ROWS, cells, codes, column, month_end, reserve, reserves_of, wide

DAY = timedelta(days=1)


def year(i):
    return 2019 + i


def split(i):
    return f"{2019 + i}/{20 + i}"


def quarter(i):
    return f"{2019 + i // 4}Q{i % 4 + 1}"


def first_day(months):
    return month_end(2019, months) + DAY


def last_month(first, step, form="%b-%y"):
    """Label origins by a month, the first of which is counted from January 2019."""
    return lambda i: first_day(first + step * i).strftime(form)


# Each layout: the months of an origin, of a development period and of the first age; the month in which the first
# origin begins, from January 2019; the labels of origin i, and of a cell by its age, number and date; and more fields.
LAYOUTS = {
    "lags from 0": (12, 12, 12, 0, year, lambda age, j, day: j, {}),
    "months from 0": (12, 12, 12, 0, year, lambda age, j, day: 12 * j, {}),
    "3, 15, 27": (12, 12, 3, 0, year, lambda age, j, day: age, {}),
    "6, 18, 30": (12, 12, 6, 0, year, lambda age, j, day: f"{age}m", {}),
    "15, 27, 39": (12, 12, 15, 0, year, lambda age, j, day: age, {}),
    "24, 36, 48": (12, 12, 24, 0, year, lambda age, j, day: age, {}),
    "2, 3, 4": (12, 12, 24, 0, year, lambda age, j, day: j + 2, {}),
    "1.25, 2.25": (12, 12, 15, 0, year, lambda age, j, day: age / 12, {}),
    "year ends": (12, 12, 12, 0, year, lambda age, j, day: str(day), {}),
    "30 June": (12, 12, 6, 0, year, lambda age, j, day: f"{day:%d/%m/%Y}", {}),
    "31 March after": (12, 12, 15, 0, year, lambda age, j, day: f"As at {day:%d %b %Y}", {}),
    "1 January": (12, 12, 12, 0, year, lambda age, j, day: str(day + DAY), {}),
    "1 July": (12, 12, 6, 0, year, lambda age, j, day: str(day + DAY), {}),
    "1 December": (12, 12, 12, 0, year, lambda age, j, day: str(day.replace(day=1)), {}),
    "words": (12, 12, 12, 0, lambda i: f"AY {2019 + i}", lambda age, j, day: f"YE{day.year}", {}),
    "months as numbers": (12, 12, 9, 0, year, lambda age, j, day: day.year * 100 + day.month, {}),
    "origins by their ends": (12, 12, 12, 6, lambda i: f"{2020 + i}-06-30", lambda age, j, day: age, {}),
    "split years, dated": (12, 12, 12, 6, split, lambda age, j, day: str(day), {}),
    "split years to 1 April": (12, 12, 12, 3, split, lambda age, j, day: str(day + DAY), {}),
    "split years by quarter": (12, 3, 3, 6, split, lambda age, j, day: str(day), {}),
    "split years, aged": (12, 12, 12, 6, split, lambda age, j, day: age, {"year_end": 6}),
    "fiscal by the end": (12, 3, 3, 6, lambda i: f"FY{2020 + i}", lambda age, j, day: str(day), {}),
    "fiscal by the start": (12, 12, 12, 3, lambda i: f"FY{2019 + i}", lambda age, j, day: str(day), {}),
    "fiscal, aged": (12, 3, 3, 9, lambda i: f"FY{20 + i}", lambda age, j, day: age, {"year_end": 9}),
    "plain fiscal": (12, 3, 3, 6, lambda i: 2020 + i, lambda age, j, day: str(day), {"year_end": 6}),
    "years by quarter lags": (12, 3, 3, 0, year, lambda age, j, day: j + 1, {}),
    "years by month lags": (12, 1, 1, 0, year, lambda age, j, day: j, {}),
    "years by half": (12, 6, 6, 0, year, lambda age, j, day: age, {}),
    "quarters": (3, 3, 3, 0, quarter, lambda age, j, day: f"{day.year}{(day.month + 2) // 3:02}", {}),
    "quarters by month": (3, 1, 1, 0, quarter, lambda age, j, day: j + 1, {}),
    "quarters, 4, 7, 10": (3, 3, 4, 0, quarter, lambda age, j, day: age, {}),
    "quarters by their last months": (3, 3, 3, 6, last_month(8, 3), lambda age, j, day: age, {}),
    "those, dated": (3, 3, 3, 6, last_month(8, 3, "%Y%m"), lambda age, j, day: f"{day:%b-%y}", {}),
    "those, as Excel stores them": (3, 3, 3, 6, last_month(8, 3, "%Y-%m-01"), lambda a, j, day: a, {"year_end": 12}),
    "quarters from September": (3, 3, 3, 8, last_month(8, 3), lambda age, j, day: age, {"year_end": 2}),
    "halves by their last months": (6, 6, 6, 0, last_month(5, 6), lambda age, j, day: age, {}),
    "years to December": (12, 12, 12, 0, last_month(11, 12), lambda age, j, day: age, {"year_end": 12}),
    "years to June": (12, 12, 12, 6, last_month(17, 12), lambda age, j, day: age, {"year_end": 6}),
    "years ending January": (12, 12, 12, 1, last_month(12, 12, "Year ending %b %Y"), lambda age, j, day: age, {}),
    "years from June": (12, 12, 12, 5, last_month(5, 12), lambda age, j, day: age, {}),
    "quarters from March": (3, 3, 3, 2, last_month(2, 3, "From %b %Y"), lambda age, j, day: age, {}),
    "packed split years": (12, 12, 12, 3, lambda i: f"{19 + i}{20 + i}", lambda age, j, day: age, {"year_end": 3}),
    "with centuries": (12, 12, 12, 3, lambda i: f"{2019 + i}{20 + i}", lambda age, j, day: age, {"year_end": 3}),
    "years to April": (12, 12, 12, 4, last_month(15, 12), lambda age, j, day: age, {"year_end": 4}),
    "years from July": (12, 12, 12, 6, last_month(6, 12), lambda age, j, day: age, {"year_end": 6}),
    "fiscal quarters": (3, 3, 3, 6, lambda i: f"Q{i % 4 + 1} FY{20 + i // 4}", lambda a, j, day: a, {"year_end": 6}),
    "months to the 1st": (1, 1, 1, 0, lambda i: f"2019-{i + 1:02}", lambda age, j, day: str(day + DAY), {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_valuation_keeps_the_cells_dated_by_then(layout):
    length, step, first_age, begins, origin, label, fields = LAYOUTS[layout]
    random, dated, data = np.random.default_rng(1), [], []
    for i in range(5):
        ages = range(first_age, first_age + (5 - i) * length, step)
        amounts = np.cumsum(random.uniform(50, 100, len(ages)) * 0.8 ** np.arange(len(ages)))
        days = [month_end(2019, begins + i * length + age) for age in ages]
        dated.append(list(zip(days, amounts, strict=True)))
        data += [{"origin": origin(i), "age": label(age, j, days[j]), "paid": amounts[j]} for j, age in enumerate(ages)]
    whole = reserve(data, **fields)
    assert whole["diagnostics"]["valuation_date"] == str(dated[0][-1][0])
    assert whole["diagnostics"]["development_years"] == pytest.approx(step / 12)
    closing = dated[2][length // step - 1][0]
    for valuation in (closing, closing - 9 * DAY, closing + 20 * DAY):
        rows = [[amount for day, amount in row if day <= valuation] for row in dated]
        result = reserve(data, valuation=str(valuation), **fields)
        assert column(result, "origins", "reserve") == pytest.approx(reserves_of(rows))


@pytest.mark.parametrize(
    ("origin", "age", "valuation", "diagonals"),
    [
        (year, lambda i, j: 12 * j + 15, 2021, 2),
        (year, lambda i, j: 12 * j + 6, "2021Q1", 2),
        (year, lambda i, j: j + 1, "2021-06", 2),
        (year, lambda i, j: j + 1, "2022-01-01", 3),
        (year, lambda i, j: f"{2020 + i + j}-01-01", "2022-01-01", 3),
        (year, lambda i, j: f"{2020 + i + j}-01-01", 2021, 3),
        (year, lambda i, j: f"{2020 + i + j}-01-02", "2021-12-31", 3),
        (year, lambda i, j: f"{2019 + i + j}-12-29", "2021-12-29", 3),
        (year, lambda i, j: f"{2019 + i + j}-12-31", "2021-12-29", 2),
        (lambda i: f"{2019 + i}-01-01", lambda i, j: f"{2020 + i + j}-01-01", "2021-01-01", 2),
        (lambda i: f"{2019 + i}-01-01", lambda i, j: f"{2019 + i + j}-01-01", "2021-01-01", 3),
        (lambda i: f"{2019 + i}-01-01", lambda i, j: f"{2019 + i + j}-01-01", "2021-06-30", 2),
        (lambda i: f"{2019 + i}-07-01", lambda i, j: j + 1, "2020/21", 2),
        (lambda i: f"{2019 + i}-07-01", lambda i, j: j + 1, "FY2022", 3),
        (lambda i: f"{2019 + i}-07-01", lambda i, j: j + 1, 2021, 2),
        (split, lambda i, j: j + 1, "2020/21", 2),
        (split, lambda i, j: j + 1, "FY2021", 2),
        (split, lambda i, j: 12 * j + 12, "2021-06-30", 2),
        (split, lambda i, j: 12 * j + 12, "2021-12-31", 2),
        (split, lambda i, j: split(i + j), "2021/22", 3),
        (split, lambda i, j: split(i + j), "2022-03-31", 3),
        (split, lambda i, j: 2020 + i + j, "2020/21", 2),
        (lambda i: f"{19 + i}/{20 + i}", lambda i, j: f"{2020 + i + j}-03-31", "21/22", 3),
        (lambda i: f"FY{2020 + i}", lambda i, j: j + 1, "2022-06-30", 3),
        (lambda i: f"FY{2020 + i}", lambda i, j: j + 1, 2022, 3),
        (lambda i: f"FY{2019 + i}", lambda i, j: f"{2020 + i + j}-03-31", "FY2021", 3),
        (lambda i: 1 + i, lambda i, j: 12 * j + 15, 3, 2),
        (lambda i: str(date(2024, 1, 1) + 7 * i * DAY), lambda i, j: j + 1, "2024-01-20", 2),
        (lambda i: str(date(2024, 1, 1) + 7 * i * DAY), lambda i, j: j + 1, "2024-01-15", 3),
    ],
)
def test_a_valuation_may_be_any_label(origin, age, valuation, diagonals):
    result = reserve(cells(origin=origin, age=age), valuation=valuation)
    assert column(result, "origins", "latest") == [ROWS[i][diagonals - 1 - i] for i in range(diagonals)]


def test_what_had_to_be_assumed_is_said():
    assert "year_end_assumed" in codes(reserve(cells(origin=split), valuation="2021-06-30"))
    assert "first_age_assumed" in codes(reserve(cells(age=lambda i, j: j + 2), valuation=2024))
    assert "year_end_assumed" in codes(reserve(cells(origin=last_month(17, 12)), valuation="2022-06-30"))
    assert "year_end_assumed" in codes(reserve(cells(origin=last_month(8, 3, "%Y-%m-01")), valuation="2020-03-31"))
    assert "year_end_assumed" not in codes(reserve(cells(origin=last_month(8, 3)), valuation="2020-03-31"))
    with pytest.raises(InputError, match="neither opens nor closes"):
        reserve(cells(origin=last_month(17, 12)), year_end=9)
    by_first_day = cells(origin=lambda i: f"{2019 + i}-01-01")
    assert "valuation_at_end_of_origin" in codes(reserve(by_first_day, valuation="2021-01-01"))
    by_quarter = cells([list(range(1, n + 1)) for n in (12, 8, 4)], origin=split)
    with pytest.raises(InputError, match="`year_end`"):
        reserve(by_quarter, valuation="2021-06-30")
    with pytest.raises(InputError, match="not years"):
        reserve(cells(origin=quarter), year_end=6)


def test_cash_flows_follow_the_last_diagonal():
    result = reserve(cells(age=lambda i, j: 12 * j + 15))
    assert column(result, "cash_flows", "end_date") == ["2026-03-31", "2027-03-31", "2028-03-31"]
    fiscal = reserve(cells(origin=split))
    assert (column(fiscal, "cash_flows", "period")[0], fiscal["diagnostics"]["valuation_date"]) == ("2023/24", None)


@pytest.mark.parametrize("before", [None, 0])
@pytest.mark.parametrize(
    "names",
    [
        [f"Paid {y}" for y in range(2021, 2025)],
        [f"X{y}" for y in range(2021, 2025)],
        [f"YE{y}" for y in range(21, 25)],
        [f"As at 31/12/{y}" for y in range(2021, 2025)],
        [f"31DEC{y}" for y in range(2021, 2025)],
        ["2021", "2022", "2023", "2024 YTD"],
        ["three years ago", "two years ago", "last year", "this year"],
        ["V1", "V2", "V3", "V4"],
    ],
)
def test_calendar_headings_are_not_ages(names, before):
    result = reserve(**wide([[before] * i + row for i, row in enumerate(ROWS)], names))
    assert column(result, "origins", "reserve") == pytest.approx(RESERVES)
    assert codes(result) == ["part_period"] * ("2024 YTD" in names)


def test_headings_whose_day_and_month_are_in_doubt_are_refused():
    with pytest.raises(InputError, match="day and which the month"):
        reserve(**wide(ROWS, ["03/06/2021", "03/06/2022", "03/06/2023", "03/06/2024"]))


@pytest.mark.parametrize(
    ("lengths", "name", "label", "months", "is_assumed"),
    [
        ((8, 8, 8, 4), "age", int, 3, True),
        ((8, 4), "age", int, 3, True),
        ((6, 6, 6, 3), "age", int, 3, True),
        ((24, 24, 24, 12), "age", int, 1, True),
        ((18, 18, 7), "age", int, 1, True),
        ((4, 4, 4, 2), "lag_qtr", int, 3, False),
        ((8, 8, 8), "age", lambda lag: f"Q{lag}", 3, False),
        ((12, 12, 12), "DevMonths", int, 1, False),
        ((12, 12, 12), "age", int, 12, True),
        ((5, 5, 5, 4), "age", int, 12, False),
        ((20, 16, 11, 8, 4), "age", int, 3, True),
        ((24, 20, 16, 12, 8, 3), "age", int, 3, False),
    ],
)
def test_the_unit_of_lags_is_read_from_the_shape_or_the_names(lengths, name, label, months, is_assumed):
    data = [{"origin": 2019 + i, name: label(j), "paid": j} for i, n in enumerate(lengths) for j in range(1, n + 1)]
    result = reserve(data, development=name, force_of_interest=0.03)
    assert result["diagnostics"]["development_years"] == pytest.approx(months / 12)
    assert ("development_grain_assumed" in codes(result)) == is_assumed
    settled = reserve(data, development=name, force_of_interest=0.03, development_grain="quarter")
    assert "development_grain_assumed" not in codes(settled)


def paid_by(age, lag):
    """The share of a year's claims that is paid by an age, if they occur evenly and wait an exponential time."""
    return min(age, 1) - lag * (exp(-max(age - 1, 0) / lag) - exp(-age / lag))


def with_part_year(months, lag, label):
    """Return eight years and a part of the ninth, in which each year's claims come to 1,000."""
    return [
        {"origin": 2016 + i, "age": label(age, month_end(2016 + i, age)), "paid": 1000 * paid_by(age / 12, lag)}
        for i in range(9)
        for age in (*range(12, 12 * (8 - i) + 1, 12), 12 * (8 - i) + months)
    ]


@pytest.mark.parametrize(
    "label", [lambda age, day: age, lambda age, day: round(age / 12, 3), lambda age, day: str(day + DAY)]
)
@pytest.mark.parametrize(("months", "lag"), [(3, 1), (6, 0.3), (6, 1), (7, 0.6), (9, 1.2)])
def test_a_part_year_is_developed_from_its_own_age(label, months, lag):
    data = with_part_year(months, lag, label)
    result = reserve(data)
    ultimates = column(result, "origins", "ultimate")
    assert ultimates[:-1] == pytest.approx([1000] * 8, rel=0.01)
    assert ultimates[-1] == pytest.approx(1000, rel=0.3)
    assert column(result, "origins", "latest") == pytest.approx(
        [1000 * paid_by(8 - i + months / 12, lag) for i in range(9)]
    )
    assert "part_period" in codes(result)
    assert result["diagnostics"]["valuation_date"] == str(month_end(2024, months))
    assert column(result, "cash_flows", "end_date")[0] == str(month_end(2025, months))

    earlier = reserve(data, valuation=2023)
    assert column(earlier, "origins", "latest") == pytest.approx([1000 * paid_by(8 - i, lag) for i in range(8)])
    assert earlier["parameters"]["expected"] == pytest.approx(earlier["parameters"]["actual"], rel=0.02)


def test_a_part_year_keeps_the_last_amounts_of_closed_origins_and_of_groups_that_lack_it():
    data = [row | {"line": "a"} for row in with_part_year(6, 0.5, lambda age, day: age) if row["age"] <= 48]
    ended = [row | {"line": "b"} for row in data if row["age"] % 12 == 0]
    result = reserve(data + ended, by=["line"])
    latest = [list({row["origin"]: row["paid"] for row in rows}.values()) for rows in (data, ended)]
    assert column(result, "origins", "latest") == pytest.approx([*latest[0], *latest[1]])
    assert column(result, "groups", "reserve")[1] == pytest.approx(reserve(ended)["parameters"]["reserve"])
    assert "behind_the_diagonal" in codes(result)


def test_years_and_then_a_date_as_headings():
    rows = [[None] * i + row for i, row in enumerate(ROWS)]
    result = reserve(**wide(rows, ["2021", "2022", "2023", "30/06/2024"]), valuation="2024-03-31")
    assert column(result, "origins", "latest") == [250, 180, 200]


@pytest.mark.parametrize("first", ["2021 & Prior", "Prior", "<=2021", "Pre-2022"])
def test_an_origin_with_all_prior_years_is_read_and_can_be_excluded(first):
    data = cells(origin=lambda i: str(2021 + i) if i else first)
    result = reserve(data)
    assert column(result, "origins", "reserve") == pytest.approx(RESERVES)
    assert codes(result) == ["origin_and_prior"]
    without = reserve(data, exclude=[{"origin": first}])
    assert without["parameters"]["development_factors"] == pytest.approx([2, 230 / 180, 1])
    assert "origin_and_prior" not in codes(without)


@pytest.mark.parametrize(
    "wait",
    [
        stats.expon(),
        stats.weibull_min(0.7, scale=0.6),
        stats.weibull_min(1.5, scale=1.5),
        stats.lognorm(1, scale=0.5),
        stats.gamma(2, scale=0.3),
    ],
)
@pytest.mark.parametrize(("months", "most"), [(3, 0.45), (6, 0.25), (9, 0.1)])
def test_interpolating_a_part_year_errs_by_no_more_than_the_manual_says(wait, months, most):
    paid = 1000 * wait.cdf(np.arange(157)[:, None] / 12 - (np.arange(200) + 0.5) / 200).mean(axis=1)
    ages = [(i, age) for i in range(13) for age in (*range(12, 12 * (12 - i) + 1, 12), 12 * (12 - i) + months)]
    result = reserve([{"origin": 2010 + i, "age": age, "paid": paid[age]} for i, age in ages])
    unpaid = 12_000 - sum(column(result, "origins", "latest")[:-1])
    assert sum(column(result, "origins", "reserve")[:-1]) == pytest.approx(unpaid, rel=0.14)
    assert column(result, "origins", "ultimate")[-1] == pytest.approx(1000, rel=most)


def under_years(last):
    rows = [[None] * i + row for i, row in enumerate(ROWS)]
    return reserve(**wide(rows, ["2021", "2022", "2023", last]))


@pytest.mark.parametrize(
    "heading",
    [
        *("9M 2024", "9M24", "2024 (Q3)", "2024 (Sep)", "2024 (30 Sep)", "2024 Jan-Sep", "Q1-Q3 2024", "1-9/2024"),
        *("2024 per 30.09.", "2024 (to 9/30)", "2024 (9 Monate)"),
    ],
)
def test_a_year_so_far_ends_with_its_last_month(heading):
    result, dated = under_years(heading), under_years("2024-09-30")
    assert (result["diagnostics"]["valuation_date"], codes(result)) == ("2024-09-30", ["part_period"])
    assert result["parameters"]["reserve"] == dated["parameters"]["reserve"]


@pytest.mark.parametrize("heading", ["HY 2024", "HY24", "2024 (half year)", "Mid 2024", "2024 (H1)"])
def test_a_half_year_ends_with_june(heading):
    assert under_years(heading)["diagnostics"]["valuation_date"] == "2024-06-30"


@pytest.mark.parametrize(
    ("heading", "said"),
    [
        ("2024 to week 39", ["part_period"]),
        ("2024 (Q4)", []),
        ("2024 (1)", []),
        ("2024 1)", []),
        ("2024 (est. Mar 2025)", []),
        ("2024 interim", ["part_period"]),
    ],
)
def test_a_last_year_that_names_no_earlier_end_is_whole(heading, said):
    result = under_years(heading)
    assert (result["parameters"]["reserve"], codes(result)) == (pytest.approx(sum(RESERVES)), said)
