"""What is particular to each of the Bühlmann–Straub, hierarchical and crossed kinds."""

import math

import numpy as np
import pytest

from app.examples import example_columns
from app.kinds.crossed import fitting as crossed_fitting
from app.kinds.kind import Context
from app.kinds.local import fit, fit_tables
from app.limits import Limits
from app.problems import InputError, TooLargeError
from app.tabular.reading import read_inline

STATES = {"data": example_columns("hachemeister"), "value": "severity", "weight": "claims"}


def test_one_entity_is_rated_against_a_known_structure():
    known = {"collective_mean": 10, "within_variance": 12, "between_variance": 2}
    done = fit(
        "buhlmann-straub",
        {"e": [7, 7], "loss": [30, 50], "w": [1, 3]},
        entity="e",
        total="loss",
        weight="w",
        known=known,
    )
    quotes = done.quote([{"e": 7}, {"e": 7.0}, {"e": "7"}, {"e": "007"}])
    assert [quote["premium"] for quote in quotes] == pytest.approx([0.4 * 20 + 0.6 * 10] * 3 + [10])
    assert [quote["standard_error"] ** 2 for quote in quotes] == pytest.approx([0.6 * 2] * 3 + [2])
    assert done.result.parameters.credibility_constant == 6


def test_a_drifting_level_fades_to_the_collective():
    data = {"e": ["a", "b"], "when": ["2024Q4", "2024Q3"], "y": [20, 20]}
    known = {"collective_mean": 10, "within_variance": 3, "between_variance": 1}
    done = fit("buhlmann-straub", data, entity="e", period="when", value="y", decay=0.5, known=known)
    rows = [
        {"e": "a"},
        {"e": "a", "when": "2025Q1"},
        {"e": "a", "when": "2025Q3"},
        {"e": "b"},
        {"e": "b", "when": "2024Q3"},
    ]
    quotes, kept = done.quote([*rows, {"e": "new", "when": "2020Q1"}]), np.array([0.5, 0.5, 0.125, 0.25, 1, 0])
    assert [quote["premium"] for quote in quotes] == pytest.approx(10 + kept * 0.25 * 10)
    assert [quote["standard_error"] ** 2 for quote in quotes] == pytest.approx(1 - kept**2 * 0.25)
    assert done.result.parameters.next_period == "2025Q1"
    for when, said in [("2024Q3", "in the past"), ("soon", "not a period")]:
        with pytest.raises(InputError, match=said):
            done.quote([{"e": "a", "when": when}])


@pytest.mark.parametrize("method", ["unbiased", "iterative", "poisson", "ml", "reml"])
@pytest.mark.parametrize(
    "data",
    [
        {"e": [1, 2, 3], "y": [4, 0, 9], "w": [10, 30, 90]},
        {"e": [1, 1, 2, 2, 3], "y": [1, 7, 0, 0, 9], "w": [5, 5, 10, 20, 90]},
        {"e": [1, 1, 2, 2, 3], "y": [4, 4, 0, 0, 9], "w": [5, 5, 10, 20, 90]},
    ],
)
def test_a_given_constant_decides_credibility_whatever_the_data_say(data, method):
    done = fit(
        "buhlmann-straub", data, entity="e", value="y", weight="w", method=method, known={"credibility_constant": 30}
    )
    credibility, means, found = np.array([0.25, 0.5, 0.75]), np.array([4, 0, 9]), done.result.parameters
    collective, quotes = np.average(means, weights=credibility), done.quote([{"e": 1}, {"e": 2}, {"e": 3}])
    assert [quote["premium"] for quote in quotes] == pytest.approx(collective + credibility * (means - collective))
    assert (found.credibility_constant, found.within_variance) == pytest.approx((30, 30 * found.between_variance))
    assert min(quote["standard_error"] for quote in quotes) > 0


@pytest.mark.parametrize("given", [{"within_variance": 12}, {"between_variance": 2}])
def test_a_constant_and_one_variance_give_the_other(given):
    found = fit("buhlmann-straub", **STATES, entity="state", known={"credibility_constant": 6, **given})
    assert (found.result.parameters.within_variance, found.result.parameters.between_variance) == (12, 2)


@pytest.mark.parametrize("fields", [{"method": "reml", "decay": 1}, {"decay": 0.9}, {"decay": "estimate"}], ids=str)
def test_giving_the_constant_that_was_estimated_changes_nothing(fields):
    columns = {**STATES, "entity": "state", "period": "quarter", **fields}
    free = fit("buhlmann-straub", **columns).result.parameters
    held = fit("buhlmann-straub", **columns, known={"credibility_constant": free.credibility_constant})
    for name in ("collective_mean", "within_variance", "between_variance", "decay"):
        assert getattr(held.result.parameters, name) == pytest.approx(getattr(free, name), rel=1e-5)


