"""Plans, adjusted experience, export and import, over HTTP."""

import json

import pytest

from app.examples import example_path
from tests.kinds.plan.test_bad_input import nested
from tests.kinds.test_portable import signed
from tests.service.portfolios import (
    FITS,
    HACHEMEISTER,
    PREMIUMS,
    STATES,
    fitted,
    ok,
    on_sqlite,
    premiums,
    problem,
    upload,
)
from tests.triangles import LONG, cells

PLANS, IMPORT = "/v1/fits/plan", "/v1/fits/import"


def loaded(api, fit, **fields):
    steps = [{"name": "pure premium", "fit": fit}, {"name": "expenses", "loading": 0.2}]
    return ok(api.post(PLANS, json={"steps": steps, **fields}), 201)


def test_a_plan_outlives_its_fit_and_travels_to_another_workspace(api, client_for):
    fit, other = fitted(api), client_for()
    plan = loaded(api, fit, name="Injury", data=STATES["rows"])
    ok(api.delete(f"/v1/fits/{fit}"), 204)
    quotes = ok(api.post(f"/v1/fits/{plan['id']}/quotes", json=STATES))["quotes"]
    assert [quote["premium"] for quote in quotes] == pytest.approx([premium / 0.8 for premium in PREMIUMS], 1e-6)

    file = api.get(f"/v1/fits/{plan['id']}/export")
    reply = other.post(IMPORT, content=file.content, headers={"Idempotency-Key": "once"})
    copy = ok(reply, 201)
    assert (reply.headers["location"], copy["name"], copy["dataset"]) == (f"/v1/fits/{copy['id']}", "Injury", None)
    assert (copy["request"], copy["result"]["parameters"]) == (plan["request"], plan["result"]["parameters"])
    assert ok(other.post(IMPORT, files={"file": file.content}, headers={"Idempotency-Key": "once"}), 201) == copy
    ok(other.put("/v1/models/injury", json={"fit": copy["id"], "check": True}))
    assert ok(other.post("/v1/models/injury/quotes", json=STATES))["quotes"] == quotes
    assert "From pure premium to price" in other.get(f"/v1/fits/{copy['id']}/report").text
    assert all(other.get(table["url"]).is_success for table in copy["result"]["tables"].values())
    assert ok(other.get("/v1/datasets"))["items"] == []

    problem(other.post("/v1/models/injury/impact", json={"fit": copy["id"]}), 422, "data_not_exported")
    proposal = {"fit": loaded(other, copy["id"])["id"], "data": STATES["rows"]}
    for owner in ("/v1/models/injury", f"/v1/fits/{copy['id']}"):
        assert ok(other.post(f"{owner}/impact", json=proposal))["change"] == pytest.approx(0.25)


@on_sqlite
def test_another_workspace_s_fits_and_tables_are_not_found(api, client_for):
    fit, table, other = fitted(api), upload(api, example_path("motor_rates").read_bytes()), client_for()
    for step in ({"fit": fit}, {"sum": [[{"name": "inner", "fit": fit}]]}, {"table": {"dataset": table}}):
        problem(other.post(PLANS, json={"steps": [{"name": "theirs", **step}]}), 404)
    problem(other.post(FITS, json=HACHEMEISTER | {"adjust": {"development": {"fit": fit}}}), 404)
    problem(other.get(f"/v1/fits/{fit}/export"), 404)
    problem(other.post(f"/v1/fits/{fit}/impact", json={"fit": fitted(other)}), 404)


@on_sqlite
@pytest.mark.parametrize("depth", [5, 12, 200])
def test_nesting_names_its_step_also_past_the_limit_of_json(api, depth):
    assert 'Step "sum 5" nests' in problem(api.post(PLANS, json={"steps": [nested(depth)]}), 422)["detail"]


@on_sqlite
def test_a_key_for_quotes_can_neither_export_nor_import(client_for):
    engine = client_for("quote")
    problem(engine.get("/v1/fits/latest/export"), 403)
    problem(engine.post(IMPORT, content=b"{}"), 403)


@on_sqlite
def test_an_uploaded_table_is_no_book_and_a_request_repeats_its_plan(api):
    table = upload(api, example_path("motor_rates").read_bytes())
    trend = {"rate": 0.1, "from": "2020-01-01", "to": "2024-01-01"}
    steps = [{"name": "rates", "table": {"dataset": table}}, {"name": "trend", "trend": trend}]
    plan = ok(api.post(PLANS, json={"steps": steps}), 201)
    assert (plan["dataset"], plan["result"]["parameters"]["total"]) == (None, None)
    again = ok(api.post(PLANS, json=plan["request"]), 201)
    rows = {"rows": [{"cover": "full", "age": 70, "bonus_malus": 0}]}
    assert ok(api.post(f"/v1/fits/{again['id']}/quotes", json=rows))["quotes"][0]["premium"] == pytest.approx(
        405 * 1.1**4
    )
    assert all(api.get(table["url"]).is_success for table in again["result"]["tables"].values())


@on_sqlite
def test_an_imported_fit_has_no_data_to_simulate_from(api):
    copy = ok(api.post(IMPORT, content=api.get(f"/v1/fits/{fitted(api)}/export").content), 201)["id"]
    assert premiums(api, f"/v1/fits/{copy}") == pytest.approx(PREMIUMS, 1e-6)
    problem(api.post("/v1/fits/simulation", json={"fit": copy, "replicates": 2}), 422, "data_not_exported")


@on_sqlite
def test_a_damaged_file_is_refused_and_leaves_nothing(api, client_for):
    content, other = api.get(f"/v1/fits/{fitted(api)}/export").content, client_for()
    for damaged in (b"", content[:-99], content.replace(b"2055.", b"1055.")):
        problem(other.post(IMPORT, content=damaged), 422, "invalid_export")
    assert ok(other.get("/v1/fits"))["items"] == []


@pytest.mark.slow
@on_sqlite
def test_a_small_file_that_would_fill_the_memory_is_stopped(api):
    fit = ok(api.post("/v1/fits/triangle-reserve", json=LONG | {"data": cells(line="a"), "by": ["line"]}), 201)["id"]
    content = json.loads(api.get(f"/v1/fits/{fit}/export").content)["fit"]
    # A download gives every row as many columns as the longest list has items.
    rows, flows = 20_000, content["tables"]["cash_flows"]
    for column in flows.values():
        column["values" if "values" in column else "lengths"] = column.get("values", [1])[:1] * rows
    flows["group"]["lengths"][-1] = rows + 1
    flows["group"]["items"]["values"] = ["a"] * 2 * rows
    assert "more time or memory" in problem(api.post(IMPORT, content=signed(content)), 422)["detail"]
    assert api.get("/health/ready").is_success
