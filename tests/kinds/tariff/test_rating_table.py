"""The exported rating table gives every quote, and quotes are the same one at a time as in batches."""

import csv
import io
import json
import math
from functools import cache

import numpy as np
import pyarrow as pa
import pytest

from app.estimators.glm.full_credibility import Standard
from app.estimators.glm.links import LINKS
from app.kinds.quoting import QuoteRows, quote_json
from app.kinds.tariff.lookup import RatingTable
from app.problems import InputError
from tests.kinds.tariff.books import AMOUNTS, BOTH, COUNTS, LOCATION, motor, rates, records, tariff

REQUEST = {
    "factors": [
        {"column": "age", "base": 40.5},
        "value",
        {"column": "vehicle_age", "breaks": [2, 5, 12], "fixed": {"0": 1.2}},
        {"column": "bonus_malus", "monotone": "increasing"},
        {"column": "cover", "order": ["basic", "standard", "full", "deluxe"]},
        "fuel",
        {"column": "model", "within": "make"},
    ],
    "location": LOCATION,
    "interactions": [["age", "value"], ["fuel", "age"], ["cover", "fuel"]],
    "entity": "policy",
    "period": "year",
}


@cache
def awkward_book():
    book, random = motor(1500, 5), np.random.default_rng(0)
    rows = len(book["age"])
    book["value"] = np.where(random.random(rows) < 0.05, np.nan, book["power"] * random.lognormal(5, 0.3, rows))
    book["fuel"] = np.where(random.random(rows) < 0.05, None, book["fuel"])
    book["make"], book["model"] = book["power"] // 40, book["power"] % 3
    return book


def strangers(book):
    """Return fitted rows, and each again with one value that the fit never saw."""
    rows = records(book, 60)
    changes = [
        *({"age": age} for age in (5, 30.25, 200, None)),
        *({name: value} for name, value in [("value", None), ("value", 1e9), ("vehicle_age", 99), ("vehicle_age", -1)]),
        *({name: "new"} for name in ("cover", "fuel", "model", "make", "policy")),
        {"cover": "deluxe"},
        {"cover": None},
        {"area": "new", "latitude": 50.7, "longitude": 4.1},
        {"area": "new", "latitude": None},
    ]
    return rows + [row | change for change in changes for row in rows[:5]]


@pytest.fixture(
    scope="module", params=[BOTH, {**AMOUNTS, "power": 1.5, "expected": "current_rate"}], ids=["both", "pure"]
)
def fit(request):
    return tariff(awkward_book(), **request.param, **REQUEST)


def on_axis(rows, cell, suffix=""):
    """Return the rows that hold a cell's level or band."""
    if not any(row[f"value{suffix}"] for row in rows) or cell is None:
        return [row for row in rows if row[f"level{suffix}"] == ("" if cell is None else str(cell))]
    starts = sorted(float(row[f"value{suffix}"]) for row in rows if row[f"value{suffix}"])
    start = max((start for start in starts if start <= cell), default=starts[0])
    return [row for row in rows if row[f"value{suffix}"] and float(row[f"value{suffix}"]) == start]


def on_globe(latitude, longitude):
    north, east = math.radians(float(latitude)), math.radians(float(longitude))
    return math.cos(north) * math.cos(east), math.cos(north) * math.sin(east), math.sin(north)


def looked_up(rows, policy):
    """Return one factor's relativity by the rules of the manual, from the text of a CSV file."""
    first, cell = rows[0], policy[rows[0]["column"]]
    if first["type"] == "curve" and cell is not None:
        knots = [(float(row["level"]), math.log(float(row["relativity"]))) for row in rows if row["level"]]
        return math.exp(np.interp(cell, *zip(*knots, strict=True)))
    found = on_axis(rows, cell)
    if first["column_2"]:
        found = on_axis(found, policy[first["column_2"]], "_2")
    if not found and first["type"] == "area" and policy["latitude"] is not None:
        here = on_globe(policy["latitude"], policy["longitude"])
        weights = [math.dist(here, on_globe(row["latitude"], row["longitude"])) ** -4 for row in rows]
        return math.exp(np.average([math.log(float(row["neighbourhood"])) for row in rows], weights=weights))
    return float(found[0]["relativity"] if found else first["default"])


def exported(fit):
    text = io.BytesIO()
    pa.csv.write_csv(fit.table("rating_table"), text)
    return text.getvalue()


def test_every_quote_is_rebuilt_from_the_exported_table_alone(fit):
    factors = {}
    for row in csv.DictReader(io.StringIO(exported(fit).decode())):
        if row["type"] != "period":
            factors.setdefault(row["factor"], []).append(row)
    policies = strangers(awkward_book())
    for policy, quote in zip(policies, fit.quote(policies), strict=True):
        rebuilt = {name: looked_up(rows, policy) for name, rows in factors.items()}
        rebuilt |= {"current_rate": policy["current_rate"]} if fit.request.expected else {}
        assert quote["relativities"] == pytest.approx(rebuilt, rel=1e-12)
        assert quote["premium"] == pytest.approx(fit.parameters.base_rate * math.prod(rebuilt.values()), rel=1e-12)


