"""Every write happens once for an `Idempotency-Key`, and the audit trail says who made it."""

import uuid
from concurrent.futures import ThreadPoolExecutor

from tests.service.portfolios import MODEL, flat_fit, ok, on_sqlite, premiums, problem, study, upload


def twice(api, method, url, status=200, **sent):
    """Send a request again, as a client does that has lost the reply. Return the one answer."""
    first, second = (api.request(method, url, headers={"Idempotency-Key": "k"}, **sent) for _ in range(2))
    assert ok(first, status) == ok(second, status)
    assert [first.headers.get(name) for name in ("etag", "location")] == [
        second.headers.get(name) for name in ("etag", "location")
    ]
    return ok(first, status)


def test_each_write_takes_effect_once_and_is_in_the_audit_trail(shared_server, backend, client_for):
    api = client_for("admin", name="Platform team")
    fits = [flat_fit(api, premium) for premium in (100, 200, 300, 400)]
    for fit in fits[:2]:
        ok(api.put(MODEL, json={"fit": fit}))
    twice(api, "PUT", MODEL, json={"fit": fits[2], "note": "Annual review"})
    assert twice(api, "POST", f"{MODEL}/rollback")["fit"] == fits[1]
    assert premiums(api, MODEL) == [200] * 5
    twice(api, "DELETE", MODEL, 204)
    twice(api, "DELETE", f"/v1/fits/{fits[3]}", 204)
    dataset = twice(api, "POST", "/v1/datasets", 201, files={"file": ("book.csv", b"a,b\n1,2\n")})["id"]
    twice(api, "DELETE", f"/v1/datasets/{dataset}", 204)
    endless = ok(api.post("/v1/fits/simulation?wait=0", json=study(100_000)), 202)["id"]
    twice(api, "POST", f"/v1/fits/{endless}/cancel")
    created = twice(api, "POST", "/v1/keys", 201, json={"role": "quote"})
    deployment, server = shared_server(backend)
    ok(server.client(created["key"]).get("/v1/models"))
    assert created["key"][-64:] not in str(deployment.sql("SELECT * FROM idempotent_writes"))
    twice(api, "DELETE", f"/v1/keys/{created['id']}", 204)

    events = ok(api.get("/v1/audit"))["items"][-2::-1]  # after the making of the test's own key
    assert [(event["action"], event["subject"]) for event in events] == [
        *[("model_published", "motor")] * 3,
        ("model_rolled_back", "motor"),
        ("model_retired", "motor"),
        ("fit_deleted", fits[3]),
        ("dataset_deleted", dataset),
        ("fit_cancelled", endless),
        ("key_created", created["id"]),
        ("key_revoked", created["id"]),
    ]
    assert all(event["actor"].startswith("Platform team (key ") for event in events)
    assert events[2]["details"] == {"version": 3, "fit": fits[2], "note": "Annual review"}
    assert events[6]["details"]["name"] == "book.csv"
    assert ok(api.get("/v1/audit?action=model_retired&subject=motor"))["items"] == [events[4]]
    assert len(ok(client_for("admin").get("/v1/audit"))["items"]) == 1


def test_rollbacks_that_race_with_one_key_go_back_once(api):
    fits = [flat_fit(api, premium) for premium in (100, 200, 300)]
    for fit in fits:
        ok(api.put(MODEL, json={"fit": fit}))
    with ThreadPoolExecutor(6) as threads:
        replies = threads.map(lambda _: api.post(f"{MODEL}/rollback", headers={"Idempotency-Key": "k"}), range(6))
        assert {(ok(reply)["version"], reply.json()["fit"]) for reply in replies} == {(4, fits[1])}


@on_sqlite
def test_a_key_belongs_to_one_request_and_a_refusal_does_not_use_it_up(api, client_for):
    keyed = {"headers": {"Idempotency-Key": "k"}}
    first = upload(api, b"a\n1\n", **keyed)
    problem(api.post("/v1/datasets", content=b"a\n2\n", **keyed), 422, "idempotency_key_reused")
    problem(api.post("/v1/datasets?name=other", content=b"a\n1\n", **keyed), 422, "idempotency_key_reused")
    assert upload(client_for(), b"a\n1\n", **keyed) != first
    problem(api.put(MODEL, json={"fit": "latest"}, **keyed), 404)
    fit = flat_fit(api, 100)
    ok(api.put(MODEL, json={"fit": "latest"}, **keyed))
    flat_fit(api, 200)
    assert ok(api.put(MODEL, json={"fit": "latest"}, **keyed))["fit"] == fit
    problem(api.post(f"{MODEL}/rollback", headers={"Idempotency-Key": "k" * 256}), 422)


@on_sqlite
def test_every_route_that_writes_declares_the_key(api):
    only_read = ("/quotes", "/impact", "/bayes", "/limited-fluctuation")
    for path, operations in ok(api.get("/openapi.json"))["paths"].items():
        for method, operation in operations.items():
            if method != "get" and not path.endswith(only_read):
                assert "Idempotency-Key" in [each["name"] for each in operation["parameters"]], path


@on_sqlite
def test_an_admin_can_revoke_their_own_key(client_for):
    admin = client_for("admin", workspace=uuid.uuid4().hex)
    ok(admin.delete(f"/v1/keys/{ok(admin.get('/v1/keys'))['items'][0]['id']}"), 204)
    problem(admin.get("/v1/keys"), 401)
