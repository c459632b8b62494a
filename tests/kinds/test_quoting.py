import json

import numpy as np
import pyarrow as pa
import pytest

from app.kinds.local import fit
from app.kinds.quoting import LARGE_BATCH, Objects, Positions, QuoteRows, quote_json
from app.kinds.registry import all_kinds
from app.problems import InputError


@pytest.mark.parametrize("repeats", [1, 500])
def test_small_and_large_batches_are_the_same_json(repeats):
    columns = {
        "premium": np.array([[1.5, 0], [1e-300, 0]] * repeats)[:, 0],
        "own": [float("nan"), 2.0] * repeats,
        "known": np.array([True, False] * repeats),
        'a "label"': np.array(["a,b", "},{"] * repeats),
        "matrix": np.array([[1.0, np.inf], [3.0, 4.0]] * repeats),
        "parts": [{}, {"x": 1, "y": None}] * repeats,
    }
    expected = [
        {"premium": 1.5, "own": None, "known": True, 'a "label"': "a,b", "matrix": [1, None], "parts": {}},
        {
            "premium": 1e-300,
            "own": 2,
            "known": False,
            'a "label"': "},{",
            "matrix": [3, 4],
            "parts": {"x": 1, "y": None},
        },
    ]
    assert json.loads(quote_json(lambda rows: columns, [{}] * 2 * repeats)) == {"quotes": expected * repeats}


@pytest.mark.parametrize(
    ("sent", "label"), [("a", "a"), (" a", "a"), ("a\t", "a"), ("7.0", "7"), (7.0, "7"), ("e\u0301", "é")]
)
def test_one_odd_label_in_a_large_batch_is_still_respelt(sent, label):
    assert QuoteRows([{"risk": "b"}] * 999 + [{"risk": sent}]).labels("risk") == ["b"] * 999 + [label]


def test_an_empty_label_in_a_large_batch_is_named():
    with pytest.raises(InputError, match="Row 1000 has no value"):
        QuoteRows([{"risk": "b"}] * 999 + [{"risk": ""}]).labels("risk")


def test_labels_that_share_a_slot_or_are_new_are_still_found():
    positions = Positions(pa.chunked_array([[f"é{number}" for number in range(5000)]]))
    assert positions.of([f"é{number}" for number in range(6000)]) == [*range(5000), *[5000] * 1000]


@pytest.mark.parametrize("kind", [kind for kind in all_kinds() if kind.quoter], ids=lambda kind: kind.name)
def test_a_large_batch_gives_each_row_its_single_quote(kind):
    for example in kind.examples():
        fitted, rows = fit(kind.name, **example.request), example.quote_rows
        for together, alone in zip(fitted.quote(rows * 300)[-len(rows) :], rows, strict=True):
            (expected,) = fitted.quote([alone])
            assert together == {
                name: v if isinstance(v, dict | list) else pytest.approx(v) for name, v in expected.items()
            }


@pytest.mark.parametrize("count", [1, LARGE_BATCH])
def test_objects_held_by_columns_are_written_as_objects(count):
    def quoter(rows):
        parts = Objects({'a "b"': np.arange(count) / 2, "c": [None] * count}, count)
        return {"parts": parts, "premium": np.ones(count), "none": Objects({}, count)}

    expected = [{"parts": {'a "b"': at / 2, "c": None}, "premium": 1, "none": {}} for at in range(count)]
    assert json.loads(quote_json(quoter, [{}] * count))["quotes"] == expected
