"""Whatever is wrong with a step, the error names it."""

import pytest

import credence
from app.problems import ProblemError
from tests.kinds.plan.test_prices import plan
from tests.service.portfolios import HACHEMEISTER

BOOK = {"zone": ["a", "a", "b"], "size": [3, 2, -1], "now": [5, 5, 5]}
ZONES = {"column": "zone", "factors": {"a": 2}}
RATES = {"factor": ["base", "zone", "zone"], "level": [None, "a", "b"], "relativity": [9, 1, 2]}


def refusal(make):
    with pytest.raises(ProblemError) as caught:
        make()
    assert caught.value.status == 422
    return caught.value


@pytest.mark.parametrize(
    ("step", "message", "field"),
    [
        ({"loading": 1}, "less than 1", ".loading"),
        ({"loading": 25}, "less than 1", ".loading"),
        ({"factor": -1}, "greater than or equal to 0", ".factor"),
        ({"factor": "2 * 3"}, "valid number", ".factor"),
        ({"round": 0}, "greater than", ".round"),
        ({}, "Give it one of fit, factor", ""),
        ({"factor": 2, "add": 1}, "Make a step of each", ""),
        ({"formula": "p * 2"}, "no such field", ".formula"),
        ({"factor": 2, "use": "modifier"}, "`use` goes with `fit`", ""),
        ({"limit": {"current": "now"}}, "Give `down`, `up` or both", ".limit"),
        ({"limit": {"current": "now", "down": 10}}, "less than or equal to 1", ".limit.down"),
        ({"limit": {"current": "old", "up": 0.1}}, 'no column "old"', ""),
        ({"limit": {"current": "size", "up": 0.1}}, "negative value (-1) in row 3", ""),
        ({"trend": {"rate": 0.1, "to": "2025-01-01"}}, "required", ".trend.from"),
        ({"trend": {"rate": 0.1, "from": 0, "to": "2025-01-01"}}, "year-month-day", ".trend.from"),
        ({"trend": {"rate": 0.1, "from": "2025-01-01", "to": 2027}}, "year-month-day", ".trend.to"),
        ({"trend": {"rate": 0.1, "from": "2025-01-01", "to": {"column": "zone"}}}, "Send a date", ""),
        ({"trend": {"rate": 99, "from": "0001-01-01", "to": "9999-01-01"}}, "no finite premium", ""),
        ({"table": ZONES}, 'Row 3 has "b" for "zone", which has no factor', ""),
        ({"table": {**ZONES, "column": "zome"}}, 'Did you mean "zone"', ""),
        ({"table": {**ZONES, "factors": {"7": 1, "7.0": 2}}}, "two spellings", ".table"),
        ({"table": {**ZONES, "factors": [1]}}, "needs `breaks`", ".table"),
        ({"table": {"column": "size", "breaks": [2, 2], "factors": [1, 1]}}, "must rise", ".table"),
        ({"table": {"column": "size", "breaks": [2], "factors": [1, 1, 1]}}, "3 factors for 1 breaks", ".table"),
        ({"table": {"column": "size", "breaks": [0], "factors": [1]}}, "below the first break", ""),
        ({"table": {"data": BOOK}}, "needs the columns factor, level and relativity", ""),
        ({"table": {"data": {**RATES, "level": [None, "a", "c"]}}}, 'Row 3 has "b" for "zone"', ""),
        ({"table": {"data": {**RATES, "level": [None, "a", "a"]}}}, "again in row 3", ""),
        ({"table": {"data": {**RATES, "relativity": [9, 1, -2]}}}, "negative factor (-2) in row 3", ""),
        ({"table": {"data": {**RATES, "factor": ["base"] * 3, "level": [None] * 3}}}, "3 base rates", ""),
        ({"table": {"data": {**BOOK, "size": [3, 2, 1]}, "column": "zone", "factor_column": "size"}}, "second", ""),
        ({"column": "size"}, "negative value (-1) in row 3", ""),
        ({"add": -11}, "Row 1 has a negative premium (-1)", ""),
    ],
)
def test_a_bad_step_is_named_within_a_sum_too(step, message, field):
    culprit, first = {"name": "the culprit", **step}, {"name": "first", "factor": 10}
    for steps, place in (([first, culprit], "steps.1"), ([{"sum": [[first, culprit]]}], "steps.0.sum.0.1")):
        error = refusal(lambda steps=steps: plan(*steps, data=BOOK))
        assert message in error.detail
        assert error.detail.count('tep "the culprit"') == 1
        assert error.faults[0].field == place + field


