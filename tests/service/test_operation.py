import json
import logging
import re
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from app import logs
from app.store.migrate import scripts_folder
from app.store.schema import REVISION, metadata
from tests.deployment import eventually, is_gone
from tests.service.portfolios import (
    FITS,
    HACHEMEISTER,
    MODEL,
    STATES,
    fitted,
    flat_fit,
    ok,
    on_postgresql,
    on_sqlite,
    premiums,
    problem,
    published,
    total,
    upload,
)


@pytest.mark.slow
def test_processes_that_start_at_once_migrate_to_the_declared_schema(deployment):
    with ThreadPoolExecutor(4) as threads:
        runs = list(threads.map(deployment.run, ["migrate"] * 4))
    assert [(run.returncode, run.stderr) for run in runs] == [(0, "")] * 4
    assert ScriptDirectory(str(scripts_folder())).get_heads() == [REVISION]
    with deployment.database.read() as connection:
        ours = {"include_name": lambda name, kind, parents: kind != "table" or "procrastinate" not in name}
        assert compare_metadata(MigrationContext.configure(connection, opts=ours), metadata) == []


@pytest.mark.slow
@on_postgresql
def test_several_processes_agree_on_models_and_metrics(deployment):
    server = deployment.serve("--workers", "2", "--no-jobs")
    api = server.client()
    ok(api.post(f"{FITS}?wait=0", json=HACHEMEISTER), 202)
    assert total(api, "credence_queue_depth", status="queued") == 1
    assert deployment.sql("SELECT count(*) FROM procrastinate_jobs") == [(1,)]
    deployment.start("worker")

    def quote(_):
        return premiums(server.client(), "/v1/models/motor")[0]

    with ThreadPoolExecutor(8) as threads:
        for premium in (100, 200):
            ok(api.put("/v1/models/motor", json={"fit": flat_fit(api, premium)}))
            assert set(threads.map(quote, range(30))) == {premium}
    route = "/v1/models/{name}/quotes"
    eventually(lambda: total(server.client(), "credence_requests_total", route=route) == 60, "all are counted", 10)
    assert total(api, "credence_fit_seconds_count", status="succeeded") == 3
    assert total(api, "credence_queue_depth") == 0
    children = server.family()[1:]
    server.kill()
    eventually(lambda: all(map(is_gone, children)), "the API's processes have followed their supervisor")


def test_each_log_line_is_json_and_a_request_can_be_found_by_its_id(shared_server, backend, api):
    server = shared_server(backend)[1]
    request_id = api.get("/v1/fits/nothing").headers["x-request-id"]
    eventually(lambda: f'"{request_id}"' in server.log, "the request is logged")
    lines = [json.loads(line) for line in server.log.splitlines()[1:]]
    (line,) = [line for line in lines if line.get("request_id") == request_id]
    assert (line["route"], line["status"]) == ("/v1/fits/{id}", 404)


def test_a_quote_is_logged_with_its_fit_and_counted_for_its_model(shared_server, backend, client_for):
    server, api = shared_server(backend)[1], client_for(workspace=(workspace := uuid.uuid4().hex))
    fit = published(api, 100)["fit"]
    reply = api.post(f"{MODEL}/quotes", json={"rows": [{"state": 1}, {"state": "new"}, {"state": 2}]})
    line = eventually(lambda: re.search(f'.*"{reply.headers["x-request-id"]}".*', server.log), "it is logged")[0]
    assert json.loads(line).items() >= {"fit": fit, "model": "motor", "model_version": 1}.items()

    premiums(api, MODEL)
    problem(api.post(f"{MODEL}/quotes", json={"rows": [{}]}), 422)
    problem(api.post("/v1/models/absent/quotes", json=STATES), 404)
    names = ("requests", "refusals", "quotes", "unknown_entities")
    assert [total(api, f"credence_model_{name}_total", workspace=workspace) for name in names] == [3, 1, 8, 1]
    assert 'model="absent"' not in api.get("/metrics").text


