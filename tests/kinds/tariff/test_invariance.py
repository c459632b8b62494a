"""Row order, labels and units do not matter."""

import numpy as np
import pytest

from tests.kinds.tariff.books import AMOUNTS, BOTH, COUNTS, FACTORS, LOCATION, motor, quoted, tariff

EVERYTHING = {"factors": FACTORS, "location": LOCATION, "entity": "policy", "period": "year"}


@pytest.fixture(scope="module", params=[COUNTS, BOTH, AMOUNTS], ids=["counts", "both", "pure"])
def fitted(request):
    book, fields = motor(4000, 2), request.param | EVERYTHING
    return book, fields, quoted(tariff(book, **fields), book)


def test_the_order_of_rows_and_factors(fitted):
    book, fields, premiums = fitted
    order = np.random.default_rng(0).permutation(len(premiums))
    fit = tariff({name: values[order] for name, values in book.items()}, **fields | {"factors": FACTORS[::-1]})
    assert quoted(fit, book) == pytest.approx(premiums, rel=1e-5)


def test_the_labels(fitted):
    book, fields, premiums = fitted
    book = book | {
        name: np.array([label[::-1] for label in book[name]]) for name in ("cover", "fuel", "area", "policy")
    }
    assert quoted(tariff(book, **fields), book) == pytest.approx(premiums, rel=1e-5)


def test_the_units(fitted):
    book, fields, premiums = fitted
    changed = {"exposure": 365 * book["exposure"], "amount": book["amount"] / 1000}
    book = book | changed | {"power": 0.7355 * book["power"], "age": 12 * book["age"] + 6}
    scale = (1000 if "amount" in fields else 1) * 365
    assert scale * quoted(tariff(book, **fields), book) == pytest.approx(premiums, rel=1e-3)


def test_the_base_level(fitted):
    book, fields, premiums = fitted
    factors = [{"column": "age", "base": 19}, *FACTORS[1:-1], {"column": "fuel", "base": "electric"}]
    fit = tariff(book, **fields | {"factors": factors})
    relativities = fit.quote(
        [{name: values[0].item() for name, values in book.items()} | {"age": 19, "fuel": "electric"}]
    )[0]["relativities"]
    assert (relativities["age"], relativities["fuel"]) == pytest.approx((1, 1))
    assert quoted(fit, book) == pytest.approx(premiums, rel=1e-9)
