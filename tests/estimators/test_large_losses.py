import numpy as np
import pytest

from app.estimators.classical.hierarchy import fit
from app.estimators.classical.large_losses import best_cap, cap_values
from app.estimators.classical.tree import nest
from app.estimators.groups import Groups

ENTITIES = Groups(np.repeat(np.arange(200), 5), 200)


def portfolio(seed, shock):
    """Return true means, values and weights. One row in a hundred has a large loss, whatever its entity."""
    rng = np.random.default_rng(seed)
    means, weights = rng.gamma(16, 1 / 16, 200), rng.uniform(1, 3, 1000)
    values = means[ENTITIES.codes] + rng.normal(0, 0.4, 1000) / np.sqrt(weights)
    return means + 0.01 * shock, values + (rng.random(1000) < 0.01) * rng.exponential(shock, 1000), weights


def rated(values, weights):
    return fit(nest([ENTITIES]), values, weights).rating.levels[0]


def test_the_excess_is_spread_by_volume():
    values, weights = np.array([1.0, 9, 2, 4]), np.array([1.0, 2, 3, 4])
    capping = cap_values(Groups(np.array([0, 0, 1, 1]), 2), values, np.ones(4), weights, 4.0)
    assert (capping.load, capping.rows, capping.values.tolist()) == (1, 1, [2, 5, 3, 5])


def test_an_estimated_cap_brings_premiums_nearer_to_the_truth_with_honest_errors():
    plain, capped, claimed = [], [], []
    for seed in range(30):
        truth, values, weights = portfolio(seed, 20)
        capping = cap_values(ENTITIES, values, weights, weights, best_cap(ENTITIES, values, weights))
        level = rated(capping.values, weights)
        plain.append(np.mean((rated(values, weights).premiums - truth) ** 2))
        capped.append(np.mean((level.premiums - truth) ** 2))
        claimed.append(level.errors.mean() + capping.error)
    assert np.mean(capped) < 0.5 * np.mean(plain)
    assert np.mean(claimed) == pytest.approx(np.mean(capped), rel=0.3)


def test_light_tails_are_not_capped():
    assert [best_cap(ENTITIES, *portfolio(seed, 0)[1:]) for seed in range(10)] == [None] * 10


def test_an_excess_that_belongs_to_some_entities_widens_the_errors():
    rng = np.random.default_rng(0)
    means = np.where(np.arange(200) < 20, 11.0, 0.0)
    values = means[ENTITIES.codes] + rng.normal(0, 0.1, 1000)
    capping = cap_values(ENTITIES, values, np.ones(1000), np.ones(1000), 1.0)
    missed = rated(capping.values, np.ones(1000)).premiums - means
    assert capping.error == pytest.approx(np.mean(missed**2), rel=0.02)
