"""What the Bühlmann–Straub, hierarchical and crossed kinds have in common, through requests and quotes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from app.examples import example_path
from app.kinds.local import fit
from app.kinds.registry import get_kind
from app.problems import ProblemError

ENTITIES = {"kind": "buhlmann-straub", "entity": "risk"}
TREE = {"kind": "hierarchical", "levels": ["region", "use"]}
GRID = {"kind": "crossed", "factors": ["region", "use"]}
MODELS = [
    *({**ENTITIES, "method": method} for method in ("unbiased", "iterative", "ml", "reml")),
    {**ENTITIES, "decay": 0.9},
    {**ENTITIES, "decay": "estimate", "large_losses": "estimate"},
    *({**TREE, "method": method} for method in ("ohlsson", "buhlmann-gisler", "iterative", "ml", "reml")),
    *({**GRID, "method": method} for method in ("dannenburg", "ml", "reml")),
    {**GRID, "interaction": False},
    {**GRID, "errors": {"structure": "ar"}},
]


def book(seed=0):
    rng = np.random.default_rng(seed)
    region, use, year = np.indices((9, 7, 6)).reshape(3, -1)
    weight = rng.uniform(1, 20, len(year))
    ratio = 100 + rng.normal(0, 9, 9)[region] + rng.normal(0, 7, 7)[use] + rng.normal(0, 4, (9, 7))[region, use]
    ratio += rng.normal(0, 3, (9, 7, 6)).cumsum(axis=2).ravel() + rng.normal(0, 20, len(year)) / np.sqrt(weight)
    ratio[100] += 900 / weight[100]
    columns = {"risk": region * 7 + use, "region": region, "use": use, "year": year, "ratio": ratio, "weight": weight}
    keep = (rng.random(len(year)) < 0.8) & (columns["risk"] % 10 != 3)
    return {name: column[keep] for name, column in columns.items()}


def fitted(data, kind, **fields):
    return fit(kind, data, **{"value": "ratio", "weight": "weight", "period": "year", **fields})


def quoted(data, model, rows):
    """Return the premium, standard error and credibility of each row's risk."""
    records = [
        {name: rows[name][index].item() for name in ("risk", "region", "use")} for index in range(len(rows["risk"]))
    ]
    quotes = fitted(data, **model).quote(records)
    return np.array([[quote[name] for name in ("premium", "standard_error", "credibility")] for quote in quotes])


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_row_order_labels_and_units_do_not_matter(model):
    data, rng = book(), np.random.default_rng(1)
    other = {"year": data["year"] + 2011, "ratio": data["ratio"] * 1e-6, "weight": data["weight"] * 1e8}
    other |= {name: np.char.add("n", rng.permutation(99).astype(str))[data[name]] for name in ("risk", "region", "use")}
    order = rng.permutation(len(data["risk"]))
    shuffled = {name: column[order] for name, column in other.items()}
    assert_allclose(quoted(shuffled, model, other) / [1e-6, 1e-6, 1], quoted(data, model, data), rtol=2e-6)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_a_large_constant_only_shifts_the_premiums(model):
    data = book()
    shifted = quoted({**data, "ratio": data["ratio"] + 1e7}, model, data) - [1e7, 0, 0]
    assert_allclose(shifted, quoted(data, model, data), rtol=1e-5)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_quotes_explain_themselves_and_match_the_table(model):
    done = fitted(book(), **model)
    rows = [{"risk": 1, "region": 0, "use": 1}, {"risk": "new", "region": "new", "use": "new"}]
    (known, new), summary = done.quote(rows), done.summary(None)
    table = next(table for name, table in summary["tables"].items() if name != "effects")["items"]
    listed = next(row for row in table if row.get("entity") == "1" or row.get("path") == ["0", "1"])
    assert (known["premium"], known["own"]) == pytest.approx((listed["premium"], listed["mean"]))
    assert known["premium"] == pytest.approx(
        known["credibility"] * known["own"] + (1 - known["credibility"]) * known["collective"]
    )
    for name in ("standard_error", "interval_error", "lower", "upper"):
        assert known[name] == pytest.approx(listed[name])
    for quote in (known, new):
        assert quote["interval_error"] >= quote["standard_error"]
        assert quote["upper"] - quote["lower"] == pytest.approx(2 * 1.96 * quote["interval_error"], 0.01)
    assert (known["known_entity"], new["known_entity"], new["credibility"]) == (True, False, 0)
    assert new["premium"] == pytest.approx(summary["parameters"]["collective_mean"])
    assert done.kind.quote.model_validate(known).premium == known["premium"]


@pytest.mark.parametrize("model", [{**model, "method": "reml"} for model in (ENTITIES, TREE, GRID)], ids=str)
def test_a_new_risk_carries_every_variance(model):
    done = fitted(book(), **model)
    found = done.summary()["parameters"]
    variances = [found.get("between_variance", 0), found.get("interaction_variance", 0)]
    variances += [*found.get("between_variances", {}).values(), *found.get("factor_variances", {}).values()]
    (quote,) = done.quote([dict.fromkeys(("risk", "region", "use"), "new")])
    assert quote["standard_error"] ** 2 == pytest.approx(
        sum(variances) + found["standard_errors"]["collective_mean"] ** 2
    )


