import csv
import io
import json
from concurrent.futures import ThreadPoolExecutor

import openpyxl
import pyarrow.parquet as pq
import pytest

from tests.service.portfolios import FIELDS, FITS, HACHEMEISTER, PREMIUMS, fitted, ok, on_sqlite, premiums, problem

COLUMNS = HACHEMEISTER["data"]
RECORDS = [dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)]


def with_cell(column, row, value):
    return [{**record, column: value} if number == row else record for number, record in enumerate(RECORDS, 1)]


def test_a_fit_is_stored_and_its_request_repeats_it(api):
    reply = api.post(FITS, json={**FIELDS, "data": RECORDS, "name": "first"})
    fit = ok(reply, 201)
    assert ok(api.get(reply.headers["location"])) == fit
    assert (fit["status"], fit["progress"], fit["request"]["method"]) == ("succeeded", 1.0, "unbiased")
    again = ok(api.post(FITS, json={**fit["request"], "dataset": fit["dataset"]}), 201)
    rows = ok(api.get(again["result"]["tables"]["entities"]["url"]))["items"]
    assert [row["premium"] for row in rows] == pytest.approx(PREMIUMS, rel=1e-6)


def test_without_waiting_the_fit_is_pending_and_can_be_waited_for(api):
    reply = api.post(f"{FITS}?wait=0", json=HACHEMEISTER)
    assert ok(reply, 202)["result"] is None
    assert ok(api.get(reply.headers["location"], params={"wait": 60}))["status"] == "succeeded"


def test_a_failure_is_the_same_problem_at_once_and_later(api):
    request = {**FIELDS, "data": with_cell("claims", 14, -120)}
    at_once = problem(api.post(FITS, json=request), 422)
    pending = ok(api.post(f"{FITS}?wait=0", json=request), 202)
    later = ok(api.get(f"/v1/fits/{pending['id']}?wait=60"))
    assert (later["status"], later["error"]) == ("failed", {k: v for k, v in at_once.items() if k != "fit"})
    problem(api.post(f"/v1/fits/{pending['id']}/quotes", json={"rows": []}), 409, "no_result")
    problem(api.post(f"/v1/fits/{pending['id']}/cancel"), 409, "fit_finished")


@on_sqlite
@pytest.mark.parametrize(
    ("column", "field", "value"),
    [
        ("claims", "weight", -120),
        ("severity", "value", "about 5"),
        ("severity", "value", float("nan")),
        ("severity", "value", float("inf")),
        ("state", "entity", None),
    ],
)
def test_a_bad_cell_is_named(api, column, field, value):
    body = json.dumps({**FIELDS, "data": with_cell(column, 14, value)})
    place = problem(api.post(FITS, content=body), 422)["errors"][0]
    assert (place["field"], place["column"], place["row"]) == (field, column, 14)


@on_sqlite
@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"value": "severty"}, '"severity"'),
        ({"wieght": "claims"}, "weight"),
        ({"dataset": "x"}, "exactly one"),
        ({"data": []}, "no rows"),
        ({"data": {"state": [1, 2], "severity": [1]}}, "severity"),
        ({"data": "a.csv"}, "list of records"),
        ({"method": "magic"}, "unbiased"),
        ({"where": {"state": 9}}, '"9"'),
        ({"where": {"state": []}}, "`where.state`: Give each column a value"),
        ({"name": "a\x00"}, "control characters"),
    ],
)
def test_a_wrong_request_names_its_cause(api, changes, named):
    assert named in problem(api.post(FITS, json=HACHEMEISTER | changes), 422)["detail"]


@on_sqlite
def test_every_other_error_is_a_problem_too(api):
    problem(api.post(FITS, content=b'{"entity": '), 422, "invalid_json")
    problem(api.post(FITS), 422, "invalid_request")
    problem(api.post(FITS, content=b"[1]"), 422, "invalid_request")
    problem(api.post(f"{FITS}?wait=301", json=HACHEMEISTER), 422)
    problem(api.post(f"{FITS}?wait=nan", json=HACHEMEISTER), 422)
    problem(api.post(FITS, json={**FIELDS, "dataset": "gone"}), 404)
    assert "regression" in problem(api.post("/v1/fits/buhlman", json={}), 404)["detail"]
    problem(api.get("/v2"), 404)
    wrong_method = api.put("/v1/datasets")
    problem(wrong_method, 405)
    assert wrong_method.headers["allow"] == "GET, POST"


