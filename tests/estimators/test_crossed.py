"""The crossed estimators against Dannenburg's equations written out with loops, and against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from app.estimators.crossed import grid as grids
from app.estimators.crossed.fitting import Known, fit
from app.estimators.likelihood.structures import error_structure
from app.estimators.likelihood.whitening import CorrelatedErrors
from app.problems import InputError
from tests.estimators import dense_components as dense
from tests.estimators.dense_components import groups, same


class Book:
    """Rows with gaps and empty cells. With `split`, the cells form two blocks that share no level."""

    def __init__(self, seed, shape=(6, 4, 5), split=False, kept=0.8, spreads=(6, 5, 3, 4)):
        rng = np.random.default_rng(seed)
        first, second, period = np.indices(shape).reshape(3, -1)
        keep = (rng.random(len(first)) < kept) & ((first + 2 * second) % 7 != 0)
        keep &= (first % 2 == second % 2) | (not split)
        self.first, self.second, self.period = first[keep], second[keep], period[keep]
        self.shape, self.weights = shape, rng.uniform(0.5, 9, keep.sum())
        effects = [rng.normal(size=shape[0])[first], rng.normal(size=shape[1])[second]]
        effects += [rng.normal(size=shape[:2])[first, second]]
        noise = rng.normal(size=keep.sum()) / np.sqrt(self.weights)
        self.values = 50 + (spreads[:3] @ np.array(effects))[keep] + spreads[3] * noise

    def fit(self, method="reml", errors=("independent",), **known):
        grid, structure = grids.cross(groups(self.first), groups(self.second)), error_structure(*errors)
        correlated = structure and CorrelatedErrors(structure, grid.cells, self.period)
        return fit(grid, self.values, self.weights, method, Known(**known), correlated)

    def covariance(self, within, variances, errors=("independent",), correlations=()):
        cell, lags = same(self.first, self.second), np.abs(self.period[:, None] - self.period)
        by_lag = np.r_[1, correlations, np.zeros(9)]
        if errors[0] == "exchangeable":
            by_lag[1:] = correlations[0]
        elif errors[0] == "ar":
            by_lag = correlations[0] ** np.arange(9)
        noise = within * cell * by_lag[lags] / np.sqrt(np.outer(self.weights, self.weights))
        return np.tensordot(variances, [same(self.first), same(self.second), cell], 1) + noise


@pytest.fixture(params=["dense", "sparse"])
def storage(request, monkeypatch):
    if request.param == "sparse":
        for name, value in {"_DENSE_ANYWAY": 0, "_MOST_EMPTY": 0, "_BLOCK": 12}.items():
            monkeypatch.setattr(grids, name, value)


def dannenburg_equations(book):
    """Return s², and the slopes in (b₁, b₂, a) and left sides of eqs. 28 to 30."""
    weights, means, squares = np.zeros(book.shape[:2]), np.zeros(book.shape[:2]), 0
    for i, j in set(zip(book.first, book.second, strict=True)):
        rows = (book.first == i) & (book.second == j)
        weights[i, j], means[i, j] = book.weights[rows].sum(), np.average(book.values[rows], weights=book.weights[rows])
        squares += book.weights[rows] @ (book.values[rows] - means[i, j]) ** 2
    within = squares / (len(book.values) - np.count_nonzero(weights))

    def sides(w, y):
        spread = np.average((y - np.average(y, weights=w)) ** 2, weights=w)
        return spread - within * (np.count_nonzero(w) - 1) / w.sum(), 1 - ((w / w.sum()) ** 2).sum()

    rows = np.mean([sides(w, y) for w, y in zip(weights, means, strict=True)], axis=0)
    columns = np.mean([sides(w, y) for w, y in zip(weights.T, means.T, strict=True)], axis=0)
    whole, margins = sides(weights, means), [1 - ((weights.sum(axis) / weights.sum()) ** 2).sum() for axis in (1, 0)]
    slopes = [[0, rows[1], rows[1]], [columns[1], 0, columns[1]], [*margins, whole[1]]]
    return within, np.array(slopes), np.array([rows[0], columns[0], whole[0]])


@pytest.mark.parametrize(("interaction", "negative"), [(3, False), (0, True)])
def test_dannenburg_solves_his_three_equations(interaction, negative):
    book = Book(0, spreads=(6, 5, interaction, 4))
    (within, slopes, sides), found = dannenburg_equations(book), book.fit("dannenburg")
    solved = np.linalg.solve(slopes, sides)
    assert (solved.min() < 0) == negative == (found.raw is not None) == bool(found.notices)
    assert_allclose([found.within, *found.variances], [within, *np.maximum(solved, 0)])
    assert_allclose(found.raw if negative else found.variances, solved)
    assert found.rating.collective == pytest.approx(np.average(book.values, weights=book.weights))


@pytest.mark.parametrize("interaction", [0.0, 2.0])
def test_dannenburg_drops_the_equation_of_a_given_variance(interaction):
    book = Book(0)
    _, slopes, sides = dannenburg_equations(book)
    solved = np.linalg.solve(slopes[:2, :2], sides[:2] - interaction * slopes[:2, 2])
    assert_allclose(book.fit("dannenburg", interaction=interaction).variances, [*solved, interaction])


@pytest.mark.parametrize("split", [False, True])
def test_one_row_a_cell_takes_the_within_variance_from_least_squares(split):
    book = Book(0, (8, 6, 1), split, kept=1)
    design = np.column_stack([np.eye(8)[book.first], np.eye(6)[book.second]]) * np.sqrt(book.weights)[:, None]
    target = book.values * np.sqrt(book.weights)
    coefficients, _, rank, _ = np.linalg.lstsq(design, target)
    found = book.fit("dannenburg")
    assert found.within == pytest.approx(((target - design @ coefficients) ** 2).sum() / (len(target) - rank))
    assert (found.variances[2], found.notices[0].code) == (0, "not_identified")


@pytest.mark.usefixtures("storage")
@pytest.mark.parametrize(("shape", "split"), [((6, 4, 3), False), ((4, 6, 3), False), ((6, 5, 3), True)])
@pytest.mark.parametrize("variances", [(30, 20, 5), (0, 20, 0), (30, 0, 5)])
@pytest.mark.parametrize("how", ["generalised mean", "given mean", "weighted mean", "correlated"])
def test_every_premium_and_effect_is_the_best_linear_one(shape, split, variances, how):
    book, collective = Book(1, shape, split), 47.0 if how == "given mean" else None
    errors, correlations = (("ar",), [0.6]) if how == "correlated" else (("independent",), None)
    known = {"within": 16, "factors": variances[:2], "interaction": variances[2], "correlations": correlations}
    rating = book.fit("dannenburg" if how == "weighted mean" else "reml", errors, collective=collective, **known).rating
    matrix = book.covariance(16, variances, errors, correlations or ())

    def predict(with_rows, variance):
        mean_weights = book.weights if how == "weighted mean" else None
        return dense.predict(matrix, book.values, with_rows, variance, collective, mean_weights)

    first, second = np.indices((shape[0] + 1, shape[1] + 1)).reshape(2, -1)  # with a new level of each factor
    in_first, in_second = first[:, None] == book.first, second[:, None] == book.second
    best = predict(np.tensordot(variances, [in_first, in_second, in_first & in_second], 1), sum(variances))
    seen = (in_first & in_second).any(axis=1)
    assert_allclose([rating.cells.premiums, rating.cells.errors], [best.premiums[seen], best.errors[seen]], rtol=1e-7)
    premiums, squared = rating.additive.predict(first[~seen], second[~seen])
    assert_allclose([premiums, squared + variances[2]], [best.premiums[~seen], best.errors[~seen]], rtol=1e-7)

    inverse = np.linalg.inv(matrix)
    for factor, column, variance in zip(rating.factors, (book.first, book.second), variances, strict=False):
        with_rows = variance * (np.unique(column)[:, None] == column)
        own = with_rows @ inverse
        squared = variance - (own * with_rows).sum(axis=1) + own.sum(axis=1) ** 2 * rating.collective_error
        assert_allclose([factor.effects, factor.errors], [own @ (book.values - best.mean), squared], atol=1e-6)


@pytest.mark.parametrize("shape", [(6, 4, 3), (4, 6, 3)])
def test_credibility_factors_are_equations_19_to_21(shape):
    book = Book(1, shape)
    rating = book.fit(within=16, factors=(30, 20), interaction=5).rating
    weights = np.zeros(shape[:2])
    np.add.at(weights, (book.first, book.second), book.weights)
    cells = 5 / (5 + 16 / np.where(weights > 0, weights, np.nan))
    assert_allclose(rating.cells.credibility, cells[weights > 0])
    assert_allclose(rating.factors[0].credibility, 30 / (30 + 5 / np.nansum(cells, axis=1)))
    assert_allclose(rating.factors[1].credibility, 20 / (20 + 5 / np.nansum(cells, axis=0)))


@pytest.mark.parametrize(
    ("method", "errors", "known", "layout"),
    [
        ("ml", ("independent",), {}, {}),
        ("reml", ("independent",), {}, {"shape": (4, 6, 5)}),
        ("reml", ("independent",), {}, {"shape": (10, 8, 3), "split": True}),
        ("reml", ("independent",), {"interaction": 0.0}, {}),
        ("reml", ("independent",), {"collective": 47.0, "interaction": 4.0}, {}),
        ("ml", ("independent",), {"within": 12.0}, {}),
        ("reml", ("ma", 1), {}, {}),
        ("ml", ("ma", 2), {}, {}),
        ("reml", ("ar", 1), {}, {}),
        ("ml", ("exchangeable",), {"interaction": 4.0}, {}),
    ],
)
def test_likelihood_peaks_where_the_dense_one_does(method, errors, known, layout):
    book = Book(0, **layout)
    found = book.fit(method, errors, **known)

    def deviance(full):
        matrix = book.covariance(full[0], full[1:4], errors, full[4:])
        return dense.deviance(matrix, book.values, method == "reml", known.get("collective"))

    point, ours = np.r_[found.within, found.variances, found.correlations], found.maximum.standard_errors()
    free = np.array(["within" not in known, True, True, "interaction" not in known] + [True] * (len(point) - 4))
    dense.assert_peak(deviance, point, free, found.maximum.criteria, [ours.within, *ours.variances, *ours.shape])


@pytest.mark.usefixtures("storage")
@pytest.mark.parametrize("method", ["dannenburg", "ml", "reml"])
@pytest.mark.parametrize("split", [False, True])
def test_a_perfect_additive_fit_with_very_unequal_weights_returns_the_data(method, split):
    book = Book(0, (8, 6, 2), split, spreads=(6, 5, 0, 0))
    book.weights = 10 ** np.random.default_rng(0).uniform(3, 9, len(book.weights))
    found = book.fit(method, interaction=0.0)
    assert (found.within, found.converged) == (0, True)
    assert_allclose(found.rating.cells.premiums, found.rating.cells.evidence.means, rtol=1e-9)


@pytest.mark.parametrize("method", ["dannenburg", "reml"])
@pytest.mark.parametrize(
    ("layout", "held"),
    [
        (lambda book: (book.first, 0 * book.first), [1, 2]),
        (lambda book: (book.first, book.first), [1, 2]),
        (lambda book: (book.first, book.first * 4 + book.second), [2]),
    ],
)
def test_variances_that_the_layout_confounds_are_named(method, layout, held):
    book = Book(0)
    book.first, book.second = layout(book)
    found = book.fit(method)
    assert np.flatnonzero(found.variances == 0).tolist() == held
    assert [notice.code for notice in found.notices] == ["not_identified"] * len(held)


@pytest.mark.parametrize(("errors", "periods"), [(("exchangeable",), 5), (("ar", 1), 2), (("ma", 1), 2)])
def test_equal_weights_can_hide_the_correlation_in_the_interaction(errors, periods):
    book = Book(0, (6, 4, periods))
    assert "not_identified" not in [notice.code for notice in book.fit("ml", errors).notices]
    book.weights = np.ones(len(book.weights))
    found = book.fit("ml", errors)
    assert (found.correlations.tolist(), found.notices[0].code) == ([0], "not_identified")
    assert_allclose(found.rating.cells.premiums, book.fit("ml").rating.cells.premiums, rtol=1e-6)


def test_cells_that_leave_nothing_to_chance_are_refused():
    grid = grids.cross(groups([0, 0, 1]), groups([0, 1, 1]))
    with pytest.raises(InputError, match="fit these cells exactly"):
        fit(grid, np.array([1.0, 2, 4]), np.ones(3))
