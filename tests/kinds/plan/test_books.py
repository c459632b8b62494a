"""Balancing a book, and the exhibits of the change."""

from random import Random
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose

from app.kinds.impact import ImpactRequest, measure_impact
from app.kinds.kind import Context
from app.problems import ProblemError
from app.reports.chart import BLUE, GREEN, ORANGE, PALE
from app.reports.plots import plan as plots
from tests.kinds.plan.test_prices import CENT, column, exact_price, plan, premiums, random_rows, random_steps

# With a factor f the rows would pay 50f, 100f, 200f and 100f. The last is new business.
BOOK = {"rate": [50, 100, 200, 100], "now": [100, 100, 100, None], "cars": [1, 2, 1, 4], "zone": [*"aabb"]}
STEPS = [
    {"name": "pure", "column": "rate"},
    {"name": "balance", "factor": 1},
    {"name": "cap", "limit": {"current": "now", "down": 0.1, "up": 0.2}},
]


def balanced(*more, **target):
    return plan(*STEPS, *more, data=BOOK, weight="cars", by=["zone"], balance={"step": "balance", **target})


def test_a_change_is_reached_on_renewals_after_the_limits():
    # 90 + 2 × 100f + 120 = 1.05 × 400
    fit = balanced(current="now", change=0.05)
    expected = {"balance_factor": 1.05, "total": 840, "current_total": 400, "renewal_total": 420, "change": 0.05}
    assert fit.parameters.model_dump() == pytest.approx(expected | {"average_premium": 105, "held_share": 0.25})
    assert [notice.code for notice in fit.warnings] == ["no_current_premium"]
    assert premiums(fit, [{"rate": 10}]) == [pytest.approx(10.5)]


def test_the_exhibits_say_who_changes_and_who_is_held():
    fit = balanced(current="now", change=0.05)
    assert_allclose(column(fit, "steps", "total"), [850, 892.5, 840])
    assert column(fit, "steps", "change") == [None, pytest.approx(0.05), pytest.approx(840 / 892.5 - 1)]
    bands = [
        (row["lower"], row["upper"], row["weight_share"], row["held_share"]) for row in fit.table("changes").to_pylist()
    ]
    assert [band for band in bands if band[2]] == [
        (-0.1, -0.05, 0.25, 0.25),
        (0.01, 0.05, 0.5, 0),
        (0.15, 0.2, 0.25, 0.25),
    ]
    assert_allclose(column(fit, "levels", "change"), [0, 0.2], atol=1e-12)
    assert_allclose(column(fit, "levels", "average_premium"), [100, 108])
    assert_allclose(column(fit, "levels", "held_share"), [1 / 3, 1 / 5])
    assert column(fit, "limits", "direction") == ["raised", "lowered"]
    assert_allclose(column(fit, "limits", "amount"), [37.5, -90])
    assert (column(fit, "held", "row"), column(fit, "held", "held_by")) == ([3, 1], ["cap", "cap"])
    assert_allclose(column(fit, "held", "unlimited"), [210, 52.5])
    assert column(fit, "premiums", "values")[3] == {"rate": "100", "now": None, "cars": "4", "zone": "b"}


def test_many_levels_are_put_in_tenths_or_cut_to_the_heaviest():
    book = {"size": [None, *range(1, 1201)], "name": [f"n{at}" for at in range(1201)], "weight": [*range(1201)]}
    steps = [{"table": {"column": "size", "breaks": [9], "factors": [1], "default": 2}}]
    tenths = plan(*steps, data=book)
    assert column(tenths, "levels", "level")[::5] == ["1 to 119", "600 to 719", "(empty)"]
    assert sum(column(tenths, "levels", "rows")) == 1201
    names = plan(*steps, data=book, by=["name"], weight="weight").table("levels").to_pylist()
    assert (len(names), names[-1]["level"], names[-1]["weight"]) == (1001, "(all others)", sum(range(201)))


@pytest.mark.parametrize(("change", "total"), [(0.2, 480), (-0.1, 360)])
def test_a_target_at_the_end_of_the_range_is_reached(change, total):
    assert balanced(current="now", change=change).parameters.renewal_total == pytest.approx(total)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"current": "now", "change": 0.21}, r"from 360 to 480, a change from -10.00% to \+20.00%"),
        ({"total": 300}, "a total of 360 or more"),
    ],
)
def test_an_unreachable_target_gives_the_range(target, message):
    with pytest.raises(ProblemError, match=message) as caught:
        balanced(**target)
    assert (caught.value.status, caught.value.code) == (422, "unreachable_target")


