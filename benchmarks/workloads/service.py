"""The service over HTTP on loopback: one API process with a key and its request log on, on SQLite unless stated."""

import io
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyarrow import csv

from app.kinds.local import fit
from benchmarks.harness import Measurement, largest_difference, median_time
from benchmarks.serving import CREDENCE, Server, postgresql_database, serving

ENTITIES, PERIODS = 100_000, 10
FIELDS = {"entity": "policy", "period": "year", "value": "ratio", "weight": "exposure"}
FITS = "/v1/fits/buhlmann-straub?wait=300"
EMPTY_ROUTE = (sys.executable, "-m", "uvicorn", "benchmarks.peers.empty_route:app", "--no-access-log")
ROUNDS = 5


def portfolio(entities: int = ENTITIES) -> tuple[pa.Table, bytes]:
    random, rows = np.random.default_rng(1), entities * PERIODS
    weights = random.uniform(1, 100, rows).round(2)
    means = np.repeat(random.normal(1000, 100, entities), PERIODS)
    table = pa.table(
        {
            "policy": pa.array([f"P{number:07}" for number in range(entities)]).take(np.arange(rows) // PERIODS),
            "year": np.tile(np.arange(2016, 2016 + PERIODS), entities),
            "ratio": (means + random.normal(0, 500, rows) / np.sqrt(weights)).round(2),
            "exposure": weights,
        }
    )
    file = io.BytesIO()
    csv.write_csv(table, file, csv.WriteOptions(quoting_style="none"))
    return table, file.getvalue()


def published(server: Server) -> tuple[str, str]:
    """Return the ids of the portfolio and of its fit, which is published as `motor`."""
    dataset = server.call("POST", "/v1/datasets", portfolio()[1])["id"]
    fit_id = server.call("POST", FITS, {**FIELDS, "dataset": dataset})["id"]
    server.call("PUT", "/v1/models/motor", {"fit": fit_id})
    server.call("POST", "/v1/models/motor/quotes", {"rows": policies(1)})
    return dataset, fit_id


def policies(count: int, entities: int = ENTITIES) -> list[dict[str, str]]:
    return [{"policy": f"P{number:07}"} for number in np.random.default_rng(2).integers(entities, size=count)]


def quotes_a_second() -> Iterator[Measurement]:
    bodies = [{"rows": [row]} for row in policies(10_000)]
    with serving() as server, serving(*EMPTY_ROUTE) as empty:
        by_fit = f"/v1/fits/{published(server)[1]}/quotes"
        routes = [(empty, "/quotes"), (server, by_fit), (server, "/v1/models/motor/quotes")]
        rates = np.median([[each.load(path, bodies, 32)[0] for each, path in routes] for _ in range(ROUNDS)], axis=0)
    for how, rate in zip(("fit", "model name"), rates[1:], strict=True):
        yield Measurement(f"One-row quotes by {how}", "an empty FastAPI route", rate, rates[0], 0.6, "at least", "/s")


def quotes_during_a_fit() -> Iterator[Measurement]:
    bodies, path = [{"rows": [row]} for row in policies(10_000)], "/v1/models/motor/quotes"
    large = {**FIELDS, "terms": ["year"], "errors": {"structure": "ar", "order": 2}}
    idle, busy = [], []
    with serving() as server:
        request = {**large, "dataset": published(server)[0]}
        for _ in range(ROUNDS):
            idle.append(server.load(path, bodies, 8)[1])
            # Enough fits to keep every slot busy for the whole measurement.
            queued = [server.call("POST", "/v1/fits/regression?wait=0", request)["id"] for _ in range(12)]
            busy.append(server.load(path, bodies, 8)[1])
            for fit_id in reversed(queued):
                unfinished = server.call("GET", f"/v1/fits/{fit_id}")["status"] in ("queued", "running")
                if fit_id == queued[-1] and not unfinished:
                    raise RuntimeError("The fits ended before the measurement did")
                server.send("DELETE", f"/v1/fits/{fit_id}")
    ours, reference = (1000 * statistics.median(times) for times in (busy, idle))
    yield Measurement(
        "A quote's p99 while million-row fits run", "its p99 when idle", ours, reference, 3, "at most", "ms"
    )


def quotes_beside_waiting_clients() -> Iterator[Measurement]:
    """Each client waits for a fit of its own. No worker runs them, so that only the waiting is measured."""
    bodies, path = [{"rows": [row]} for row in policies(10_000)], "/v1/models/motor/quotes"
    idle, busy = [], []
    with postgresql_database() as url:
        with serving(database_url=url) as server:
            request = {**FIELDS, "dataset": published(server)[0]}
        with serving(CREDENCE, "serve", "--no-jobs", database_url=url) as server:
            queued = [server.call("POST", "/v1/fits/buhlmann-straub?wait=0", request)["id"] for _ in range(300)]
            server.call("POST", path, bodies[0])
            for _ in range(ROUNDS):
                idle.append(1000 / server.load(path, bodies, 1, 2)[0])
                with server.asking([f"/v1/fits/{fit_id}?wait=300" for fit_id in queued]):
                    time.sleep(1)  # for all of them to have read their fit and begun to wait
                    busy.append(1000 / server.load(path, bodies, 1, 2)[0])
    workload = "A quote's mean time while 300 clients wait for fits, on PostgreSQL"
    yield Measurement(workload, "its time when idle", *map(statistics.median, (busy, idle)), 2, "at most", "ms")


def batch_of_quotes() -> Iterator[Measurement]:
    with serving() as server:
        published(server)

        def timed(count: int) -> float:
            """Return the milliseconds of one request on a connection that is kept open."""
            rates = [
                server.load("/v1/models/motor/quotes", [{"rows": policies(count)}], 1, 1)[0] for _ in range(ROUNDS)
            ]
            return 1000 / statistics.median(rates)

        yield Measurement("A batch of 10,000 quotes", "one quote", timed(10_000), timed(1), 100, "at most", "ms")


def stored_fit() -> Iterator[Measurement]:
    table, content = portfolio()
    with serving() as server:
        request = {**FIELDS, "dataset": server.call("POST", "/v1/datasets", content)["id"]}
        served, reply = median_time(lambda: server.call("POST", FITS, request))
    local, done = median_time(lambda: fit("buhlmann-straub", table, **FIELDS))
    answers = reply["result"]["parameters"]["between_variance"], done.result.parameters.between_variance
    workload = "A fit of 1,000,000 stored rows over HTTP, saved"
    yield Measurement(
        workload,
        "the fit in memory, plus 0.5 s",
        served,
        local + 0.5,
        1,
        "at most",
        "s",
        largest_difference(*answers),
        1e-12,
    )


def starting() -> Iterator[Measurement]:
    times = []
    for _ in range(ROUNDS):
        with serving() as server:
            times.append(server.seconds_to_start)
    yield Measurement("`credence serve` until ready", "its budget", statistics.median(times), 3, 1, "at most")
    helping, _ = median_time(lambda: subprocess.check_output([CREDENCE, "--help"]))
    yield Measurement("`credence --help`", "its budget", helping, 0.5, 1, "at most")


BENCHMARKS = [
    quotes_a_second,
    quotes_during_a_fit,
    quotes_beside_waiting_clients,
    batch_of_quotes,
    stored_fit,
    starting,
]
