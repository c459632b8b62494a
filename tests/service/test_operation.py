import json
from concurrent.futures import ThreadPoolExecutor

from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from prometheus_client.parser import text_string_to_metric_families

from app.store.migrate import scripts_folder
from app.store.schema import REVISION, metadata
from tests.deployment import eventually, is_gone
from tests.service.portfolios import FITS, HACHEMEISTER, fitted, flat_fit, ok, on_postgresql, premiums, problem, upload


def total(api, name, **labels):
    samples = [
        sample for family in text_string_to_metric_families(api.get("/metrics").text) for sample in family.samples
    ]
    return sum(sample.value for sample in samples if sample.name == name and labels.items() <= sample.labels.items())


def test_processes_that_start_at_once_migrate_to_the_declared_schema(deployment):
    with ThreadPoolExecutor(4) as threads:
        runs = list(threads.map(deployment.run, ["migrate"] * 4))
    assert [(run.returncode, run.stderr) for run in runs] == [(0, "")] * 4
    assert ScriptDirectory(str(scripts_folder())).get_heads() == [REVISION]
    with deployment.database.read() as connection:
        ours = {"include_name": lambda name, kind, parents: kind != "table" or "procrastinate" not in name}
        assert compare_metadata(MigrationContext.configure(connection, opts=ours), metadata) == []


def test_a_newer_schema_is_neither_served_nor_migrated(deployment):
    api = deployment.serve("--no-jobs").client()
    deployment.sql("UPDATE alembic_version SET version_num = '9999'")
    problem(api.get("/health/ready"), 503, "wrong_schema")
    refused = deployment.run("migrate")
    assert (refused.returncode, "Upgrade Credence" in refused.stderr) == (1, True)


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


def test_pruning_keeps_what_is_young_or_was_published(shared_server, backend, client_for):
    deployment, api = shared_server(backend)[0], client_for(workspace="pruned")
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