def test_rounding_gives_the_nearest_total_that_there_is():
    fit = balanced({"round": 10}, total=845)  # The totals near it are 810 and 870.
    assert fit.parameters.total == 870
    assert "target_missed" in [notice.code for notice in fit.warnings]


def test_random_plans_reach_a_total_that_they_can_give():
    random = Random(7)
    for _ in range(40):
        rows, before, after = random_rows(random, 25), random_steps(random, "a"), random_steps(random, "b")
        is_in_a_cover = random.random() < 0.3

        def steps(factor, before=before, after=after, is_in_a_cover=is_in_a_cover):
            solved = {"name": "solved", "factor": factor}
            covers = {"name": "covers", "sum": [[{"name": "other", "factor": 0.5}], [solved]]}
            return [*before, covers if is_in_a_cover else solved, *after, CENT]

        truth = random.choice([0.013, 0.77, 41.3])
        if target := float(sum(exact_price(steps(truth), row) for row in rows)):
            parameters = plan(*steps(1), data=rows, balance={"step": "solved", "total": target}).parameters
            again = float(sum(exact_price(steps(parameters.balance_factor), row) for row in rows))
            assert parameters.total == pytest.approx(target, rel=1e-11) == again


def test_impact_compares_plans_and_counts_a_capped_rise_within_its_band():
    present, proposed = plan({"column": "now"}), balanced(current="now", change=0.05)
    impact = measure_impact(("a", present), ("b", proposed), ImpactRequest(fit="b"), proposed.context)
    assert (impact.current_total, impact.unpriced_rows) == (400, 1)
    assert impact.change == pytest.approx(0.05)
    assert 'This is in step "step 1"' in impact.unpriced_reasons[0]
    assert [(band.up_to, band.rows) for band in impact.bands if band.rows] == [(-0.1, 1), (0.05, 1), (0.2, 1)]
    with pytest.raises(ProblemError, match="no book of its own"):
        measure_impact(("b", proposed), ("a", present), ImpactRequest(fit="a"), Context())


def bars(chart, colour):
    """Return the label, start and end of each bar of one colour, read off the drawn axes."""
    root = ElementTree.fromstring(chart.svg())
    texts = [text for text in root.iter("text") if "style" not in text.attrib and "transform" not in text.attrib]
    ticks = [text for text in texts if text.get("text-anchor") == "middle" and text.text[-1] in "0123456789%"][:-1]
    values = [float(tick.text.replace("−", "-").replace("%", "e-2")) for tick in ticks]
    line = np.polyfit([float(tick.get("x")) for tick in ticks], values, 1)
    rows = {float(text.get("y")): text.text for text in texts if text.get("text-anchor") == "end"}
    found = {}
    for box in "".join(path.get("d") for path in root.iter("path") if path.get("fill") == colour).split("M")[1:]:
        left, top, right, bottom = map(float, box.replace("H", " ").replace("V", " ").split()[:4])
        label = rows[min(rows, key=lambda y: abs(y - 3.5 - (top + bottom) / 2))]
        found[label] = pytest.approx(np.polyval(line, [left, right]).tolist(), abs=0.002 * np.ptp(values))
    return found


def test_the_plots_show_the_exhibits():
    fit = balanced(current="now", change=0.05)
    (waterfall,), (spread,), (levels,) = (
        next(plot(fit)).charts for plot in (plots.waterfall, plots.spread, plots.levels)
    )
    assert bars(waterfall, BLUE) == {"pure": [0, 106.25], "Price": [0, 105]}
    assert (bars(waterfall, ORANGE), bars(waterfall, GREEN)) == ({"balance": [106.25, 111.56]}, {"cap": [111.56, 105]})
    assert ">+5.31<" in waterfall.svg()
    assert bars(spread, BLUE) == {"+1% to +5%": [0, 0.5]}
    assert bars(spread, ORANGE) == {"−10% to −5%": [0, 0.25], "+15% to +20%": [0, 0.25]}
    assert bars(levels, BLUE) == {"a": [0, 0], "b": [0, 0.2]}
    limits, who = (figure.charts[0] for figure in plots.held(fit))
    assert bars(limits, ORANGE) == {"cap: raised": [0, 0.125], "cap: lowered": [0, 0.125]}
    assert bars(who, ORANGE) == {"a": [0, 1 / 3], "b": [0, 0.2]}


def test_a_plan_with_no_book_plots_its_factors():
    fit = plan({"table": {"column": "age", "breaks": [25], "factors": [1.8, 1]}})
    assert bars(next(plots.factors(fit)).charts[0], PALE) == {"below 25": [0, 1.8], "from 25": [0, 1]}
    assert not [*plots.waterfall(fit), *plots.spread(fit), *plots.levels(fit), *plots.held(fit)]
