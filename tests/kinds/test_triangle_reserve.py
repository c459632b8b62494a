import contextlib
import re
from math import exp

import numpy as np
import pytest

from app.examples import example_path
from app.kinds.local import fit
from app.kinds.triangle_reserve import KIND
from app.problems import InputError, ProblemError
from tests.environment import shared
from tests.triangles import FACTORS, RESERVES, ROWS, cells, codes, column, reserve

RUNS = 150

QUARTERS, MONTHS = ["2005/3", "2005/4", "2006/1", "2006/2"], ["2003-Oct", "2003-Nov", "2003-Dec", "2004-Jan"]


@pytest.mark.parametrize(
    ("origin", "age", "years", "next_period"),
    [
        (lambda i: 2021 + i, lambda i, j: j, 1, "2025"),
        (lambda i: 2021 + i, lambda i, j: 12 * j + 12, 1, "2025"),
        (lambda i: 2021 + i, lambda i, j: f"{12 * j + 6} months", 1, "2025"),
        (lambda i: 2021 + i, lambda i, j: 2021 + i + j, 1, "2025"),
        (lambda i: f"{2021 + i}-01-01", lambda i, j: f"{2021 + i + j}-12-31", 1, "2025"),
        (lambda i: f"AY{2021 + i}", lambda i, j: f"{2022 + i + j}-01-01", 1, "2025"),
        (lambda i: 8 + i, lambda i, j: j + 1, 1, "12"),
        (lambda i: 8 + i, lambda i, j: 8 + i + j, 1, "12"),
        (QUARTERS.__getitem__, lambda i, j: j + 1, 1 / 4, "2006Q3"),
        (QUARTERS.__getitem__, lambda i, j: 3 * j + 3, 1 / 4, "2006Q3"),
        (QUARTERS.__getitem__, lambda i, j: (j + 1) / 4, 1 / 4, "2006Q3"),
        (QUARTERS.__getitem__, lambda i, j: QUARTERS[i + j], 1 / 4, "2006Q3"),
        (MONTHS.__getitem__, lambda i, j: f"DY{j + 8}", 1 / 12, "2004-02"),
    ],
)
def test_any_spelling_and_order_gives_the_same_reserve_and_its_own_calendar(origin, age, years, next_period):
    result = reserve(cells(origin=origin, age=age)[::-1], force_of_interest=0.05)
    flows = [23 + 420 * (FACTORS[1] - 1) + 150, 42 * FACTORS[1] + 300 * (FACTORS[1] - 1), 30 * FACTORS[1]]
    assert column(result, "origins", "origin") == [str(origin(i)) for i in range(4)]
    assert column(result, "origins", "reserve") == pytest.approx(RESERVES)
    assert column(result, "cash_flows", "amount") == pytest.approx(flows)
    assert column(result, "cash_flows", "period")[0] == next_period
    present = sum(flow * exp(-0.05 * years * (k + 0.5)) for k, flow in enumerate(flows))
    assert result["parameters"]["discounted_reserve"] == pytest.approx(present)
    earlier = reserve(cells(origin=origin, age=age), valuation=origin(2))
    assert column(earlier, "origins", "actual") == [25, 50, 220]


@pytest.mark.parametrize("names", [["12", "24", "36", "48"], ["first", "second", "third", "last"]])
@pytest.mark.parametrize("cumulative", [True, False])
def test_wide_tables_of_amounts_or_increments(names, cumulative):
    rows = [row if cumulative else np.diff(row, prepend=0).tolist() for row in ROWS]
    data = [
        {"year": 2021 + i, **dict(zip(names, [*row, None, None, None], strict=False))} for i, row in enumerate(rows)
    ]
    result = reserve(data, origin="year", development_columns=names, cumulative=cumulative)
    assert column(result, "origins", "reserve") == pytest.approx(RESERVES)


def test_a_wide_table_headed_by_calendar_years():
    names = ["2021", "2022", "2023", "2024"]
    data = [{"year": 2021 + i, **dict(zip(names, [None] * i + row, strict=True))} for i, row in enumerate(ROWS)]
    assert column(reserve(data, origin="year", development_columns=names), "origins", "reserve") == pytest.approx(
        RESERVES
    )


@pytest.mark.parametrize(
    "age", [lambda i, j: j + 1, lambda i, j: 3 * j + 3, lambda i, j: f"{2021 + i + j // 4}Q{j % 4 + 1}"]
)
def test_years_that_develop_by_quarter(age):
    data = cells([list(range(1, length + 1)) for length in (12, 8, 4)], age=age)
    result = reserve(data)
    assert column(result, "cash_flows", "amount") == pytest.approx([2] * 4 + [1] * 4)
    assert column(result, "cash_flows", "period")[::7] == ["2024Q1", "2025Q4"]
    assert column(reserve(data, valuation=2022), "origins", "latest") == [8, 4]
    assert column(reserve(data, valuation="2022Q2"), "origins", "latest") == [6, 2]


