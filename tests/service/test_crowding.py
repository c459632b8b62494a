"""Whatever else a server is asked to do or to hold, it goes on answering quotes."""

import contextlib
import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path

import psutil
import pytest

from app.limits import MIB
from app.store.database import LEASE_SECONDS, lock
from tests.deployment import Deployment, eventually
from tests.environment import require
from tests.service.portfolios import FIELDS, FITS, HACHEMEISTER, MODEL, PREMIUMS, fitted, ok, premiums, problem

pytestmark = pytest.mark.slow


class Crowded:
    """A server on PostgreSQL that runs no fits, with a model in the workspace `engine`."""

    def __init__(self, deployment, relay):
        self.deployment, self.relay = deployment, relay
        worker = deployment.start("worker")
        self.server = deployment.serve(
            "--no-jobs", database_url=relay.url, database_timeout_seconds=600, body_timeout_seconds=600
        )
        self.key = deployment.key(workspace="engine")
        self.api = self.server.client(self.key)
        ok(self.api.put(MODEL, json={"fit": fitted(self.api)}))
        assert worker.stop() == 0

    def quote(self, **options):
        assert premiums(self.api, MODEL, **options) == pytest.approx(PREMIUMS, rel=1e-6)

    def begin_request(self, line, *headers):
        client = socket.create_connection(("127.0.0.1", self.api.base_url.port))
        client.sendall(
            "\r\n".join([f"{line} HTTP/1.1", "Host: x", f"Authorization: Bearer {self.key}", *headers, "\r\n"]).encode()
        )
        return client

    @contextlib.contextmanager
    def memory_growing_less_than(self, most):
        process = Path(f"/proc/{self.server.popen.pid}")
        require(process.exists(), "there is no /proc to read the peak of memory from")
        (process / "clear_refs").write_text("5")  # starts the peak afresh
        before = psutil.Process(self.server.popen.pid).memory_info().rss
        yield
        assert 1024 * int((process / "status").read_text().partition("VmHWM:")[2].split()[0]) - before < most

    def beside_quotes(self, path, body):
        """Send a body, and return its reply if no quote meanwhile waited for a large share of its time."""
        with ThreadPoolExecutor() as threads:
            sending, times = threads.submit(self.api.post, path, content=body), [time.monotonic()]
            while not sending.done():
                self.quote()
                times.append(time.monotonic())
        assert max(later - earlier for earlier, later in pairwise(times)) < max((times[-1] - times[0]) / 3, 1)
        return sending.result()


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    deployment = Deployment("postgresql", tmp_path_factory.mktemp("crowded"))
    with contextlib.closing(deployment), deployment.relayed() as relay:
        yield Crowded(deployment, relay)


def test_clients_that_wait_for_a_fit_share_one_query_which_stops_when_they_leave(crowded):
    queued = crowded.api.post(f"{FITS}?wait=0", json=HACHEMEISTER).headers["location"]

    def asked(text):
        return crowded.relay.sent.count(text)

    reads, polls = asked(b"fits.result"), b"SELECT fits.id, fits.status"
    with contextlib.ExitStack() as clients:
        for _ in range(300):
            clients.enter_context(crowded.begin_request(f"GET {queued}?wait=300"))
        eventually(lambda: asked(b"fits.result") >= reads + 300, "all of them wait")
        began, before = time.monotonic(), asked(b"BEGIN")
        for _ in range(50):
            crowded.quote()
        assert asked(b"BEGIN") - before < 10 + 30 * (time.monotonic() - began)
    eventually(lambda: crowded.server.log.count('"status":499') >= 300, "all of them are known to have left")
    time.sleep(4 * LEASE_SECONDS)
    before = asked(polls)
    time.sleep(4 * LEASE_SECONDS)
    assert 0 < before >= asked(polls) - 1


