"""Back-tests: what reaches a fit, how it is scored, and which model is chosen."""

import json
from dataclasses import replace

import numpy as np
import pytest

from app.examples import example_columns
from app.kinds import buhlmann_straub
from app.kinds.kind import Fit
from app.kinds.local import fit
from app.kinds.registry import get_kind
from app.problems import InputError, ProblemError
from app.tabular.building import column_array
from tests.environment import shared

COLUMNS = {"entity": "id", "period": "year", "value": "y", "weight": "w"}
LEVEL, TREND = {"name": "level", "kind": "buhlmann-straub"}, {"name": "trend", "kind": "regression", "terms": ["year"]}


def book(slopes=0.0, entities=40, years=6, seed=0):
    random = np.random.default_rng(seed)
    ids, year = np.divmod(np.arange(entities * years), years)
    w = random.uniform(1, 5, len(ids))
    y = (
        random.normal(100, 10, entities)[ids]
        + random.normal(0, slopes, entities)[ids] * year
        + random.normal(0, 8 / w**0.5)
    )
    return {"id": ids, "group": ids % 4, "year": 2001 + year, "w": w, "y": y}


def ranking(compared):
    return {row["name"]: row for row in compared.result.tables["ranking"].to_pylist()}


def winner(compared):
    (companion,) = compared.result.companions
    assert companion.id == compared.result.parameters.best_fit
    return Fit(get_kind(companion.kind), companion.request, companion.result)


def codes(compared):
    return {notice.code for notice in compared.result.warnings}


def test_scores_are_those_of_separate_fits_to_the_earlier_years():
    data = book(2.0)
    data = {name: column[(data["id"] > 0) | (data["year"] == 2006)] for name, column in data.items()}  # one is new
    found = ranking(compared := fit("comparison", data, **COLUMNS, holdout=2, candidates=[TREND]))
    gaps, weights = {"trend": [], "own experience": [], "collective": []}, []
    for year in (2005, 2006):
        earlier = data["year"] < year
        model = fit("regression", {n: column[earlier] for n, column in data.items()}, **COLUMNS, terms=["year"])
        for row in np.flatnonzero(data["year"] == year):
            own = earlier & (data["id"] == data["id"][row])
            for name, rows in (("own experience", own if own.any() else earlier), ("collective", earlier)):
                gaps[name].append(np.average(data["y"][rows], weights=data["w"][rows]) - data["y"][row])
            gaps["trend"].append(
                model.quote([{"id": int(data["id"][row]), "year": year}])[0]["premium"] - data["y"][row]
            )
            weights.append(data["w"][row])
    for name, errors in gaps.items():
        assert found[name]["error"] == pytest.approx(np.average(np.square(errors), weights=weights))
        assert found[name]["bias"] == pytest.approx(np.average(errors, weights=weights))
    assert compared.result.diagnostics.new_risk_share == pytest.approx(data["w"][0] / sum(weights))


def test_no_held_out_row_reaches_a_fit(monkeypatch):
    seen, kind = [], buhlmann_straub.KIND

    def spy(request, context):
        seen.append(sorted(set(context.table(request).column("year").to_pylist())))
        return kind.estimate(request, context)

    monkeypatch.setattr(buhlmann_straub, "KIND", replace(kind, estimate=spy))
    order = np.random.default_rng(0).permutation(240)
    fit(
        "comparison", {name: column[order] for name, column in book().items()}, **COLUMNS, holdout=2, candidates=[LEVEL]
    )
    assert seen == [list(range(2001, end)) for end in (2005, 2006, 2007)]  # The last is the winner's final fit.


def test_changing_the_held_out_outcomes_changes_no_premium_and_no_list_of_models():
    # Premiums that stay as they were make each bias move by just what was added.
    data = book(1.0, entities=15, years=5)
    shifted = data | {"y": data["y"] - 500 * (data["year"] == 2005)}
    before, after = (ranking(fit("comparison", each, **COLUMNS)) for each in (data, shifted))
    assert set(before) == set(after)
    assert len(before) >= 10
    for name in before:
        assert after[name]["bias"] == pytest.approx(before[name]["bias"] + 500, abs=1e-8), name


