import contextlib
import gzip

import pytest

from tests.deployment import Deployment
from tests.service.portfolios import FITS, HACHEMEISTER, ok, problem

SETTINGS = {
    "max_body_bytes": 200_000,
    "max_json_bytes": 20_000,
    "max_decompressed_bytes": 400_000,
    "max_rows": 1000,
    "max_columns": 10,
    "max_quotes": 5,
    "max_queued_fits": 2,
    "max_requests_per_second": 20,
}


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    with contextlib.closing(Deployment("sqlite", tmp_path_factory.mktemp("limits"))) as deployment:
        server = deployment.serve("--no-jobs", **SETTINGS)
        yield lambda: server.client(deployment.key())


def streamed(size):
    """Return a body with no Content-Length."""
    return iter([b"a,b\n", *[b"1,2\n" * 250] * (size // 1000)])


def test_each_size_limit_names_its_setting(limited):
    for path, content, setting in [
        ("/v1/datasets", b"x" * 200_001, "MAX_BODY_BYTES"),
        ("/v1/datasets", streamed(300_000), "MAX_BODY_BYTES"),
        ("/v1/datasets", gzip.compress(b"a\n" + b"1" * 5_000_000, mtime=0), "MAX_DECOMPRESSED_BYTES"),
        ("/v1/datasets", b"a,b\n" + b"1,2\n" * 1001, "MAX_ROWS"),
        ("/v1/datasets", b"a,b,c,d,e,f,g,h,i,j,k\n" + b"1," * 10 + b"1\n", "MAX_COLUMNS"),
        (FITS, streamed(30_000), "MAX_JSON_BYTES"),
        (FITS, b"[" * 5000 + b"]" * 5000, "MAX_JSON_DEPTH"),
        (FITS, b'{"entity": "a", "value": "a", "data": {"a": [' + b"1," * 1000 + b"1]}}", "MAX_ROWS"),
        ("/v1/models/motor/quotes", b'{"rows": [{}, {}, {}, {}, {}, {}]}', "MAX_QUOTES"),
        ("/v1/models/motor/quotes", b'{"rows": [' + b"{}," * 5000 + b"refused before parsing", "MAX_QUOTES"),
    ]:
        assert f"CREDENCE_{setting}" in problem(limited().post(path, content=content), 413)["detail"]
    assert ok(limited().post("/v1/datasets", content=b"a,b\n" + b"1,2\n" * 1000), 201)["rows"] == 1000


def test_a_full_queue_refuses_one_workspace_until_it_cancels(limited):
    api, url = limited(), f"{FITS}?wait=0"
    queued = [ok(api.post(url, json=HACHEMEISTER), 202)["id"] for _ in range(2)]
    refused = api.post(url, json=HACHEMEISTER)
    problem(refused, 429, "queue_full")
    assert int(refused.headers["retry-after"]) > 0
    ok(limited().post(url, json=HACHEMEISTER), 202)
    assert ok(api.post(f"/v1/fits/{queued[0]}/cancel"))["status"] == "cancelled"
    ok(api.post(url, json=HACHEMEISTER), 202)


def test_a_key_over_its_rate_is_refused_and_others_are_not(limited):
    api = limited()
    replies = (api.post("/v1/calculators/bayes") for _ in range(2000))
    number, refused = next((number, reply) for number, reply in enumerate(replies) if reply.status_code == 429)
    assert (number >= 20, refused.headers["retry-after"]) == (True, "1")
    ok(limited().get("/v1/models"))
