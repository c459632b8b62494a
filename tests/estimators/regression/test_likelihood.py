"""ML, REML and GEE against dense matrices."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize

from app.estimators.regression import gee, search
from app.estimators.regression.fitting import fit
from app.estimators.regression.marginal import Marginal
from app.estimators.regression.model import Known, Model
from app.problems import InputError
from tests.estimators.regression.books import ordinary
from tests.estimators.regression.dense import Dense

NAN = np.nan
STRUCTURES = [("independent", 1), ("ma", 1), ("ma", 2), ("ar", 1), ("ar", 2), ("exchangeable", 1)]


def codes(fitted):
    return [notice.code for notice in fitted.notices]


def flatten(fitted):
    return np.concatenate([fitted.between[np.tril_indices(len(fitted.between))], [fitted.within], fitted.correlations])


def covariance_changes(dense, fitted, free=slice(None)):
    """Return V and its derivatives by the lower triangle of F, σ² and the correlations."""
    size, point = len(fitted.between), flatten(fitted)
    count = size * (size + 1) // 2

    def covariance(at):
        between = np.zeros((size, size))
        between[np.tril_indices(size)] = at[:count]
        return dense.covariance(between + np.tril(between, -1).T, at[count], at[count + 1 :])

    steps = 1e-5 * np.eye(len(point))[free]
    return covariance(point), np.array([(covariance(point + s) - covariance(point - s)) / 2e-5 for s in steps])


def information_and_score(dense, fitted, restricted, free=slice(None)):
    covariance, changes = covariance_changes(dense, fitted, free)
    precision, (coefficients, inverse) = np.linalg.inv(covariance), dense.gls(covariance)
    solved = precision @ (dense.book.values - dense.design @ coefficients)
    products = (precision - restricted * precision @ dense.design @ inverse @ dense.design.T @ precision) @ changes
    score = (changes @ solved @ solved - np.trace(products, axis1=1, axis2=2)) / 2
    return np.einsum("aij,bji->ab", products, products) / 2, score


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(("errors", "order"), STRUCTURES)
def test_solves_the_dense_score_equations_and_has_their_standard_errors(method, errors, order):
    book = ordinary(3, entities=20, fixed_terms=1, errors=errors, order=order)
    fitted, dense = fit(book.panel(), Model(method)), Dense(book)
    assert fitted.converged
    assert codes(fitted) == []
    information, score = information_and_score(dense, fitted, method == "reml")
    assert score @ np.linalg.solve(information, score) < 1e-8
    coefficients, inverse = dense.gls(dense.covariance(fitted.between, fitted.within, fitted.correlations))
    assert [*fitted.collective, *fitted.fixed] == pytest.approx(coefficients, rel=1e-9)
    found = fitted.standard_errors()
    assert found.coefficients == pytest.approx(np.sqrt(inverse.diagonal()), rel=1e-8)
    assert flatten(found) == pytest.approx(np.sqrt(np.linalg.inv(information).diagonal()), rel=1e-5)
    expected, count = dense.log_likelihood(fitted, method == "reml"), 3 + len(score)
    assert fitted.criteria.log_likelihood == pytest.approx(expected, abs=1e-8)
    assert fitted.criteria.aic == pytest.approx(2 * count - 2 * expected)
    assert fitted.criteria.bic == pytest.approx(count * np.log(dense.rows) - 2 * expected)


@pytest.mark.parametrize(("errors", "order"), STRUCTURES)
def test_gee_finds_the_ml_root_by_its_own_steps_and_has_sandwich_errors(errors, order, monkeypatch):
    book = ordinary(3, entities=20, fixed_terms=1, errors=errors, order=order)
    monkeypatch.delattr(gee, "maximise")
    fitted, dense = fit(book.panel(), Model("gee")), Dense(book)
    assert flatten(fitted) == pytest.approx(flatten(fit(book.panel(), Model("ml"))), rel=1e-4)

    covariance, changes = covariance_changes(dense, fitted)
    precision, (coefficients, bread) = np.linalg.inv(covariance), dense.gls(covariance)
    solved, members = precision @ (book.values - dense.design @ coefficients), np.eye(20)[book.entity]
    expected = np.linalg.norm(bread @ (dense.design.T * solved) @ members, axis=1)
    assert fitted.standard_errors().coefficients == pytest.approx(expected, rel=1e-7)
    scores = (changes @ solved * solved - np.einsum("ij,aji->ai", precision, changes)) @ members / 2
    expected = np.linalg.norm(np.linalg.solve(information_and_score(dense, fitted, False)[0], scores), axis=1)
    assert flatten(fitted.standard_errors()) == pytest.approx(expected, rel=1e-5)


def test_gee_gives_the_constrained_solution_where_its_root_is_inadmissible():
    book = ordinary(2, entities=6)
    book.values = 3 * book.entity * (1 + book.terms[0]) + np.cos(7.0 * np.arange(len(book.values)))
    fitted = fit(book.panel(), Model("gee"))
    assert codes(fitted) == ["boundary_estimate"]
    assert fitted.between[0, 1] ** 2 == pytest.approx(fitted.between[0, 0] * fitted.between[1, 1], rel=1e-12)
    assert fitted.criteria.log_likelihood >= Dense(book).search(False, np.random.default_rng(0), rounds=30) - 1e-7


@pytest.mark.parametrize("errors", ["independent", "ar"])
def test_blends_are_the_best_linear_predictions(errors):
    book = ordinary(6, terms=2, periods=4, fixed_terms=1, errors=errors)
    fitted, dense = fit(book.panel(), Model()), Dense(book)
    covariance = dense.covariance(fitted.between, fitted.within, fitted.correlations)
    noise = dense.covariance(0 * fitted.between, fitted.within, fitted.correlations)
    coefficients = dense.gls(covariance)[0]
    solved = np.linalg.solve(covariance, book.values - dense.design @ coefficients)
    assert 0 < np.isnan(fitted.own_coefficients[:, 0]).sum() < 14
    for entity in range(14):
        rows = book.entity == entity
        design, precision = dense.random[rows], np.linalg.inv(noise[rows][:, rows])
        assert fitted.coefficients[entity] == pytest.approx(coefficients[:3] + fitted.between @ design.T @ solved[rows])
        signal = fitted.between @ design.T @ precision @ design
        assert fitted.credibility_matrices[entity] == pytest.approx(
            signal @ np.linalg.inv(signal + np.eye(3)), abs=1e-8
        )
        own = np.full(3, NAN)
        if rows.sum() >= 3:
            left = (book.values - book.fixed_terms[0] * coefficients[3])[rows]
            own = np.linalg.solve(design.T @ precision @ design, design.T @ precision @ left)
        assert fitted.own_coefficients[entity] == pytest.approx(own, nan_ok=True)


@pytest.mark.parametrize(("method", "errors"), [("ml", "independent"), ("reml", "independent"), ("reml", "ma")])
def test_own_intercepts_are_dummies(method, errors):
    book = ordinary(4, fixed_terms=1, errors=errors)
    fitted, dense = fit(book.panel(), Model(method, own_intercept=True)), Dense(book, own=True)
    assert fitted.criteria.log_likelihood == pytest.approx(dense.log_likelihood(fitted, method == "reml"), abs=1e-8)
    assert fitted.criteria.aic == pytest.approx(
        2 * (14 + 2 + len(flatten(fitted)) - 2 - fitted.criteria.log_likelihood)
    )
    information, score = information_and_score(dense, fitted, method == "reml", slice(2, None))
    assert score @ np.linalg.solve(information, score) < 1e-8
    assert flatten(fitted.standard_errors())[2:] == pytest.approx(
        np.linalg.inv(information).diagonal() ** 0.5, rel=1e-5
    )
    covariance = dense.covariance(fitted.between, fitted.within, fitted.correlations)
    collective = dense.design @ dense.gls(covariance)[0]
    blends = dense.covariance(fitted.between, 0, fitted.correlations) @ np.linalg.solve(
        covariance, book.values - collective
    )
    assert fitted.rating.fitted() == pytest.approx(collective + blends)


GIVEN = {
    "a covariance of 0": [[NAN, 0], [0, NAN]],
    "a variance of 0": [[NAN, NAN], [NAN, 0]],
    "one variance": [[NAN, NAN], [NAN, 0.5]],
    "one variance of a diagonal": [[30, 0], [0, NAN]],
    "a covariance": [[NAN, 6], [6, NAN]],
    "both variances, too small": [[0.3, NAN], [NAN, 0.01]],
    "all but one": [[NAN, -8], [-8, 2]],
    "all": [[9, 1], [1, 2]],
    "all, singular": [[4, 2], [2, 1]],
}


@pytest.mark.parametrize(("method", "within"), [("reml", None), ("gee", None), ("ml", 7.0)])
@pytest.mark.parametrize("name", GIVEN)
def test_given_entries_are_kept_and_the_others_are_the_best(name, method, within):
    book, given = ordinary(5, entities=8, periods=5), np.array(GIVEN[name], dtype=float)
    fitted, dense = fit(book.panel(), Model(method, known=Known(within=within, between=given))), Dense(book)
    kept = ~np.isnan(given)
    assert fitted.converged
    assert (fitted.between[kept] == given[kept]).all()
    assert within in (None, fitted.within)
    assert np.isnan(fitted.standard_errors().between[kept]).all()
    assert np.linalg.eigvalsh(fitted.between)[0] > -1e-7
    assert fitted.criteria.log_likelihood == pytest.approx(dense.log_likelihood(fitted, method == "reml"), abs=1e-5)

    def between_at(point):
        return np.where(kept, given, point[[[0, 1], [1, 2]]])

    def deviance(point):
        root = np.linalg.eigh(between_at(point))
        possible = root.eigenvectors * np.abs(root.eigenvalues) @ root.eigenvectors.T
        trial = SimpleNamespace(between=possible, within=within or np.exp(point[3]), correlations=())
        return -dense.log_likelihood(trial, method == "reml")

    cone = {"type": "ineq", "fun": lambda point: np.linalg.eigvalsh(between_at(point))[0]}
    bounds = [(0, 200), (-50, 50), (0, 50), (-1, 6)]
    best = minimize(deviance, np.array([40.0, 0, 2, 1]), method="SLSQP", bounds=bounds, constraints=cone, tol=1e-9)
    assert fitted.criteria.log_likelihood >= -best.fun - 1e-4


def test_a_given_variance_means_the_same_in_calendar_years():
    book, model = ordinary(5), Model(known=Known(between=np.array([[NAN, NAN], [NAN, 0.5]])))
    years = replace(book, terms=[book.terms[0] + 2015])
    assert fit(years.panel(), model).rating.fitted() == pytest.approx(
        fit(book.panel(), model).rating.fitted(), rel=1e-7
    )


def test_entries_that_no_covariance_has_are_refused():
    given = np.array([[1, 0.9, -0.9, NAN], [0.9, 1, 0.9, NAN], [-0.9, 0.9, 1, NAN], [NAN] * 4])
    for size in (3, 4):
        with pytest.raises(InputError, match="No covariance matrix"):
            fit(ordinary(terms=size - 1).panel(), Model(known=Known(between=given[:size, :size])))


def test_a_diagonal_covariance_solves_the_equations_of_its_variances():
    book = ordinary(6, terms=2)
    fitted, dense = fit(book.panel(), Model(diagonal=True)), Dense(book)
    assert (fitted.between == np.diag(fitted.between.diagonal())).all()
    information, score = information_and_score(dense, fitted, True, [0, 2, 5, 6])
    assert score @ np.linalg.solve(information, score) < 1e-8
    expected = np.sqrt(np.linalg.inv(information).diagonal())
    assert flatten(fitted.standard_errors())[[0, 2, 5, 6]] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("given", [[NAN, 1.5, NAN], [48, NAN, 2.5], [48, 1.5, 2.5]])
def test_given_coefficients_act_as_an_offset(given):
    book, given = ordinary(7, fixed_terms=1), np.array(given)
    fitted, free = fit(book.panel(), Model(known=Known(coefficients=given))), np.isnan(given)
    design = Dense(book).design
    dense = Dense(replace(book, values=book.values - design[:, ~free] @ given[~free]))
    dense.design = design[:, free]
    given[free] = dense.gls(dense.covariance(fitted.between, fitted.within))[0]
    assert [*fitted.collective, *fitted.fixed] == pytest.approx(given)
    assert fitted.criteria.log_likelihood == pytest.approx(dense.log_likelihood(fitted, True), abs=1e-8)
    information, score = information_and_score(dense, fitted, True)
    assert score @ np.linalg.solve(information, score) < 1e-8


def test_given_correlations_are_used():
    book = ordinary(8, errors="ar", order=2)
    fitted = fit(book.panel(), Model(known=Known(correlations=np.array([0.5, 0.1]))))
    assert list(fitted.correlations) == [0.5, 0.1]
    assert fitted.criteria.log_likelihood == pytest.approx(Dense(book).log_likelihood(fitted, True), abs=1e-6)
    assert fitted.criteria.aic == pytest.approx(12 - 2 * fitted.criteria.log_likelihood)


@pytest.mark.parametrize("method", ["ml", "reml", "gee"])
def test_exchangeable_errors_with_constant_weights_are_not_identified(method):
    book = ordinary(errors="exchangeable")
    book.weights[:] = 3.0
    fitted = fit(book.panel(), Model(method))
    assert codes(fitted) == ["not_identified"]
    assert 'correlation from the between variance of "Intercept". It is set to 0' in fitted.notices[0].message
    assert fitted.coefficients == pytest.approx(
        fit(replace(book, errors="independent").panel(), Model(method)).coefficients
    )


def test_lags_longer_than_any_series_are_not_identified():
    fitted = fit(ordinary(entities=40, periods=3, terms=0, errors="ma", order=3).panel(), Model())
    assert "beyond lag 2" in fitted.notices[0].message
    assert fitted.correlations[2] == 0


def test_a_slope_in_a_term_that_is_constant_within_entities_is_not_identified():
    book = ordinary()
    fitted = fit(replace(book, terms=[book.entity % 2 * 1.0]).panel(), Model())
    assert 'the between variance of "term 1"' in fitted.notices[0].message
    assert 'between variance of "Intercept"' not in fitted.notices[0].message
    assert fitted.converged


def test_reml_cannot_tell_levels_that_a_fixed_term_absorbs():
    book = ordinary(entities=2, terms=0)
    fitted = fit(replace(book, fixed_terms=[book.entity * 1.0]).panel(), Model())
    assert 'cannot determine the between variance of "Intercept"' in fitted.notices[0].message


def test_a_correlation_on_its_bound_is_flagged_and_has_no_standard_error():
    book = ordinary(errors="ma")
    book.values += 10 * np.sin(book.period + book.entity) / np.sqrt(book.weights)
    fitted = fit(book.panel(), Model())
    assert list(fitted.correlations) == [0.5]
    assert "boundary_estimate" in codes(fitted)
    assert np.isnan(fitted.standard_errors().correlations).all()


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    unlimited = search.minimise
    monkeypatch.setattr(search, "minimise", lambda *given, **options: unlimited(*given, max_iterations=0))
    fitted = fit(ordinary().panel(), Model())
    assert not fitted.converged
    assert "not_converged" in codes(fitted)


@pytest.mark.parametrize("within", [None, 0.02])
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_hessian_is_the_slope_of_the_gradient(method, within):
    blocks = fit(ordinary(fixed_terms=1).panel(), Model(method)).tangent.marginal.blocks
    point, change = np.array([[2, 0.3], [0.3, 0.5]]), np.array([[1, -2], [-2, 0.7]])
    here, ahead, behind = (
        Marginal(blocks, np.linalg.cholesky(point + step * change), within) for step in (0, 1e-6, -1e-6)
    )
    slope = (here.hessian() @ change.ravel()).reshape(2, 2)
    assert (slope + slope.T) / 2 == pytest.approx((ahead.gradient - behind.gradient) / 2e-6, rel=1e-6)