def test_the_outcome_cannot_be_smuggled_in_as_a_manual_rate_or_a_term():
    cheats = [
        {**LEVEL, "name": "rate", "expected": "Y"},
        {"name": "term", "kind": "glm", "family": "normal", "terms": ["y"]},
    ]
    found = ranking(fit("comparison", book(), **COLUMNS, candidates=[LEVEL, *cheats]))
    for name in ("rate", "term"):
        assert (found[name]["status"], found[name]["error"]) == ("failed", None)
    assert "outcome being predicted" in found["rate"]["reason"]


def test_real_trends_win_and_the_winner_is_fitted_to_everything():
    data = book(5.0)
    compared = fit("comparison", data, **COLUMNS, candidates=[LEVEL, TREND])
    assert compared.result.parameters.best == "trend"
    alone, rows = (
        fit("regression", data, **json.loads(ranking(compared)["trend"]["request"])),
        [{"id": 1, "year": 2007}],
    )
    assert winner(compared).quote(rows) == alone.quote(rows)
    assert winner(compared).result.diagnostics.rows_used == 240
    errors = [row["error"] for row in ranking(compared).values()]
    assert errors == sorted(errors)


def test_a_lead_within_noise_goes_to_the_simpler_model_and_says_so():
    request = {**COLUMNS, "candidates": [TREND, LEVEL]}
    books = (book(seed=seed) for seed in range(20))  # None has trends, so a trend can lead only by luck.
    data = next(b for b in books if fit("comparison", b, **request, margin=0).result.parameters.best == "trend")
    compared = fit("comparison", data, **request, margin=3)
    assert (compared.result.parameters.best, compared.result.parameters.leader) == ("level", "trend")
    assert "simpler_model_preferred" in codes(compared)
    assert [ranking(compared)[name]["parameters"] for name in ("level", "trend")] == [3, 6]


def test_every_kind_that_quotes_can_be_a_candidate_with_columns_of_its_own():
    columns = {"value": "y", "weight": "w"}
    candidates = [
        {"name": "tree", "kind": "hierarchical", "levels": ["group", "id"], **columns},
        {"name": "grid", "kind": "crossed", "factors": ["group", "id"], **columns},
        {"name": "mixed", "kind": "glm", "family": "gamma", "response": "y", "weight": "w", "random": ["id"]},
        {"name": "partial", "kind": "glm-credibility", "entity": "id", "response": "y", "weight": "w", "draws": 50},
        {**LEVEL, "entity": "nobody", **columns},
    ]
    found = ranking(compared := fit("comparison", book(), period="year", candidates=candidates[:4]))
    assert all(found[each["name"]]["error"] < found["collective"]["error"] / 2 for each in candidates[:4])
    assert not codes(compared) & {"different_outcome", "candidate_failed"}
    failed = ranking(fit("comparison", book(), period="year", candidates=[candidates[4], candidates[0]]))["level"]
    assert failed["status"] == "failed"
    assert 'no column "nobody"' in failed["reason"]


def test_a_candidate_with_unusable_fields_is_a_row_and_the_others_go_on():
    broken = [{**LEVEL, "name": "method", "method": "magic"}, {"name": "no levels", "kind": "hierarchical"}]
    for top, own in ((COLUMNS, {}), ({"period": "year"}, COLUMNS)):
        found = ranking(compared := fit("comparison", book(), **top, candidates=[*broken, LEVEL | own]))
        assert compared.result.parameters.best == "level"
        assert [found[name]["status"] for name in ("method", "no levels")] == ["failed", "failed"]
        assert "`method`" in found["method"]["reason"]
        assert "`levels`" in found["no levels"]["reason"]


def test_a_total_is_scored_per_unit_of_the_weight_that_the_candidates_name():
    data = book()
    data["amount"], request = data["y"] * data["w"], {"entity": "id", "period": "year", "total": "amount"}
    expected = ranking(fit("comparison", data, **COLUMNS, candidates=[LEVEL]))
    found = ranking(fit("comparison", data, **request, candidates=[{**LEVEL, "weight": "w"}]))
    assert [row["error"] for row in found.values()] == pytest.approx([row["error"] for row in expected.values()])


