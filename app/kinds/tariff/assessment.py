"""Tables that set a tariff's premiums beside the losses: on held-out rows if there are any, else on the fitted ones."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.estimators.tariff.pricing import Book
from app.estimators.tariff.validation import Predictions, deciles, scores
from app.kinds.tariff.factors import Factor
from app.tabular.building import build_table

PREMIUM_POWER = 1.5  # of the deviance that frequency × severity is scored by


def family_name(power: float) -> str:
    return {1.0: "poisson", 2.0: "gamma"}.get(power) or f"tweedie, power {power:g}"


def validation_table(book: Book, predicted: Predictions, power: float) -> pa.Table:
    rows, flat = predicted.rows, np.asarray(predicted.flat)
    exposures, losses = book.exposures[rows], book.losses[rows]
    entities = None if book.entities is None else book.entities.codes[rows]
    found: list[dict[str, Any]] = []

    def score(response: str, totals: Vector, weights: Vector, power: float, **models: Vector) -> None:
        some = weights > 0
        for model, rates in models.items() if some.any() else ():
            clusters = None if entities is None else entities[some]
            measures = scores(totals[some], weights[some], rates[some], models["flat"][some], power, clusters)
            if model == "flat":  # Its folds differ a little in level, which is no ranking.
                measures["gini"] = 0.0
            if model == "expected":
                measures["actual_over_expected"] = totals.sum() / (np.asarray(book.expected)[rows] @ weights)
            found.append({"model": model, "response": response, "family": family_name(power), **measures})

    current = {} if predicted.current is None else {"expected": predicted.current}
    score("premium", losses, exposures, power, tariff=predicted.premiums, flat=flat, **current)
    if book.claims is not None and predicted.severities is not None and predicted.flat_severities is not None:
        claims, sizes, flat_sizes = book.claims[rows], predicted.severities, predicted.flat_severities
        score("frequency", claims, exposures, 1, tariff=predicted.premiums / sizes, flat=flat / flat_sizes)
        score("severity", losses, claims, 2, tariff=sizes, flat=flat_sizes)
    return build_table(**{name: np.array([row[name] for row in found]) for name in found[0]})


class Assessment:
    def __init__(self, book: Book, predicted: Predictions) -> None:
        self.rows, self.rates, self.current = predicted.rows, predicted.premiums, predicted.current
        self.exposures, self.losses = book.exposures[self.rows], book.losses[self.rows]
        self.premiums = self.rates * self.exposures
        # The variance of a total for each unit of its mean. A level's own few claims would measure that badly.
        self.dispersion = float(np.sum((self.losses - self.premiums) ** 2) / self.premiums.sum())

    def lift(self) -> pa.Table:
        return pa.concat_tables(self._lifts())

    def _lifts(self) -> Iterator[pa.Table]:
        orders = {"premium": self.rates} | ({} if self.current is None else {"change": self.rates / self.current})
        for name, key in orders.items():
            groups = deciles(key, self.exposures)
            exposures, losses, premiums = map(groups.sum, (self.exposures, self.losses, self.premiums))
            yield build_table(
                sorted_by=pa.repeat(name, groups.count),
                decile=np.arange(1, groups.count + 1),
                exposure=exposures,
                observed=losses / exposures,
                premium=premiums / exposures,
                current=None if self.current is None else groups.sum(self.current * self.exposures) / exposures,
                **self._ratios(losses, premiums),
            ).filter(exposures > 0)

    def by_level(self, factors: Sequence[Factor]) -> pa.Table:
        parts = [self._levels("", [], *np.empty((3, 0)))]
        for factor in factors:
            if factor.keys:
                levels = factor.keys["level"]
                totals = (factor.totals(values, self.rows) for values in (self.exposures, self.losses, self.premiums))
                if parents := factor.keys.get("level_2"):
                    levels = [f"{parent or ''} / {level or ''}" for parent, level in zip(parents, levels, strict=True)]
                parts.append(self._levels(factor.name, levels, *totals))
        return pa.concat_tables(parts).combine_chunks()

    def _levels(self, name: str, levels: Any, exposures: Vector, losses: Vector, premiums: Vector) -> pa.Table:
        return build_table(
            factor=pa.repeat(name, len(levels)),
            level=pa.array(levels, pa.string()),
            exposure=exposures,
            actual=losses,
            expected=premiums,
            **self._ratios(losses, premiums),
        ).filter(exposures > 0)

    def _ratios(self, losses: Vector, premiums: Vector) -> dict[str, Vector]:
        return {"actual_over_expected": losses / premiums, "standard_error": np.sqrt(self.dispersion / premiums)}