@pytest.mark.parametrize("sent", [{}, {"method": "unbiased"}])
def test_an_estimated_decay_defaults_to_reml_and_says_so(sent):
    done = fit("buhlmann-straub", **STATES, entity="state", period="quarter", decay="estimate", **sent)
    assert done.request.settings()["method"] == "reml"
    assert done.result.parameters.standard_errors.decay > 0


def test_a_cap_is_buhlmann_straub_on_capped_values_plus_the_excess():
    data = STATES["data"]
    values, weights = np.array(data["severity"]), np.array(data["claims"])
    load = np.average(np.maximum(values - 2100, 0), weights=weights)
    capped = fit(
        "buhlmann-straub", **{**STATES, "data": {**data, "severity": np.minimum(values, 2100)}}, entity="state"
    )
    done, rows = fit("buhlmann-straub", **STATES, entity="state", large_losses=2100), [{"state": 1}, {"state": "new"}]
    assert (done.result.parameters.large_loss_cap, done.result.parameters.large_loss_load) == (
        2100,
        pytest.approx(load),
    )
    added = []
    for quote, plain in zip(done.quote(rows), capped.quote(rows), strict=True):
        assert quote["premium"] == pytest.approx(plain["premium"] + load)
        added.append(quote["standard_error"] ** 2 - plain["standard_error"] ** 2)
    assert added[0] == pytest.approx(added[1])
    assert added[0] > 1
    first = done.summary()["tables"]["entities"]["items"][0]
    assert first["actual"] == pytest.approx(np.average(values[:12], weights=weights[:12]))
    assert done.result.warnings[0].message.startswith(f"{(values > 2100).sum()} rows were capped")
    assert (
        fit("buhlmann-straub", **STATES, entity="state", large_losses=1e6).result.warnings[0].code == "nothing_capped"
    )


def test_a_level_that_never_fades_keeps_the_error_of_the_excess():
    done = fit("buhlmann-straub", **STATES, entity="state", period="quarter", decay=1, large_losses=2100)
    soon, later = done.quote([{"state": 1}, {"state": 1, "quarter": 20}])
    assert later == pytest.approx(soon)


def test_a_cap_under_manual_rates_spreads_the_excess_in_money():
    data = {"e": [1, 1, 2, 2], "y": [1, 10, 20, 30], "manual": [1, 2, 20, 20]}
    done = fit("buhlmann-straub", data, entity="e", value="y", expected="manual", variance_power=2, large_losses=3)
    assert done.result.parameters.large_loss_load == pytest.approx((10 - 3 * 2) / 43)


def test_a_path_is_quoted_at_its_nearest_known_node():
    done = fit("hierarchical", **STATES, levels=["cohort", "state"])
    rows = [{"cohort": "A", "state": None}, {"cohort": "A", "state": 2}, {"cohort": "C", "state": 1}]
    (parent, child, stranger), found = done.quote(rows), done.result.parameters
    assert [quote["known_path"] for quote in (parent, child, stranger)] == [["A"], ["A"], []]
    assert [quote["known_entity"] for quote in (parent, child, stranger)] == [True, False, False]
    assert (child["premium"], stranger["premium"]) == (parent["premium"], found.collective_mean)
    assert child["standard_error"] ** 2 == pytest.approx(
        parent["standard_error"] ** 2 + found.between_variances["state"]
    )


def test_a_parent_is_quoted_without_its_children_unless_one_may_be_misspelt():
    done = fit("hierarchical", **STATES, levels=["cohort", "state"])
    rows = [{"cohort": "A"}, {"Cohort": "A", "claims": 5}, {"cohort": "A", "state": None, "note": "x"}]
    assert done.quote(rows) == done.quote([{"cohort": "A", "state": None}]) * 3
    with pytest.raises(InputError, match='Row 2 has no value for "state", and has "stat"'):
        done.quote([{"cohort": "A"}, {"cohort": "A", "stat": 1}])
    deep = fit("hierarchical", **STATES, levels=["cohort", "state", "quarter"], known={"within_variance": 1e8})
    with pytest.raises(InputError, match="has one for a level below it"):
        deep.quote([{"cohort": "A", "quarter": 1}])


@pytest.mark.parametrize("empty", [None, math.nan])
def test_an_empty_level_within_a_run_of_rows_is_named(empty):
    data = {"a": [1.5] * 8 + [2.5] * 8, "b": [1, 1, 1, 1, 2, 2, 2, 2] * 2, "y": list(range(16))}
    data["a"][6] = empty
    with pytest.raises(InputError, match="row 7"):
        fit("hierarchical", data, levels=["a", "b"], value="y")


def test_a_negative_premium_from_no_negative_value_is_flagged():
    def codes(shift):
        data = {"a": [1, 1, 2] * 2, "b": [1, 2, 1] * 2, "y": [y + shift for y in (10, 1, 1, 11, 2, 2)]}
        done = fit("crossed", data, factors=["a", "b"], value="y", interaction=False)
        return [warning.code for warning in done.result.warnings]

    assert [codes(shift) for shift in (0, 20, -20)] == [["negative_premiums"], [], []]


