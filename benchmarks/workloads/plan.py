"""Rating plans: one-row quotes over HTTP, and the balancing of a book."""

import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from app.examples.motor import motor_book
from app.kinds.local import fit
from benchmarks.harness import Measurement, Scalable
from benchmarks.serving import serving
from benchmarks.workloads.service import EMPTY_ROUTE, ROUNDS

FACTORS = ["age", "vehicle_age", "power", "bonus_malus", "cover", "fuel", "area"]
TARIFF = {"claims": "claims", "amount": "amount", "exposure": "exposure", "factors": FACTORS}
BALANCE = {"step": "off-balance", "current": "current_premium", "change": 0.05}


def ten_steps(tariff: Any) -> list[dict[str, Any]]:
    return [
        {"name": "pure premium", "fit": tariff},
        {"name": "trend", "trend": {"rate": 0.03, "from": "2025-07-01", "to": "2027-07-01"}},
        {"name": "green discount", "table": {"column": "fuel", "factors": {"electric": 0.95}, "default": 1}},
        {"name": "claim handling", "factor": 1.06},
        {"name": "policy expenses", "add": 30},
        {"name": "commission", "loading": 0.2},
        {"name": "off-balance", "factor": 1},
        {"name": "cap", "limit": {"current": "current_premium", "down": 0.1, "up": 0.25}},
        {"name": "minimum", "minimum": 375},
        {"name": "cents", "round": 0.01},
    ]


def plan_quotes_a_second() -> Iterator[Measurement]:
    book, file = pa.table(motor_book(20_000)), io.BytesIO()
    csv.write_csv(book, file)
    bodies = [{"rows": [row]} for row in book.select([*FACTORS, "current_premium"])[:10_000].to_pylist()]
    with serving() as server, serving(*EMPTY_ROUTE) as empty:
        dataset = server.call("POST", "/v1/datasets", file.getvalue())["id"]
        tariff = server.call("POST", "/v1/fits/tariff?wait=300", {**TARIFF, "dataset": dataset})["id"]
        request = {"steps": ten_steps(tariff), "balance": BALANCE, "dataset": dataset, "weight": "exposure"}
        server.call("PUT", "/v1/models/motor", {"fit": server.call("POST", "/v1/fits/plan?wait=300", request)["id"]})
        server.call("POST", "/v1/models/motor/quotes", bodies[0])
        routes = [(empty, "/quotes"), (server, "/v1/models/motor/quotes")]
        rates = np.median([[each.load(path, bodies, 32)[0] for each, path in routes] for _ in range(ROUNDS)], axis=0)
    workload = "One-row quotes from a plan of ten steps on a frequency × severity tariff"
    yield Measurement(workload, "an empty FastAPI route", rates[1], rates[0], 0.5, "at least", "/s")


def balancing(multiple: int) -> Callable[[], object]:
    steps, book = ten_steps(fit("tariff", pa.table(motor_book()), **TARIFF)), pa.table(motor_book(40_000 * multiple))
    return lambda: fit("plan", book, steps=steps, balance=BALANCE, weight="exposure")


BENCHMARKS = [plan_quotes_a_second]
SCALABLE = [Scalable("A plan of ten steps, balanced on 100,000 policies", balancing)]
