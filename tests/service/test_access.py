import re
import uuid

import pytest

from app.examples import example_path
from tests.service.portfolios import (
    FIELDS,
    FITS,
    HACHEMEISTER,
    STATES,
    fitted,
    ok,
    on_sqlite,
    premiums,
    problem,
    upload,
)

OPEN_TO_QUOTE_KEYS = {"quote_fit", "quote_model", "read_model", "list_models", "limited_fluctuation", "bayes"}


def operations(api):
    paths = ok(api.get("/openapi.json"))["paths"]
    found = [(method, path, each["operationId"]) for path in paths for method, each in paths[path].items()]
    return [operation for operation in found if operation[1].startswith("/v1/")]


def test_another_workspaces_ids_are_missing_on_every_route(client_for):
    owner, stranger = client_for("admin"), client_for("admin")
    dataset = upload(owner, example_path("hachemeister").read_bytes())
    fit = fitted(owner, data=None, dataset=dataset)
    ok(owner.put("/v1/models/motor", json={"fit": fit}))
    ids = {"datasets": dataset, "fits": fit, "models": "motor", "keys": ok(owner.get("/v1/keys"))["items"][0]["id"]}
    bodies = {"quotes": STATES, "impact": {"fit": fit}, "motor": {"fit": fit}}

    addressed = [(method, path) for method, path, _ in operations(owner) if "{" in path]
    assert len(addressed) >= 16
    for method, path in addressed:
        url = re.sub(r"{\w+}", ids[path.split("/")[2]], path.replace("tables/{name}", "tables/entities"))
        body = bodies.get(url.rpartition("/")[2]) if method in ("post", "put") else None
        if method == "get" or url.endswith("quotes"):
            assert owner.request(method, url, json=body).status_code == 200  # which also fills the caches
        problem(stranger.request(method, url, json=body), 404)

    problem(stranger.post(FITS, json={**FIELDS, "dataset": dataset}), 404)
    problem(stranger.post("/v1/fits/simulation", json={"fit": fit}), 404)
    problem(stranger.get("/v1/fits/latest"), 404)
    for listing in ("datasets", "fits", "models"):
        assert ok(stranger.get(f"/v1/{listing}"))["items"] == []
    assert fit not in stranger.get("/").text
    own = fitted(stranger)
    ok(stranger.put("/v1/models/motor", json={"fit": own}))
    problem(stranger.post("/v1/models/motor/impact", json={"fit": fit}), 404)
    problem(stranger.post("/v1/models/motor/impact", json={"fit": own, "dataset": dataset}), 404)
    assert ok(owner.post("/v1/models/motor/quotes", json=STATES))["fit"] == fit


@on_sqlite
def test_every_route_checks_the_key_and_its_role(shared_server, client_for):
    anonymous, wrong = (shared_server("sqlite")[1].client(key) for key in (None, "crd_wrong"))
    engine, analyst = client_for("quote"), client_for("analyst")
    for method, path, name in operations(anonymous):
        url = re.sub(r"{\w+}", "x", path)
        problem(anonymous.request(method, url), 401)
        problem(wrong.request(method, url), 401)
        assert (engine.request(method, url).status_code == 403) == (name not in OPEN_TO_QUOTE_KEYS), name
        assert (analyst.request(method, url).status_code == 403) == path.startswith(("/v1/keys", "/v1/audit")), name


def test_a_revoked_key_stops_at_once(shared_server, backend, client_for):
    admin = client_for("admin", workspace=uuid.uuid4().hex)
    fit = f"/v1/fits/{fitted(admin)}"
    created = ok(admin.post("/v1/keys", json={"role": "quote"}), 201)
    deployment, server = shared_server(backend)
    engine = server.client(created["key"])
    premiums(engine, fit)
    ok(admin.delete(f"/v1/keys/{created['id']}"), 204)
    problem(engine.post(f"{fit}/quotes", json=STATES), 401)
    assert created["key"][-64:] not in str(deployment.sql("SELECT * FROM api_keys"))


@on_sqlite
def test_a_browsers_password_reads_but_cannot_write(shared_server, backend):
    deployment, server = shared_server(backend)
    key, browser = deployment.key(), server.client()
    report = f"/v1/fits/{fitted(server.client(key))}/report"
    assert browser.get(report, headers={"Accept": "text/html"}).headers["www-authenticate"].startswith("Basic")
    assert browser.get(report, auth=("", key)).status_code == 200
    assert report not in browser.get("/").text
    assert report in browser.get("/sign-in", auth=("", key), follow_redirects=True).text
    problem(browser.post(FITS, json=HACHEMEISTER, auth=("", key)), 401)


@pytest.mark.slow
@on_sqlite
def test_a_server_is_local_until_the_first_key_locks_it(deployment):
    refused = deployment.run("serve", "--host", "0.0.0.0", "--no-jobs")
    assert (refused.returncode, "credence keys create" in refused.stderr) == (1, True)

    server = deployment.serve(allowed_hosts="pricing.test", publish_role="admin")
    anonymous = server.client()
    fit = fitted(anonymous)
    for host in ("localhost:8000", "[::1]:8000", "pricing.test"):
        ok(anonymous.get("/v1/fits", headers={"Host": host, "Origin": f"http://{host}"}))
    for host in ("other.test", "localhost.other.test", "127.0.0.1.other.test:8000"):
        problem(anonymous.get("/v1/fits", headers={"Host": host}), 403, "foreign_host")
    for origin in ("http://other.test", "null", "http://127.0.0.1:1"):
        problem(anonymous.post(FITS, json=HACHEMEISTER, headers={"Origin": origin}), 403, "foreign_origin")
    problem(anonymous.post("/v1/keys", json={"role": "admin"}), 403)

    key = deployment.run("keys", "create", "--workspace", "default", "--role", "analyst").stdout.removesuffix("\n")
    problem(anonymous.get("/v1/fits"), 401)
    ok(server.client(key).get(f"/v1/fits/{fit}", headers={"Host": "other.test"}))
    problem(server.client(key).put("/v1/models/motor", json={"fit": fit}), 403)
    listing = deployment.run("keys", "list").stdout
    assert key not in listing
    assert deployment.run("keys", "revoke", listing.splitlines()[1].split()[0]).returncode == 0
    problem(server.client(key).get("/v1/fits"), 401)
    problem(anonymous.get("/v1/fits"), 401)


@pytest.mark.parametrize("secret", ["Quartermaine", "987654.25"])
def test_neither_keys_nor_data_reach_the_log(shared_server, backend, secret):
    deployment, server = shared_server(backend)
    api = server.client(key := deployment.key())
    data = {"risk": [secret, secret, "b", "b"], "loss": [secret, 2, 3, 5]}
    api.post(FITS, json={"entity": "risk", "value": "loss", "data": data, "name": secret})
    api.post("/v1/fits/latest/quotes", json={"rows": [{"risk": secret}]})
    api.get(f"/v1/fits/{secret}?key={key}", headers={"X-Request-ID": key})
    marker = uuid.uuid4().hex
    api.get("/v1/fits", headers={"X-Request-ID": marker})
    api.get("/health/live")
    assert marker in server.log
    assert secret not in server.log
    assert key[-64:] not in server.log
