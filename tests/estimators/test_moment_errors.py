"""The standard errors of moment estimators against the analysis of variance, dense algebra and simulation."""

import numpy as np
import pytest

from app.estimators.classical.hierarchy import Known, fit
from app.estimators.classical.tree import nest
from tests.estimators.dense_components import groups


def errors(fitted):
    found = fitted.standard_errors()
    return np.array([found.within, *found.variances])


def light_tailed(columns, sizes):
    """Return effects of ±size, for which normal theory gives the larger error."""
    return sum(size * (-1.0) ** column for column, size in zip(columns, sizes, strict=True))


@pytest.mark.parametrize("method", ["ohlsson", "buhlmann-gisler", "iterative"])
def test_a_balanced_tree_has_the_errors_of_the_analysis_of_variance(method):
    columns = np.indices((6, 4, 2)).reshape(3, -1)
    fitted = fit(nest([groups(c) for c in columns[:2]]), light_tailed(columns, (5, 3, 2)), np.ones(48), method)
    # A mean square M with f degrees of freedom has the variance 2M²/f.
    top, middle, rows = 2 * (np.array([48 * 25, 48 * 9, 48 * 4]) / [5, 18, 24]) ** 2 / [5, 18, 24]
    assert errors(fitted) ** 2 == pytest.approx([rows, (top + middle) / 8**2, (middle + rows) / 2**2])


def test_unequal_weights_give_the_variance_of_the_quadratic_form():
    columns = np.indices((6, 4)).reshape(2, -1)
    weights = np.random.default_rng(0).uniform(1, 3, 24)
    fitted = fit(nest([groups(columns[0])]), light_tailed(columns, (3, 2)), weights)
    same = columns[0][:, None] == columns[0]
    of_entities = same * np.outer(weights, weights) / (same @ weights)
    within = (np.diag(weights) - of_entities) / 18
    between = of_entities - np.outer(weights, weights) / weights.sum() - 5 * within
    between /= np.trace(between @ same)
    covariance = fitted.between[0] * same + np.diag(fitted.within / weights)
    expected = [2 * np.trace(form @ covariance @ form @ covariance) for form in (within, between)]
    assert errors(fitted) ** 2 == pytest.approx(expected)


@pytest.mark.parametrize("method", ["unbiased", "iterative", "poisson"])
def test_heavy_tails_have_the_errors_that_simulation_shows(method):
    rng = np.random.default_rng(0)
    entities = np.repeat(np.arange(600), 3)
    tree, weights, fits = nest([groups(entities)]), rng.uniform(0.5, 4, 1800), []
    for _ in range(300):
        counts = rng.poisson(weights * rng.gamma(1, 0.5, 600)[entities])
        fits.append(fit(tree, (counts if method == "poisson" else rng.gamma(counts)) / weights, weights, method))
    spread = np.std([[fitted.within, *fitted.between] for fitted in fits], axis=0)
    assert np.sqrt(np.mean([errors(fitted) ** 2 for fitted in fits], axis=0)) == pytest.approx(spread, rel=0.15)


def test_what_is_given_or_truncated_has_no_error():
    columns = np.indices((6, 4, 2)).reshape(3, -1)
    tree, values = nest([groups(c) for c in columns[:2]]), light_tailed(columns, (5, 0, 2))
    assert np.isnan(errors(fit(tree, values, np.ones(48)))).tolist() == [False, False, True]
    given = fit(tree, values, np.ones(48), known=Known(within=8.0, between={1: 1.0}))
    assert errors(given) ** 2 == pytest.approx([np.nan, 2 * 30**2 / 5, np.nan], nan_ok=True)
