"""Tables that would give a plausible wrong reserve if they were taken at their word."""

import numpy as np
import pytest

from tests.triangles import RESERVES, ROWS, cells, codes, column, reserve, reserves_of, wide

AGES = ["12", "24", "36", "48"]
FERGUSON = {"method": "bornhuetter-ferguson", "premium": "premium", "loss_ratio": 0.8}


def random_rows(seed, size=5):
    random = np.random.default_rng(seed)
    return [(random.uniform(300, 900, size - i) * 0.4 ** np.arange(size - i)).cumsum().tolist() for i in range(size)]


def added(*triangles):
    return [np.sum(rows, axis=0).tolist() for rows in zip(*triangles, strict=True)]


@pytest.mark.parametrize(
    ("fill", "cumulative"), [(lambda row: row[-1], True), (lambda row: 0, True), (lambda row: 0, False)]
)
@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [*ROWS[:3], [0]],
        [[5, 9, 12, 13, 15], [4, 9, 11, 13], [6, 8, 12]],
        [list(range(1, n + 1)) for n in (14, 10, 6, 2)],
    ],
)
def test_a_filled_future_is_not_data(rows, fill, cumulative):
    width = len(rows[0])
    written = [(row if cumulative else np.diff(row, prepend=0).tolist()) + [fill(row)] * width for row in rows]
    result = reserve(cells([row[:width] for row in written]), cumulative=cumulative)
    assert column(result, "origins", "reserve") == pytest.approx(reserves_of(rows))
    assert "zeros_in_the_future" in codes(result)


def test_a_filled_future_is_not_scored_and_a_valuation_makes_it_real():
    data = cells([(row + row[-1:] * 3)[:4] for row in ROWS])
    assert reserve(data, valuation=2023)["parameters"] == reserve(cells(), valuation=2023)["parameters"]
    real = reserve(data, valuation=2027)
    assert (real["parameters"]["reserve"], codes(real)[-1]) == (0, "zeros_in_the_future")


def test_a_run_off_that_has_ended_is_no_filled_future():
    square = [[100 + i, 150 + 2 * i, 160 + 3 * i, 160 + 3 * i, 160 + 3 * i] for i in range(5)]
    assert codes(reserve(cells(square))) == []
    assert codes(reserve(cells([row[: 5 - i] for i, row in enumerate(square)]))) == []


def test_a_filled_future_in_a_sparse_triangle_is_doubted():
    rows = [[5, 9, 9, 12], [0, 0, 0, 0], [4, 4, 4, 4], [0, 0, 0, 0]]
    assert "zeros_in_the_future" in codes(reserve(cells(rows)))


def test_a_filled_future_in_one_group_is_left_out_of_that_group():
    data = [*cells(line="a"), *cells([(row + row[-1:] * 3)[:4] for row in ROWS], line="b")]
    assert column(reserve(data, by=["line"]), "groups", "reserve") == pytest.approx([sum(RESERVES)] * 2)


@pytest.mark.parametrize("empty", [3, 2])
@pytest.mark.parametrize("shape", ["wide", "long", "no age"])
def test_an_origin_with_a_premium_and_no_claims_has_a_reserve(empty, shape):
    rows = [[0] * len(row) if i == empty else row for i, row in enumerate(ROWS)]
    if shape == "wide":
        table = wide([[] if i == empty else row for i, row in enumerate(ROWS)], AGES)
    else:
        blank = {"origin": 2021 + empty, "age": 1 if shape == "long" else None, "paid": None}
        table = {"data": [cell for cell in cells() if cell["origin"] != 2021 + empty] + [blank]}
    table["data"] = [row | {"premium": 500} for row in table["data"]]
    for fields in (FERGUSON, {"method": "cape-cod", "premium": "premium"}):
        result, written = reserve(**table, **fields), reserve(cells(rows, premium=500), **fields)
        assert column(result, "origins", "reserve") == pytest.approx(column(written, "origins", "reserve"))
        assert column(result, "cash_flows", "amount") == pytest.approx(column(written, "cash_flows", "amount"))
        assert codes(result) == ["origin_without_claims"]
    assert codes(reserve(**table)) == ["origin_left_out"]


def test_next_years_premium_gets_no_reserve():
    data = [*cells(premium=500), {"origin": 2025, "age": 1, "paid": None, "premium": 600}]
    result = reserve(data, **FERGUSON)
    assert result["parameters"] == reserve(cells(premium=500), **FERGUSON)["parameters"]
    assert codes(result) == ["origin_left_out"]


def developing_by(factors):
    row = np.cumprod([1000, *factors]).tolist()
    return cells([row[:length] for length in range(len(row), 0, -1)])


@pytest.mark.parametrize(
    ("factors", "has_tail"),
    [
        ([1.3, 1.22, 1.15, 1, 1], False),
        ([1.3, 1.22, 1.15, 0.97, 0.99], False),
        ([1.3, 1.22, 1.15, 0.98, 1.004], False),
        ([1.3, 1.22, 1.15, 1.1, 1], True),
        ([1.3, 1.22, 1.15, 1.1, 0.99], True),
        ([1.5, 1.4, 1.3, 1.25, 1.2, 1.15, 1.12, 1.1, 1.08, 1.01], True),
    ],
)
def test_an_exponential_tail_is_dropped_or_doubted_after_development_ends(factors, has_tail):
    result = reserve(developing_by(factors), tail="exponential")
    assert result["parameters"]["tail_factor"] > 1.01 if has_tail else result["parameters"]["tail_factor"] < 1.001
    assert "tail_doubtful" in codes(result)


