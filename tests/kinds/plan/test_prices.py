"""A plan's prices, against exact fractions."""

import math
from fractions import Fraction
from random import Random

import numpy as np
import pytest
from numpy.testing import assert_allclose

import credence
from app.examples import example_columns, example_path
from app.kinds.downloads import table_file
from app.kinds.quoting import LARGE_BATCH
from tests.service.portfolios import HACHEMEISTER, PREMIUMS

CENT = {"name": "cent", "round": 0.01}


def plan(*steps, **fields):
    return credence.fit("plan", steps=[{"name": f"step {at}", **step} for at, step in enumerate(steps, 1)], **fields)


def premiums(fit, rows):
    return [quote["premium"] for quote in fit.quote(rows)]


def column(fit, table, name):
    return fit.table(table).column(name).to_pylist()


def exact(number):
    return Fraction(str(number))


def exact_price(steps, row, premium=Fraction(1)):
    for step in steps:
        ((kind, given),) = ((kind, given) for kind, given in step.items() if kind != "name")
        match kind:
            case "factor":
                premium *= exact(given)
            case "column":
                premium *= exact(row[given])
            case "table":
                premium *= exact(given["factors"].get(row[given["column"]], given["default"]))
            case "add":
                premium += exact(given)
            case "loading":
                premium /= 1 - exact(given)
            case "limit" if row["current"]:
                current = exact(row["current"])
                premium = min(max(premium, current * (1 - exact(given["down"]))), current * (1 + exact(given["up"])))
            case "minimum" | "maximum":
                premium = (max if kind == "minimum" else min)(premium, exact(given))
            case "round":
                premium = math.floor(premium / exact(given) + Fraction(1, 2)) * exact(given)
            case "sum":
                premium = sum(exact_price(cover, row, premium) for cover in given)
    return premium


def random_steps(random, prefix="", depth=0):
    def short(low, high):  # With few digits, many premiums fall exactly on a half.
        return round(random.uniform(low, high), random.choice([1, 1, 2]))

    steps = []
    for at in range(random.randint(1, 5)):
        name = f"{prefix}{at}"
        choices = [
            {"factor": short(0.5, 3)},
            {"column": "units"},
            {"table": {"column": "zone", "factors": {"a": short(0.5, 2), "b": short(0.5, 2)}, "default": 1.15}},
            {"add": short(0, 30)},
            {"loading": random.choice([0.2, 0.5, 0.36, 0.3])},
            {"limit": {"current": "current", "down": 0.15, "up": 0.05}},
            {"minimum": short(1, 20)},
            {"maximum": short(20, 200)},
            {"round": random.choice([0.01, 0.05, 0.1, 1, 5])},
        ]
        if depth < 2 and random.random() < 0.15:
            choices = [{"sum": [random_steps(random, f"{name}{cover}", depth + 1) for cover in "xy"]}]
        steps.append({"name": name, **random.choice(choices)})
    return steps


def random_rows(random, count):
    return [
        {
            "zone": random.choice("abc"),
            "units": random.randint(1, 400) / 20,
            "current": random.choice([None, 0, *(random.randint(10, 900) / 10 for _ in range(6))]),
        }
        for _ in range(count)
    ]


@pytest.mark.parametrize("seed", range(4))
def test_random_plans_give_the_exact_cent_alone_and_in_a_book(seed):
    random, halves = Random(seed), 0
    for _ in range(15):
        steps, rows = random_steps(random), random_rows(random, 40)
        halves += sum((exact_price(steps, row) * 100).denominator == 2 for row in rows)
        expected = [float(exact_price([*steps, CENT], row)) for row in rows]
        fit = plan(*steps, CENT, data=rows)
        assert premiums(fit, rows) == column(fit, "premiums", "premium") == expected
        assert premiums(plan({"fit": fit}), rows) == expected  # Here it is priced in arrays.
    assert halves > 5


@pytest.mark.parametrize(
    ("value", "unit", "rounded"),
    [(1.005, 0.01, 1.01), (2.675, 0.01, 2.68), (2.5, 1, 3), (0.5, 1, 1), (1.025, 0.05, 1.05), (12.5, 25, 25),
     (1.004999999999, 0.01, 1.0), (123456789.005, 0.01, 123456789.01), (1e13 + 0.25, 1, 1e13), (0.07, 0.01, 0.07)],
)  # fmt: skip
def test_halves_round_up(value, unit, rounded):
    assert premiums(plan({"column": "x"}, {"round": unit}), [{"x": value}]) == [rounded]


def test_sums_of_rounded_amounts_are_exact():
    covers = [
        [{"name": name, "factor": factor}, {**CENT, "name": f"{name} cent"}]
        for name, factor in (("a", 0.1), ("b", 0.2))
    ]
    steps = plan({"sum": covers}, {"add": 0.6}).quote([{}])[0]["steps"]
    assert [step["premium"] for step in steps] == [0.3, 0.9]
    assert steps[0]["sum"][1] == [{"name": "b", "premium": 0.2}, {"name": "b cent", "premium": 0.2}]


