"""Effective dates, the check before publishing, and retiring a name."""

import pytest

from tests.service.portfolios import HACHEMEISTER, MODEL, STATES, flat_fit, ok, on_sqlite, premiums, problem, published

PAST, FUTURE, LATER = "2001-01-01", "2201-01-01", "2202-01-01"


def price(api, **fields):
    return ok(api.post(f"{MODEL}/quotes", json=STATES | fields))["quotes"][0]["premium"]


def codes(reply):
    return [warning["code"] for warning in reply["warnings"]]


def test_rates_filed_ahead_wait_for_their_date(api):
    first, filed = published(api, 100), published(api, 200, effective_from=FUTURE)
    assert (filed["status"], filed["effective_from"], filed["warnings"]) == ("scheduled", FUTURE, [])
    assert [price(api), *(price(api, effective_date=day) for day in (PAST, "2200-12-31", FUTURE))] == [100] * 3 + [200]
    reply = ok(api.post(f"{MODEL}/quotes?effective_date={LATER}", json=STATES))
    assert (reply["fit"], reply["model_version"], reply["effective_date"]) == (filed["fit"], 2, LATER)
    assert price(api, effective_date=FUTURE, as_of=first["published_at"]) == 100  # It had not been filed yet.
    assert price(api, as_of=f"{LATER}T00:00:00Z") == 100

    current = api.get(MODEL)
    assert (ok(current)["version"], current.json()["status"], current.headers["etag"]) == (1, "in_force", '"2"')
    assert ok(api.get("/v1/models"))["items"] == [current.json()]
    assert ok(api.get(MODEL, params={"effective_date": FUTURE}))["version"] == 2
    problem(api.put(MODEL, json={"fit": first["fit"]}, headers={"If-Match": '"1"'}), 412)
    assert ok(api.put(MODEL, json={"fit": filed["fit"], "effective_from": FUTURE}))["latest_version"] == 2


def test_a_rollback_undoes_one_change_and_says_what_became_of_the_filing(api):
    published(api, 100)
    published(api, 200, effective_from=FUTURE)
    assert codes(published(api, 110)) == ["superseded"]
    assert (price(api), price(api, effective_date=FUTURE)) == (110, 200)
    assert codes(ok(api.post(f"{MODEL}/rollback"))) == []
    assert (price(api), price(api, effective_date=FUTURE)) == (100, 200)
    assert codes(ok(api.post(f"{MODEL}/rollback"))) == ["filing_withdrawn", "today_unchanged"]
    assert (price(api), price(api, effective_date=FUTURE)) == (100, 100)

    first = ok(api.get(f"{MODEL}/history?limit=3"))
    rest = ok(api.get(f"{MODEL}/history", params={"cursor": first["next_cursor"]}))
    entries = [(each["version"], each["restores"], each["status"]) for each in first["items"] + rest["items"]]
    assert entries == [(5, 1, "in_force"), (4, 2, "replaced"), *((n, None, "replaced") for n in (3, 2, 1))]


@on_sqlite
def test_a_date_with_no_rates_or_in_the_wrong_place_is_refused(api):
    filed = published(api, 200, effective_from=FUTURE)
    assert FUTURE in problem(api.post(f"{MODEL}/quotes", json=STATES), 404, "not_in_force")["detail"]
    assert ok(api.get(MODEL))["status"] == "scheduled"
    published(api, 100, effective_from=PAST)
    problem(api.post(f"{MODEL}/quotes", json=STATES | {"effective_date": "2000-12-31"}), 404, "not_in_force")
    problem(api.post(f"{MODEL}/rollback"), 409, "nothing_earlier")

    for wrong in ("01/02/2027", "2027-02-30", 0, "2027-01-01T00:00:00+10:00", ""):
        problem(api.post(f"{MODEL}/quotes", json=STATES | {"effective_date": wrong}), 422)
        problem(api.put(MODEL, json={"fit": filed["fit"], "effective_from": wrong}), 422)
    problem(api.post(f"{MODEL}/quotes?effective_date={PAST}", json=STATES | {"effective_date": FUTURE}), 422)
    problem(api.post(f"/v1/fits/{filed['fit']}/quotes", json=STATES | {"effective_date": FUTURE}), 422)
    rows = [{"state": 1, "effective_date": day} for day in (PAST, FUTURE)]
    assert problem(api.post(f"{MODEL}/quotes", json={"rows": rows}), 422)["errors"][0]["row"] == 2
    assert price(api, rows=rows[:1]) == 100


@on_sqlite
def test_the_check_refuses_what_is_otherwise_a_warning(shared_server, api):
    live = published(api, 100, check=True)
    trend = ok(api.post("/v1/fits/regression", json=HACHEMEISTER | {"terms": ["quarter"]}), 201)["id"]
    stopped_early = flat_fit(api, 200)
    mark = "UPDATE fits SET result = json_set(result, '$.diagnostics.converged', json('false')) WHERE id = :id"
    shared_server("sqlite")[0].sql(mark, id=stopped_early)
    for fit, named in ((trend, '"quarter"'), (stopped_early, "not converged")):
        assert named in problem(api.put(MODEL, json={"fit": fit, "check": True}), 422, "check_failed")["detail"]
    assert ok(api.get(f"{MODEL}/history"))["items"][0]["fit"] == live["fit"]
    assert codes(ok(api.put(MODEL, json={"fit": stopped_early}))) == ["not_converged"]
    assert codes(ok(api.put(MODEL, json={"fit": trend}))) == ["new_columns"]
    assert codes(published(api, 300, check=True)) == []  # Fewer columns are no trouble.


def test_a_retired_name_stops_quoting_and_keeps_its_past(api):
    first = published(api, 100)
    assert premiums(api, MODEL) == [100] * 5
    problem(api.delete(MODEL, headers={"If-Match": '"7"'}), 412)
    ok(api.delete(MODEL, params={"note": "Line sold"}), 204)
    for reply in (api.post(f"{MODEL}/quotes", json=STATES), api.get(MODEL), api.delete(MODEL)):
        problem(reply, 404, "model_retired")
    assert ok(api.get("/v1/models"))["items"] == []
    (last,) = ok(api.get("/v1/models?retired=true"))["items"]
    assert (last["status"], last["note"]) == ("retired", "Line sold")
    assert ok(api.get(f"{MODEL}/history"))["items"][0] == last
    assert price(api, as_of=first["published_at"]) == 100
    problem(api.delete(f"/v1/fits/{first['fit']}"), 409, "fit_published")
    assert ok(api.post(f"{MODEL}/rollback"))["status"] == "in_force"
    assert price(api) == 100


@on_sqlite
@pytest.mark.parametrize("same_fit", [True, False])
def test_publishing_brings_a_retired_name_back(api, same_fit):
    first = published(api, 100)
    ok(api.delete(MODEL), 204)
    assert ok(api.put(MODEL, json={"fit": first["fit"] if same_fit else flat_fit(api, 200)}))["version"] == 3
    problem(api.post(f"{MODEL}/rollback"), 409, "nothing_earlier")
    assert price(api) == (100 if same_fit else 200)