@pytest.mark.parametrize("method", ["ohlsson", "buhlmann-gisler", "iterative", "ml", "reml"])
def test_one_level_is_buhlmann_straub(method):
    data, plain = book(), "unbiased" if method in ("ohlsson", "buhlmann-gisler") else method
    tree = {"kind": "hierarchical", "levels": ["risk"], "method": method}
    assert_allclose(quoted(data, tree, data), quoted(data, {**ENTITIES, "method": plain}, data), rtol=1e-12)


def test_a_grid_without_its_second_effect_is_a_hierarchy():
    data, grid = book(), {**GRID, "known": {"factor_variances": {"use": 0}}}
    assert_allclose(quoted(data, grid, data), quoted(data, {**TREE, "method": "reml"}, data), rtol=1e-5)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_the_fitted_parameters_as_known_repeat_the_fit(model):
    data = book()
    done = fitted(data, **model)
    found, fields = done.summary()["parameters"], done.request.settings()
    names = ("within_variance", "between_variance", "between_variances", "factor_variances", "interaction_variance")
    fields["known"] = {name: found[name] for name in names if name in found}
    if "errors" in model:
        fields["known"]["error_correlations"] = found["error_correlations"]
    if model.get("decay"):
        fields["decay"] = found["decay"]
    assert_allclose(quoted(data, {**fields, "kind": model["kind"]}, data), quoted(data, model, data), rtol=1e-9)


@pytest.mark.parametrize("model", [ENTITIES, TREE, GRID, {**ENTITIES, "large_losses": 110}], ids=str)
def test_premiums_add_up_to_the_losses(model):
    data = book()
    assert quoted(data, model, data)[:, 0] @ data["weight"] == pytest.approx(data["ratio"] @ data["weight"])


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("model", [ENTITIES, TREE, {**ENTITIES, "decay": 0.9}], ids=str)
def test_manual_rates_give_credibility_to_actual_over_expected(model, power):
    data = book()
    manual = 80.0 + 9 * data["use"] + data["year"]
    row = {"risk": 1, "region": 0, "use": 1, "year": 8}
    relative = {**data, "ratio": data["ratio"] / manual, "weight": data["weight"] * manual ** (2 - power)}
    (plain,) = fitted(relative, **model).quote([row])
    done = fitted({**data, "manual": manual}, **model, expected="manual", variance_power=power)
    for _ in range(2):  # a quote must leave the stored numbers alone
        (quote,) = done.quote([{**row, "manual": 50}])
        assert (quote["modifier"], quote["credibility"]) == pytest.approx((plain["premium"], plain["credibility"]))
        for name in ("premium", "standard_error", "lower", "own", "collective"):
            assert quote[name] == pytest.approx(50 * plain[name])
    for bad, said in [(row, "no value for"), ({**row, "manual": 0}, "above 0")]:
        with pytest.raises(ProblemError, match=said):
            done.quote([bad])


@pytest.mark.parametrize("model", [ENTITIES, TREE, GRID], ids=str)
def test_rows_without_weight_or_value_are_reported_and_change_nothing(model):
    data = book()
    padded = {name: [*column.tolist(), 99, 99] for name, column in data.items()}
    padded["weight"][-2], padded["ratio"][-1] = 0, None
    assert [notice.code for notice in fitted(padded, **model).result.warnings] == ["rows_ignored"] * 2
    assert_allclose(quoted(padded, model, data), quoted(data, model, data), rtol=1e-12)


@pytest.mark.parametrize("name", ["buhlmann-straub", "hierarchical", "crossed"])
def test_examples_succeed_and_are_put_in_words(name):
    kind = get_kind(name)
    for example in kind.examples():
        done = fit(name, **example.request)
        assert len(done.quote(example.quote_rows)) == len(example.quote_rows)
        assert f"{done.result.parameters.collective_mean:,.6g}" in kind.finding(done.request, done.result)
        assert "variances come from" in kind.reference(done.request)


SMALL = {
    "risk": [1, 1, 2, 2, 3, 3, 4, 4],
    "region": [1, 1, 1, 1, 2, 2, 2, 2],
    "use": [1, 1, 2, 2, 1, 1, 2, 2],
    "year": [1, 2] * 4,
    "ratio": [1, 2, 4, 6, 3, 2, 9, 8],
    "weight": [1, 2, 3, 4, 4, 3, 2, 1],
}


def with_cell(column, value):
    return {column: [*SMALL[column][:2], value, *SMALL[column][3:]]}


def refusal(model, columns, fields):
    with pytest.raises(ProblemError) as caught:
        fitted({**SMALL, **columns}, **{**model, **fields})
    assert caught.value.status == 422
    return caught.value


