"""The network to PostgreSQL fails, goes silent or passes through a pooler, and quotes stay up or say why not."""

import contextlib
import os
import shutil
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import psycopg
import pytest

from tests.deployment import eventually, free_port
from tests.environment import require
from tests.service.portfolios import (
    ENDLESS,
    MODEL,
    STATES,
    begin,
    flat_fit,
    ok,
    on_postgresql,
    premiums,
    problem,
    published,
    study,
    total,
)
from tests.service.proxy import Proxy

pytestmark = [pytest.mark.slow, on_postgresql]


@pytest.fixture
def relay(deployment):
    with deployment.relayed() as made:
        yield made


def quote(api, owner=MODEL):
    return api.post(f"{owner}/quotes", json=STATES)


def timed(send):
    began = time.monotonic()
    return send(), time.monotonic() - began


def test_a_silent_database_gives_prompt_refusals_then_recovery_and_does_not_block_sigterm(deployment, relay):
    server = deployment.serve(database_url=relay.url, quote_timeout_seconds=2, database_timeout_seconds=600)
    api = server.client(deployment.key())
    published(api, 100)
    cold = f"/v1/fits/{flat_fit(api, 200)}"
    eventually(lambda: quote(api).is_success, "the model is loaded")

    relay.silence()
    eventually(lambda: not quote(api).is_success, "the leases end")
    with ThreadPoolExecutor(30) as threads:
        sends = [lambda: quote(api), lambda: quote(api, cold), lambda: api.get("/health/ready")] * 10
        replies, seconds = zip(*threads.map(timed, sends), strict=True)
    assert {problem(reply, 503)["code"] for reply in replies} == {"database_unavailable"}
    assert max(seconds) < 20
    assert any(timed(lambda: quote(api))[1] < 3 for _ in range(5))  # A busy machine may slow some.

    relay.restore()  # The old connections stay silent.
    eventually(lambda: quote(api).is_success and quote(api, cold).is_success, "quotes are back")
    eventually(lambda: api.get("/health/ready").is_success, "it is ready")
    ok(api.post("/v1/fits/simulation?wait=90", json=study(5)), 201)  # through the queue

    begin(api, ENDLESS)
    relay.silence_after = b"FROM datasets"
    with ThreadPoolExecutor() as threads:
        hanging = threads.submit(api.get, "/v1/datasets?limit=7")
        eventually(lambda: relay.has_swallowed, "a query hangs")
        relay.silence()
        assert server.stop() == 0
        problem(hanging.result(), 503)


def test_a_write_that_loses_the_database_midway_frees_its_lock_and_can_be_retried(deployment, relay):
    api = deployment.serve(database_url=relay.url, database_timeout_seconds=4).client()
    for premium in (100, 200, 300):
        published(api, premium)

    def roll_back():
        return api.post(f"{MODEL}/rollback", headers={"Idempotency-Key": "incident"})

    relay.silence_after = b"INSERT INTO model_versions"
    problem(roll_back(), 503)
    relay.restore()
    assert premiums(api, MODEL) == [300] * 5
    eventually(lambda: roll_back().is_success, "PostgreSQL ends the abandoned transaction")
    assert (ok(roll_back())["version"], premiums(api, MODEL)) == (4, [200] * 5)


def test_a_rollback_whose_reply_is_lost_goes_back_once(shared_server, backend, api):
    for premium in (100, 200, 300):
        published(api, premium)
    with contextlib.closing(Proxy("127.0.0.1", api.base_url.port)) as proxy:
        proxy.silence_after, keyed = b"/rollback", {"headers": {"Idempotency-Key": "incident"}}
        with pytest.raises(httpx.ReadTimeout):
            api.post(f"http://127.0.0.1:{proxy.port}{MODEL}/rollback", timeout=httpx.Timeout(60, read=0.5), **keyed)
        eventually(lambda: premiums(api, MODEL) == [200] * 5, "the first rollback is made")
    assert (ok(api.post(f"{MODEL}/rollback", **keyed))["version"], premiums(api, MODEL)) == (4, [200] * 5)


