"""Premiums for rows that their fit never saw, and the measures that they are judged by."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.glm.families import Poisson, power_family
from app.estimators.groups import Groups
from app.estimators.tariff.fitting import Tick
from app.estimators.tariff.pricing import Book, Choices, fit_tariff

_STEPS = 2**16  # of the log premium's range, within which rows count as tied. It spares sorting them


@dataclass(frozen=True)
class Predictions:
    """Rates for some of a book's rows. The flat and current rates are at the level of the rows that were fitted."""

    rows: Codes | slice
    premiums: Vector
    severities: Vector | None
    flat: Vector | None = None
    flat_severities: Vector | None = None
    current: Vector | None = None


def shuffled_shares(book: Book, seed: int) -> Vector:
    """Return a place between 0 and 1 for each row, evenly spread, and the same for all the rows of an entity.

    Rows are put in an order of their contents first, so the order of the file does not matter.
    """
    random = np.random.default_rng(seed)
    if book.entities is not None:
        return ((random.permutation(book.entities.count) + 0.5) / book.entities.count)[book.entities.codes]
    keys = np.zeros(len(book.exposures))
    for column in (book.exposures, book.claims, book.amounts, book.expected, *(term.codes for term in book.terms)):
        if column is not None:
            keys += column * (random.uniform(1, 2) / (float(column.max()) or 1.0))
    shares = np.empty(len(keys))
    shares[np.argsort(keys)] = (random.permutation(len(keys)) + 0.5) / len(keys)
    return shares


def held_out(book: Book, choices: Choices, folds: Codes, ticks: Callable[[int], Tick]) -> Predictions:
    """Predict each fold by the whole method on the other rows, the search for interactions included.

    Rows of fold −1 are always fitted. Knots and bins come from all the rows, as they take no account of claims.
    """
    premiums, severities, flat, flat_severities, scales = np.ones((5, len(folds)))
    for fold in range(int(folds.max()) + 1):
        rows, fitted = np.flatnonzero(folds == fold), book.take(np.flatnonzero(folds != fold))
        premiums[rows], severity = fit_tariff(fitted, choices, ticks(fold)).predict(book.take(rows))
        total = fitted.losses.sum()
        flat[rows] = total / fitted.exposures.sum()
        if severity is not None and fitted.claims is not None:
            severities[rows], flat_severities[rows] = severity, total / fitted.claims.sum()
        if fitted.expected is not None:
            scales[rows] = total / (fitted.expected @ fitted.exposures)
    rows, has_severity = np.flatnonzero(folds >= 0), book.claims is not None and book.amounts is not None
    return Predictions(
        rows,
        premiums[rows],
        severities[rows] if has_severity else None,
        flat[rows],
        flat_severities[rows] if has_severity else None,
        None if book.expected is None else (book.expected * scales)[rows],
    )


def scores(
    totals: Vector, weights: Vector, rates: Vector, flat: Vector, power: float, clusters: Codes | None
) -> dict[str, float]:
    """Judge rates by the Tweedie deviance of totals over positive weights. Rows of one cluster may be correlated."""
    own, baseline = (_deviances(totals, weights, each, power) for each in (rates, flat))
    left = own.sum() / baseline.sum()
    errors = own - left * baseline
    return {
        "deviance": own.sum(),
        "explained": 1 - left,
        "standard_error": np.linalg.norm(errors if clusters is None else np.bincount(clusters, errors))
        / baseline.sum(),
        "gini": gini(totals, weights, rates),
        "actual_over_expected": totals.sum() / (rates @ weights),
    }


def _deviances(totals: Vector, weights: Vector, rates: Vector, power: float) -> Vector:
    """The gamma has no deviance for a total of 0, so there such rows are left out."""
    deviances = weights * (Poisson() if power == 1 else power_family(power)).unit_deviance(totals / weights, rates)
    return np.where(totals > 0, deviances, 0) if power == 2 else deviances


def gini(totals: Vector, weights: Vector, rates: Vector) -> float:
    """Return twice the area between the diagonal and the share of the totals against that of the weight, by rate."""
    steps = _ranked(rates)
    losses, shares = steps.sum(totals) / totals.sum(), steps.sum(weights) / weights.sum()
    return float(1 - shares @ (2 * np.cumsum(losses) - losses))


def deciles(rates: Vector, weights: Vector) -> Groups:
    """Return the rows in ten groups of nearly equal weight, from the lowest rate. Equal rates stay together."""
    steps = _ranked(rates)
    shares = steps.sum(weights) / weights.sum()
    return Groups(np.minimum((10 * (np.cumsum(shares) - shares / 2) + 1e-9).astype(np.intp), 9)[steps.codes], 10)


def _ranked(rates: Vector) -> Groups:
    logarithms = np.log(rates / rates.min())
    logarithms *= (_STEPS - 1) / max(float(logarithms.max()), 1e-3)
    return Groups(np.rint(logarithms).astype(np.intp), _STEPS)
