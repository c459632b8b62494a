"""Regression credibility against actuar, lme4 and nlme, and its peak memory."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from app.kinds.local import fit
from app.tabular.building import column_array
from benchmarks.harness import Measurement, Scalable, largest_difference, median_time, run_peer
from benchmarks.memory import peak_against_columns

PERIODS = 12
NEXT_TIME = 6.5
MOVING_AVERAGE = {"period": "period", "errors": {"structure": "ma"}}


def panel(entities: int, *, carried: float = 0.0, text: bool = True) -> pa.Table:
    """Return trend lines with noise, a share of which is `carried` to the next period. Centred time suits the peers."""
    generator = np.random.default_rng(1)
    codes, periods = np.divmod(np.arange(entities * PERIODS), PERIODS)
    lines = generator.multivariate_normal([200, 5], [[100, 6], [6, 4]], entities)
    weights, shocks = generator.uniform(0.5, 4, len(codes)), generator.normal(0, 20, len(codes) + 1)
    times = periods + 1 - NEXT_TIME
    ratios = lines[codes, 0] + lines[codes, 1] * times + (shocks[1:] + carried * shocks[:-1]) / np.sqrt(weights)
    risks = pa.array([f"r{code:07}" for code in range(entities)]).take(codes) if text else codes
    return pa.table({"risk": risks, "period": periods + 1, "time": times, "ratio": ratios, "weight": weights})


def premiums(rows: pa.Table, **fields: Any) -> np.ndarray:
    """Fit, and return every entity's premium for the next period."""
    fitted = fit("regression", rows, entity="risk", terms=["time"], value="ratio", weight="weight", **fields)
    return column_array(fitted.result.tables["entities"], "coefficients") @ [1, NEXT_TIME]


def measure(workload: str, rows: pa.Table, name: str, peer: Any, target: float, **fields: Any) -> Measurement:
    seconds, ours = median_time(lambda: premiums(rows, **fields))
    difference = largest_difference(ours, peer["premiums"])
    return Measurement(workload, name, seconds, peer["seconds"], target, difference=difference, tolerance=1e-4)


def iterative() -> Iterator[Measurement]:
    rows = panel(10_000)
    peer = run_peer("trend_lines.R", rows, "actuar", str(NEXT_TIME), "1")
    yield measure("Regression, iterative, 10,000 × 12", rows, "actuar", peer, 40, method="iterative")


def reml() -> Iterator[Measurement]:
    rows = panel(10_000)
    peer = run_peer("trend_lines.R", rows, "lme4", str(NEXT_TIME), "3")
    yield measure("Regression, REML, 10,000 × 12", rows, "lme4", peer, 50)


def moving_average() -> Iterator[Measurement]:
    rows = panel(2000, carried=0.4)
    peer = run_peer("trend_lines.R", rows, "nlme", str(NEXT_TIME), "1")
    for method, name in (("ml", "ML"), ("gee", "GEE-II")):
        workload = f"Regression with MA(1) errors, {name}, 2,000 × 12"
        yield measure(workload, rows, "nlme", peer, 30, method=method, **MOVING_AVERAGE)


def _fit_ten_million_rows() -> float:
    """Return the megabytes of the columns that the fit reads."""
    rows = panel(-(-10_000_000 // PERIODS), text=False).drop_columns("period")
    premiums(rows)
    return rows.nbytes / 1e6


def regression_memory() -> Iterator[Measurement]:
    yield peak_against_columns("regression", _fit_ten_million_rows)


BENCHMARKS = [iterative, reml, moving_average, regression_memory]
SCALABLE = [Scalable("regression", lambda multiple: partial(premiums, panel(10_000 * multiple)))]
