"""Awkward books get a finite tariff with a warning, or an error that names the row."""

import numpy as np
import pytest

from app.kinds.kind import Context
from app.kinds.registry import get_kind
from app.problems import InputError, ProblemError
from app.tabular.table import Table
from tests.kinds.tariff.books import (
    AMOUNTS,
    BOTH,
    COUNTS,
    FACTORS,
    LOCATION,
    codes,
    motor,
    quoted,
    rates,
    table,
    tariff,
)

FIELDS = BOTH | {"factors": ["age", "cover"]}


def with_cells(row, **cells):
    book = motor(600)
    for name, value in cells.items():
        book[name] = book[name].astype(object)
        book[name][row - 1] = value
    return book


@pytest.mark.parametrize(
    ("cells", "fields", "message"),
    [
        ({"claims": 0, "amount": 250.0}, {}, "with no claim"),
        ({"claims": None, "amount": 250.0}, {}, "with no claim"),
        ({"claims": 1, "amount": None}, {}, "no value for the claim"),
        ({"exposure": -0.5}, {}, "negative"),
        ({"exposure": None}, {}, "exposure"),
        ({"claims": -1}, {}, "negative"),
        ({"claims": 1, "amount": -30.0}, {}, "Net a recovery"),
        ({"claims": 1, "amount": 1e300}, {}, "too extreme"),
        ({"age": 1e200}, {}, "too large"),
        ({"current_rate": 0.0}, {"expected": "current_rate"}, "above 0"),
        (
            {"cover": "gold"},
            {"factors": [{"column": "cover", "order": ["basic", "standard", "full"]}]},
            "not in its `order`",
        ),
    ],
)
def test_an_impossible_cell_is_refused_with_its_row(cells, fields, message):
    with pytest.raises(InputError, match=message) as raised:
        tariff(with_cells(7, **cells), **FIELDS | fields)
    assert "row 7" in raised.value.detail


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"factors": ["age", "AGE"]}, "twice in `factors`"),
        ({"factors": ["claims"]}, "both `claims` and `factors`"),
        ({"factors": [{"column": "cover", "monotone": "increasing"}]}, "needs their `order`"),
        ({"factors": [{"column": "age", "breaks": [40, 30]}]}, "`breaks` that increase"),
        ({"factors": [{"column": "cover", "base": "gold"}]}, "Its levels are"),
        (
            {"factors": [{"column": "cover", "within": "fuel"}, {"column": "fuel", "within": "cover"}]},
            "`within` itself",
        ),
        ({"interactions": [["age", "fuel"]]}, "two different factors"),
        ({"validation": {"column": "policy"}}, "each a fold"),
        ({"claims": None, "amount": None}, "Give `claims`"),
        ({"amount": None, "large_claims": 5}, "caps amounts"),
        ({"where": {"claims": 0}}, "No row with an exposure has a loss"),
    ],
)
def test_a_request_that_cannot_be_met_names_its_cause(fields, message):
    with pytest.raises(ProblemError, match=message):
        tariff(motor(600), **FIELDS | fields)


@pytest.mark.parametrize("fields", [COUNTS, BOTH, AMOUNTS], ids=["counts", "both", "pure"])
@pytest.mark.parametrize(
    ("column", "warning"),
    [
        (lambda rows: np.full(rows, "x"), "constant_factor"),
        (lambda rows: np.full(rows, 3.5), "constant_factor"),
        (lambda rows: np.full(rows, None), "constant_factor"),
        (lambda rows: np.char.add("id", np.arange(rows).astype(str)), "identifier_as_factor"),
    ],
)
def test_a_constant_or_an_identifier_changes_no_premium(fields, column, warning):
    book = motor(600)
    book["odd"] = column(len(book["age"]))
    fit = tariff(book, **fields, factors=["age", "odd"])
    assert warning in codes(fit)
    assert quoted(fit, book) == pytest.approx(quoted(tariff(book, **fields, factors=["age"]), book), rel=1e-3)


