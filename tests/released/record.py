"""Record what this version promises to later ones: `python -m tests.released.record`.

It writes a small database, the replies that it gives, the OpenAPI schema and the public Python names, into a folder
named after the version.
"""

import contextlib
import gzip
import json
import tempfile
from pathlib import Path

from app import __version__
from app.kinds.registry import all_kinds
from tests.deployment import Deployment
from tests.released.names import public_names
from tests.service.portfolios import ok

PROSE = ("description", "summary", "examples", "title")


def without_prose(node, names_fields=False):
    if isinstance(node, dict):
        kept = {key: value for key, value in node.items() if names_fields or key not in PROSE}
        return {key: without_prose(value, key == "properties" and not names_fields) for key, value in kept.items()}
    return [without_prose(item) for item in node] if isinstance(node, list) else node


def record(deployment, folder):
    server, key = deployment.serve(), deployment.key("admin", "released")
    api, exchanges = server.client(key), []

    def exchange(path, body=None):
        exchanges.append(
            {"path": path, "body": body, "reply": ok(api.request("POST" if body else "GET", path, json=body))}
        )

    for kind in all_kinds():
        for example in kind.examples():
            fit = ok(api.post(f"/v1/fits/{kind.name}?wait=300", json=example.request), 201)
            exchange(f"/v1/fits/{fit['id']}")
            for table in fit["result"]["tables"].values():
                exchange(f"{table['url']}?limit=3")
            if example.quote_rows:
                model = ok(api.put(f"/v1/models/{kind.name}", json={"fit": fit["id"]}))
                exchange(f"/v1/models/{kind.name}/quotes", {"rows": example.quote_rows, "as_of": model["published_at"]})
    for path in ("/v1/datasets", "/v1/models", "/v1/models/buhlmann-straub/history", "/v1/keys"):
        exchange(path)
    schema = without_prose(ok(api.get("/openapi.json")))
    server.stop()
    deployment.database.close()

    folder.mkdir()
    files = {
        "credence.db": (deployment.folder / "credence.db").read_bytes(),
        "replies.json": json.dumps({"key": key, "exchanges": exchanges}).encode(),
        "python.json": json.dumps(public_names(), indent=1).encode(),
        "openapi.json": json.dumps(schema, indent=1).encode(),
    }
    for name, content in files.items():
        (folder / f"{name}.gz").write_bytes(gzip.compress(content, mtime=0))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.closing(Deployment("sqlite", Path(scratch))) as made:
        record(made, Path(__file__).with_name(__version__))