def test_table_a5_of_zhou():
    fields = {"development": "development", "cumulative": False, "valuation": "2005Q4", "periods": 3}
    result = reserve(example_path("accident_benefits"), **fields)
    assert result["parameters"]["difference"] == pytest.approx(763_018, abs=5)
    assert result["parameters"]["relative_difference"] == pytest.approx(0.3039, abs=5e-5)
    shares = column(result, "origins", "relative_difference")[1:]
    assert (max(shares), min(shares)) == pytest.approx((1.2854, -0.6461), abs=1e-4)


def test_a_hold_out_is_scored_on_the_cells_that_it_has():
    result = reserve(cells(), valuation=2023)
    assert column(result, "origins", "expected") == pytest.approx([0, 45, 180])
    assert codes(result) == ["actual_beyond_pattern"]


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"average": "simple"}, (93643.03134322124, 92549.21762089983)),
        ({"periods": 4}, (59220.625345907174, 19858.997856790214)),
        ({"tail": 1.05}, (62791.33967427063, 28669.91403267329)),
        ({"tail": "exponential"}, (54146.196663521354, 27188.112813024265)),
    ],
)
def test_raa_as_chainladder_0_10_has_it(fields, expected):
    result = reserve(shared("data/public/raa.csv"), development="development", value="cumulative", **fields)
    assert (result["parameters"]["reserve"], result["parameters"]["standard_error"]) == pytest.approx(expected)
    assert sum(column(result, "cash_flows", "amount")) == pytest.approx(expected[0])


def test_methods_with_a_prior_follow_their_formulas():
    known, latest = 1 / (1.05 * np.cumprod([1, *FACTORS[::-1]])), np.array([row[-1] for row in ROWS])
    data = [{**cell, "premium": 500 if cell["age"] == 1 else None, "prior": 400} for cell in cells()]
    ferguson = (1 - known) * 400
    for fields, expected in [
        ({"method": "bornhuetter-ferguson", "premium": "premium", "loss_ratio": 0.8}, ferguson),
        ({"method": "benktander", "prior_ultimate": "prior"}, (1 - known) * (latest + ferguson)),
        ({"method": "cape-cod", "premium": "premium"}, (1 - known) * latest.sum() / known.sum()),
    ]:
        result = reserve(data, tail=1.05, **fields)
        assert column(result, "origins", "reserve") == pytest.approx(expected)
        assert sum(column(result, "cash_flows", "amount")) == pytest.approx(expected.sum())


def test_groups_are_fitted_as_if_alone_and_a_bad_one_is_reported_in_its_row():
    older = cells([[5, 9, 10], [6, 8], [7]], origin=lambda i: 2019 + i, line="fire")
    holed, twice = cells(line="hull"), cells(line="crop")
    data = [*cells(line="motor"), *older, *holed[:1], *holed[2:], *twice, twice[4]]
    fields = {"tail": 1.1, "force_of_interest": 0.03}
    result, alone = reserve(data, by=["line"], **fields), [reserve(part, **fields) for part in (older, cells())]
    groups = {row["group"][0]: row for row in result["tables"]["groups"]["items"]}
    for name in ("reserve", "standard_error", "discounted_reserve"):
        assert [groups["fire"][name], groups["motor"][name]] == pytest.approx([r["parameters"][name] for r in alone])
    for table, name in (("projection", "incremental"), ("cash_flows", "period"), ("factors", "factor")):
        assert column(result, table, name) == pytest.approx([v for r in alone for v in column(r, table, name)])
    assert (groups["hull"]["status"], groups["hull"]["reserve"]) == ("failed", None)
    assert "Row 18" in groups["hull"]["error"]
    assert "duplicate" in groups["crop"]["error"]
    assert result["parameters"]["reserve"] == pytest.approx(sum(r["parameters"]["reserve"] for r in alone))
    assert codes(result) == ["groups_failed", "behind_the_diagonal"]


