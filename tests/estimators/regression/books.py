"""Seeded portfolios: ordinary ones, and ones with everything that makes a fit awkward."""

import numpy as np

from tests.estimators.regression.dense import Book


def ordinary(seed=0, entities=14, periods=7, terms=1, fixed_terms=0, errors="independent", order=1):
    """Return a panel with gaps, unequal lengths and weights, moving-average errors and rows in no order."""
    generator = np.random.default_rng(seed)
    entity, period = np.divmod(np.arange(entities * periods), periods)
    weights = generator.uniform(1, 9, len(entity))
    shocks = generator.normal(size=len(entity) + 1)
    columns = [period + 1.0, *generator.normal(size=(terms + fixed_terms, len(entity)))][: terms + fixed_terms]
    values = 50 + generator.normal(0, 4, entities)[entity] + 2 * (shocks[1:] + 0.3 * shocks[:-1]) / np.sqrt(weights)
    for index, column in enumerate(columns):
        values += column * (2 + (index < terms) * generator.normal(0, 1.2, entities)[entity])
    keep = generator.permutation(np.flatnonzero((generator.random(len(entity)) < 0.85) | (period == 0)))
    columns = [column[keep] for column in columns]
    return Book(
        entity[keep], period[keep], values[keep], weights[keep], columns[:terms], columns[terms:], errors, order
    )


def awkward(seed, most_entities=7):
    """Return a small portfolio, and whether its rows lie exactly on the entities' lines."""
    generator = np.random.default_rng(seed)
    pick, happens = generator.choice, lambda share: generator.random() < share
    entities, size = generator.integers(2, most_entities + 1), pick([1, 2, 3], p=[0.15, 0.7, 0.15])
    lengths = np.append(size + 3, generator.integers(1, 6, entities - 1))
    identical = happens(0.08)
    if identical:
        lengths = np.full(min(entities, 4), lengths[0])
    entities, entity = len(lengths), np.repeat(np.arange(len(lengths)), lengths)
    period = np.concatenate([np.sort(generator.permutation(length + 2)[:length]) for length in lengths])
    columns = [period + 0.0, generator.normal(size=len(entity)), generator.normal(size=len(entity))]
    weights = np.ones(len(entity))
    if happens(0.85):
        weights = 10 ** (pick([0, 2, 6]) * generator.random(entities)[entity] + generator.random(len(entity)))
    if happens(0.1):
        weights = 10 ** (6 * generator.random(len(entity)))
    factor = (
        generator.normal(size=(size, pick(size + 1))) * 10 ** generator.uniform(-1.5, 1.5)
        if happens(0.5)
        else np.eye(size)
    )
    lines = generator.normal(size=(entities, factor.shape[1])) @ factor.T + generator.normal(size=size)
    perfect = happens(0.04)
    noise = generator.standard_t(pick([3, 50]), len(entity)) * np.sqrt(
        pick([weights.min(), np.median(weights)]) / weights
    )
    values = (
        np.vecdot(np.column_stack([np.ones(len(entity)), *columns[: size - 1]]), lines[entity]) + (not perfect) * noise
    )
    if identical:
        period, values, weights, *columns = (
            np.tile(a[: lengths[0]], entities) for a in (period, values, weights, *columns)
        )
    if happens(0.4):
        columns[0] = columns[0] + 2015
    if happens(0.3):
        values, weights = 1e-4 + 1e-5 * values, 1e9 * weights / weights.mean()
    errors = pick(["ma", "ar", "exchangeable"]) if happens(0.09) else "independent"
    return Book(
        entity, period, values, weights, columns[: size - 1], columns[2:] if happens(0.15) else [], errors
    ), perfect