def test_a_trend_counts_days_to_a_date_or_to_each_row_s():
    trend = {"rate": 0.04, "from": "2024-01-01"}
    assert premiums(plan({"trend": {**trend, "to": "2026-01-01"}}), [{}]) == [pytest.approx(1.04 ** (731 / 365.25))]
    rows = [{"start": "2024-01-31"}, {"start": "2023-12-31T09:30:00Z"}]
    fit = plan({"trend": {**trend, "to": {"column": "start"}}}, data=rows[:1])
    assert_allclose(premiums(fit, rows), 1.04 ** (np.array([30, -1]) / 365.25))
    assert fit.parameters.total == premiums(fit, rows)[0]


@pytest.mark.parametrize(
    "table", [{"factors": [3, 2, 1]}, {"factors": [2, 1], "default": 3}, {"factors": {"60": 1, "25": 2}, "default": 3}]
)
def test_a_band_starts_at_its_break(table):
    fit = plan({"table": {"column": "age", "breaks": [25, 60], **table}})
    assert premiums(fit, [{"age": age} for age in (24.9, 25, "59", 60, 99)]) == [3, 2, 2, 1, 1]


def test_levels_are_spelt_as_identifiers_are():
    fit = plan({"table": {"column": "code", "factors": {"7.0": 2, "007": 3, "true": 5}, "default": 4}})
    assert premiums(fit, [{"Code ": code} for code in (7, "7", 7.0, "007", True, None, "", 8)]) == [
        2,
        2,
        2,
        3,
        5,
        4,
        4,
        4,
    ]


def test_a_quote_holds_its_breakdown_and_what_its_fits_say():
    level = credence.fit("buhlmann-straub", **HACHEMEISTER)
    glm = credence.fit("glm", {"y": [1, 2, 4], "x": [0, 1, 2]}, response="y", terms=["x"])  # y = 2^x
    fit = plan({"fit": level}, {"fit": glm}, {"add": 10})
    known, new = fit.quote([{"state": 1, "x": 1}, {"state": "new", "x": 3}])
    assert [step["name"] for step in known["steps"]] == ["step 1", "step 2", "step 3"]
    assert_allclose([step["premium"] for step in known["steps"]], PREMIUMS[0] * np.array([1, 2, 2]) + [0, 0, 10], 1e-6)
    assert (known["known_entity"], known["outside_data"]) == (True, [])
    assert (new["known_entity"], new["outside_data"]) == (False, glm.quote([{"x": 3}])[0].get("outside_data", []))
    assert fit.quote([{"state": 1, "x": 1}, {"state": "new", "x": 3}] * LARGE_BATCH)[-2:] == [known, new]
    assert (fit.quote_columns, plan({"factor": 2}).quote([{}])[0]["known_entity"]) == (["state", "x"], None)


def test_a_modifier_leaves_out_the_manual_rate():
    data = example_columns("hachemeister") | {"manual": [1500] * 60}
    modified = credence.fit("buhlmann-straub", **HACHEMEISTER | {"data": data, "expected": "manual"})
    fit = plan({"factor": 3}, {"fit": modified, "use": "modifier"}, data=[{"state": 2, "manual": 77}])
    assert fit.parameters.total == pytest.approx(3 * PREMIUMS[1] / 1500, 1e-6)
    assert premiums(fit, [{"state": 2, "manual": 77}]) == [fit.parameters.total]


def test_a_plan_passes_on_that_a_fit_has_not_converged():
    fit = credence.fit("buhlmann-straub", **HACHEMEISTER)
    fit.result.diagnostics.converged = False
    doubted = plan({"fit": fit.warned([credence.Notice("not_converged", "Do not price from this.")])})
    assert not doubted.diagnostics.converged
    assert [notice.message for notice in doubted.warnings] == ['The fit of step "step 1": Do not price from this.']


def test_an_uploaded_rating_table_gives_the_present_rates():
    fit = plan({"table": {"data": example_path("motor_rates")}}, data=example_path("motor"))
    assert_allclose(column(fit, "premiums", "premium"), example_columns("motor")["current_rate"], atol=0.501)
    row = {"cover": "full", "age": 24, "bonus_malus": 3}
    assert premiums(fit, [row]) * 2 == premiums(fit, [row] * 2) == [pytest.approx(450 * 1.5 * 1.05**3)] * 2
    assert premiums(plan({"table": {"data": example_path("motor_rates"), "column": "cover"}}), [row]) == [1.125]


def test_an_uploaded_list_of_rates_is_looked_up_by_level():
    rates = {"class": ["0042", "8810", "8810"], "rate": [4.5, 0.2, 0.2]}
    fit = plan({"table": {"data": rates, "column": "class", "factor_column": "rate", "default": 9}})
    assert premiums(fit, [{"class": "0042"}, {"class": 8810}, {"class": 42}]) == [4.5, 0.2, 9]


def test_a_tariff_s_downloaded_table_is_a_plan_with_the_same_quotes(tmp_path):
    factors = ["cover", "age", {"column": "power", "breaks": [70, 100]}]
    fields = {"claims": "claims", "exposure": "exposure", "factors": factors, "interactions": [["cover", "age"]]}
    tariff = credence.fit("tariff", example_path("motor"), **fields)
    (tmp_path / "rates.csv").write_bytes(table_file(tariff, "rating_table", tariff.table("rating_table"), "csv"))
    fit = plan({"factor": tariff.parameters.base_rate}, {"table": {"data": tmp_path / "rates.csv"}})
    rows = [{"cover": cover, "age": age, "power": 85} for cover in ("full", "new") for age in (17, 23.5, 61, None)]
    assert_allclose(premiums(fit, rows), premiums(tariff, rows), rtol=1e-12)
