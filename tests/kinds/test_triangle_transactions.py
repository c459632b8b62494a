"""Single payments summed into triangles, against sums made payment by payment."""

from datetime import date, timedelta

import numpy as np
import pyarrow as pa
import pytest

from app.problems import InputError, ProblemError
from tests.triangles import RESERVES, ROWS, cells, codes, column, month_end, reserve, reserves_of, simulate_payments

MONTHS = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}
ACCIDENTS, PAID, AMOUNTS = simulate_payments(0)


def ledger(until, **more):
    shown = np.datetime64(until) >= PAID
    columns = {"origin": ACCIDENTS, "age": PAID, "paid": AMOUNTS, **more}
    return pa.table({name: values[shown] for name, values in columns.items()})


def summed(data, **fields):
    return reserve(data, transactions=True, **fields)


def by_payment(ends, length, begins=0):
    """Return each origin's amount to date on each of the days `ends` that follows its beginning."""
    rows = []
    while (opens := month_end(2019, begins + length * len(rows))) < ends[-1]:
        closes = month_end(2019, begins + length * (len(rows) + 1))
        own = (np.datetime64(opens) < ACCIDENTS) & (np.datetime64(closes) >= ACCIDENTS)
        rows.append([AMOUNTS[own & (np.datetime64(end) >= PAID)].sum() for end in ends if end > opens])
    return rows


@pytest.mark.parametrize("months", [60, 54, 56])
@pytest.mark.parametrize(
    ("origins", "development"),
    [("year", None), ("year", "quarter"), ("year", "month"), ("half-year", "quarter"), ("quarter", None)],
)
def test_payments_are_summed_at_any_grain_to_the_last_month(origins, development, months):
    grains, end = {"origin_grain": origins, "development_grain": development}, month_end(2019, months)
    step = MONTHS[development or origins]
    rows = by_payment([month_end(2019, at) for at in range(months, 0, -step)][::-1], MONTHS[origins])
    result = summed(ledger(end), **grains, valuation=str(end) if step == 1 else None)
    assert column(result, "origins", "latest") == pytest.approx([row[-1] for row in rows])
    assert column(result, "origins", "reserve") == pytest.approx(reserves_of(rows))
    assert result["diagnostics"]["valuation_date"] == str(end)
    assert ("part_period" in codes(result)) == (months % MONTHS[origins] != 0)


def test_data_that_stops_within_a_month_has_periods_that_end_on_that_day():
    rows = by_payment([date(year, 12, 10) for year in range(2019, 2024)], 12)
    for result in (summed(ledger("2023-12-10")), summed(ledger("2025-01-01"), valuation="2023-12-10")):
        assert column(result, "origins", "reserve") == pytest.approx(reserves_of(rows))
        assert result["diagnostics"]["valuation_date"] == "2023-12-10"
        assert column(result, "cash_flows", "end_date")[:2] == ["2024-12-10", "2025-12-10"]


def test_fiscal_years():
    rows = by_payment([date(year, 6, 30) for year in range(2019, 2024)], 12, begins=-6)
    for result in (summed(ledger("2023-06-30"), year_end=6), summed(ledger("2026"), year_end=6, valuation="2022/23")):
        assert column(result, "origins", "reserve") == pytest.approx(reserves_of(rows))
        assert column(result, "origins", "origin")[::4] == ["2018/19", "2022/23"]


@pytest.mark.parametrize("end", ["2022-12-31", "2023-04-30"])
def test_the_hold_out_is_what_was_paid_later(end):
    result = summed(ledger(end), valuation=2021)["parameters"]
    later = (np.datetime64("2022") > ACCIDENTS) & (np.datetime64("2022") <= PAID) & (np.datetime64(end) >= PAID)
    assert result["actual"] == pytest.approx(AMOUNTS[later].sum())
    assert result["expected"] == pytest.approx(result["actual"], rel=0.25)


def sparse(origin=lambda i: f"{2021 + i}-02-11", paid=lambda year, j: f"{year}-{3 + 2 * j:02}-15"):
    return [
        {"origin": origin(i), "age": paid(2021 + i + j, j), "paid": float(amount) / 2}
        for i, row in enumerate(ROWS)
        for j, amount in enumerate(np.diff(row, prepend=0))
        for _ in range(2)
    ]


@pytest.mark.parametrize(
    "data",
    [
        sparse(),
        sparse(lambda i: 2021 + i),
        sparse(lambda i: f"{2021 + i}-02", lambda year, j: f"{year}-11"),
        sparse(lambda i: (2021 + i) * 100 + 2, lambda year, j: f"{year}Q3"),
        sparse(lambda i: f"AY{2021 + i}", lambda year, j: year),
        sparse(paid=lambda year, j: f"15-MAR-{year % 100} 10.30.00.000000 AM"),
        sparse(paid=lambda year, j: f"{year}-07-01T09:30:00"),
    ],
)
def test_a_few_payments_dated_in_any_way_make_whole_years(data):
    for result in (summed(data), summed(data, valuation=2024)):
        assert column(result, "origins", "reserve") == pytest.approx(RESERVES)
        assert "part_period" not in codes(result)