def nested(depth):
    step = {"name": "inner", "factor": 2}
    for level in range(depth, 0, -1):
        step = {"name": f"sum {level}", "sum": [[step]]}
    return step


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: plan({"name": "inner", "add": 1}, nested(1)), 'Two steps are called "inner"'),
        (lambda: plan(nested(5)), 'Step "sum 5" nests past the limit of 4'),
        (lambda: plan(nested(50)), 'Step "sum 5" nests past the limit of 4'),
        (lambda: plan({"fit": plan({"fit": plan(nested(3))})}), 'Step "step 1" nests past the limit of 4'),
        (lambda: plan(*[{"add": 1}] * 300), 'Step "step 201" is past the limit of 200'),
        (lambda: plan({"table": ZONES}, {"add": -3}), 'Every row has a negative premium (-1) after step "step 2"'),
        (lambda: plan({"add": 1}, balance={"step": "step 1", "total": 9}, data=BOOK), '"step 1" is not a `factor`'),
        (lambda: plan({"add": 1}, balance={"step": "x", "total": 9}, data=BOOK), 'names the step "x"'),
        (lambda: plan({"factor": 1}, balance={"step": "step 1", "total": 9}), "`balance` needs a book"),
        (lambda: plan({"factor": 1}, balance={"step": "step 1"}, data=BOOK), "Give `total`, or `current`"),
        (lambda: plan({"factor": 1}, balance={"step": "step 1", "current": "x"}, data={"x": [0]}), "No row has both"),
        (lambda: plan({"factor": 1}, weight="x", data={"x": [0]}), "must add up to"),
        (lambda: plan({"fit": credence.fit("buhlmann-straub", **HACHEMEISTER), "use": "modifier"}), "no modifier"),
    ],
)
def test_a_bad_plan_is_refused(make, message):
    assert message in refusal(make).detail


def test_a_step_that_only_a_limit_keeps_from_going_negative_is_allowed():
    fit = plan({"factor": 10}, {"limit": {"current": "now", "down": 0}}, {"add": -20})
    assert fit.quote([{"now": 50}])[0]["premium"] == 30


@pytest.mark.parametrize("empty", [None, ""])
def test_an_empty_cell_gets_the_default_and_no_limit(empty):
    bands = {"column": "age", "breaks": [25], "factors": [3, 2], "default": 5}
    fit = plan({"table": bands}, {"limit": {"current": "now", "up": 0}})
    rows = [{"age": empty, "now": empty}, {"age": "30", "now": 1.5}]
    assert [quote["premium"] for quote in fit.quote(rows)] == [5, 1.5]


def test_a_plan_may_nest_up_to_the_limit():
    assert plan(nested(4)).quote([{}])[0]["premium"] == plan({"fit": plan(nested(3))}).quote([{}])[0]["premium"] == 2


@pytest.mark.parametrize(
    ("row", "message", "step"),
    [
        ({"zone": "a", "size": 1}, "negative premium (-1)", 3),
        ({"zone": "a", "size": -1}, "would make its premium negative", 2),
        ({"zone": "a", "size": 1.7e308}, "no finite premium", 2),
        ({"zone": "a"}, 'no value for "size"', 2),
        ({"zome": "a", "size": 5}, 'no column "zone"', 1),
        ({"zone": ["a"], "size": 5}, "Send one level", 1),
        ({"zone": "a", "size": 5, "now": "many"}, "Send a finite number", 4),
    ],
)
def test_a_bad_quote_names_its_row_and_its_step(row, message, step):
    limit = {"limit": {"current": "now", "up": 0.1}}
    fit = plan({"table": {**ZONES, "default": 1}}, {"column": "size"}, {"add": -3}, limit)
    assert [notice.code for notice in fit.warnings] == ["may_be_negative"]
    error = refusal(lambda: fit.quote([{"zone": "a", "size": 5}, row]))
    assert (error.code, error.faults[0].row) == ("invalid_quote", 2)
    assert message in error.detail
    assert f'step "step {step}"' in error.detail
