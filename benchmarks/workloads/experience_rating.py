"""Bühlmann–Straub and hierarchical credibility against actuar, crossed credibility against lme4, and peak memory."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import pyarrow as pa

from app.kinds.kind import Fit
from app.kinds.local import fit
from benchmarks.harness import Measurement, Scalable, largest_difference, median_time, run_peer
from benchmarks.memory import peak_against_columns

COLUMNS = {"value": "ratio", "weight": "weight"}


def book(codes: Mapping[str, np.ndarray], periods: int, *, text: bool = True) -> pa.Table:
    """Return the periods of risks that have these codes. Each code adds an effect, and so does the risk itself."""
    generator = np.random.default_rng(1)
    risks = len(next(iter(codes.values())))
    means, columns = generator.normal(200, 5, risks), {}
    for name, of_risks in codes.items():
        count, of_rows = of_risks.max() + 1, np.repeat(of_risks, periods)
        means += generator.normal(0, 10, count)[of_risks]
        columns[name] = pa.array([f"{name[0]}{code:07}" for code in range(count)]).take(of_rows) if text else of_rows
    weights = generator.uniform(0.2, 2, risks * periods)
    ratios = np.repeat(means, periods) + generator.normal(0, 30, len(weights)) / np.sqrt(weights)
    return pa.table(
        {**columns, "period": np.tile(np.arange(1, periods + 1), risks), "ratio": ratios, "weight": weights}
    )


def entities(multiple: int = 1, *, text: bool = True) -> pa.Table:
    return book({"risk": np.arange(100_000 * multiple)}, 10, text=text)


def tree(multiple: int = 1) -> pa.Table:
    risks = np.arange(100_000 * multiple)
    return book({"state": risks // 5000, "town": risks // 50, "risk": risks}, 10)


def grid(multiple: int = 1) -> pa.Table:
    regions, uses = np.divmod(np.arange(500 * multiple * 50), 50)
    return book({"region": regions, "use": uses}, 8)


fit_entities = partial(fit, "buhlmann-straub", entity="risk", **COLUMNS)
fit_tree = partial(fit, "hierarchical", levels=["state", "town", "risk"], **COLUMNS)
fit_grid = partial(fit, "crossed", factors=["region", "use"], **COLUMNS)


def premiums(fitted: Fit, table: str) -> np.ndarray:
    return fitted.result.tables[table].column("premium").to_numpy()


def buhlmann_straub() -> Iterator[Measurement]:
    rows = entities()
    seconds, fitted = median_time(lambda: fit_entities(rows))
    peer = run_peer("actuar_cm.R", rows, "risk", "5")
    difference = largest_difference(premiums(fitted, "entities"), peer["premiums"])
    workload = "Bühlmann–Straub, 100,000 entities × 10 periods"
    yield Measurement(workload, "actuar", seconds, peer["seconds"], 5, difference=difference, tolerance=1e-9)


def hierarchical() -> Iterator[Measurement]:
    rows = tree()
    seconds, fitted = median_time(lambda: fit_tree(rows))
    peer = run_peer("actuar_cm.R", rows, "state,town,risk", "1")
    difference = largest_difference(premiums(fitted, "nodes")[-100_000:], peer["premiums"])
    workload = "Hierarchical, 20 / 2,000 / 100,000 nodes × 10 periods"
    yield Measurement(workload, "actuar", seconds, peer["seconds"], 500, difference=difference, tolerance=1e-9)


def crossed() -> Iterator[Measurement]:
    rows = grid()
    seconds, fitted = median_time(lambda: fit_grid(rows))
    peer = run_peer("lme4_crossed.R", rows)
    ours = [*premiums(fitted, "cells"), fitted.result.diagnostics.log_likelihood]
    difference = largest_difference(ours, [*peer["premiums"], peer["log_likelihood"]])
    workload = "Crossed, REML, 500 × 50 cells × 8 periods"
    yield Measurement(workload, "lme4", seconds, peer["seconds"], 50, difference=difference, tolerance=1e-4)


def _fit_ten_million_rows() -> float:
    """Return the megabytes of the columns that the fit reads."""
    rows = entities(10, text=False).drop_columns("period")
    fit_entities(rows)
    return rows.nbytes / 1e6


def buhlmann_straub_memory() -> Iterator[Measurement]:
    yield peak_against_columns("Bühlmann–Straub", _fit_ten_million_rows)


def scalable(name: str, make: Callable[[int], pa.Table], fit_rows: Callable[[pa.Table], Fit]) -> Scalable:
    return Scalable(name, lambda multiple: partial(fit_rows, make(multiple)))


BENCHMARKS = [buhlmann_straub, hierarchical, crossed, buhlmann_straub_memory]
SCALABLE = [
    scalable("buhlmann-straub", entities, fit_entities),
    scalable("hierarchical", tree, fit_tree),
    scalable("crossed", grid, fit_grid),
]
