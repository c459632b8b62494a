import contextlib
from datetime import date, timedelta

import numpy as np
import orjson
import pyarrow as pa
import pytest

from app.kinds.local import fit
from app.problems import InputError, ProblemError
from tests.reserving_books import simulate_book

RUNS = 60
ASSUMED = {"exposure": 10, "frequency": 0.1, "severity": 500, "mean_lag": 0.5, "start_date": "2024-01-01"}


def request(claim=(), policy=(), **fields):
    """Return a sound request, but for the changes to its third claim and its second policy."""
    accidents = [date(2024, 1, 3) + timedelta(11 * index) for index in range(20)]
    claims = [
        {
            "on": str(day),
            "paid_on": str(day + timedelta(3 + 7 * (i % 5))),
            "paid": 100 + i,
            "cover": "ab"[i % 2],
            "area": "xy"[i % 2],
        }
        for i, day in enumerate(accidents)
    ]
    policies = [{"from": "2024-01-01", "to": "2024-12-31", "units": 50, "cover": c, "area": a} for c, a in ("ax", "by")]
    claims[2].update(claim)
    policies[1].update(policy)
    return {
        "claims": {"data": claims, "accident_date": "on", "settlement_date": "paid_on", "amount": "paid"},
        "policies": {"data": policies, "start_date": "from", "end_date": "to", "exposure": "units"},
        "terms": ["cover", "area"],
        "valuation_date": "2024-09-01",
    } | fields


@pytest.mark.parametrize(
    ("fields", "row", "words"),
    [
        (request({"paid_on": "2024-01-02"}), 3, "In `claims`.*settlement on 2024-01-02, before its accident"),
        (request({"cover": "c"}), 3, 'no exposure.*cover = "c"'),
        (request({"area": "y"}), 3, 'no exposure.*cover = "a", area = "y"'),
        (request(policy={"units": 0}), 2, "a class with no exposure"),
        (request({"on": "2023-11-05"}), 3, "2023-11-05, when its class has no exposure"),
        (request(policy={"to": "2024-01-31"}), 4, "when its class has no exposure"),
        (request(valuation_date="2023-12-31"), 1, "before all the data"),
        (request({"paid": -5}), 3, "negative amount"),
        (request({"paid": None}), 3, "no value for a settled claim"),
        (request({"on": None}), 3, "no value"),
        (request({"on": "soon"}), 3, "Write dates as"),
        (request({"on": "1900-01-01"}), 3, "over 60 years"),
        (request({"paid_on": "2199-12-31"}), 3, "empty for a claim that is open"),
        (request(policy={"units": -1}), 2, "In `policies`.*negative exposure"),
        (request(policy={"to": "2023-01-01"}), 2, "before its start"),
        (request(valuation_date="2024-01-04"), None, "No claim had settled"),
        ({"classes": [ASSUMED], "valuation_date": "2023-01-01"}, 1, "before all the data"),
    ],
)
def test_bad_records_are_refused_by_row_and_cause(fields, row, words):
    with pytest.raises(InputError, match=words) as raised:
        fit("glm-reserve", **fields)
    assert raised.value.faults[0].row == row


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"classes": None}, "exactly one of `claims`"),
        ({"development": "weibull"}, "needs a `shape`"),
        ({"development": "pareto", "shape": 1}, "above 1"),
        ({"terms": ["cover"]}, "`terms` goes with `claims`"),
        ({"valuation_date": 20241231}, "Write a date"),
        ({"accidents_from": "2025-01-01"}, "after `valuation_date`"),
        ({"classes": [{**ASSUMED, "end_date": "2023-01-01"}]}, "before `start_date`"),
    ],
)
def test_fields_that_do_not_go_together_are_refused(fields, words):
    with pytest.raises(ProblemError, match=words):
        fit("glm-reserve", **{"classes": [ASSUMED], "valuation_date": "2024-12-31"} | fields)


def test_lags_that_never_thin_out_are_refused():
    days = np.arange(0, 360, 4)
    first, lags = np.datetime64("2024-01-01"), (365 - days) * np.resize([0.5, 0.7, 0.9], len(days))
    data = {"on": first + days, "paid_on": first + days + lags.astype(int), "paid": days + 1.0}
    claims = {"data": data, "accident_date": "on", "settlement_date": "paid_on", "amount": "paid"}
    with pytest.raises(InputError, match="no sign of slowing"):
        fit("glm-reserve", claims=claims, valuation_date="2024-12-31")


