"""A server whose disk fills up. Each gets a small one of its own, in a mount namespace that ends with it."""

import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from app.limits import MIB
from tests.deployment import eventually
from tests.environment import require
from tests.service.portfolios import FITS, HACHEMEISTER, MODEL, ok, on_sqlite, premiums, problem, published, total

pytestmark = [pytest.mark.slow, on_sqlite]


def serve_with_small_disk(deployment, variable, *options):
    """Start a server with a folder of 16 MiB in an environment variable. Return it, and a file's path on that disk."""
    (folder := deployment.folder / "small").mkdir()
    mount = 'mount -t tmpfs -o size=16m tmpfs "$0" && exec "$@"'
    wrapper = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c", mount, folder]
    possible = shutil.which("unshare") and subprocess.run([*wrapper, "true"], capture_output=True).returncode == 0
    require(possible, "this machine does not allow a mount in a user namespace")
    deployment.wrapper, deployment.environment[variable] = wrapper, str(folder)
    server = deployment.serve(*options)
    return server, Path(f"/proc/{server.popen.pid}/root{folder}/filler")


def fill(file):
    file.write_bytes(bytes(shutil.disk_usage(file.parent).free))


def test_a_full_temporary_folder_stops_only_what_needs_it(deployment):
    server, filler = serve_with_small_disk(deployment, "TMPDIR", "--workers", "2")
    api = server.client()
    published(api, 100)
    processes = server.family()[0].children()
    fill(filler)

    def use(number):
        client = server.client()  # A new connection may reach either process.
        assert premiums(client, MODEL) == [100] * 5
        for path in ("/v1/fits", "/v1/datasets", "/v1/models", MODEL, "/v1/keys", "/v1/audit", "/metrics", "/"):
            client.request(("GET", "PUT", "POST", "DELETE", "PATCH")[number % 5], path.replace("motor", "other"))

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(use, range(20)))
    assert (
        "TMPDIR"
        in problem(api.post("/v1/datasets", content=b"a\n" + b"1\n" * (20 * MIB)), 507, "storage_full")["detail"]
    )
    ok(api.post("/v1/datasets", content=b"a\n1\n"), 201)
    filler.unlink()
    eventually(lambda: total(api, "credence_model_requests_total") == 20, "no count is lost")
    assert server.family()[0].children() == processes


def test_a_full_sqlite_disk_is_named_and_quotes_go_on(deployment):
    server, filler = serve_with_small_disk(deployment, "CREDENCE_DATA_DIR")
    api = server.client()
    published(api, 100)
    book = {"state": [number // 2 for number in range(400_000)], "severity": [number**0.5 for number in range(400_000)]}
    dataset = ok(api.post("/v1/datasets", json=book), 201)["id"]
    fill(filler)

    problem(
        api.post("/v1/datasets", json=book | {"again": book["severity"], "more": book["severity"]}), 507, "storage_full"
    )
    request = {"dataset": dataset, "entity": "state", "value": "severity"}
    problem(api.post(f"{FITS}?wait=100", json=request), 507, "storage_full")
    assert premiums(api, MODEL) == [100] * 5
    assert ok(api.get("/health/ready"))["status"] == "storage_full"
    assert total(api, "credence_storage_free_bytes") < MIB
    filler.unlink()
    ok(api.post(FITS, json=HACHEMEISTER), 201)
    assert ok(api.get("/health/ready"))["status"] == "ok"
