"""Bodies that are large, slow, or outlive their sender's key."""

import asyncio
import collections
import contextlib
import http.client
import json
import random
import types
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.api import json_slices
from app.api.bodies import Bodies
from app.api.scope import HEADERS
from app.limits import Limits
from app.problems import ProblemError
from app.settings import Settings
from app.store.database import lock
from tests.deployment import eventually
from tests.service.portfolios import (
    FITS,
    HACHEMEISTER,
    MODEL,
    PREMIUMS,
    STATES,
    fitted,
    flat_fit,
    ok,
    on_postgresql,
    on_sqlite,
    premiums,
    problem,
    published,
)


def any_json(draw, depth=0):
    text = "".join(draw.choices('ab,:"\\[]{} é\n', k=draw.choice([0, 2, 5, 40])))
    if depth > 3 or draw.random() < 0.15 * depth:
        return draw.choice([text, 1, -2.5, None, True])
    items = [any_json(draw, depth + 1) for _ in range(draw.randrange(5))]
    return items if draw.random() < 0.5 else {f"{text}{number}": item for number, item in enumerate(items)}


def test_json_parsed_in_slices_is_what_the_standard_library_reads_or_refuses(monkeypatch):
    monkeypatch.setattr(json_slices, "SLICE_BYTES", 22)
    monkeypatch.setattr(json_slices, "_BLOCK", 11)
    draw, limits, refused = random.Random(1), Limits(), 0
    for _ in range(500):
        text = json.dumps(any_json(draw), indent=draw.choice([None, 1]), ensure_ascii=draw.random() < 0.5).encode()
        if draw.random() < 0.6:
            at = draw.randrange(len(text))
            text = text[:at] + draw.choice([b"", b",", b"]", b"}", b'"', b"\\", b"["]) + text[at + draw.randrange(2) :]
        try:
            expected = json.loads(text)
        except ValueError:
            refused += 1
            with pytest.raises(ProblemError):
                json_slices.whole(json_slices.outline(text, limits))
        else:
            assert json_slices.whole(json_slices.outline(text, limits)) == expected
    assert 100 < refused < 400
    with pytest.raises(ProblemError, match="MAX_JSON_DEPTH"):
        json_slices.outline(b"[" * 33 + b"]" * 33, limits)


@on_sqlite
def test_a_batch_of_several_slices_keeps_its_order_and_names_a_bad_row(api):
    url = f"/v1/fits/{fitted(api)}/quotes"
    rows = [{"state": 1 + number % 5, "remark": '"],{\\' * 40} for number in range(5000)]
    quotes = ok(api.post(url, json={"rows": rows}))["quotes"]
    assert [quote["premium"] for quote in quotes] == pytest.approx(PREMIUMS * 1000, rel=1e-6)
    for bad in ({"stat": 1}, 7):
        refused = problem(api.post(url, json={"rows": [*rows[:4320], bad, *rows[4320:]]}), 422)
        assert (refused["errors"][0]["row"], refused["detail"][:9]) == (4321, "Row 4321 ")
    problem(api.post(url, json={"rows": rows, "asof": "2020-01-01T00:00:00Z"}), 422)
    problem(api.post(url, content=json.dumps({"rows": rows})[:-2]), 422, "invalid_json")


def arriving(*chunks, pause=0.0):
    """Return a request whose body comes in chunks, and ends at an empty one or else stalls."""
    remaining = collections.deque(chunks)

    async def receive():
        await asyncio.sleep(pause if remaining else 3600)
        chunk = remaining.popleft()
        return {"type": "http.request", "body": chunk, "more_body": bool(chunk)}

    return types.SimpleNamespace(scope={HEADERS: {}}, receive=receive)