def test_with_a_grace_quotes_go_on_marked_from_the_latest_that_was_read(deployment, relay):
    options = {"database_url": relay.url, "outage_grace_seconds": 3600, "quote_timeout_seconds": 2}
    server, other = deployment.start_server("--no-jobs", **options), deployment.start_server()
    admin = other.ready().client(deployment.key("admin", "w"))
    engine, leaver, unseen = (ok(admin.post("/v1/keys", json={"role": "quote"}), 201) for _ in range(3))
    api = server.ready().client(engine["key"])
    published(admin, 100)
    for key in (engine, leaver):
        eventually(lambda key=key: quote(server.client(key["key"])).is_success, "the key has quoted")

    # No quote comes between these changes and the outage.
    ok(admin.delete(f"/v1/keys/{leaver['id']}"), 204)
    published(admin, 200)
    rounds = relay.sent.count(b"FROM model_versions")
    eventually(lambda: relay.sent.count(b"FROM model_versions") > rounds + 3, "the idle server has looked again")
    for premium, fail in ((200, relay.cut), (300, relay.silence)):
        fail()
        published(admin, premium + 100)
        reply = quote(api)
        assert (ok(reply)["stale"], reply.headers["credence-stale"]) == (True, "true")
        assert reply.json()["quotes"][0]["premium"] == premium
        assert ok(api.get("/health/ready"))["status"] == "stale"
        for key in (leaver, unseen):
            problem(quote(server.client(key["key"])), 503)
        problem(api.get(MODEL), 503)
        relay.restore()
        eventually(lambda: (reply := quote(api)).is_success and "stale" not in reply.json(), "it is up to date")
        assert premiums(api, MODEL) == [premium + 100] * 5
    assert total(api, "credence_stale_replies_total") >= 2


def test_after_an_outage_a_worker_takes_new_fits_beside_its_long_one(deployment, relay):
    server, worker = deployment.start_server("--no-jobs"), deployment.start("worker", database_url=relay.url)
    api = server.ready().client()
    long_fit = begin(api, ENDLESS)
    relay.cut()
    time.sleep(8)  # long enough for the queue's worker to give up
    relay.restore()
    ok(api.post("/v1/fits/simulation?wait=90", json=study(5)), 201)
    assert deployment.sql("SELECT status, attempts FROM fits ORDER BY created_at")[0] == ("running", 1)

    ok(api.post(f"{long_fit}/cancel"))
    for _ in range(2):  # Both slots are in use again.
        begin(api, ENDLESS)
    assert '"worker_error"' not in worker.log


@contextlib.contextmanager
def pgbouncer(deployment):
    """Give the URL of a pooler in transaction mode, with so few connections that its clients must share them."""
    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")
    require(program, "PgBouncer is not installed")
    with psycopg.connect(deployment.url.render_as_string(False)) as connection:
        known = connection.info
        target = f"host={known.host} port={known.port} user={known.user}" + f" password={known.password}" * bool(
            known.password
        )
    port, settings = free_port(), deployment.folder / "pgbouncer.ini"
    settings.write_text(
        f"[databases]\n{deployment.url.database} = {target}\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"
        "pool_mode = transaction\ndefault_pool_size = 3\n" + "user = nobody\n" * (os.geteuid() == 0)
    )

    def listens():
        assert process.poll() is None, (deployment.folder / "pgbouncer.log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with (
        open(deployment.folder / "pgbouncer.log", "wb") as log,
        subprocess.Popen([program, settings], stderr=log) as process,
    ):
        try:
            eventually(listens, "PgBouncer listens")
            yield deployment.url.set(host="127.0.0.1", port=port).render_as_string(False)
        finally:
            process.kill()


def test_everything_works_through_pgbouncer_in_transaction_mode(deployment):
    with pgbouncer(deployment) as url:
        server = deployment.serve(database_url=url)
        api = server.client(deployment.key())
        published(api, 100)
        ok(api.post("/v1/fits/simulation?wait=90", json=study(5)), 201)  # through the queue
        sends = [lambda: quote(api), lambda: api.get("/health/ready"), lambda: api.get(MODEL)] * 60
        with ThreadPoolExecutor(8) as threads:
            assert {reply.status_code for reply in threads.map(lambda send: send(), sends)} == {200}
        assert server.stop() == 0
    assert '"level":"error"' not in server.log


def test_of_several_hosts_the_one_that_answers_is_used(deployment, relay):
    with deployment.relayed() as second:
        hosts = f"127.0.0.1:{relay.port},127.0.0.1:{second.port}"
        api = deployment.serve(database_url=relay.url.replace(f"127.0.0.1:{relay.port}", hosts)).client()
        published(api, 100)
        assert (premiums(api, MODEL), second.accepted) == ([100] * 5, 0)
        relay.cut()
        published(api, 200)
        assert premiums(api, MODEL) == [200] * 5
        ok(api.post("/v1/fits/simulation?wait=90", json=study(5)), 201)  # through the queue