@pytest.mark.parametrize("most_paired", [0, 10_000])
def test_one_row_is_quoted_as_in_a_batch(fit, most_paired, monkeypatch):
    monkeypatch.setattr("app.kinds.tariff.quotes._MOST_PAIRED", most_paired)
    policies, quoter = strangers(awkward_book()), fit.quoter()
    for policy, batched in zip(policies, fit.quote(policies), strict=True):
        alone = json.loads(quote_json(quoter, [policy]))["quotes"][0]
        assert alone.pop("relativities") == pytest.approx(batched.pop("relativities"), rel=1e-12)
        assert alone.pop("outside_data") == batched.pop("outside_data")
        assert alone == {name: value and pytest.approx(value, rel=1e-9) for name, value in batched.items()}


def test_the_parts_of_a_quote_agree(fit):
    for quote in fit.quote(strangers(awkward_book())):
        assert quote["lower"] < quote["premium"] < quote["upper"]
        if fit.request.claims:
            assert quote["frequency"] * quote["severity"] == pytest.approx(quote["premium"])
        mean, variance = np.ones(1), np.array([quote["standard_error"] / quote["premium"]]) ** 2
        chance = Standard(0.1, 0.9).assess(LINKS["log"], np.log(mean), mean, variance)[0]
        assert quote["full_credibility_probability"] == pytest.approx(chance[0])


def test_the_table_gives_the_severity_too():
    fit = tariff(motor(), **BOTH, factors=["cover", "power"], interactions="none")
    knot, cover = list(rates(fit, "power"))[3], rates(fit, "cover", "severity")["full"]
    quote = fit.quote([{"cover": "full", "power": float(knot)}])[0]
    expected = fit.parameters.base_severity * cover * rates(fit, "power", "severity")[knot]
    assert cover > 1.1
    assert quote["severity"] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("change", "outside"),
    [
        ({}, []),
        ({"age": 17}, ["age"]),
        ({"age": 500, "fuel": "steam"}, ["age", "fuel"]),
        ({"age": None}, ["age"]),
        ({"value": None, "fuel": None}, []),
        ({"vehicle_age": 99}, ["vehicle_age"]),
        ({"cover": "deluxe"}, ["cover"]),
        ({"model": 7}, ["model"]),
        ({"area": "new"}, ["area"]),
        ({"policy": None}, ["policy"]),
    ],
)
def test_a_quote_names_what_the_fit_never_saw(fit, change, outside):
    quote = fit.quote([records(awkward_book(), 60)[0] | change])[0]
    assert quote["outside_data"] == outside
    assert quote["known_entity"] == ("policy" not in change)


@pytest.mark.parametrize("rows", [1, 40])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": "old"}, 'has "old" for "age"'),
        ({"age": [1]}, "Send a finite number"),
        ({"age": 10**400}, "Send a finite number"),
        ({"age": "inf"}, "Send a finite number"),
        ({"fuel": ["a"]}, "Send one level"),
        ({"age": ...}, 'has no column "age"'),
        ({"fuel": ...}, 'has no column "fuel"'),
        ({"area": "new", "latitude": 510}, "not on the map"),
    ],
)
def test_a_bad_quote_names_its_row(fit, rows, change, message):
    policies = records(awkward_book(), 60)[:rows]
    policies[-1] = {name: value for name, value in (policies[-1] | change).items() if value is not ...}
    with pytest.raises(InputError, match=f"Row {rows} .*{message}"):
        fit.quote(policies)


def test_a_tariff_with_no_factors_is_the_mean():
    book = motor(300)
    fit, mean = tariff(book, **COUNTS), book["claims"].sum() / book["exposure"].sum()
    for rows in (1, 400):
        quote = fit.quote([{}] * rows)[-1]
        assert (quote["premium"], quote["frequency"], quote["severity"]) == (pytest.approx(mean),) * 2 + (None,)
        error = mean * math.sqrt(fit.parameters.dispersion / book["claims"].sum())
        assert quote["standard_error"] == pytest.approx(error, rel=1e-4)


@pytest.mark.parametrize("repeats", [1, 10])
def test_a_table_written_by_hand_needs_three_columns(repeats):
    columns = {
        "factor": ["age", "age", "use", "use", "km", "km"],
        "type": ["curve", "curve", None, None, "bands", "bands"],
        "level": ["40", "20", "work", None, "0", "100"],
        "relativity": [1, 4, 1.5, 1.1, 0.9, 1.2],
    }
    table = RatingTable(pa.table(columns))
    rows = [{"age": 30, "use": "work", "km": 100}, {"age": 50, "use": None, "km": 99.5}] * repeats
    found, outside = table.relativities(QuoteRows(rows))
    assert {name: list(values[:2]) for name, values in found.items()} == {
        "age": [2, 1],
        "use": [1.5, 1.1],
        "km": [1.2, 0.9],
    }
    assert (outside[:2], table.columns) == ([[], ["age"]], ["age", "use", "km"])
    with pytest.raises(InputError, match=r'Row 1 has "taxi" for "use", which has no row'):
        table.relativities(QuoteRows([{"age": 30, "use": "taxi", "km": 1}, *rows]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"level": ["a", "a"]}, 'a level of "use" again in row 2'),
        ({"relativity": [1, 0]}, "0 or less in row 2"),
        ({"type": ["spline"] * 2}, "A type is one of"),
        ({"type": ["curve"] * 2}, '"a" in row 1'),
    ],
)
def test_a_malformed_table_names_its_row(change, message):
    with pytest.raises(InputError, match=message):
        RatingTable(pa.table({"factor": ["use"] * 2, "level": ["a", "b"], "relativity": [1, 2]} | change))