def test_bodies_share_a_budget_and_give_it_back():
    async def check(bodies):
        async def read(*chunks):
            async with bodies.spooled(arriving(*chunks, b""), 1000, "max_body_bytes") as body:
                return body.read()

        async with bodies.spooled(arriving(b"x" * 60, b""), 1000, "max_body_bytes"):
            assert await read(b"y" * 40) == b"y" * 40
            with pytest.raises(ProblemError, match="MAX_BUFFERED_BYTES"):
                await read(b"y" * 40, b"y")
        assert len(await read(b"y" * 100, b"y" * 100)) == 200  # Alone, it is bounded by its own limit.

    asyncio.run(check(Bodies(Settings(max_buffered_bytes=100))))


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("count", [1, 9, 10, 11, 43, 44, 45])
def test_a_body_that_goes_to_disk_arrives_whole(count, declared, monkeypatch):
    monkeypatch.setattr("app.api.bodies._MOST_MEMORY", 100)
    monkeypatch.setattr("app.api.bodies._WRITTEN_AT_ONCE", 30)
    chunks, bodies = [b"%010d" % at for at in range(count)], Bodies(Settings())

    async def read():
        request = arriving(*chunks, b"")
        request.scope[HEADERS] = {b"content-length": 10 * count} if declared else {}
        async with bodies.spooled(request, 1000, "max_body_bytes") as body:
            return body.read(), body.name is not None

    for _ in range(2):  # The first gives its memory back.
        assert asyncio.run(read()) == (b"".join(chunks), 10 * count > (50 if declared else 100))


@pytest.mark.parametrize("chunks", [[], [b"["], [b" "] * 100_000], ids=["absent", "stalled", "trickling"])
def test_a_body_has_a_deadline(chunks):
    with pytest.raises(ProblemError, match="BODY_TIMEOUT_SECONDS"):
        asyncio.run(Bodies(Settings(body_timeout_seconds=0.05)).small_json(arriving(*chunks, pause=0.01), "max_rows"))


def test_a_key_revoked_between_headers_and_body_does_nothing(client_for):
    admin = client_for("admin", workspace=uuid.uuid4().hex)
    published(admin, 100)
    key = ok(admin.post("/v1/keys", json={"role": "analyst"}), 201)
    bodies = {
        MODEL: {"fit": flat_fit(admin, 200)},
        f"{MODEL}/quotes": STATES,
        FITS: HACHEMEISTER,
        "/v1/datasets": {"a": [1]},
    }
    before = [ok(admin.get(listing)) for listing in ("/v1/fits", "/v1/datasets", "/v1/models")]
    with contextlib.ExitStack() as stack:
        pending = {}
        for path, body in bodies.items():
            client = stack.enter_context(
                contextlib.closing(http.client.HTTPConnection("127.0.0.1", admin.base_url.port))
            )
            headers = {"Authorization": f"Bearer {key['key']}", "Content-Length": len(json.dumps(body))}
            client.request("PUT" if path == MODEL else "POST", path, headers=headers | {"Expect": "100-continue"})
            assert client.sock.recv(100).startswith(b"HTTP/1.1 100")  # The key has been admitted.
            pending[client] = json.dumps(body).encode()
        ok(admin.delete(f"/v1/keys/{key['id']}"), 204)
        for client, body in pending.items():
            client.send(body)
            assert client.getresponse().status == 401
    assert [ok(admin.get(listing)) for listing in ("/v1/fits", "/v1/datasets", "/v1/models")] == before


@on_postgresql
def test_a_key_revoked_while_its_write_waits_for_a_lock_does_nothing(shared_server, backend, client_for):
    deployment, server = shared_server(backend)
    admin = client_for("admin", workspace=(workspace := uuid.uuid4().hex))
    published(admin, 100)
    key, fit = ok(admin.post("/v1/keys", json={"role": "analyst"}), 201), flat_fit(admin, 200)
    waiting = "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'"
    with ThreadPoolExecutor() as threads:
        with deployment.database.write() as connection:
            lock(connection, workspace)
            publishing = threads.submit(server.client(key["key"]).put, MODEL, json={"fit": fit})
            eventually(lambda: deployment.sql(waiting), "the write waits")
            ok(admin.delete(f"/v1/keys/{key['id']}"), 204)
        problem(publishing.result(), 401)
    assert premiums(admin, MODEL) == [100] * 5