@pytest.mark.parametrize(("columns", "differs"), [({"value": "y"}, False), ({"weight": "year"}, True)])
def test_other_units_are_told_by_the_numbers_and_not_by_the_names(columns, differs):
    data = book()
    data["amount"], request = data["y"] * data["w"], {"entity": "id", "period": "year", "total": "amount"}
    compared = fit("comparison", data, **request, weight="w", candidates=[LEVEL | columns])
    assert ("different_outcome" in codes(compared)) == differs


def test_large_errors_are_written_in_digits():
    data = book()
    compared = fit("comparison", data | {"y": data["y"] * 1000}, **COLUMNS, candidates=[LEVEL])
    error = ranking(compared)["level"]["error"]
    assert f"is {error:,.0f}, against" in compared.kind.finding(compared.request, compared.result)


def test_counts_get_poisson_models_and_a_deviance():
    random, data = np.random.default_rng(0), book(entities=200, years=2)
    data["n"] = random.poisson(random.gamma(2, 0.25, 200)[data["id"]] * data["w"])
    found = ranking(fit("comparison", data, entity="id", period="year", total="n", weight="w"))
    assert set(found) == {"Poisson Bühlmann–Straub", "Poisson mixed model", "own experience", "collective"}
    assert found["Poisson mixed model"]["deviance"] < found["collective"]["deviance"]
    assert found["Poisson Bühlmann–Straub"]["parameters"] == found["Poisson mixed model"]["parameters"] == 2
    assert found["own experience"]["deviance"] is None  # It gives no chance to a claim that happened.


def test_periods_are_ordered_in_time_and_wide_tables_are_read():
    data, request = book(), {"entity": "id", "period": "year", "candidates": [LEVEL]}
    expected = ranking(fit("comparison", data, **COLUMNS | request))["level"]["error"]
    months = np.array(["2003-Aug", "2003-Sep", "2003-Oct", "2003-Nov", "2003-Dec", "2004-Apr"])[data["year"] - 2001]
    assert ranking(fit("comparison", data | {"year": months}, **COLUMNS | request))["level"]["error"] == expected
    wide = {"id": np.arange(40)} | {f"{n}.{k + 1}": data[n][k::6] for n in "yw" for k in range(6)}
    compared = fit("comparison", wide, **request, value_columns="y.*", weight_columns="w.*")
    assert ranking(compared)["level"]["error"] == pytest.approx(expected)
    assert winner(compared).result.diagnostics.rows_used == 240


def test_filters_of_the_comparison_and_the_candidate_both_reach_the_final_fit():
    recent = {**LEVEL, "where": {"year": [2003, 2004, 2005, 2006]}}
    where = {"group": [0, 1], "year": [2001, 2002, 2003, 2004, 2005]}
    compared = fit("comparison", book(), **COLUMNS, where=where, candidates=[recent])
    assert winner(compared).result.diagnostics.rows_used == 20 * 3


def test_a_baseline_that_beats_the_models_is_pointed_out():
    mistaken = {**LEVEL, "known": {"collective_mean": 0, "between_variance": 1}}
    assert "baseline_better" in codes(fit("comparison", book(), **COLUMNS, candidates=[mistaken]))


def test_the_published_errors_of_workers_comp():
    columns = {"entity": "CL", "period": "YR", "total": "LOSS", "weight": "PR"}
    compared = fit("comparison", shared("data/public/workers_comp.csv"), **columns, candidates=[LEVEL])
    assert column_array(compared.result.tables["ranking"], "error") == pytest.approx(
        [2.27e-5, 2.52e-5, 5.79e-5], rel=3e-3
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"holdout": 6}, "leaves none to fit"),
        ({"entity": None}, "Give `candidates`"),
        ({"total": "y"}, "exactly one of `value`"),
        ({"candidates": [LEVEL, LEVEL]}, "another candidate"),
        ({"candidates": [{**LEVEL, "name": "collective"}]}, "baseline"),
        ({"candidates": [{**LEVEL, "dataset": "other"}]}, "has `dataset`"),
        ({"candidates": [TREND, {**LEVEL, "trems": []}]}, 'In candidate "level": `trems`'),
        ({"candidates": [{**LEVEL, "method": "magic"}]}, 'In candidate "level": `method`'),
        ({"candidates": [{**LEVEL, "kind": "simulation"}]}, "candidates.0.kind"),
    ],
)
def test_bad_requests_say_why(change, words):
    with pytest.raises(ProblemError, match=words):
        fit("comparison", book(), **COLUMNS | change)


