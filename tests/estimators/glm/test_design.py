"""The compact design and the mixed model equations against dense linear algebra."""

import numpy as np
import pytest

from app.estimators.glm import covariance
from app.estimators.glm.design import Design, Entries, Term
from app.estimators.glm.linear import independent_columns
from app.estimators.glm.mixed import system
from app.estimators.groups import Groups


def random_design(generator, rows, ordered=False, wide=9):
    def codes(width):
        drawn = generator.integers(width + 1, size=rows)
        return np.sort(drawn) if ordered else drawn

    numbers = generator.normal(size=(2, rows))
    terms = [
        Term(1),
        Term(3, codes(3)),
        Term(1, None, numbers[0]),
        Term(2, codes(2), numbers[1]),
        Term(wide, codes(wide)),
    ]
    terms += [Term(0), Term(1, codes(1))]
    parts = [
        (np.ones((rows, term.width)) if term.codes is None else term.codes[:, None] == np.arange(term.width))
        * (1.0 if term.values is None else term.values[:, None])
        for term in terms
    ]
    return Design(rows, terms), np.hstack(parts)


@pytest.mark.parametrize(("rows", "ordered"), [(1, False), (40, False), (3000, False), (3000, True)])
def test_products_equal_those_of_the_dense_matrix(rows, ordered):
    generator = np.random.default_rng(rows)
    design, dense = random_design(generator, rows, ordered, wide=70)
    weights, coefficients = generator.uniform(size=rows), generator.normal(size=design.width)
    matrix = np.cov(generator.normal(size=(design.width, 50)))
    assert design.transposed_times(weights) == pytest.approx(dense.T @ weights)
    assert design.gram(weights) == pytest.approx(dense.T * weights @ dense)
    assert design.to_sparse().toarray() == pytest.approx(dense)
    for form in (design, Entries.of(rows, design.terms)):
        assert np.allclose(form.times(coefficients), dense @ coefficients)
        assert np.allclose(form.quadratic_forms(matrix), (dense @ matrix * dense).sum(axis=1))


def test_the_later_of_dependent_columns_is_dropped_whatever_their_scale():
    columns = np.random.default_rng(1).normal(size=(300, 150)) * 10.0 ** np.linspace(-6, 6, 150)
    columns[:, 70], columns[:, 100], columns[:, 140] = columns[:, 68] - 2 * columns[:, 69], 0.0, 1e9 * columns[:, 3]
    assert np.flatnonzero(~independent_columns(columns.T @ columns)).tolist() == [70, 100, 140]


@pytest.mark.parametrize("cells", [2**22, 100], ids=["dense", "sparse"])
@pytest.mark.parametrize("deviations", [[0.5, 1.5], [0.0, 0.7], [0.7, 0.0]])
def test_eliminating_the_largest_factor_changes_nothing(monkeypatch, cells, deviations):
    monkeypatch.setattr(system, "DENSE_CELLS", cells)
    monkeypatch.setattr(covariance, "DENSE_CELLS", cells)
    generator = np.random.default_rng(2)
    fixed, dense = random_design(generator, 400)
    factors = [Groups(generator.integers(count, size=400), count) for count in (5, 30)]
    dense = np.hstack([dense, *(np.eye(factor.count)[factor.codes] for factor in factors)])
    weights, design = generator.uniform(size=400), system.MixedDesign(fixed, np.ones(fixed.width, bool), factors)

    def equations(deviations):
        scales = np.r_[np.ones(fixed.width), np.repeat(deviations, [5, 30])]
        scaled = dense * scales
        return scales, scaled.T * weights @ scaled + np.diag(np.arange(len(scales)) >= fixed.width)

    scales, matrix = equations(deviations)
    inverse = np.linalg.inv(matrix) * scales * scales[:, None]
    solved = system.System(design, design.information(weights), np.array(deviations))
    assert solved.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert solved.covariance.diagonal == pytest.approx(inverse.diagonal())
    assert solved.covariance.times(dense[0]) == pytest.approx(inverse @ dense[0])
    assert design.row_variances(solved.covariance) == pytest.approx((dense @ inverse * dense).sum(axis=1))
    sides = [[np.linalg.slogdet(equations(deviations + h * step)[1])[1] for step in np.eye(2)] for h in (-1e-5, 1e-5)]
    slopes = np.diff(sides, axis=0)[0] / 2e-5
    assert design.by_factor(solved.log_determinant_slopes()) == pytest.approx(slopes, abs=1e-5)
