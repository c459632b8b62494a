from datetime import date, datetime

import numpy as np
import pyarrow as pa
import pytest

from app.tabular.labels import as_dictionary, encode, label_of, path_column


@pytest.mark.parametrize(
    ("value", "label"),
    [
        (7, "7"),
        (7.0, "7"),
        (" 7.0 ", "7"),
        ("007", "007"),
        ("7.50", "7.50"),
        (7.5, "7.5"),
        (True, "true"),
        (datetime(2024, 1, 31), "2024-01-31"),
        ("Zu\u0308rich", "Z\u00fcrich"),
    ],
)
def test_an_identifier_has_one_spelling(value, label):
    assert label_of(value) == label
    if not isinstance(value, datetime):
        assert encode(pa.chunked_array([[value]])).names.to_pylist() == [label]


@pytest.mark.parametrize(
    ("values", "names"),
    [
        (["10", "9", "9.0", " 9"], ["9", "10"]),
        (["10", "9"], ["9", "10"]),
        (["7", "007"], ["7", "007"]),
        ([" b", "a", "b"], ["a", "b"]),
        (["Zu\u0308rich", "Z\u00fcrich"], ["Z\u00fcrich"]),
        ([0.0, -0.0, 10.0, 2.5], ["0", "2.5", "10"]),
        ([2**62, -(2**62), 5], [str(-(2**62)), "5", str(2**62)]),
        ([date(2024, 2, 1), date(2023, 1, 1)], ["2023-01-01", "2024-02-01"]),
        ([False, True], ["false", "true"]),
    ],
)
def test_names_are_distinct_and_in_order(values, names):
    labels = encode(pa.chunked_array([values]))
    assert labels.names.to_pylist() == names
    assert [names[code] for code in labels.codes] == [label_of(value) for value in values]


@pytest.mark.parametrize("spell", [int, float, str, "e{:05}".format])
@pytest.mark.parametrize("order", ["sorted", "runs", "runs twice", "shuffled"])
def test_long_columns_are_coded_alike_in_any_order(spell, order):
    rng = np.random.default_rng(0)
    keys = np.arange(900) if order == "sorted" else rng.permutation(900)
    codes = np.tile(np.repeat(keys, rng.integers(1, 9, 900)), 2 if order == "runs twice" else 1)
    if order == "shuffled":
        rng.shuffle(codes)
    values = [spell(code) for code in codes.tolist()]
    labels = encode(pa.chunked_array([values[:1001], values[1001:]]))
    assert labels.codes.tolist() == codes.tolist()
    assert labels.names.to_pylist() == [label_of(spell(code)) for code in range(900)]


def test_an_empty_column_has_no_names():
    assert encode(pa.chunked_array([], pa.string())).count == 0


def test_paths_take_one_name_from_each_level():
    paths = path_column([pa.array(["a", "b"]), pa.array(["x", "y", "z"])], [np.array([1, 0]), np.array([2, 1])])
    assert paths.to_pylist() == [["b", "z"], ["a", "y"]]


@pytest.mark.parametrize("in_runs", [True, False])
@pytest.mark.parametrize(
    "spell",
    [
        "p{}".format,  # "p1" and "p10" are equal once padded
        "{:03x}".format,
        "policy-{:06}-x".format,
        "{:é>6}".format,
        "a long way from a serial number {}".format,
        lambda key: f"{key * 0x9E3779B97F4A7C15 % 2**72:018x}",
    ],
)
def test_many_serial_numbers_are_told_apart(spell, in_runs):
    keys = np.random.default_rng(0).permutation(4000)
    values = [spell(key) for key in (np.repeat(keys, 3) if in_runs else np.tile(keys, 2)).tolist()]
    labels = encode(pa.chunked_array([["skipped", *values]])[1:])
    assert labels.names.take(labels.codes).to_pylist() == values
    assert labels.names.to_pylist() == sorted(set(values))


@pytest.mark.parametrize("names", [["P01", "P02", "P03"], ["b", "a", "b"], ["a", None, "", None, "b"], [None, "a"]])
@pytest.mark.parametrize("run", [1, 10, 3000])
def test_texts_in_runs_are_coded_as_by_hashing(names, run):
    texts = [name for name in names for _ in range(run)] * (3000 // run)
    column = pa.chunked_array([texts[:7], texts[7:]], pa.string())
    assert as_dictionary(column) == pa.array(texts).dictionary_encode()