@pytest.mark.parametrize(
    ("stray", "words"),
    [
        ({"age": 2.5}, "at age 2.5, which only row 21 has"),
        ({"age": 0}, None),
        ({"age": "late"}, "not a period.*row 21"),
        ({"age": None}, "row 21"),
        ({"age": 10**7}, "runs from"),
        ({"origin": 2021.5}, None),
        ({"origin": "Total"}, "not a period.*row 21"),
        ({"origin": None}, "row 21"),
        ({"origin": 2025, "paid": "some"}, "row 21"),
    ],
)
def test_a_stray_cell_leaves_the_other_groups_as_they_are_alone(stray, words):
    fields, small = {"force_of_interest": 0.05, "valuation": 2023}, cells(ROWS[1:], lambda i: 2022 + i, line="c")
    data = [*cells(line="a"), *cells(line="b"), {"origin": 2022, "age": 1, "paid": 190, "line": "b"} | stray, *small]
    result = reserve(data, by=["line"], **fields)
    for line, alone in (("a", reserve(cells(), **fields)), ("c", reserve(small, **fields))):
        for name in ("origins", "groups", "factors", "projection", "cash_flows", "link_ratios"):
            table = alone["tables"][name]
            own = [row | {"group": 0} for row in result["tables"][name]["items"] if row["group"] == [line]]
            assert own == [pytest.approx(row | {"group": 0}) for row in table["items"]]
    assert column(result, "origins", "group") == sorted(column(result, "origins", "group"))
    if words:
        assert re.search(words, column(result, "groups", "error")[1])


def test_groups_may_develop_by_different_periods():
    by_quarter = cells([list(range(1, length + 1)) for length in (12, 8, 4)], age=lambda i, j: 3 * j + 3, line="a")
    result = reserve([*by_quarter, *cells(age=lambda i, j: 12 * j + 12, line="b")], by=["line"])
    assert column(result, "groups", "reserve") == pytest.approx([12, sum(RESERVES)])
    assert column(result, "cash_flows", "period")[7:9] == ["2025Q4", "2025"]
    assert "mixed_periods" in codes(result)


@pytest.mark.parametrize(("size", "is_known"), [(1, True), (100, False)])
def test_the_total_keeps_its_standard_error_unless_a_large_triangle_has_none(size, is_known):
    result = reserve([*cells(line="a"), *cells([[size, 2 * size], [size]], line="b")], by=["line"])
    own, missing = column(result, "groups", "standard_error")
    assert (missing, result["parameters"]["standard_error"]) == (None, pytest.approx(own) if is_known else None)
    assert "not_identified" in codes(result)


def test_one_link_ratio_takes_the_scatter_of_all_at_its_age():
    result, variance = reserve(cells(), periods=1), (100 * 0**2 + 100 * 0.2**2 + 200 * 0.1**2) / 2
    first = result["tables"]["factors"]["items"][0]
    assert (first["factor"], first["standard_error"] ** 2) == pytest.approx((2.1, variance / 200))
    assert result["parameters"]["standard_error"] > 0


def test_a_tail_is_paid_as_the_factors_that_it_stands_for_would_be():
    row = np.cumprod([100, *np.exp(0.05 * 0.7 ** np.arange(60))]).tolist()
    short, tail = cells([row[:length] for length in (6, 5, 4, 3, 2, 1)]), row[-1] / row[5]
    flows = sum(np.diff(row)[age : age + 50] for age in range(6))
    result = reserve(short, tail=tail, force_of_interest=0.08)
    assert column(result, "cash_flows", "amount")[:12] == pytest.approx(flows[:12], rel=0.05)
    present = flows @ np.exp(-0.08 * (np.arange(50) + 0.5))
    assert result["parameters"]["discounted_reserve"] == pytest.approx(present, rel=2e-3)
    assert sum(column(result, "cash_flows", "discounted")) == pytest.approx(result["parameters"]["discounted_reserve"])
    assert "tail_paid_at_once" in codes(reserve(cells([[1, 2, 5], [1, 2], [1]]), tail=1.1, force_of_interest=0.08))


def changed(index, **values):
    data = cells(premium=500)
    data[index].update(values)
    return data