@on_sqlite
def test_quotes_outside_the_data_are_counted(client_for):
    api = client_for(workspace=(workspace := uuid.uuid4().hex))
    ok(api.post("/v1/fits/regression", json=HACHEMEISTER | {"terms": ["quarter"]}), 201)
    ok(api.put(MODEL, json={"fit": "latest"}))
    ok(api.post(f"{MODEL}/quotes", json={"rows": [{"state": 1, "quarter": 5}, {"state": 1, "quarter": 900}] * 200}))
    assert total(api, "credence_model_outside_data_total", workspace=workspace) == 200


@pytest.mark.slow
@on_sqlite
def test_a_path_prefix_a_time_zone_and_a_bound_on_labels(deployment):
    server = deployment.serve(path_prefix="/pricing/", time_zone="Pacific/Kiritimati", max_metric_models=1)
    api = server.client()
    for sent in ("/pricing", ""):  # A proxy may pass the prefix on, or remove it.
        reply = api.post(f"{sent}{FITS}", json=HACHEMEISTER)
        links = [reply.headers["location"], ok(reply, 201)["result"]["tables"]["entities"]["url"]]
        for page in ("/", "/docs"):
            links += re.findall(r"""(?:href=|src=|url: )["'](/[^"'#]*)""", api.get(f"{sent}{page}").text)
        assert len(set(links)) >= 8
        for link in set(links):
            assert (link[:9], api.get(link).status_code) == ("/pricing/", 200), link
        assert api.get(f"{sent}/sign-in").headers["location"] == "/pricing/"
        assert ok(api.get(f"{sent}/openapi.json"))["servers"] == [{"url": "/pricing"}]
        ok(api.get(f"{sent}/health/ready", headers={"Host": "balancer.test"}))
        problem(api.put(f"{sent}/v1/fits"), 405)

    for name in "abc":
        ok(api.put(f"/v1/models/{name}", json={"fit": "latest"}))
        before = datetime.now(UTC) + timedelta(hours=14)
        day = ok(api.post(f"/v1/models/{name}/quotes", json=STATES))["effective_date"]
        assert str(before.date()) <= day <= str((datetime.now(UTC) + timedelta(hours=14)).date())
    assert [total(api, "credence_model_requests_total", model=name) for name in ("a", "b", "(other)")] == [1, 0, 2]


@pytest.mark.slow
def test_pruning_keeps_what_is_young_or_was_published(shared_server, backend, client_for):
    deployment, api = shared_server(backend)[0], client_for("admin", workspace="pruned")
    published = fitted(api)
    ok(api.put("/v1/models/motor", json={"fit": published}))
    fitted(api)
    upload(api, b"a,b\n1,2\n")

    def prune(*options):
        return deployment.run("prune", "--workspace", "pruned", "--older-than", *options).stdout

    assert prune(1) == "Deleted 0 fits and 0 datasets.\n"
    assert prune(0, "--dry-run") == "Would delete 1 fits and 2 datasets.\n"
    assert prune(0) == "Deleted 1 fits and 2 datasets.\n"
    (fit,) = ok(api.get("/v1/fits"))["items"]
    assert (fit["id"], [item["id"] for item in ok(api.get("/v1/datasets"))["items"]]) == (published, [fit["dataset"]])
    events = ok(api.get("/v1/audit?limit=3"))["items"]
    assert [event["action"] for event in events] == ["dataset_deleted", "dataset_deleted", "fit_deleted"]
    assert events[0]["actor"].startswith("command line")


@pytest.mark.slow
@on_sqlite
def test_a_temporary_folder_with_a_long_path_serves_and_fits(deployment):
    (folder := deployment.folder / ("long" * 30)).mkdir()
    deployment.environment["TMPDIR"] = str(folder)
    api = deployment.serve().client()
    published(api, 100)
    assert premiums(api, MODEL) == [100] * 5


def test_a_traceback_that_a_library_logs_as_text_keeps_its_type_and_loses_its_message(capsys):
    text = 'Traceback (most recent call last):\n  File "a.py", line 1, in f\n    g()\nOSError: Smith\nJones: 100\n'
    logs._LibraryHandler().emit(logging.makeLogRecord({"msg": text, "levelno": logging.ERROR}))
    line = capsys.readouterr().err
    assert (json.loads(line)["error"], json.loads(line)["stack"]) == ("OSError", ['File "a.py", line 1, in f'])
    assert "Smith" not in line
