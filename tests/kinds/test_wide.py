"""A table with a column for each period gives the fit of the same experience in rows."""

import numpy as np
import pytest

from app.kinds.local import fit
from app.problems import InputError

MODELS = {
    "buhlmann-straub": {"entity": "risk"},
    "hierarchical": {"levels": ["region", "risk"]},
    "regression": {"entity": "risk", "terms": ["period"], "errors": {"structure": "ar"}},
    "crossed": {"factors": ["region", "use"]},
}
PATTERNS = {"value_columns": "Ratio.*", "weight_columns": "weight.*"}


def tables(periods=(1, 2, 3, 5, 6, 10)):
    generator = np.random.default_rng(3)
    wide, long = [], []
    for risk in range(12):
        labels, level = {"risk": risk, "region": risk % 3, "use": risk % 4}, generator.normal(100, 20)
        ratios, weights = {}, {}
        for at, period in enumerate(periods):
            ratio, weight = level + at * (risk % 5) + generator.normal(0, 5), generator.uniform(1, 9)
            if (risk + at) % 7:
                long.append(labels | {"period": period, "ratio": ratio, "weight": weight})
            else:
                ratio = weight = None
            ratios[f"ratio.{period}"], weights[f"weight.{period}"] = ratio, weight
        wide.append(labels | ratios | dict(reversed(weights.items())))
    return wide, long


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("response", ["value", "total"])
def test_wide_equals_long(kind, response):
    wide, long = tables()
    found = fit(kind, wide, **{f"{response}_columns": "Ratio.*"}, weight_columns="weight.*", **MODELS[kind])
    expected = fit(kind, long, **{response: "ratio"}, weight="weight", period="period", **MODELS[kind])
    for part in ("parameters", "tables", "warnings"):
        assert found.summary()[part] == expected.summary()[part]
    assert type(found.request).model_validate(found.request.model_dump()) == found.request


def test_quarters_are_read_from_the_names():
    wide, long = tables(["2023Q3", "2023Q4", "2024Q2", "2024Q3"])
    found = fit("buhlmann-straub", wide, entity="risk", decay=0.7, **PATTERNS)
    expected = fit("buhlmann-straub", long, entity="risk", decay=0.7, value="ratio", weight="weight", period="period")
    assert found.summary()["tables"] == expected.summary()["tables"]


def test_a_weight_with_no_value_is_reported():
    wide, _ = tables()
    wide[8]["ratio.3"] = None
    (warning,) = fit("buhlmann-straub", wide, entity="risk", **PATTERNS).result.warnings
    assert (warning.code, "row 9" in warning.message) == ("rows_ignored", True)


@pytest.mark.parametrize(("column", "cell"), [("ratio.3", "oops"), ("weight.5", -1), ("weight.5", None)])
def test_an_error_names_the_cell_of_the_wide_table(column, cell):
    wide, _ = tables()
    wide[8][column] = cell
    with pytest.raises(InputError) as refusal:
        fit("buhlmann-straub", wide, entity="risk", where={"region": [1, 2]}, **PATTERNS)
    assert (refusal.value.faults[0].column, refusal.value.faults[0].row) == (column, 9)


@pytest.mark.parametrize(
    ("fields", "mentions"),
    [
        ({"value_columns": "loss*"}, "No columns match"),
        ({"value_columns": "r*"}, "not all periods"),
        ({"value_columns": ["ratio.1", "RATIO.1"]}, "twice"),
        ({"value_columns": "ratio.*", "weight_columns": ["weight.1"]}, "Each period needs"),
        ({"value_columns": ["ratio.1", "ratio.2"], "weight_columns": ["weight.2", "weight.3"]}, "same periods"),
        ({"value_columns": "ratio.*", "period": "use"}, "another name"),
    ],
)
def test_columns_that_do_not_line_up_are_refused(fields, mentions):
    with pytest.raises(InputError, match=mentions):
        fit("buhlmann-straub", tables()[0], entity="risk", **fields)
