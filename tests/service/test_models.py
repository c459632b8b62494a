from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.service.portfolios import (
    HACHEMEISTER,
    MODEL,
    PREMIUMS,
    STATES,
    fitted,
    flat_fit,
    ok,
    on_sqlite,
    premiums,
    problem,
)


def publish(api, fit, **headers):
    return api.put(MODEL, json={"fit": fit}, headers={name.replace("_", "-"): tag for name, tag in headers.items()})


def test_a_model_quotes_from_the_fit_in_force_now_or_then(client_for):
    api = client_for(name="pricing team")
    fits = [flat_fit(api, premium) for premium in (100, 200)]
    first = ok(publish(api, fits[0]))
    assert premiums(api, MODEL) == [100] * 5
    ok(publish(api, fits[1]))
    reply = ok(api.post(f"{MODEL}/quotes", json=STATES))
    assert (reply["fit"], reply["model_version"], reply["quotes"][0]["premium"]) == (fits[1], 2, 200)

    then = {"as_of": first["published_at"]}
    assert premiums(api, MODEL, params=then) == [100] * 5
    assert ok(api.post(f"{MODEL}/quotes", json=STATES | then))["fit"] == fits[0]
    assert ok(api.get(MODEL, params=then))["fit"] == fits[0]
    problem(api.post(f"{MODEL}/quotes?as_of=0001-01-01T00:00:00+02:00", json=STATES), 404)
    problem(api.post(f"{MODEL}/quotes", params={"asof": first["published_at"]}, json=STATES), 422)

    history = ok(api.get(f"{MODEL}/history"))["items"]
    assert [entry["fit"] for entry in history] == fits[::-1]
    assert history[0]["published_by"].startswith("pricing team")
    assert ok(api.get("/v1/models"))["items"] == history[:1]


def test_rollbacks_keep_going_back_and_published_fits_are_kept(api):
    fits = [flat_fit(api, premium) for premium in (100, 200, 300)]
    for fit in fits:
        ok(publish(api, fit))
    assert [ok(api.post(f"{MODEL}/rollback"))["fit"] for _ in range(2)] == [fits[1], fits[0]]
    assert premiums(api, MODEL) == [100] * 5
    problem(api.post(f"{MODEL}/rollback"), 409)
    assert ok(api.post(f"{MODEL}/rollback", json={"version": 3}))["version"] == 6
    problem(api.delete(f"/v1/fits/{fits[1]}"), 409, "fit_published")


def test_of_publishers_who_read_the_same_version_one_wins(api):
    tag = publish(api, fitted(api), If_None_Match="*").headers["etag"]
    rivals = [flat_fit(api, premium) for premium in range(1, 5)]
    with ThreadPoolExecutor(4) as threads:
        replies = list(threads.map(lambda fit: publish(api, fit, If_Match=tag), rivals))
    assert sorted(reply.status_code for reply in replies) == [200, 412, 412, 412]
    problem(publish(api, rivals[0], If_None_Match="*"), 412)
    assert len(ok(api.get(f"{MODEL}/history"))["items"]) == 2


def test_only_a_finished_fit_can_be_published(api):
    failed = problem(api.post("/v1/fits/buhlmann-straub", json=HACHEMEISTER | {"value": "x"}), 422)["fit"]
    problem(publish(api, failed), 409)
    problem(publish(api, "nothing"), 404)
    problem(api.get(MODEL), 404)


@on_sqlite
def test_impact_weighs_each_move_by_its_exposure(api):
    ok(publish(api, flat_fit(api, 1600)))
    proposed = fitted(api)
    weights = [100155, 19895, 13735, 4152, 36110]
    impact = ok(api.post(f"{MODEL}/impact", json={"fit": proposed}))
    expected = sum(weight * premium for weight, premium in zip(weights, PREMIUMS, strict=True))
    assert (impact["rows"], impact["current_total"]) == (5, pytest.approx(1600 * sum(weights)))
    assert impact["change"] == pytest.approx(expected / (1600 * sum(weights)) - 1, rel=1e-5)
    assert [move["row"] for move in impact["largest_falls"]] == [{"state": 4}, {"state": 2}]
    assert [band["rows"] for band in impact["bands"]] == [0, 0, 1, 1, 1, 0, 0, 1, 1]

    book = [{"state": "1", "cars": 2}, {"state": "new", "cars": 1}, {"state": None, "cars": 9}]
    impact = ok(api.post(f"{MODEL}/impact", json={"fit": proposed, "data": book, "weight": "cars"}))
    assert impact["proposed_total"] == pytest.approx(2 * PREMIUMS[0] + 1683.713, rel=1e-6)
    assert impact["unpriced_rows"] == 1
    assert "state" in impact["unpriced_reasons"][0]
    assert ok(api.get(MODEL))["version"] == 1


@on_sqlite
def test_impact_weighs_a_wide_table_by_its_columns_of_weights(api):
    ok(publish(api, flat_fit(api, 10)))
    data = {"state": [1, 2], "ratio1": [3, 5], "ratio2": [4, None], "weight1": [1, 2], "weight2": [4, None]}
    request = {"data": data, "entity": "state", "value_columns": "ratio*", "weight_columns": "weight*"}
    proposed = ok(api.post("/v1/fits/buhlmann-straub", json=request), 201)["id"]
    assert ok(api.post(f"{MODEL}/impact", json={"fit": proposed}))["current_total"] == pytest.approx(10 * 7)


@on_sqlite
def test_a_slip_cannot_take_a_model_down_or_to_another_version(api):
    ok(publish(api, flat_fit(api, 100)))
    ok(publish(api, flat_fit(api, 200)))
    candidates = [{"name": "plain", "kind": "buhlmann-straub"}]
    best = ok(api.post("/v1/fits/comparison", json=HACHEMEISTER | {"candidates": candidates}), 201)["result"][
        "parameters"
    ]["best_fit"]
    assert "best_fit" in problem(publish(api, "latest"), 422, "no_quotes")["detail"]
    problem(api.post(f"{MODEL}/rollback?version=2"), 422)
    assert "as_of" in problem(api.get(f"{MODEL}?asof=2020-01-01T00:00:00Z"), 422)["detail"]
    problem(api.get(f"{MODEL}?as_of=2020-01-01T00:00:00.5+01:00"), 404)
    assert premiums(api, MODEL) == [200] * 5
    ok(publish(api, best))
    assert premiums(api, MODEL) == pytest.approx(PREMIUMS, rel=1e-6)
