"""Selected factors, exclusions, the tail's range, a yield curve, diagnostics, and the methods side by side."""

from math import exp, prod

import numpy as np
import pyarrow as pa
import pytest

from app.problems import InputError, ProblemError
from tests.environment import shared
from tests.triangles import FACTORS, ROWS, cells, codes, column, factors_of, reserve, reserves_of, simulate_payments

PRIOR = {"premium": "premium", "loss_ratio": 0.8}


def public(name, **fields):
    return reserve(shared(f"data/public/{name}.csv"), development="development", value="cumulative", **fields)


def rows_of(result, table):
    return result["tables"][table]["items"]


# From chainladder 0.10.1, by benchmarks/peers/quarterly_routine.py.
@pytest.mark.parametrize(
    ("fields", "expected", "error"),
    [
        ({"exclude": [{"origin": 1982, "age": 1}, {"origin": "1985", "development": 2}]}, 50890.0056514, 19540.4426311),
        ({"exclude": [[1988, 1]], "periods": 4}, 56186.3648607, 21040.5955935),
        ({"exclude": "high-low"}, 52449.7600040, None),
        ({"exclude": "high-low", "periods": 5}, 69032.3563704, None),
        ({"tail": "exponential", "tail_from": 4}, 54615.5632736, None),
    ],
)
def test_raa_with_choices_as_chainladder_has_it(fields, expected, error):
    found = public("raa", **fields)["parameters"]
    assert found["reserve"] == pytest.approx(expected)
    assert error is None or found["standard_error"] == pytest.approx(error)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("raa", [14, 12.875, 3.978515625, 0.069557823, 0, 1 / 28]),
        ("taylor_ashe", [12, 12.5, 3.345703125, -0.163605442, 0, 1 / 28]),
    ],
)
def test_macks_tests_as_chainladder_has_them(name, expected):
    rows = rows_of(public(name), "assumption_tests")
    assert [row["test"] for row in rows] == ["calendar effects", "correlated factors"]
    assert [v for r in rows for v in (r["statistic"], r["expected"], r["standard_error"] ** 2)] == pytest.approx(
        expected
    )


def test_the_outlier_of_raa_is_marked():
    marked = [row for row in rows_of(public("raa"), "link_ratios") if row["outlier"]]
    assert [(row["origin"], row["development"], round(row["ratio"], 2)) for row in marked] == [("1982", 1, 40.42)]


def test_a_selected_factor_replaces_the_computed_one_in_every_method():
    data, chosen = cells(age=lambda i, j: 12 * j + 12, premium=500), [FACTORS[0], 1.3, FACTORS[2]]
    result = reserve(data, selected_factors={"24": 1.3})
    assert column(result, "origins", "reserve") == pytest.approx(reserves_of(ROWS, chosen))
    assert column(result, "factors", "computed_factor") == [None, pytest.approx(FACTORS[1]), None, None]
    assert column(result, "factors", "sigma") == column(reserve(data), "factors", "sigma")
    ferguson = reserve(data, selected_factors={24: 1.3}, method="bornhuetter-ferguson", **PRIOR)
    assert column(ferguson, "origins", "reserve")[-1] == pytest.approx(400 * (1 - 1 / prod(chosen)))


def test_a_selected_factor_stands_in_where_none_can_be_computed():
    data = cells([[0, 2, 3], [0, 4], [5]])
    result = reserve(data, selected_factors={1: 3})
    assert column(result, "origins", "reserve")[-1] == pytest.approx(5 * (3 * 1.5 - 1))
    assert "factor_undefined" not in codes(result)


def test_a_group_that_lacks_a_selected_age_is_named():
    data = [*cells(line="a"), *cells(ROWS[1:], lambda i: 2022 + i, line="b")]
    result = reserve(data, by=["line"], selected_factors={3: 1.2})
    assert column(result, "groups", "reserve")[0] == pytest.approx(sum(reserves_of(ROWS, [*FACTORS[:2], 1.2])))
    assert next(w["message"] for w in result["warnings"] if w["code"] == "selection_unused").endswith('"b".')


def test_an_exclusion_may_name_one_group():
    result = reserve(
        [*cells(line="a"), *cells(line="b")], by=["line"], exclude=[{"origin": "AY2023", "age": 1, "group": ["b"]}]
    )
    assert column(result, "factors", "factor")[::4] == pytest.approx([2, 380 / 200])
    unused = [row for row in rows_of(result, "link_ratios") if not row["used"]]
    assert [(row["group"], row["origin"], row["development"], row["ratio"]) for row in unused] == [
        (["b"], "2023", 1, 2.1)
    ]


