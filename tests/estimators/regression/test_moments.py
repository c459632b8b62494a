"""The moment estimators against their formulas, written out entity by entity in the user's units."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import inv

from app.estimators.classical import hierarchy
from app.estimators.classical.tree import nest
from app.estimators.regression.fitting import fit
from app.estimators.regression.model import MOMENT_METHODS, Known, Model
from tests.estimators.regression.books import ordinary
from tests.estimators.regression.dense import Dense


def own_lines(book, design=None):
    """Return each entity's coefficients and Z'WZ, and equation 19 of Lo, Fung and Zhu (2007)."""
    design, lines, information, variances = Dense(book).random if design is None else design, [], [], []
    for entity in np.unique(book.entity):
        x, y, w = (part[book.entity == entity] for part in (design, book.values, book.weights))
        information.append(x.T * w @ x)
        lines.append(inv(information[-1]) @ (x.T * w) @ y)
        variances.append(w @ (y - x @ lines[-1]) ** 2 / (len(y) - x.shape[1]))
    return np.array(lines), np.array(information), np.mean(variances)


@pytest.mark.parametrize("given", [None, np.array([49.0, 2.0, 2.0])])
def test_hachemeister_follows_equations_18_to_20(given):
    book = ordinary(3, periods=9, terms=2)
    lines, information, within = own_lines(book)
    shares = inv(information.sum(axis=0)) @ information
    collective = np.matvec(shares, lines).sum(axis=0) if given is None else given
    scatter = sum(share @ np.outer(gap, gap) for share, gap in zip(shares, lines - collective, strict=True))
    unbiased = scatter - (14 - (given is None)) * within * inv(information.sum(axis=0))
    unbiased = inv(np.eye(3) - (given is None) * (shares @ shares).sum(axis=0)) @ unbiased
    fitted = fit(book.panel(), Model("hachemeister", known=Known(given)))
    assert fitted.within == pytest.approx(within)
    assert fitted.collective == pytest.approx(collective)
    assert fitted.between == pytest.approx((unbiased + unbiased.T) / 2)
    assert (fitted.raw_between, fitted.notices, fitted.criteria) == (None, [], None)
    if given is None:
        covariance = (shares @ (fitted.between + within * inv(information)) @ shares.mT).sum(axis=0)
        assert fitted.standard_errors().coefficients == pytest.approx(np.sqrt(covariance.diagonal()))


def test_hachemeister_m_is_the_weighted_covariance_of_the_lines():
    book = ordinary(1, periods=9)
    book.weights = np.round(book.weights)
    totals, lines = np.bincount(book.entity, book.weights), own_lines(book)[0]
    assert fit(book.panel(), Model("hachemeister-m")).between == pytest.approx(
        np.cov(lines.T, fweights=totals.astype(int))
    )
    shares = replace(book, weights=book.weights / book.weights.sum())
    expected = np.cov(lines.T, aweights=totals, bias=True) * 14 / 13
    assert fit(shares.panel(), Model("hachemeister-m")).between == pytest.approx(expected)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("noise", [0, 12])
def test_iterative_is_de_vylders_fixed_point(noise, diagonal):
    book = ordinary(1, entities=60, periods=9)
    book.values += np.random.default_rng(0).normal(0, noise, len(book.values)) / np.sqrt(book.weights)
    lines, information, within = own_lines(book)
    fitted = fit(book.panel(), Model("iterative", diagonal))
    credibility = fitted.between @ inv(fitted.between + within * inv(information))
    collective = inv(credibility.sum(axis=0)) @ np.matvec(credibility, lines).sum(axis=0)
    scatter = np.matvec(credibility, lines - collective).T @ (lines - collective) / 59
    assert fitted.converged
    assert fitted.collective == pytest.approx(collective)
    assert fitted.between == pytest.approx(np.diag(scatter.diagonal()) if diagonal else (scatter + scatter.T) / 2)


def test_iterative_reaches_the_closed_form_when_all_entities_are_alike():
    # Here β never moves, so a rule that watches β alone, as actuar's does, stops short of the fixed point.
    book = ordinary(2, entities=30)
    rows = np.bincount(book.entity)[book.entity] == 7
    entity = np.unique(book.entity[rows], return_inverse=True)[1]
    columns = {"period": book.period[rows], "values": book.values[rows], "terms": [book.terms[0][rows]]}
    book = replace(book, entity=entity, weights=np.ones(len(entity)), **columns)
    lines, information, within = own_lines(book)
    expected = np.cov(lines.T) - within * inv(information[0])
    assert fit(book.panel(), Model("iterative")).between == pytest.approx(expected)


def test_the_within_variance_has_the_standard_error_of_simulated_estimates():
    book, generator = ordinary(4, periods=5), np.random.default_rng(0)
    noises = generator.normal(0, 3, (600, len(book.values))) / np.sqrt(book.weights)
    spread = np.std([own_lines(replace(book, values=noise))[2] for noise in noises]) / 9
    fitted = fit(book.panel(), Model("hachemeister"))
    assert fitted.standard_errors().within == pytest.approx(spread * fitted.within, rel=0.08)
    assert np.isnan(fit(book.panel(), Model("hachemeister", known=Known(within=9.0))).standard_errors().within)


def test_barycentric_is_buhlmann_straub_on_each_orthogonal_coefficient():
    book = ordinary(1, periods=9)
    centre = np.average(book.terms[0], weights=book.weights)
    lines, information, within = own_lines(book, np.column_stack([np.ones(len(book.values)), book.terms[0] - centre]))
    weights = information.diagonal(axis1=1, axis2=2)
    total, means = weights.sum(axis=0), np.average(lines, axis=0, weights=weights)
    variances = ((weights * (lines - means) ** 2).sum(axis=0) - 13 * within) / (
        total - (weights**2).sum(axis=0) / total
    )
    credibility = weights / (weights + within / variances)
    blends = credibility * lines + (1 - credibility) * np.average(lines, axis=0, weights=credibility)
    assert fit(book.panel(), Model("barycentric")).coefficients @ [[1, 0], [centre, 1]] == pytest.approx(blends)


def test_an_impossible_estimate_is_kept_and_repaired_in_standardised_units():
    book = ordinary(2, entities=6)
    book.values = 3 * book.entity * (1 + book.terms[0]) + 9 * np.cos(7.0 * np.arange(len(book.values)))
    fitted = fit(book.panel(), Model("hachemeister"))
    assert [notice.code for notice in fitted.notices] == ["covariance_repaired"]
    centre = np.average(book.terms[0], weights=book.weights)
    units = np.array([[1, centre], [0, np.average((book.terms[0] - centre) ** 2, weights=book.weights) ** 0.5]])
    variances, directions = np.linalg.eigh(units @ fitted.raw_between @ units.T)
    assert variances[0] < 0
    assert units @ fitted.between @ units.T == pytest.approx(variances[1] * np.outer(*[directions[:, 1]] * 2))


def test_a_negative_barycentric_variance_is_truncated():
    book = ordinary(periods=9)
    book.values += book.terms[0] * (2 - own_lines(book)[0][book.entity, 1])
    fitted = fit(book.panel(), Model("barycentric"))
    assert [notice.code for notice in fitted.notices] == ["variance_truncated"]
    assert fitted.raw_between[1, 1] < 0
    assert fitted.coefficients[:, 1] == pytest.approx(np.full(14, 2))


@pytest.mark.parametrize(
    ("method", "classical"), [("barycentric", "ohlsson"), ("iterative", "iterative"), ("reml", "reml")]
)
def test_an_intercept_alone_is_buhlmann_straub(method, classical):
    panel = ordinary(terms=0).panel()
    fitted = fit(panel, Model(method, known=Known(within=9.0)))
    tree = nest([panel.entities])
    expected = hierarchy.fit(tree, panel.values, panel.weights, classical, hierarchy.Known(within=9.0), ["entity"])
    assert fitted.coefficients[:, 0] == pytest.approx(expected.rating.levels[0].premiums)


def test_own_intercepts_leave_buhlmann_straub_on_the_slopes():
    book = ordinary(1, periods=9)
    lines, information, within = own_lines(book)
    slopes, weights = lines[:, 1], 1 / inv(information)[:, 1, 1]
    mean = np.average(slopes, weights=weights)
    variance = (weights @ (slopes - mean) ** 2 - 13 * within) / (weights.sum() - weights @ weights / weights.sum())
    credibility = weights / (weights + within / variance)
    fitted = fit(book.panel(), Model("hachemeister", own_intercept=True))
    assert fitted.coefficients[:, 1] == pytest.approx(mean + credibility * (slopes - mean))
    centres = information[:, 0] / information[:, :1, 0]
    assert np.vecdot(fitted.coefficients, centres) == pytest.approx(np.vecdot(lines, centres))


@pytest.mark.parametrize("method", MOMENT_METHODS)
def test_an_entity_with_one_row_gets_the_best_linear_blend(method):
    book = ordinary(1, periods=9)
    entity, values, weights, times = map(
        np.append, (book.entity, book.values, book.weights, book.terms[0]), (14, 70, 2, 3)
    )
    fitted = fit(replace(book, entity=entity, values=values, weights=weights, terms=[times]).panel(), Model(method))
    assert fitted.between == pytest.approx(fit(book.panel(), Model(method)).between, rel=0.02, abs=0.02)
    row = np.array([1, 3])
    gain = fitted.between @ row / (row @ fitted.between @ row + fitted.within / 2)
    assert fitted.coefficients[14] == pytest.approx(fitted.collective + gain * (70 - row @ fitted.collective))


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("method", [*MOMENT_METHODS, "gee", "ml", "reml"])
def test_a_fits_parameters_given_back_repeat_it(method, own):
    panel = ordinary(3).panel()
    fitted = fit(panel, Model(method, own_intercept=own))
    for known in (
        Known(between=fitted.between),
        Known(within=fitted.within),
        Known(fitted.collective, fitted.within, fitted.between),
    ):
        assert fit(panel, Model(method, own_intercept=own, known=known)).coefficients == pytest.approx(
            fitted.coefficients
        )


def test_barycentric_warns_where_entities_cover_different_periods():
    book = ordinary(1, periods=9)
    assert fit(book.panel(), Model("barycentric")).notices == []
    staggered = replace(book, terms=[book.terms[0] + book.entity])
    assert "biased_estimate" in [notice.code for notice in fit(staggered.panel(), Model("barycentric")).notices]
