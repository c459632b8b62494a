import gzip
import hashlib
import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from app.examples import example_path
from tests.service.portfolios import FIELDS, FITS, PREMIUMS, fitted, ok, on_sqlite, premiums, problem, upload

CSV = example_path("hachemeister").read_bytes()


@pytest.mark.parametrize(
    "sent",
    [
        {"content": CSV},
        {"content": gzip.compress(CSV), "headers": {"Content-Type": "application/json"}},
        {"content": CSV, "headers": {"Content-Type": "application/x-www-form-urlencoded"}},
        {"content": CSV, "headers": {"Content-Type": "multipart/form-data; boundary=none"}},
        {"files": {"file": ("book.csv", CSV)}},
        {"files": {"file": (None, CSV)}},
    ],
    ids=["raw", "gzip called JSON", "curl's default", "called a form", "form", "form with no file name"],
)
def test_an_upload_fits_however_it_is_sent(api, sent):
    dataset = ok(api.post("/v1/datasets", **sent), 201)
    fit = ok(api.post(FITS, json={**FIELDS, "dataset": dataset["id"]}), 201)
    assert (dataset["rows"], fit["dataset"]) == (60, dataset["id"])
    assert premiums(api, f"/v1/fits/{fit['id']}") == pytest.approx(PREMIUMS, rel=1e-6)


def test_a_dataset_shows_how_it_was_read(api):
    content = b"risk,loss,day\n007,1.5,2025-03-31\n7,,2025-04-01\n"
    reply = api.post("/v1/datasets", files={"file": ("<b>.csv", content)})
    dataset = ok(api.get(reply.headers["location"]))
    assert dataset == reply.json()
    assert (dataset["name"], dataset["sha256"]) == ("<b>.csv", hashlib.sha256(content).hexdigest())
    assert [column["type"] for column in dataset["columns"]] == ["text", "number", "date"]
    assert dataset["preview"][0] == {"risk": "007", "loss": 1.5, "day": "2025-03-31"}
    assert dataset["preview"][1]["loss"] is None


def test_pages_hold_each_dataset_once_while_more_arrive(api):
    ids = [upload(api, CSV) for _ in range(5)]
    seen, query = [], {"limit": 2}
    while query.get("cursor", True):
        page = ok(api.get("/v1/datasets", params=query))
        seen += [item["id"] for item in page["items"]]
        query["cursor"] = page["next_cursor"]
        upload(api, CSV)
    assert seen == ids[::-1]
    problem(api.get("/v1/datasets?cursor=nonsense"), 422)


def test_a_dataset_is_kept_while_a_fit_uses_it(api):
    dataset = upload(api, CSV)
    fit = fitted(api, data=None, dataset=dataset)
    assert fit in problem(api.delete(f"/v1/datasets/{dataset}"), 409, "dataset_in_use")["detail"]
    ok(api.delete(f"/v1/fits/{fit}"), 204)
    ok(api.delete(f"/v1/datasets/{dataset}"), 204)
    problem(api.get(f"/v1/datasets/{dataset}"), 404)


@on_sqlite
def test_a_broken_form_is_refused_and_nothing_is_stored(api):
    form = {"Content-Type": "multipart/form-data; boundary=cut"}
    cut_short = b'--cut\r\nContent-Disposition: form-data; name="file"; filename="a.csv"\r\n\r\n' + CSV
    assert "cut short" in problem(api.post("/v1/datasets", content=cut_short, headers=form), 422)["detail"]
    assert "`file`" in problem(api.post("/v1/datasets", files={"table": CSV}), 422)["detail"]
    assert "shet" in problem(api.post("/v1/datasets?shet=2", content=CSV), 422)["detail"]
    assert "shet" in problem(api.post("/v1/datasets", files={"file": CSV}, data={"shet": "2"}), 422)["detail"]
    problem(api.post("/v1/datasets", content=b""), 422)
    assert ok(api.get("/v1/datasets"))["items"] == []


def test_latest_is_an_upload_and_never_the_data_of_an_example(api):
    dataset = upload(api, CSV)
    fitted(api)
    assert ok(api.post(FITS, json={**FIELDS, "dataset": "latest"}), 201)["dataset"] == dataset


def test_odd_column_names_and_a_column_of_several_chunks_come_back_whole(api):
    losses, file = np.random.default_rng(1).normal(size=1_200_000), io.BytesIO()
    pq.write_table(pa.table({"a.b": np.arange(len(losses)) % 2, "0": losses}), file)
    request = {"dataset": upload(api, file.getvalue()), "entity": "a.b", "value": "0"}
    entities = ok(api.post(FITS, json=request), 201)["result"]["tables"]["entities"]["items"]
    assert [row["mean"] for row in entities] == pytest.approx([losses[::2].mean(), losses[1::2].mean()])