@pytest.mark.parametrize(
    ("data", "fields", "row", "words"),
    [
        ([*cells(), cells()[1]], {}, 11, "duplicate of the cell in row 2"),
        (changed(1, paid=None), {}, 3, "hole.*at age 2"),
        (cells()[:4] + cells()[5:], {"cumulative": False}, 5, "hole.*at age 1"),
        (cells(age=lambda i, j: 2021 + i + j - (i == 3)), {}, 10, "valued before its origin"),
        (cells(), {"valuation": 2020}, 1, "before all the data"),
        (cells(), {"valuation": "soon"}, None, "not a period"),
        (changed(5, origin="Total"), {}, 6, "not a period"),
        (changed(5, premium=600), {"method": "cape-cod", "premium": "premium"}, 6, "a second value"),
        (changed(9, premium=None), {"method": "cape-cod", "premium": "premium"}, 10, 'no value for origin "2024"'),
        (changed(9, premium=-1), {"method": "cape-cod", "premium": "premium"}, 10, "negative"),
        (changed(3, paid=0), {"method": "cape-cod", "premium": "premium"}, None, "factor is 0"),
        (cells([[1, 2, 5, 20], [1]]), {"tail": "exponential"}, None, "do not die away"),
        (cells([[100, 200, 390, 745], [1]]), {"tail": "exponential"}, None, "do not die away"),
        (cells(origin=str, age=lambda i, j: QUARTERS[i + j]), {}, None, "not dated alike"),
    ],
)
def test_bad_triangles_are_refused_by_row_and_cause(data, fields, row, words):
    with pytest.raises(InputError, match=words) as raised:
        reserve(data, **fields)
    assert raised.value.faults[0].row == row


@pytest.mark.parametrize(
    "fields",
    [{"method": "benktander", "premium": "p"}, {"value": None}, {"premium": "p", "prior_ultimate": "p"}, {"tail": 0}],
)
def test_fields_that_do_not_go_together_are_refused(fields):
    with pytest.raises(ProblemError) as raised:
        reserve(cells(p=1), **fields)
    assert raised.value.code == "invalid_request"


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (cells([[*row, 0, 0, 0][:4] for row in ROWS]), "zeros_in_the_future"),
        (cells([[90, 50, 20], [80, 40], [70]]), "mostly_falling"),
        (cells([[-9, 5, 6], [10, 12], [4]]), "negative_amounts"),
        (cells()[1:], "late_start"),
        (cells([[1, 2, 3, 4], [1, 2], [2, 3], [1]]), "behind_the_diagonal"),
        (cells([[0, 2, 3], [0, 3], [0]]), "factor_undefined"),
        (cells([*ROWS[:3], [0]]), "nothing_to_develop"),
        (cells([[1, 2], [1]]), "not_identified"),
        (cells(age=lambda i, j: [1, 2, 3, 6][j]), "uneven_ages"),
    ],
)
def test_a_doubtful_triangle_says_so(data, code):
    assert code in codes(reserve(data))
    assert codes(reserve(cells())) == []


def test_a_young_origin_with_no_premium_says_so():
    assert codes(reserve(changed(9, premium=0), method="cape-cod", premium="premium")) == ["prior_is_zero"]


@pytest.mark.slow
def test_small_odd_triangles_are_fitted_or_refused_and_never_crash():
    random, fitted = np.random.default_rng(0), 0
    origins = [lambda i: 2021 + i, lambda i: 3 * i, QUARTERS.__getitem__, lambda i: f"2021-01-{1 + 7 * i:02}"]
    ages = [lambda i, j: j, lambda i, j: 12 * j, lambda i, j: j * j - 1, lambda i, j: j / 7, lambda i, j: 2021 + i + j]

    def pick(*options):
        return options[random.integers(len(options))]

    for _ in range(RUNS):
        origin, age, data = pick(*origins), pick(*ages), []
        for line in "ab"[: pick(1, 2)]:
            rows = [[pick(0, 0, 1, 7, -3, 1e4) for _ in range(pick(1, 1, 2, 4))] for _ in range(pick(1, 2, 4))]
            data += cells(rows, origin, age, line=line, premium=pick(0, 9, 9))
        data[0]["paid"] = pick(None, 1, 1, 1)
        prior = pick(
            {}, {}, {"method": "credibility"}, {"method": "cape-cod"}, {"method": "benktander", "loss_ratio": 1}
        )
        fields = {"cumulative": pick(True, False), "tail": pick(1, 0.9, "exponential"), "periods": pick(None, 1, 2)}
        fields |= {"valuation": pick(None, origin(1)), "average": pick("volume", "simple"), "by": ["line"]}
        with contextlib.suppress(InputError):
            result = reserve(data, premium="premium", **prior, **fields)
            flows = column(result, "cash_flows", "amount")
            assert sum(flows) == pytest.approx(result["parameters"]["reserve"], abs=1 + 1e-9 * np.abs(flows).sum())
            fitted += 1
    assert fitted > RUNS / 4


def test_examples_succeed_and_their_rows_have_the_declared_types():
    for example in KIND.examples():
        fitted = fit("triangle-reserve", **example.request)
        assert "The reserve is" in KIND.finding(fitted.request, fitted.result)
        for name, table in fitted.summary()["tables"].items():
            assert all(KIND.tables[name].model_validate(row) for row in table["items"])