@pytest.mark.parametrize("model", [ENTITIES, TREE, GRID], ids=str)
@pytest.mark.parametrize(
    ("column", "value", "field", "said"),
    [
        ("weight", -1, "weight", "negative weight"),
        ("weight", None, "weight", "no value"),
        ("ratio", "high", "value", '"high"'),
        ("ratio", float("inf"), "value", "infinity"),
    ],
)
def test_a_bad_cell_is_named(model, column, value, field, said):
    error = refusal(model, with_cell(column, value), {})
    assert said in error.detail
    assert [(fault.field, fault.column, fault.row) for fault in error.faults] == [(field, column, 3)]


@pytest.mark.parametrize(
    ("model", "columns", "fields", "said"),
    [
        (ENTITIES, {}, {"value": "ratoi"}, 'Did you mean "ratio"'),
        (ENTITIES, {}, {"total": "ratio"}, "exactly one"),
        (ENTITIES, with_cell("risk", None), {}, "no value in row 3"),
        (ENTITIES, {"weight": [0] * 8}, {}, "positive weight"),
        (ENTITIES, {"risk": [1] * 8}, {}, "only one entity"),
        (ENTITIES, {"risk": list(range(8))}, {"method": "reml"}, "No entity has two periods"),
        (ENTITIES, with_cell("ratio", -1), {"method": "poisson"}, "negative value in row 3"),
        (ENTITIES, with_cell("ratio", -1e300), {}, "ratio in row 3 has the size 1e+300"),
        (ENTITIES, {"ratio": [1e-200 * ratio for ratio in SMALL["ratio"]]}, {}, "change the units"),
        (ENTITIES, with_cell("weight", 1e-300), {"method": "reml"}, "weight in row 3"),
        (ENTITIES, with_cell("weight", 1e-17), {"decay": 0.9}, "Row 3 holds only"),
        (ENTITIES, with_cell("ratio", 0), {"expected": "ratio"}, "manual rate of 0 in row 3"),
        (ENTITIES, {}, {"method": "ml", "known": {"within_variance": 0}}, "no likelihood"),
        (ENTITIES, {}, {"known": {"between_variance": -1}}, "known.between_variance"),
        (ENTITIES, {}, {"decay": 0.9, "period": None}, "needs `period`"),
        (ENTITIES, {}, {"decay": 1.5}, "at most 1"),
        (ENTITIES, {}, {"decay": True}, '"estimate"'),
        (ENTITIES, {}, {"decay": "estimate", "method": "poisson"}, "by likelihood"),
        (ENTITIES, {}, {"known": {"credibility_constant": 0}}, "known.credibility_constant"),
        (ENTITIES, {}, {"known": {"credibility_constant": 2, "between_variance": 0}}, "variance of 0"),
        (ENTITIES, {}, {"known": {"credibility_constant": 2, "between_variance": 1, "within_variance": 3}}, "three"),
        (ENTITIES, {}, {"decay": 0.9, "method": "iterative"}, "does not allow"),
        (ENTITIES, {"weight": [1] * 8}, {"decay": 1e-12}, "drift from chance"),
        (ENTITIES, {}, {"large_losses": 0.5}, "leaves no experience"),
        (ENTITIES, {}, {"large_losses": 5, "method": "poisson"}, "plain claim counts"),
        (TREE, {}, {"levels": ["region", "Region"]}, "twice"),
        (TREE, {}, {"known": {"between_variances": {"town": 1}}}, '"town"'),
        (GRID, {}, {"factors": ["use", "use"]}, "twice"),
        (GRID, {}, {"factors": ["use"]}, "factors"),
        (GRID, {}, {"known": {"factor_variances": {"town": 1}}}, '"town"'),
        (GRID, {}, {"known": {"interaction_variance": 1}, "interaction": False}, "`interaction` is false"),
        (GRID, {}, {"errors": {"structure": "ma"}, "method": "dannenburg"}, "independent"),
        (GRID, {}, {"errors": {"structure": "ma"}, "period": None}, "need `period`"),
        (GRID, {}, {"errors": {"structure": "ma"}, "known": {"error_correlations": [0.9]}}, "cannot have"),
        (GRID, with_cell("year", 2), {"errors": {"structure": "ar"}}, "Rows 3 and 4"),
        (GRID, {"region": [1] * 8, "use": [1] * 8}, {}, "no collective"),
        (GRID, with_cell("ratio", 1e300), {}, "beyond the range"),
    ],
)
def test_a_refusal_gives_its_cause(model, columns, fields, said):
    assert said in refusal(model, columns, fields).detail


def test_a_known_decay_is_a_given_one():
    columns = {"entity": "state", "period": "quarter", "value": "severity", "weight": "claims"}
    data = example_path("hachemeister")
    known, given = (
        fit("buhlmann-straub", data, **columns, **how) for how in ({"known": {"decay": 0.8}}, {"decay": 0.8})
    )
    assert known.result.parameters == given.result.parameters
    assert known.result.parameters.decay == 0.8
    with pytest.raises(ProblemError, match="differ"):
        fit("buhlmann-straub", data, **columns, decay=0.5, known={"decay": 0.8})