def test_writes_that_wait_for_one_workspaces_lock_hold_up_nobody_else(crowded):
    deployment, absent = crowded.deployment, "/v1/fits/00000000-0000-0000-0000-000000000000"
    blocked = crowded.server.client(deployment.key(workspace="blocked"))
    waiting = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'"
    with ThreadPoolExecutor(60) as threads:
        with deployment.database.write() as connection:
            lock(connection, "blocked")
            deletes = [threads.submit(blocked.delete, absent) for _ in range(60)]
            eventually(lambda: deployment.sql(waiting)[0][0] >= 3, "deletes wait for the lock")
            for _ in range(5):
                time.sleep(LEASE_SECONDS)
                crowded.quote()
            ok(blocked.get("/v1/fits"))
            ok(crowded.api.post("/v1/datasets", content=b"a\n1\n"), 201)
            assert not any(delete.done() for delete in deletes)
        assert {delete.result().status_code for delete in deletes} == {404}


def test_a_new_as_of_in_each_request_costs_no_query(crowded):
    began, before = time.monotonic(), crowded.relay.sent.count(b"FROM model_versions")
    for number in range(300):
        crowded.quote(params={"as_of": (datetime.now(UTC) + timedelta(microseconds=number)).isoformat()})
    assert (
        crowded.relay.sent.count(b"FROM model_versions") - before < 3 + 2 * (time.monotonic() - began) / LEASE_SECONDS
    )


def test_stalled_bodies_hold_little_memory(crowded):
    with crowded.memory_growing_less_than(200 * MIB), contextlib.ExitStack() as clients:
        for path in (FITS, f"{MODEL}/quotes") * 4:
            client = clients.enter_context(crowded.begin_request(f"POST {path}", f"Content-Length: {32 * MIB}"))
            client.sendall(b" " * (31 * MIB))
            client = clients.enter_context(crowded.begin_request(f"POST {path}", f"Content-Length: {100 * MIB}"))
            client.sendall(b" " * (40 * MIB))
        crowded.quote()


def test_a_batch_of_wide_rows_is_priced_between_other_quotes(crowded):
    unused = json.dumps({f"column {number}": number + 0.5 for number in range(40)})[1:]
    rows = [f'{{"state": {1 + number % 5}, {unused}' for number in range(100_000)]
    body = f'{{"rows": [{",".join(rows)}], "effective_date": "2100-01-01"}}'.encode()
    with crowded.memory_growing_less_than(3 * len(body)):
        reply = ok(crowded.beside_quotes(f"{MODEL}/quotes", body))
    assert reply["effective_date"] == "2100-01-01"
    assert [quote["premium"] for quote in reply["quotes"]] == pytest.approx(PREMIUMS * 20_000, rel=1e-6)


def test_a_large_inline_table_is_read_between_quotes(crowded):
    rows = (
        f'{{"state": "s{number // 10}", "quarter": {number % 10}, "severity": 1.5, "claims": 2}}'
        for number in range(600_000)
    )
    body = f'{json.dumps(FIELDS)[:-1]}, "data": [{",".join(rows)}]}}'.encode()
    fit = ok(crowded.beside_quotes(f"{FITS}?wait=0", body), 202)
    assert ok(crowded.api.get(f"/v1/datasets/{fit['dataset']}"))["rows"] == 600_000


@pytest.mark.parametrize(
    ("start", "item", "end", "status"),
    [
        (b'{"rows": [', b"1,", b"1]}", 413),
        (b'{"rows": [', b'{"state": 1}' + b" " * 240 + b",", b"{}]}", 413),
        (b'{"rows": [', b"[" + b"1," * 200 + b"1],", b"{}]}", 422),
        (b'{"rows": [{"state": [', b'"ab",', b"1]}]}", 413),
        (b'{"row": [', b'{"a": "b"},', b"{}]}", 422),
        (b'{"rows": {"state": [', b"1,", b"1]}}", 422),
        (b"[", b'{"a": "b"},', b"{}]", 422),
    ],
)
def test_refusing_a_large_batch_takes_little_memory(crowded, start, item, end, status):
    body = start + item * (38_000_000 // len(item)) + end
    with crowded.memory_growing_less_than(5 * len(body)):
        problem(crowded.api.post(f"{MODEL}/quotes", content=body), status)