def test_high_low_needs_three_ratios_and_drops_two_even_if_they_tie():
    result = reserve(cells(), exclude="high-low")
    assert result["parameters"]["development_factors"] == pytest.approx([2, *FACTORS[1:]])
    assert column(result, "factors", "link_ratios") == [1, 2, 1, 0]
    assert column(reserve(cells([[1, 2]] * 4), exclude="high-low"), "factors", "link_ratios") == [2, 0]
    assert reserve(cells(), exclude="high-low", periods=3)["parameters"]["standard_error"] > 0


def test_a_tail_from_a_later_age_continues_the_later_factors():
    late = 1 + 0.1 * 0.7 ** np.arange(200)
    row = np.cumprod([100, 4, 1.9, *late[:4]]).tolist()
    result = reserve(cells([row[:n] for n in range(7, 0, -1)]), tail="exponential", tail_from=3)
    assert result["parameters"]["tail_factor"] == pytest.approx(late[4:].prod())
    assert codes(reserve(cells(), tail_from=2)) == ["field_ignored"]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"selected_factors": {"12": 1.5}}, "No factor leads from the age 12. Factors lead from the ages 1, 2, 3."),
        ({"selected_factors": {"4": 1.05}}, "`tail`"),
        ({"selected_factors": {"3": 1.05}, "valuation": 2023}, "ages 1, 2."),
        ({"exclude": [[2019, 1]]}, 'origin "2019" has no link ratio from the age 1'),
        ({"exclude": [[2023, 2]]}, "no link ratio from the age 2"),
        ({"exclude": [{"origin": "all"}]}, "no link ratio"),
        ({"exclude": [{"origin": 2021, "group": ["motor"]}]}, 'in the group "motor"'),
        ({"tail": "exponential", "tail_from": 9}, "No factor leads from the age 9"),
        ({"tail": "exponential", "tail_from": 3}, "`tail_from` that leaves two"),
    ],
)
def test_a_choice_that_the_triangle_has_no_place_for_is_refused(fields, words):
    with pytest.raises(InputError, match=words):
        reserve(cells(), **fields)


@pytest.mark.parametrize(
    "fields",
    [
        {"selected_factors": {"first": 2}},
        {"selected_factors": {"1": 0}},
        {"selected_factors": {"nan": 2}},
        {"exclude": "high"},
        {"exclude": [2021]},
        {"force_of_interest": {"1": 4}},
        {"force_of_interest": {"-1": 0.04}},
        {"force_of_interest": {}},
    ],
)
def test_a_malformed_choice_is_refused_by_its_field(fields):
    with pytest.raises(ProblemError, match=next(iter(fields))) as raised:
        reserve(cells(), **fields)
    assert raised.value.code == "invalid_request"


def test_a_yield_curve_discounts_each_payment_at_its_own_term():
    result = reserve(cells([[*row] for row in ROWS]), tail=1.05, force_of_interest={"1": 0.02, "3": 0.06})
    flows = column(result, "cash_flows", "amount")
    forces = [0.02, 0.03, 0.05, *[0.06] * len(flows)]
    present = [flow * exp(-forces[k] * (k + 0.5)) for k, flow in enumerate(flows)]
    assert len(flows) > 4
    assert column(result, "cash_flows", "discounted") == pytest.approx(present)
    assert result["parameters"]["discounted_reserve"] == pytest.approx(sum(present))


def random_squares(seed, groups=6, size=7):
    random = np.random.default_rng(seed)
    premiums = random.uniform(500, 1500, (groups, size, 1))
    paid = (premiums * random.gamma(8, 0.04, (groups, size, size)) * 0.55 ** np.arange(size)).cumsum(axis=2)
    reported = paid + premiums * random.gamma(8, 0.04, paid.shape) * 0.55 ** np.arange(size)
    line, origin, age = np.indices(paid.shape)
    columns = {"line": line, "origin": 2015 + origin, "age": age + 1, "paid": paid, "reported": reported}
    return {name: values.ravel() for name, values in (columns | {"premium": premiums + 0 * paid}).items()}


