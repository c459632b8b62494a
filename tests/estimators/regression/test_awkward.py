"""The likelihood estimators always answer."""

from dataclasses import replace

import numpy as np
import pytest

from app.estimators.regression.fitting import fit
from app.estimators.regression.model import MOMENT_METHODS, Model
from tests.estimators.regression.books import awkward, ordinary
from tests.estimators.regression.dense import Book, Dense

METHODS = [*MOMENT_METHODS, "gee", "ml", "reml"]


def check(seed):
    book, perfect = awkward(seed)
    method, diagonal = ("reml", "ml")[seed % 2], seed % 7 == 0
    own = seed % 11 == 0 and bool(book.terms) and (book.errors == "independent" or method == "reml")
    fitted = fit(book.panel(), Model(method, diagonal, own))
    assert fitted.converged
    assert np.isfinite(fitted.coefficients).all()
    assert np.isfinite(fitted.credibility_matrices).all()
    deviations = np.sqrt(fitted.between.diagonal()) + 1e-150
    assert np.linalg.eigvalsh(fitted.between / deviations / deviations[:, None])[0] > -1e-12
    if perfect:
        assert fitted.within == 0
        assert fitted.rating.fitted() == pytest.approx(book.values, abs=1e-6 * np.abs(book.values).max())
        return
    dense, found = Dense(book, own=own), fitted.criteria.log_likelihood
    # The dense matrices lose digits to calendar years and to weights that differ by 1e6.
    assert found == pytest.approx(dense.log_likelihood(fitted, method == "reml"), abs=0.01)
    assert found >= dense.search(method == "reml", np.random.default_rng(seed), diagonal=diagonal) - 1e-4


@pytest.mark.parametrize("first", range(0, 1000, 100))
def test_a_thousand_awkward_portfolios(first):
    for seed in range(first, first + 100):
        try:
            check(seed)
        except Exception as error:
            error.add_note(f"The seed is {seed}.")
            raise


@pytest.mark.parametrize("method", METHODS)
def test_order_labels_units_and_origin_do_not_matter(method):
    book, generator = ordinary(9, terms=2), np.random.default_rng(0)
    order, labels = generator.permutation(len(book.values)), generator.permutation(14)
    # Hachemeister-M's divisor, Σw − 1, takes the weights for counts.
    unit = 1 if method == "hachemeister-m" else 1e9
    terms = [book.terms[0][order] + 2015, 1e-6 * book.terms[1][order]]
    changed = replace(book, entity=labels[book.entity[order]], values=1e-6 * book.values[order], terms=terms)
    changed.weights = unit * book.weights[order]
    expected = 1e-6 * fit(book.panel(), Model(method)).rating.fitted()[order]
    assert fit(changed.panel(), Model(method)).rating.fitted() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_exact_lines_are_kept(method):
    book, lines = ordinary(), np.random.default_rng(0).normal(size=(14, 2))
    book.values = lines[book.entity, 0] + lines[book.entity, 1] * book.terms[0]
    fitted = fit(book.panel(), Model(method))
    assert (fitted.within, fitted.criteria) == (0, None)
    assert "boundary_estimate" in [notice.code for notice in fitted.notices]
    assert fitted.coefficients == pytest.approx(lines, abs=1e-7)
    if method in ("reml", "iterative"):
        assert fitted.between == pytest.approx(np.cov(lines.T), rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("level", "slope"), [(0, 0), (0.1, 0), (3, 0.7)])
def test_one_exact_line_for_all_is_everyones_line(method, level, slope):
    book = ordinary()
    fitted = fit(replace(book, values=level + slope * book.terms[0]).panel(), Model(method))
    assert fitted.converged
    assert fitted.within == 0
    assert fitted.between == pytest.approx(np.zeros((2, 2)), abs=1e-20)
    assert fitted.coefficients == pytest.approx(np.tile([level, slope], (14, 1)), abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_identical_entities_get_no_credibility(method):
    one = ordinary(entities=1)
    values, weights, times = (np.tile(column, 4) for column in (one.values, one.weights, one.terms[0]))
    book = replace(one, entity=np.repeat(range(4), len(one.values)), values=values, weights=weights, terms=[times])
    fitted = fit(book.panel(), Model(method))
    assert fitted.credibility_matrices == pytest.approx(np.zeros((4, 2, 2)), abs=1e-12)
    assert fitted.collective == pytest.approx(np.polyfit(times, values, 1, w=np.sqrt(weights))[::-1])


@pytest.mark.parametrize(
    ("heavy", "weight", "light_spread", "heavy_spread"),
    [(9, 1e6, 1, 0), (90, 1e6, 1, 0.1), (30, 1e6, 3, 0.01), (300, 1e3, 3, 0), (600, 1e3, 10, 0.01)],
)
def test_heavy_entities_that_agree_make_a_second_peak_and_the_higher_is_found(
    heavy, weight, light_spread, heavy_spread
):
    generator, entity = np.random.default_rng(0), np.repeat(range(1200), 2)
    weights = np.where(entity < heavy, weight, 1.0)
    values = generator.normal(size=1200)[entity] * np.where(entity < heavy, heavy_spread, light_spread)
    values += generator.normal(size=2400) / np.sqrt(weights)
    # With an intercept alone the profile likelihood has a closed form, which is scanned over F/σ².
    totals, means = 2 * weights[::2], values.reshape(1200, 2).mean(axis=1)
    variances = np.geomspace(1e-10, 1e3, 600)[:, None] + 1 / totals
    collective = (means / variances).sum(axis=1, keepdims=True) / (1 / variances).sum(axis=1, keepdims=True)
    squares = weights @ (values - means[entity]) ** 2 + ((means - collective) ** 2 / variances).sum(axis=1)
    deviances = (
        2400 * (np.log(2 * np.pi * squares / 2400) + 1) + np.log(variances * totals).sum(axis=1) - np.log(weights).sum()
    )
    fitted = fit(Book(entity, entity, values, weights, []).panel(), Model("ml"))
    assert -2 * fitted.criteria.log_likelihood == pytest.approx(deviances.min(), abs=0.5)


def test_a_diagonal_covariance_at_a_distant_origin_finds_the_higher_peak():
    book = awkward(3059, most_entities=60)[0]
    found = fit(book.panel(), Model("ml", diagonal=True)).criteria.log_likelihood
    assert found >= Dense(book).search(False, np.random.default_rng(0), diagonal=True)