def test_moment_methods_give_the_error_of_the_collective():
    steady = fit("buhlmann-straub", **STATES, entity="state")
    found, credibility = steady.result.parameters, steady.result.tables["entities"]["credibility"].to_numpy()
    assert found.standard_errors.collective_mean**2 == pytest.approx(found.between_variance / credibility.sum())
    drifting = fit("buhlmann-straub", **STATES, entity="state", period="quarter", decay=1)
    assert drifting.result.parameters.standard_errors.collective_mean == pytest.approx(
        found.standard_errors.collective_mean
    )


def sparse_grid():
    rng = np.random.default_rng(0)
    a, b = np.repeat([np.arange(24) % 12, rng.permutation(24) % 6], 3, axis=1)
    return {"a": a.tolist(), "b": b.tolist(), "y": (a + 3 * b + np.sin(a * b) + rng.normal(0, 0.3, 72)).tolist()}


@pytest.mark.parametrize("factors", [["a", "b"], ["b", "a"]])
def test_empty_cells_get_the_same_premium_listed_or_not(factors, monkeypatch):
    listed = fit("crossed", sparse_grid(), factors=factors, value="y")
    cells = listed.summary(None)["tables"]["cells"]["items"]
    assert len(cells) == 72
    assert {(cell["mean"], cell["credibility"]) for cell in cells if cell["weight"] == 0} == {(None, 0)}
    monkeypatch.setattr(crossed_fitting, "_ALWAYS_LISTED", 0)
    monkeypatch.setattr(crossed_fitting, "_MOST_FOR_EACH_SEEN", 1)
    short = fit("crossed", sparse_grid(), factors=factors, value="y")
    assert short.result.warnings[-1].code == "empty_cells_omitted"
    quotes = short.quote([dict(zip(factors, cell["path"], strict=True)) for cell in cells])
    for quote, cell in zip(quotes, cells, strict=True):
        assert (quote["premium"], quote["standard_error"]) == pytest.approx((cell["premium"], cell["standard_error"]))
        assert quote["known_entity"] == (cell["weight"] > 0)
        assert quote["collective"] == pytest.approx(
            short.result.parameters.collective_mean + sum(quote["effects"].values())
        )


def test_a_new_level_adds_no_effect():
    done = fit("crossed", sparse_grid(), factors=["a", "b"], value="y")
    effects = {(row["factor"], row["level"]): row["effect"] for row in done.summary()["tables"]["effects"]["items"]}
    first, second = done.quote([{"a": 3, "b": "new"}, {"a": "new", "b": 4}])
    assert (first["effects"], second["effects"]) == (
        {"a": effects["a", "3"], "b": None},
        {"a": None, "b": effects["b", "4"]},
    )
    mean = done.result.parameters.collective_mean
    assert (first["premium"], second["premium"]) == pytest.approx((mean + effects["a", "3"], mean + effects["b", "4"]))
    assert first["standard_error"] > math.sqrt(done.result.parameters.factor_variances["b"])


def test_too_many_levels_are_refused_before_the_system_is_built():
    fields, limits = {"data": sparse_grid(), "factors": ["a", "b"], "value": "y"}, Limits(max_coefficients=5)
    with pytest.raises(TooLargeError, match='6 in "b"'):
        fit_tables("crossed", fields, lambda data: read_inline(data, limits), Context(limits=limits))


@pytest.mark.parametrize("blocks", [1, 2], ids=["one run a risk", "two runs a risk"])
def test_rows_that_stand_together_give_what_shuffled_rows_give(blocks):
    rng = np.random.default_rng(0)
    risks = np.concatenate([np.repeat(rng.permutation(9000), rng.integers(2, 9, 9000)) for _ in range(blocks)])
    data = {"a": risks % 7, "b": risks % 70 // 7, "c": risks // 70, "w": rng.uniform(1, 5, len(risks))}
    data["y"] = data["a"] + np.sin(risks % 70) + np.cos(risks) + rng.normal(0, 1, len(risks))
    together, shuffled = (
        fit(
            "hierarchical",
            {name: column[order] for name, column in data.items()},
            levels=["a", "b", "c"],
            value="y",
            weight="w",
        ).result
        for order in (slice(None), rng.permutation(len(risks)))
    )
    assert together.tables["nodes"]["path"].equals(shuffled.tables["nodes"]["path"])
    for name in ("weight", "premium", "upper"):
        np.testing.assert_allclose(together.tables["nodes"][name], shuffled.tables["nodes"][name])
    assert together.parameters.standard_errors.within_variance == pytest.approx(
        shuffled.parameters.standard_errors.within_variance
    )