def test_cover_is_earned_by_the_day_through_its_last():
    fields = request(policy={"from": "2024-01-10", "to": "2024-08-20"})
    exposures = fit("glm-reserve", **fields).result.tables["classes"]["exposure"].to_pylist()
    assert exposures == pytest.approx([50 * 245 / 365.25, 50 * 224 / 365.25])


def test_small_odd_files_are_fitted_or_refused_and_never_crash():
    random, fitted = np.random.default_rng(0), 0
    for _ in range(RUNS):
        count, first = int(random.choice([1, 3, 15, 60, 200])), np.datetime64("2020-01-01")
        accidents = random.integers(0, random.choice([1, 40, 900]), count)
        lags = random.exponential(random.choice([0.5, 30, 900]), count).astype(int)
        unit, is_open = random.choice(["D", "D", "M", "Y"]), random.random(count) < random.choice([0, 0, 0.3])

        def dates(days, unit=unit, first=first):
            return (first + days).astype(f"datetime64[{unit}]").astype("datetime64[D]").astype(str).tolist()

        data = {
            "on": dates(accidents),
            "told": dates(accidents + (lags * random.random(count)).astype(int)),
            "paid_on": [None if waits else day for waits, day in zip(is_open, dates(accidents + lags), strict=True)],
            "paid": (random.choice([0, 1, 1, 50], count) * 10.0 ** random.integers(-5, 12)).tolist(),
            "cover": random.choice(["a", "b", "c"], count).tolist(),
            "size": random.choice([1.5, 2.0], count).tolist(),
        }
        cover = [{"from": "2020-01-01", "to": "2030-01-01", "cover": c, "size": s} for c in "abc" for s in (1.5, 2)]
        columns = {"accident_date": "on", "settlement_date": "paid_on", "amount": "paid"}
        choices = {
            "claims": [{"data": data, **columns, "report_date": name} for name in (None, "told")],
            "policies": [None, {"data": cover, "start_date": "from", "end_date": "to"}],
            "terms": [[], ["cover"], ["size"], ["cover", ["cover", "size"]]],
            "valuation_date": ["2020-02-15", "2021-06-30", "2022-12-31", "2024-03-03"],
            "development": ["exponential", "weibull", "pareto"],
            "settlements_from": [None, None, "2020-01-01", "2020-02-01"],
            "accidents_from": [None, None, "2019-06-01", "2020-01-01"],
            "severity_by_lag": [None, True],
            "use_open_claims": [None, None, True, False],
            "force_of_interest": [0, 1],
            "grain": ["month", "quarter", "year"],
        }
        with contextlib.suppress(ProblemError):
            fields = {name: options[random.integers(len(options))] for name, options in choices.items()}
            result = orjson.loads(orjson.dumps(fit("glm-reserve", **fields).summary(None)))
            found, flows = result["parameters"], result["tables"]["cash_flows"]["items"]
            assert 0 <= found["discounted_reserve"] <= found["reserve"] * (1 + 1e-9)
            assert sum(row["amount"] for row in flows) == pytest.approx(found["reserve"], abs=1e-9 * max(data["paid"]))
            fitted += 1
    assert fitted > RUNS / 5


@pytest.mark.parametrize(("accident", "settled"), [("%Y-%m", "%Y-%m"), ("%Y%m", "%Y%m"), ("%b %Y", "%Y-%m-%d")])
def test_dates_written_as_months_give_the_reserve_of_their_first_days(accident, settled):
    book = simulate_book(3, 2000)
    claims = book.claims(with_open=True)
    expected = book.reserve(book.claims(with_open=True, unit="M"))
    for name, pattern in (("accident", accident), ("settled", settled)):
        texts = [day and day.strftime(pattern) for day in claims[name].to_pylist()]
        column = [text and int(text) for text in texts] if pattern == "%Y%m" else texts
        claims = claims.set_column(claims.column_names.index(name), name, pa.array(column))
    found = book.reserve(claims)
    assert found["parameters"]["reserve"] == pytest.approx(expected["parameters"]["reserve"])
    assert "coarse_dates" in [warning["code"] for warning in found["warnings"]]


def test_oracle_timestamps_are_days():
    book = simulate_book(3, 2000)
    claims = book.claims()
    for name in ("accident", "settled"):
        texts = [day.strftime("%d-%b-%y 10.15.30.000000 AM").upper() for day in claims[name].to_pylist()]
        claims = claims.set_column(claims.column_names.index(name), name, pa.array(texts))
    assert book.reserve(claims)["parameters"] == book.reserve()["parameters"]