def test_a_tail_that_continues_the_factors_is_not_doubted():
    assert codes(reserve(developing_by(1 + 0.8 * 0.6 ** np.arange(6)), tail="exponential")) == []


@pytest.mark.parametrize("fields", [{}, FERGUSON])
@pytest.mark.parametrize(
    ("other", "code"),
    [
        (cells([[70]], lambda i: 2024), "factor_undefined"),
        (cells([[70, 130], [80]], lambda i: 2023 + i), "factor_undefined"),
        (cells(origin=lambda i: 2020 + i), "behind_the_diagonal"),
        (cells(origin=lambda i: 2010 + i), "behind_the_diagonal"),
        (cells([list(range(1, n + 1)) for n in (15, 11, 7, 3)], age=lambda i, j: 3 * j + 3), "behind_the_diagonal"),
    ],
)
def test_a_group_that_is_too_young_or_has_ended_is_named(other, code, fields):
    result = reserve(
        [*cells(line="a", premium=500), *(c | {"line": "b", "premium": 90} for c in other)], by=["line"], **fields
    )
    assert next(w["message"] for w in result["warnings"] if w["code"] == code).endswith('This concerns "b".')


@pytest.mark.parametrize(
    "rows",
    [ROWS, random_rows(0, 3), random_rows(1, 10), [[90, 120, 115, 112, 111], [80, 118, 114, 113], [95, 125, 120]]],
)
def test_amounts_to_date_sent_as_increments_are_noticed(rows):
    assert "mostly_rising" in codes(reserve(cells(rows), cumulative=False))
    increments = [np.diff(row, prepend=0).tolist() for row in rows]
    assert "mostly_rising" not in codes(reserve(cells(increments), cumulative=False))


def test_increments_that_rise_at_first_are_not_doubted():
    row = [10, 40, 70, 90, 80, 60, 30, 10]
    assert codes(reserve(cells([row[:n] for n in range(8, 0, -1)]), cumulative=False)) == []


A, B, C, D = (random_rows(seed) for seed in range(4))


@pytest.mark.parametrize(
    ("groups", "totals"),
    [
        ({"a": A, "b": B}, {"All lines": added(A, B)}),
        ({"a": A, "b": B, "c": C}, {"Acme Group": added(A, B, C)}),
        ({"a": A}, {"Total": A}),
        (
            {"a": A, "b": B, "c": C, "d": D},
            {"Motor total": added(A, B), "Rest total": added(C, D), "Total": added(A, B, C, D)},
        ),
        ({"x/a": A, "x/b": B, "y/a": C, "y/b": D}, {"all/all": added(A, B, C, D)}),
        ({"x/a": A, "x/b": B, "y/a": C}, {"x/sum": added(A, B), "y/sum": C, "both/sum": added(A, B, C)}),
        ({"x/a": A, "x/b": B, "y/a": C, "y/b": D}, {"z/a": added(A, C), "z/b": added(B, D)}),
    ],
)
@pytest.mark.parametrize("digits", [9, 0])
def test_a_group_that_adds_up_others_is_left_out(groups, totals, digits):
    def fitted(named):
        data = [
            cell | dict(zip("pq", name.split("/"), strict=False)) | {"paid": round(cell["paid"], digits)}
            for name, rows in named.items()
            for cell in cells(rows)
        ]
        return reserve(data, by=[name for name in "pq" if name in data[0]])

    result = fitted(groups | totals)
    assert result["parameters"]["reserve"] == pytest.approx(fitted(groups)["parameters"]["reserve"])
    assert (codes(result), result["diagnostics"]["failed_triangles"]) == (["totals_dropped"], 0)


def test_a_total_that_is_left_out_hides_no_doubt_about_other_rows():
    named = {"a": A, "b": B, "Motor total": added(A, B), "c": added(C, C, C, C, C, C), "Subtotal": D}
    result = reserve([cell for name, rows in named.items() for cell in cells(rows, line=name)], by=["line"])
    said = {warning["code"]: warning["message"] for warning in result["warnings"]}
    assert said["totals_dropped"].startswith("Row 31 and 14 more")  # A block has 15 cells.
    assert said["totals_kept"].startswith("Row 31 and 29 more")


@pytest.mark.parametrize(
    ("groups", "warnings"),
    [
        ({"a": added(A, D), "b": B, "All risks": C}, []),
        ({"a": A, "b": A}, []),
        ({"a": A, "b": B, "Total Insurance": added(A, C)}, ["totals_kept", "possible_total"]),
        ({"a": A, "b": added(A, A), "c": added(A, A, A)}, ["possible_total"]),
    ],
)
def test_a_group_that_only_looks_like_a_total_stays(groups, warnings):
    result = reserve([cell for name, rows in groups.items() for cell in cells(rows, line=name)], by=["line"])
    assert result["parameters"]["reserve"] == pytest.approx(sum(sum(reserves_of(rows)) for rows in groups.values()))
    assert codes(result) == warnings


def test_a_group_with_no_values_beside_one_of_a_single_cell():
    result = reserve([*cells([[5]], line="a"), *cells([[None]], line="b")], by=["line"])
    assert column(result, "groups", "status") == ["succeeded", "failed"]


def test_a_premium_that_is_restated_after_the_valuation_is_taken_as_it_was():
    data = [cell | {"premium": 500 + 50 * (cell["origin"] + cell["age"] > 2024)} for cell in cells()]
    result = reserve(data, valuation=2023, **FERGUSON)
    assert column(result, "origins", "prior_ultimate") == [400] * 3
