"""Real processes are killed, frozen and cut off from their database, and no fit is lost or stored twice."""

import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.deployment import eventually, is_gone
from tests.service.portfolios import (
    BRIEF,
    ENDLESS,
    FITS,
    HACHEMEISTER,
    PREMIUMS,
    STATES,
    begin,
    fitted,
    ok,
    on_postgresql,
    on_sqlite,
    premiums,
    problem,
    study,
    upload,
)

pytestmark = pytest.mark.slow


def ended(api, url):
    return ok(api.get(url, params={"wait": 60}))


def outcomes(deployment):
    return dict(deployment.sql("SELECT status, CAST(sum(fits) AS INTEGER) FROM fit_times GROUP BY status"))


def fit_processes(process):
    """Return the processes that run fits, which the fork server starts."""
    return [fit for server in process.family()[0].children() for fit in server.children()]


@on_postgresql
def test_another_worker_finishes_the_fit_of_one_that_was_killed(deployment):
    server, first = deployment.start_server("--no-jobs"), deployment.start("worker")
    api = server.ready().client()
    url = begin(api, BRIEF)
    orphans = eventually(lambda: fit_processes(first), "the fit has a process")
    first.kill()
    eventually(lambda: all(map(is_gone, orphans)), "the dead worker's fit stops")
    assert ok(api.get(url))["status"] == "running"
    deployment.start("worker")
    assert ended(api, url)["status"] == "succeeded"
    assert outcomes(deployment) == {"succeeded": 1}


@on_postgresql
def test_a_worker_that_falls_silent_loses_its_fit_and_cannot_store_it_later(deployment):
    server, first = deployment.start_server("--no-jobs"), deployment.start("worker")
    api = server.ready().client()
    url = begin(api, BRIEF)
    eventually(lambda: fit_processes(first), "the fit has a process")
    frozen = first.family()
    for process in frozen:
        process.suspend()
    deployment.start("worker", stalled_seconds=3)
    result = ended(api, url)
    assert result["status"] == "succeeded"
    for process in frozen:
        process.resume()
    eventually(lambda: "fit_ended" in first.log, "the first worker gives the fit up")
    assert (ok(api.get(url)), outcomes(deployment)) == (result, {"succeeded": 1})


def test_fits_outlive_an_api_that_is_killed_just_after_accepting_one(deployment):
    server = deployment.serve()
    api = server.client()
    finished = fitted(api)
    running = begin(api, BRIEF)
    accepted = ok(api.post(f"{FITS}?wait=0", json=HACHEMEISTER), 202)["id"]
    server.kill()
    api = deployment.serve().client()
    for url in (running, f"/v1/fits/{accepted}"):
        assert ended(api, url)["status"] == "succeeded"
    for fit in (finished, accepted):
        assert premiums(api, f"/v1/fits/{fit}") == pytest.approx(PREMIUMS, rel=1e-6)
    assert outcomes(deployment) == {"succeeded": 3}


@on_postgresql
def test_a_lost_database_gives_503_and_then_recovery_with_no_restart(deployment):
    with deployment.relayed() as proxy:
        api = deployment.serve(database_url=proxy.url).client()
        fit, running = f"/v1/fits/{fitted(api)}", begin(api, BRIEF)
        proxy.cut()
        for reply in (
            api.get("/health/ready"),
            api.get(fit),
            api.post(FITS, json=HACHEMEISTER),
            api.post(f"{fit}/quotes", json=STATES),
        ):
            problem(reply, 503)
            assert int(reply.headers["retry-after"]) > 0
        ok(api.get("/health/live"))
        assert "credence_database_up 0.0" in api.get("/metrics").text
        proxy.restore()
        assert premiums(api, fit) == pytest.approx(PREMIUMS, rel=1e-6)
        assert ended(api, running)["status"] == "succeeded"
        ok(api.post("/v1/fits/simulation?wait=90", json=study(5)), 201)  # through the queue
        assert outcomes(deployment) == {"succeeded": 3}


@on_sqlite
def test_sigterm_lets_a_running_fit_finish_and_answers_its_caller(deployment):
    server = deployment.serve(drain_seconds=80)
    api = server.client()
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(server.client().post, "/v1/fits/simulation?wait=100", json=study(BRIEF))
        eventually(lambda: ok(api.get("/v1/fits?status=running"))["items"], "the fit runs")
        assert server.stop() == 0
        assert ok(waiting.result(), 201)["status"] == "succeeded"


@on_postgresql
def test_sigterm_hands_back_a_fit_that_outlasts_the_drain(deployment):
    server, worker = deployment.start_server("--no-jobs"), deployment.start("worker", drain_seconds=0.2)
    api = server.ready().client()
    url = begin(api, ENDLESS)
    assert worker.stop() == 0
    assert ok(api.get(url))["status"] == "queued"
    assert deployment.sql("SELECT attempts FROM fits") == [(0,)]


def test_cancelling_or_deleting_stops_the_computation_and_crashes_end_in_failure(deployment):
    server = deployment.serve(fit_attempts=2)
    api = server.client()
    for stop in (lambda url: ok(api.post(f"{url}/cancel")), lambda url: ok(api.delete(url), 204)):
        url = begin(api, ENDLESS)
        eventually(lambda url=url: ok(api.get(url))["progress"] > 0, "progress shows")
        (process,) = fit_processes(server)
        stop(url)
        eventually(lambda process=process: is_gone(process), "the fit's process is gone")

    url = begin(api, ENDLESS)
    for _ in range(2):
        (process,) = eventually(lambda: fit_processes(server), "the fit has a process")
        process.kill()
        eventually(lambda process=process: process not in fit_processes(server), "it is gone")
    assert ended(api, url)["error"]["code"] == "fit_crashed"
    fitted(api)
    assert outcomes(deployment) == {"cancelled": 1, "failed": 1, "succeeded": 1}


@on_sqlite
def test_a_fit_past_its_time_cap_fails_once_and_the_worker_lives(deployment):
    api = deployment.serve(fit_seconds=3).client()
    failed = problem(api.post("/v1/fits/simulation?wait=90", json=study(ENDLESS)), 422, "time_limit")
    assert deployment.sql("SELECT attempts FROM fits WHERE id = :id", id=failed["fit"]) == [(1,)]
    fitted(api)


@on_sqlite
def test_a_fit_past_its_memory_cap_fails_once_and_the_worker_lives(deployment):
    api, rows, file = deployment.serve(fit_memory_bytes=300 * 2**20).client(), np.arange(4_000_000), io.BytesIO()
    pq.write_table(pa.table({"risk": rows // 2, "loss": rows % 7}), file)
    request = {"dataset": upload(api, file.getvalue()), "entity": "risk", "value": "loss"}
    failed = problem(api.post(f"{FITS}?wait=90", json=request), 422, "memory_limit")
    assert deployment.sql("SELECT attempts FROM fits WHERE id = :id", id=failed["fit"]) == [(1,)]
    fitted(api)
