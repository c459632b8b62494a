"""The schema's promises: its examples work, its replies are as it says, and a generated client can use it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from app.api.schemas import fit_model, quotes_model
from app.kinds.registry import KIND_NAMES
from tests.service.portfolios import fitted, ok, on_sqlite

BIN = Path(sys.executable).parent


def body_examples(operation):
    for content in operation.get("requestBody", {}).get("content", {}).values():
        for name, example in content.get("examples", {}).items():
            yield name, {"json": example["value"]}


@pytest.mark.parametrize("kind", KIND_NAMES)
def test_a_kinds_examples_fit_quote_and_export(api, backend, kind):
    paths = ok(api.get("/openapi.json"))["paths"]
    quotes = dict(body_examples(paths["/v1/fits/{id}/quotes"]["post"]))
    examples = dict(body_examples(paths[f"/v1/fits/{kind}"]["post"]))
    assert examples
    for name, body in examples.items():
        fit = ok(api.post(f"/v1/fits/{kind}?wait=100", **body), 201)
        table = {"dataset": fit["dataset"]} if "data" in body["json"] else {}
        fit_model(kind).model_validate({**fit, "request": fit["request"] | table})
        if name in quotes:
            ok(api.put("/v1/models/motor", json={"fit": "latest"}))
            for owner in ("fits/latest", "models/motor"):
                quotes_model().model_validate(ok(api.post(f"/v1/{owner}/quotes", **quotes[name])))
            assert (
                ok(api.post("/v1/models/motor/impact", json={"fit": "latest", "data": quotes[name]["json"]["rows"]}))[
                    "change"
                ]
                == 0
            )
        for table in fit["result"]["tables"].values():
            assert ok(api.get(table["url"]))["items"][: len(table["items"])] == table["items"]
            assert api.get(table["url"], params={"format": "csv"}).status_code == 200
        if backend == "sqlite":
            assert api.get(f"/v1/fits/{fit['id']}/workbook").content.startswith(b"PK")
            assert fit["id"] in api.get(f"/v1/fits/{fit['id']}/report").text


@on_sqlite
def test_every_other_route_is_described_and_its_example_works(client_for):
    api = client_for("admin")
    ok(api.put("/v1/models/motor", json={"fit": fitted(api)}))
    tried = 0
    for path, operations in ok(api.get("/openapi.json"))["paths"].items():
        for method, operation in operations.items():
            assert operation["summary"]
            assert operation["description"]
            needs_a_real_id = method == "delete" or path.endswith(("/cancel", "/import"))
            if needs_a_real_id or path.endswith("/quotes") or path.rpartition("/")[2] in KIND_NAMES:
                continue
            values = {
                p["name"]: p["examples"]["example"]["value"]
                for p in operation.get("parameters", [])
                if p["in"] == "path"
            }
            bodies = [body for _, body in body_examples(operation)] if "requestBody" in operation else [{}]
            assert bodies, path
            for body in bodies:
                reply = api.request(method, path.format(**values), **body)
                assert reply.is_success, (path, reply.text)
                tried += 1
    assert tried >= 20


@pytest.mark.slow
@on_sqlite
def test_schemathesis_finds_no_500_and_no_reply_that_breaks_the_schema(deployment):
    server = deployment.serve(fit_seconds=5)
    key = deployment.key("admin")
    api = server.client(key)
    ok(api.put("/v1/models/motor", json={"fit": fitted(api)}))
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    options = ["--checks", checks, "--header", f"Authorization: Bearer {key}", "--request-timeout", "100"]
    options += ["--phases", "fuzzing", "--max-examples", os.environ.get("FUZZ_EXAMPLES", "10")]
    options += ["--seed", os.environ.get("FUZZ_SEED", "1"), "--suppress-health-check", "all", "--no-color"]
    command = [BIN / "schemathesis", "run", f"{server.url}/openapi.json", *options]
    done = subprocess.run(command, cwd=deployment.folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr
    assert server.log.count('"event":"request"') > 200
    assert '"level":"error"' not in server.log
