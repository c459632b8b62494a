"""Every example of every kind, with its quotes and downloads, through a client generated as the manual says."""

import importlib
import io
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet
import pytest

from app.kinds.registry import all_kinds
from tests.service.portfolios import HACHEMEISTER, PREMIUMS, STATES, ok, on_sqlite

pytestmark = [on_sqlite, pytest.mark.slow]


class Generated:
    def __init__(self, api, folder):
        (folder / "openapi.json").write_bytes(api.get("/openapi.json").content)
        (folder / "config.json").write_text('{"post_hooks": []}')
        options = ["--path", "openapi.json", "--config", "config.json", "--meta", "none", "--output-path", "generated"]
        command = [Path(sys.executable).with_name("openapi-python-client"), "generate", "--fail-on-warning", *options]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        self.models = importlib.import_module("generated.models")
        self.client = importlib.import_module("generated").Client(str(api.base_url)).set_httpx_client(api)
        self._routes = {path.stem: path.parent.name for path in folder.glob("generated/api/*/*.py")}

    def call(self, operation, *path, **options):
        route = importlib.import_module(f"generated.api.{self._routes[operation]}.{operation}")
        reply = route.sync_detailed(*path, client=self.client, **options)
        assert reply.status_code < 300, reply.content
        return reply.parsed

    def fit(self, kind, fields):
        """Build the request as a program does, so that the client fills in the schema's defaults."""
        model = getattr(self.models, kind.request.__name__)
        given = model.from_dict(fields)
        body = model(**{name: getattr(given, name) for name in dir(given) if name.rstrip("_") in fields})
        return self.call(f"fit_{kind.name.replace('-', '_')}", body=body, wait=200)

    def quote(self, fit, rows):
        return self.call("quote_fit", fit.id, body=self.models.QuoteRequest.from_dict({"rows": rows})).quotes


def test_every_example_through_a_generated_client(api, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    generated = Generated(api, tmp_path)
    for kind in all_kinds():
        for example in kind.examples():
            done = generated.fit(kind, example.request)
            plain = ok(api.get(f"/v1/fits/{done.id}"))
            assert type(done).__name__ == f"{kind.name.title().replace('-', '')}Fit"
            assert done.result.parameters.to_dict() == plain["result"]["parameters"]
            if example.quote_rows:
                quotes = generated.quote(done, example.quote_rows)
                assert {type(quote).__name__ for quote in quotes} == {kind.quote.__name__}
                expected = ok(api.post(f"/v1/fits/{done.id}/quotes", json={"rows": example.quote_rows}))["quotes"]
                assert [quote.to_dict() for quote in quotes] == expected
            for name, table in plain["result"]["tables"].items():
                page = generated.call("read_table", done.id, name, limit=5)
                assert [row.to_dict() for row in page.items] == ok(api.get(table["url"], params={"limit": 5}))["items"]
                files = {
                    each.value: generated.call("download_table", done.id, name, format_=each).payload.read()
                    for each in generated.models.DownloadTableFormat
                }
                assert files["csv"] == api.get(table["url"], params={"format": "csv"}).content
                assert table["rows"] in (None, pyarrow.parquet.read_metadata(io.BytesIO(files["parquet"])).num_rows)
                assert files["xlsx"].startswith(b"PK")
            assert generated.call("read_workbook", done.id).payload.read(2) == b"PK"
            assert done.id in generated.call("read_report", done.id)

    kinds = {kind.name: kind for kind in all_kinds()}
    done = generated.fit(kinds["buhlmann-straub"], HACHEMEISTER)
    assert [quote.premium for quote in generated.quote(done, STATES["rows"])] == pytest.approx(PREMIUMS, rel=1e-6)
    triangle = kinds["triangle-reserve"].examples()[0].request
    for kind, fields in [
        ("buhlmann-straub", {**HACHEMEISTER, "decay": 0.8, "large_losses": 2000.0}),
        ("buhlmann-straub", {**HACHEMEISTER, "decay": "estimate", "large_losses": "estimate"}),
        ("triangle-reserve", {**triangle, "tail": 1.05}),
        ("triangle-reserve", {**triangle, "tail": "exponential"}),
    ]:
        asked = generated.fit(kinds[kind], fields).request.to_dict()
        assert all(asked[name] == value for name, value in fields.items() if name != "data")