def test_when_every_candidate_fails_the_reasons_are_given():
    columns = {"entity": "state", "period": "quarter", "value": "severity"}
    with pytest.raises(InputError, match=r"No candidate could be tested.*only one entity"):
        fit("comparison", example_columns("hachemeister"), **columns, where={"state": 1}, candidates=[LEVEL])


def severities(seed=3):
    random = np.random.default_rng(seed)
    a, b = random.integers(0, 3, (2, 240))
    means, weights = 100 * 1.5**a * 1.05**b, random.uniform(1, 4, 240)
    amounts = random.gamma(weights, means / weights)
    return {"year": np.arange(240) % 4, "a": a.astype(str), "b": b.astype(str), "y": amounts, "w": weights}


def tariffs(**families):
    return [{"name": name, "kind": "glm", "response": "y", "weight": "w", **own} for name, own in families.items()]


def test_with_no_entity_rows_are_independent_and_the_order_of_candidates_does_not_matter():
    data = severities()
    candidates = tariffs(simple={"family": "gamma", "terms": ["a"]}, rich={"family": "gamma", "terms": ["a", "b"]})
    first, second = (fit("comparison", data, period="year", candidates=c) for c in (candidates, candidates[::-1]))
    assert first.result.tables["ranking"].equals(second.result.tables["ranking"])

    held = data["year"] == 3
    rows = [{"a": a, "b": b} for a, b in zip(data["a"][held].tolist(), data["b"][held].tolist(), strict=True)]
    squares = []
    for each in candidates:
        fields = {name: value for name, value in each.items() if name != "kind"}
        premiums = [q["premium"] for q in fit("glm", data, where={"year": [0, 1, 2]}, **fields).quote(rows)]
        squares.append((np.array(premiums) - data["y"][held]) ** 2)
    shares, gaps = data["w"][held] / data["w"][held].sum(), squares[0] - squares[1]
    expected = np.sqrt(60 / 59 * np.sum((shares * (gaps - shares @ gaps)) ** 2))
    errors = {row["name"]: row["standard_error"] for row in first.result.tables["ranking"].to_pylist()}
    assert errors["simple"] + errors["rich"] == pytest.approx(expected)


def test_every_model_is_scored_by_each_familys_deviance():
    data = severities()
    candidates = tariffs(gamma={"family": "gamma"}, tweedie={"family": "tweedie", "power": 1.5, "terms": ["a"]})
    tables = fit("comparison", data, period="year", candidates=candidates).result.tables
    held = data["year"] == 3
    y, w, mean = data["y"][held], data["w"][held], np.average(data["y"][~held], weights=data["w"][~held])
    by_gamma = np.average(2 * (y / mean - 1 - np.log(y / mean)), weights=w)
    by_tweedie = np.average(4 * (y**0.5 - mean**0.5) ** 2 / mean**0.5, weights=w)
    scores = {(row["name"], row["family"]): row["deviance"] for row in tables["deviances"].to_pylist()}
    assert len(scores) == 8
    assert [scores["gamma", "gamma"], scores["collective", "gamma"]] == pytest.approx([by_gamma] * 2)
    assert scores["gamma", "tweedie, power 1.5"] == pytest.approx(by_tweedie)
    own = next(row for row in tables["ranking"].to_pylist() if row["name"] == "gamma")
    assert (own["family"], own["family_deviance"]) == ("gamma", pytest.approx(by_gamma))


def test_a_choice_that_its_own_deviance_contradicts_is_flagged():
    data = severities()
    data["y"] = data["y"] * np.where(data["a"] == "0", 0.01, 1)
    candidates = tariffs(flat={"family": "gamma"}, rated={"family": "gamma", "terms": ["a"]})
    for margin, best in ((10, "flat"), (0, "rated")):
        result = fit("comparison", data, period="year", candidates=candidates, margin=margin).result
        assert result.parameters.best == best
        assert ("deviance_disagrees" in [notice.code for notice in result.warnings]) == (best == "flat")