def test_the_methods_side_by_side_are_those_of_their_own_fits():
    data, fields = pa.table(random_squares(0)), {"by": ["line"], "valuation": 2021, **PRIOR}
    result = reserve(data, **fields)
    listed = {row["method"]: row for row in rows_of(result, "methods")}
    assert {"chain-ladder", "bornhuetter-ferguson", "benktander", "cape-cod", "credibility"} <= set(listed)
    for method, row in listed.items():
        own = reserve(data, method=method, **fields)
        for name in ("reserve", "actual", "expected", "relative_difference"):
            assert row[name] == pytest.approx(own["parameters"][name])
        misses = np.abs(column(own, "origins", "difference")).sum() / sum(column(own, "origins", "actual"))
        assert row["origin_error"] == pytest.approx(misses)
        assert row["median_error"] == pytest.approx(np.median(np.abs(column(own, "groups", "relative_difference"))))
        diagonals = [cell for cell in rows_of(result, "held_out") if cell["method"] == method]
        assert [cell["period"] for cell in diagonals] == [str(year) for year in range(2022, 2028)]
        due = [flow["amount"] for flow in rows_of(own, "cash_flows") if flow["period"] == "2023"]
        assert diagonals[1]["expected"] == pytest.approx(sum(due))


def test_the_held_out_diagonals_hold_what_was_paid_on_them():
    result = reserve(cells(), valuation=2022)
    first = factors_of([[100, 200], [100]])[0]
    assert [(row["period"], row["actual"], row["expected"]) for row in rows_of(result, "held_out")] == [
        ("2023", 50 + 80, 100 * (first - 1)),
        ("2024", 25 + 50, 0),
    ]
    assert "methods" not in reserve(cells())["tables"]


def test_methods_are_compared_on_the_triangles_that_all_can_fit():
    data = [*cells(line="a", premium=500), *cells(line="b", premium=-1)]
    result = reserve(data, by=["line"], valuation=2023, **PRIOR)
    assert (set(column(result, "methods", "triangles")), result["diagnostics"]["triangles"]) == ({1}, 2)
    alone = reserve(cells(premium=-1), valuation=2023, **PRIOR)
    assert (column(alone, "methods", "method"), "method_not_compared" in codes(alone)) == (["chain-ladder"], True)


def without_scores(result):
    scored = ("actual", "expected", "difference", "relative_difference")
    tables = {name: table["items"] for name, table in result["tables"].items() if name not in ("methods", "held_out")}
    return [
        {key: value for key, value in row.items() if key not in scored or name == "assumption_tests"}
        for name, rows in (tables | {"parameters": [result["parameters"]]}).items()
        for row in rows
    ]


def assert_same_fit(found, expected):
    found, expected = without_scores(found), without_scores(expected)
    assert len(found) == len(expected)
    for one, other in zip(found, expected, strict=True):
        assert one.keys() == other.keys()
        assert all(one[key] == other[key] or np.isclose(one[key], other[key], 1e-7) for key in one), (
            one,
            other,
        )


@pytest.mark.parametrize("valuation", [2021, 2019])
@pytest.mark.parametrize(
    "fields",
    [
        {"tail": "exponential", "force_of_interest": 0.03},
        {"exclude": "high-low", "periods": 4, "tail": 1.05},
        {"method": "bornhuetter-ferguson", **PRIOR},
        {"method": "cape-cod", "premium": "premium"},
        {"method": "credibility", "premium": "premium"},
        {"distribution": "bootstrap", "draws": 100},
        {"method": "pooled", "premium": "premium", "reported": "reported"},
    ],
)
def test_nothing_after_the_valuation_reaches_a_fit(fields, valuation):
    data, fields = random_squares(1, groups=3), {"by": ["line"], **fields}
    later = data["origin"] + data["age"] - 1 > valuation
    changed = data | {name: np.where(later, data[name] * 7 + 1, data[name]) for name in ("paid", "reported", "premium")}
    truncated = reserve(pa.table(data).filter(~later), **fields)
    for table in (data, changed):
        assert_same_fit(reserve(pa.table(table), valuation=valuation, **fields), truncated)


@pytest.mark.parametrize("valuation", ["2022-12-31", "2022-08-31", "2022-03-17"])
def test_no_payment_after_the_valuation_reaches_a_fit(valuation):
    accidents, paid, amounts = simulate_payments(2)
    data = pa.table({"origin": accidents, "age": paid, "paid": amounts})
    fields = {
        "transactions": True,
        "development_grain": "half-year",
        "periods": 3,
        "tail": 1.01,
        "valuation": valuation,
    }
    assert_same_fit(reserve(data, **fields), reserve(data.filter(paid <= np.datetime64(valuation)), **fields))