def test_fits_are_listed_newest_first_and_filtered(api):
    first, second = fitted(api, name="a' OR 1=1"), fitted(api, name="b")
    failed = problem(api.post(FITS, json=HACHEMEISTER | {"value": "nothing"}), 422)["fit"]

    def found(**filters):
        return [item["id"] for item in ok(api.get("/v1/fits", params=filters))["items"]]

    assert found() == [failed, second, first]
    assert found(name="a' OR 1=1") == [first]
    assert found(status="succeeded", kind="buhlmann-straub") == [second, first]
    assert found(kind="hierarchical") == []
    assert ok(api.get("/v1/fits/latest"))["id"] == second


def test_a_deleted_fit_stops_quoting_and_takes_its_inline_data_along(api):
    fit = f"/v1/fits/{fitted(api)}"
    premiums(api, fit)
    problem(api.delete("/v1/fits/latest"), 422)
    ok(api.delete(fit), 204)
    problem(api.post(f"{fit}/quotes", json={"rows": [{"state": 1}]}), 404)
    assert ok(api.get("/v1/datasets"))["items"] == []


def test_a_table_is_the_same_in_pages_and_in_every_format(api):
    fit = f"/v1/fits/{fitted(api)}"
    url = f"{fit}/tables/entities"
    first = ok(api.get(url, params={"limit": 3}))
    second = ok(api.get(url, params={"limit": 3, "cursor": first["next_cursor"]}))
    assert second["next_cursor"] is None

    def sheet(content, name):
        header, *rows = openpyxl.load_workbook(io.BytesIO(content))[name].values
        return [dict(zip(header, row, strict=True)) for row in rows]

    book = api.get(f"{fit}/workbook").content
    for rows in (
        first["items"] + second["items"],
        csv.DictReader(io.StringIO(api.get(f"{url}?format=csv").content.decode("utf-8-sig"))),
        pq.read_table(io.BytesIO(api.get(f"{url}?format=parquet").content)).to_pylist(),
        sheet(api.get(f"{url}?format=xlsx").content, "entities"),
        sheet(book, "entities"),
    ):
        assert [float(row["premium"]) for row in rows] == pytest.approx(PREMIUMS, rel=1e-6)
    parameters = {row["parameter"]: row["value"] for row in sheet(book, "parameters")}
    assert parameters["collective_mean"] == pytest.approx(1683.713, rel=1e-6)
    assert "entities" in problem(api.get(f"{fit}/tables/nodes"), 404)["detail"]
    problem(api.get(url, params={"cursor": "-1"}), 422)


@on_sqlite
def test_quotes_keep_their_order_and_name_a_bad_row(api):
    fit = fitted(api)
    url = f"/v1/fits/{fit}/quotes"
    reply = ok(api.post(url, json={"rows": [{"state": state} for state in ("2", 1.0, "001")] * 300}))
    assert reply["fit"] == fit
    assert [q["premium"] for q in reply["quotes"]] == pytest.approx([PREMIUMS[1], PREMIUMS[0], 1683.713] * 300, 1e-6)
    assert problem(api.post(url, json={"rows": [{"state": 1}, {"stat": 1}]}), 422)["errors"][0]["row"] == 2
    for body in ({"rows": [1]}, {"rows": {}}, {"row": []}, [], {"rows": [], "as_of": "2026-01-01T00:00:00Z"}):
        problem(api.post(url, json=body), 422)


def test_concurrent_requests_with_one_idempotency_key_make_one_fit(api, client_for):
    def send(request, client=api):
        return client.post(FITS, json=request, headers={"Idempotency-Key": "renewal-7"})

    with ThreadPoolExecutor(8) as threads:
        ids = {ok(reply, 201)["id"] for reply in threads.map(send, [HACHEMEISTER] * 8)}
    assert [item["id"] for item in ok(api.get("/v1/fits"))["items"]] == list(ids)
    problem(send(HACHEMEISTER | {"method": "iterative"}), 422, "idempotency_key_reused")
    problem(send({**FIELDS, "data": with_cell("severity", 3, 1)}), 422, "idempotency_key_reused")
    assert ok(send(HACHEMEISTER, client_for()), 201)["id"] not in ids


def test_names_stay_text_on_the_home_page_and_in_the_report(api):
    fit = fitted(api, name="<script>alert(1)</script>")
    for path in ("/", f"/v1/fits/{fit}/report"):
        page = api.get(path)
        assert "&lt;script&gt;alert(1)" in page.text
        assert "<script>" not in page.text
        assert "default-src 'none'" in page.headers["content-security-policy"]
    assert f"/v1/fits/{fit}/report" in api.get("/").text


@on_sqlite
def test_a_value_of_where_that_matches_nothing_is_a_warning(api):
    result = ok(api.post(FITS, json=HACHEMEISTER | {"where": {"state": [1, 2, 99]}}), 201)["result"]
    (warning,) = result["warnings"]
    assert (warning["code"], '"99"' in warning["message"], result["diagnostics"]["rows_used"]) == (
        "where_unmatched",
        True,
        24,
    )
