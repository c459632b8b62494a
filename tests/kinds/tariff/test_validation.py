"""Scores on held-out rows, against a fit that never had those rows."""

import numpy as np
import pytest

from app.estimators.groups import Groups
from app.estimators.tariff.pricing import Book
from app.estimators.tariff.validation import shuffled_shares
from tests.kinds.tariff.books import COUNTS, motor, quoted, tariff

FIELDS = COUNTS | {"factors": ["cover", {"column": "age", "breaks": [25, 35, 60]}, "area"], "interactions": "none"}


@pytest.fixture(scope="module")
def parts():
    book = motor(6000, 3)
    is_held = np.arange(len(book["age"])) % 4 == 0
    learn, test = ({name: values[rows] for name, values in book.items()} for rows in (~is_held, is_held))
    fit = tariff(book | {"held": is_held}, **FIELDS, validation={"column": "held"})
    return fit, test, quoted(tariff(learn, **FIELDS), test), learn["claims"].sum() / learn["exposure"].sum()


def deviance(claims, expected):
    return 2 * np.sum(claims * np.log(np.maximum(claims, 1) / expected) - claims + expected)


def test_the_scores_are_those_of_a_fit_without_the_rows(parts):
    fit, test, premiums, mean = parts
    claims, exposures = test["claims"], test["exposure"]
    ours, flat = deviance(claims, premiums * exposures), deviance(claims, mean * exposures)
    scores = {row["model"]: row for row in fit.table("validation").to_pylist()}
    assert (scores["tariff"]["deviance"], scores["flat"]["deviance"]) == pytest.approx((ours, flat), rel=1e-4)
    assert scores["tariff"]["explained"] == pytest.approx(1 - ours / flat, abs=1e-4)
    assert scores["tariff"]["actual_over_expected"] == pytest.approx(claims.sum() / (premiums @ exposures), rel=1e-4)
    # The chance that a claim has a higher premium than a unit of exposure, less the chance of a lower one.
    gini = claims @ np.sign(premiums[:, None] - premiums) @ exposures / claims.sum() / exposures.sum()
    assert (scores["tariff"]["gini"], scores["flat"]["gini"]) == pytest.approx((gini, 0), abs=1e-3)


def test_lift_and_actual_against_expected_are_of_the_held_out_rows(parts):
    fit, test, premiums, _ = parts
    lift = {name: np.array(values) for name, values in fit.table("lift").to_pydict().items()}
    assert lift["exposure"] / test["exposure"].sum() == pytest.approx([0.1] * 10, abs=0.02)
    assert lift["observed"] @ lift["exposure"] == pytest.approx(test["claims"].sum())
    assert (np.diff(lift["premium"]) > 0).all()
    covers = {row["level"]: row for row in fit.table("actual_expected").to_pylist() if row["factor"] == "cover"}
    for level in ("basic", "standard", "full"):
        rows = test["cover"] == level
        expected = test["claims"][rows].sum(), premiums[rows] @ test["exposure"][rows]
        assert (covers[level]["actual"], covers[level]["expected"]) == pytest.approx(expected, rel=1e-3)


def test_the_price_comes_from_all_the_rows_whatever_is_held_out():
    book = motor()
    validated = tariff(book, **FIELDS, validation={"folds": 3})
    assert list(quoted(validated, book)) == list(quoted(tariff(book, **FIELDS), book))
    assert validated.diagnostics.rows_held_out == len(book["age"])


def test_folds_follow_the_seed_and_not_the_order_of_the_file():
    def explained(book, seed):
        return (
            tariff(book, **FIELDS, validation={"share": 0.3, "seed": seed}).table("validation")["explained"][0].as_py()
        )

    book = motor()
    assert explained({name: values[::-1] for name, values in book.items()}, 1) == pytest.approx(explained(book, 1))
    assert explained(book, 2) != pytest.approx(explained(book, 1))


def test_the_rows_of_an_entity_stay_together():
    codes = np.arange(600) % 50
    shares = shuffled_shares(Book(np.ones(600), np.arange(600.0), None, entities=Groups(codes, 50)), 0)
    assert (shares == shares[codes]).all()
    assert np.sort(shares[:50]) == pytest.approx(np.linspace(0.01, 0.99, 50))


def test_current_rates_are_scored_beside_the_tariff():
    book = motor(8000, 4)
    fit = tariff(book, **FIELDS, expected="true_frequency", validation={"folds": 2})
    scores = {row["model"]: row["explained"] for row in fit.table("validation").to_pylist()}
    flat = deviance(book["claims"], book["exposure"] * book["claims"].sum() / book["exposure"].sum())
    truth = 1 - deviance(book["claims"], book["exposure"] * book["true_frequency"]) / flat
    assert (scores["expected"], scores["tariff"]) == pytest.approx((truth, truth), abs=0.002)
    assert set(fit.table("lift")["sorted_by"].to_pylist()) == {"premium", "change"}