@pytest.mark.parametrize("fields", [COUNTS, BOTH, AMOUNTS], ids=["counts", "both", "pure"])
def test_a_level_with_no_claims_falls_only_as_far_as_its_exposure_earns(fields):
    premiums = []
    for rows in (3, 600):
        book = motor(3000)
        book["cover"] = book["cover"].astype(object)
        book["cover"][:rows], book["claims"][:rows], book["amount"][:rows] = "idle", 0, 0
        fit = tariff(book, **fields, factors=["cover"])
        assert "level_without_claims" in codes(fit)
        premiums.append(rates(fit, "cover")["idle"])
    assert 0 < premiums[1] < 0.1 < 0.6 < premiums[0] < 1.4


@pytest.mark.parametrize("name", ["age", "cover"])
def test_an_empty_cell_is_a_level_of_its_own(name):
    book = motor(6000)
    is_empty = np.arange(len(book["age"])) % 5 == 0
    book[name], book["claims"] = np.where(is_empty, None, book[name]), book["claims"] * np.where(is_empty, 2, 1)
    fit = tariff(book, **COUNTS, factors=[name])
    (quote,) = fit.quote([{name: None}])
    assert (fit.diagnostics.rows_used, quote["outside_data"]) == (len(is_empty), [])
    assert quote["premium"] == pytest.approx(
        book["claims"][is_empty].sum() / book["exposure"][is_empty].sum(), rel=0.02
    )


def test_coordinates_that_differ_within_an_area_are_averaged():
    book = motor(600)
    book["latitude"][6] += 0.5
    fit, rows = tariff(book, **COUNTS, location=LOCATION), book["area"] == book["area"][6]
    assert "row 7" in next(notice.message for notice in fit.warnings if notice.code == "coordinates_differ")
    mean = np.average(book["latitude"][rows], weights=book["exposure"][rows])
    assert rates(fit, "area", "latitude")[book["area"][6]] == pytest.approx(mean)


@pytest.mark.parametrize(
    ("cells", "fields", "warning"),
    [
        ({"exposure": 0.0, "claims": 1, "amount": 900.0}, {}, "rows_ignored"),
        ({"claims": None, "amount": None}, {}, "rows_ignored"),
        ({"claims": 1, "amount": 5e7}, {}, "dominant_loss"),
        ({"claims": 1, "amount": 0.0}, {"large_claims": 10}, "cap_too_low"),
        ({"area": "far", "latitude": None}, {"location": LOCATION}, "no_coordinates"),
        ({"area": "far", "latitude": 510.0}, {"location": LOCATION}, "not_degrees"),
        ({}, {"amount": None, "expected": "current_rate"}, "far_from_expected"),
        ({}, {"factors": [{"column": "cover", "fixed": {"basci": 0.8}}]}, "fixed_level_unseen"),
        (
            {},
            {"factors": [{"column": "age", "monotone": "decreasing"}, "cover"], "interactions": [["age", "cover"]]},
            "constraint_loosened",
        ),
        ({}, {"where": {"area": "A14"}}, "few_claims"),
    ],
)
def test_a_doubtful_book_gets_a_balanced_tariff_and_a_warning(cells, fields, warning):
    fit = tariff(with_cells(7, **cells), **FIELDS | fields)
    relativities = fit.table("rating_table")["relativity"].to_numpy()
    assert warning in codes(fit)
    assert (fit.parameters.balance, fit.diagnostics.converged) == (pytest.approx(1), True)
    assert 1e-3 < relativities.min() <= relativities.max() < 1e4


def test_a_fit_reports_its_progress_and_stops_where_it_is_cancelled():
    kind, shares, book = get_kind("tariff"), [], Table.of(table(motor()))
    request = kind.request(dataset="book", **BOTH, factors=FACTORS, validation={"folds": 3})
    kind.run(request, Context(load_dataset=lambda name: book, progress=shares.append))
    assert (shares == sorted(shares), len(shares) > 40, shares[0] < 0.1, 0.8 < shares[-1] <= 1) == (True,) * 4

    def cancel(share):
        if share > 0.5:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        kind.run(request, Context(load_dataset=lambda name: book, progress=cancel))