def test_a_sparse_ledger_says_to_which_day_it_is_taken_to_run():
    assert codes(summed(sparse())) == ["valuation_assumed"]
    result = summed(sparse(), valuation="2024-09-30")
    assert (result["parameters"]["actual"], codes(result)) == (None, ["nothing_held_out", "part_period"])


@pytest.mark.parametrize(
    ("origins", "development", "expected"),
    [("year", "year", 959581.19568), ("year", "quarter", 959581.19568), ("quarter", "quarter", 507335.06379)],
)
def test_a_ledger_in_mid_year_as_chainladder_has_it(origins, development, expected):
    """From chainladder 0.10.1, by benchmarks/peers/quarterly_routine.py."""
    result = summed(ledger("2023-06-30"), origin_grain=origins, development_grain=development)
    assert result["parameters"]["reserve"] == pytest.approx(expected)


def test_a_cell_or_an_origin_with_no_row_is_nil():
    data = [row for row in sparse() if row["origin"][:4] != "2022" and row["age"][:7] != "2023-07"]
    result = summed(data, valuation=2024)
    assert column(result, "origins", "latest") == [225, 0, 420, 150]
    assert result["parameters"]["development_factors"] == pytest.approx([620 / 300, 1, 225 / 200])


def test_groups_begin_with_their_own_first_origin():
    lines = np.where((np.datetime64("2021") <= ACCIDENTS) & (np.arange(len(PAID)) % 2 == 0), "new", "old")
    data = ledger("2023-12-31", line=lines)
    alone = [summed(data, where={"line": line}, valuation=2023)["parameters"]["reserve"] for line in ("new", "old")]
    assert column(summed(data, by=["line"]), "groups", "reserve") == pytest.approx(alone)


def test_a_premium_may_stand_in_a_row_with_no_payment():
    data = [row | {"premium": None} for row in sparse() if row["origin"][:4] != "2024"]
    data += [{"origin": f"{year}-01-01", "age": None, "paid": None, "premium": 500} for year in range(2021, 2025)]
    result = summed(data, method="bornhuetter-ferguson", premium="premium", loss_ratio=0.8, valuation=2024)
    assert column(result, "origins", "reserve")[-1] == pytest.approx(400 * (1 - 150 / (150 + RESERVES[-1])))


def test_a_valuation_after_busy_data_ends_adds_no_empty_years():
    plain, late = summed(ledger("2023-06-30")), summed(ledger("2023-06-30"), valuation=2030)
    assert (late["parameters"], "nothing_held_out" in codes(late)) == (plain["parameters"], True)
    assert "part_period" in codes(summed(ledger("2023-06-30"), valuation=2023))


def test_payments_that_begin_years_after_the_origins_are_doubted():
    data = ledger("2023-12-31")
    assert "late_start" in codes(summed(data.filter(data["age"].to_numpy() >= np.datetime64("2021-01-01"))))
    assert codes(summed(data)) == []


def test_amounts_to_date_sent_as_transactions_are_noticed():
    data = cells(age=lambda i, j: f"{2021 + i + j}-12-31")
    assert codes(summed(data)) == ["mostly_rising"]


def with_row(**values):
    return [*sparse(), {"origin": "2022-05-05", "age": "2022-06-06", "paid": 5} | values]


@pytest.mark.parametrize(
    ("data", "fields", "words"),
    [
        (with_row(age="2021-06-06"), {}, "Row 21.*before its origin"),
        (with_row(age=None), {}, "no date for an amount in row 21"),
        (with_row(age="2042-06-06"), {}, "long after the other payments.*row 21"),
        (with_row(age="soon"), {}, "row 21"),
        (with_row(origin=None), {}, "row 21"),
        (sparse(paid=lambda year, j: j + 1), {}, "dates"),
        (sparse(lambda i: 2021 + i), {"origin_grain": "quarter"}, "several origins"),
        (sparse(paid=lambda year, j: year), {"development_grain": "quarter"}, "two development periods"),
        (sparse(), {"valuation": 2019}, "before all the data"),
        (sparse(), {"valuation": "2021-03-01"}, "before all the data"),
        (sparse(), {"valuation": "soon"}, "not a period"),
    ],
)
def test_bad_transactions_are_refused_by_row_and_cause(data, fields, words):
    with pytest.raises(InputError, match=words):
        summed(data, **fields)


@pytest.mark.parametrize(
    "fields", [{"origin_grain": "year"}, {"transactions": True, "origin_grain": "quarter", "development_grain": "year"}]
)
def test_grains_that_do_not_go_together_are_refused(fields):
    with pytest.raises(ProblemError, match="origin_grain"):
        reserve(sparse(), **fields)


def test_payments_sent_as_cells_point_to_transactions():
    with pytest.raises(InputError, match="`transactions`"):
        reserve(sparse(lambda i: 2021 + i, lambda year, j: year))
    days = [date(2021, 1, 1) + timedelta(days=day) for day in (3, 50, 200, 411, 730)]
    with pytest.raises(InputError, match="`transactions`"):
        reserve([{"origin": str(a), "age": str(b), "paid": 1} for a in days for b in days if b >= a])
