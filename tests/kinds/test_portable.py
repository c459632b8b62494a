"""Export and import: a file quotes as its fit does, and a changed one is refused or does no harm."""

import contextlib
import copy
import gzip
import hashlib
import json
import os
from functools import cache
from random import Random

import numpy as np
import pyarrow as pa
import pytest

import credence
from app.jobs.importing import checked_here
from app.jobs.packing import unpack_stored
from app.kinds.downloads import table_file
from app.kinds.plain_columns import arrow_table, plain_table
from app.kinds.portable import export_fit, import_fit
from app.kinds.quoting import LARGE_BATCH
from app.kinds.registry import KIND_NAMES, get_kind
from app.kinds.shared.books import book_premiums
from app.limits import Limits
from app.problems import ProblemError
from app.tabular.table import Table

QUICK = [name for name in KIND_NAMES if name not in ("comparison", "simulation")]
TAMPERINGS = int(os.environ.get("FUZZ_TAMPERINGS", "25"))
ODD = [None, True, -1, 0, 1, 3, 10**4, 0.5, -1e308, 1e308, float("nan"), "", "x", "\0", [], [[]], [1, 2], {}, {"a": 1}]


@cache
def example_fit(name, number=0):
    example = get_kind(name).examples()[number]
    few = {"replicates": 2} if name == "simulation" else {}
    return credence.fit(name, **{**example.request, **few}), example.quote_rows


def signed(fit):
    """Return a file around this content, with the checksum as the manual defines it."""
    checksum = hashlib.sha256(json.dumps(fit, separators=(",", ":")).encode()).hexdigest()
    return json.dumps({"format": "credence-fit", "format_version": 1, "sha256": checksum, "fit": fit}).encode()


def content_of(name="buhlmann-straub"):
    return json.loads(export_fit(example_fit(name)[0]))["fit"]


def require_the_same(name, number):
    fit, rows = example_fit(name, number)
    checked = checked_here(export_fit(fit), Limits())
    copied = unpack_stored({**vars(checked), "dataset": None}, checked.contents)
    assert copied.request.settings() == fit.request.settings()
    assert (copied.result.parameters, [*copied.result.warnings]) == (fit.result.parameters, [*fit.result.warnings])
    assert {key: table.to_pylist() for key, table in copied.shown_tables.items()} == {
        key: table.to_pylist() for key, table in fit.shown_tables.items()
    }
    if rows:
        assert copied.quote(rows) == fit.quote(rows)
        if all(row.keys() == rows[0].keys() for row in rows):
            book = Table.of(pa.table({key: [str(row[key]) for row in rows * 2] for key in rows[0]}))
            with contextlib.suppress(ProblemError):  # A null is not its text.
                premiums = book_premiums(copied, book)
                assert None in rows[0].values() or np.allclose(premiums, [q["premium"] for q in fit.quote(rows * 2)])


@pytest.mark.parametrize("name", QUICK)
def test_a_file_gives_the_same_result_and_quotes(name):
    require_the_same(name, 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", KIND_NAMES)
def test_every_example_does(name):
    for number in range(name in QUICK, len(get_kind(name).examples())):
        require_the_same(name, number)


def test_a_file_holds_no_column_of_the_data_that_the_result_lacks(tmp_path):
    data = {"risk": [1, 1, 2, 2], "loss": [1.25, 3, 7, 8.5], "holder": ["Secret Name"] * 4}
    fit = credence.fit("buhlmann-straub", data, entity="risk", value="loss")
    assert b"Secret" not in fit.export(tmp_path / "fit.json")
    assert credence.load(tmp_path / "fit.json").quote([{"risk": 2}]) == fit.quote([{"risk": 2}])


def test_the_checksum_of_a_long_table_is_the_one_that_the_manual_defines():
    fit = credence.fit(
        "buhlmann-straub", {"risk": [*range(4500)] * 2, "loss": [*range(9000)]}, entity="risk", value="loss"
    )
    file = json.loads(fit.export())
    assert file["sha256"] == json.loads(signed(file["fit"]))["sha256"]
    assert file["fit"]["tables"]["entities"]["entity"]["values"] == [*map(str, range(4500))]


def test_columns_keep_their_types_and_digits():
    table = pa.table(
        {
            "number": [0.1 + 0.2, None, 5e-324],
            "small": pa.array([1, None, -3], pa.int8()),
            "day": pa.array([0, None, 20000], pa.date32()),
            "nothing": [None] * 3,
            "matrix": [[[1.0, None], []], None, [[2.5]]],
            "object": [{"a": "é", "b": [1]}, None, {"a": None, "b": None}],
        }
    )
    assert arrow_table(json.loads(json.dumps(plain_table(table[1:]))), finite=True).equals(table[1:])
    assert arrow_table(json.loads(json.dumps(plain_table(table))), finite=True).equals(table)


def changed(*path, to, name="buhlmann-straub"):
    part = fit = content_of(name)
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] = to
    return signed(fit)


@pytest.mark.parametrize(
    ("file", "message"),
    [
        (lambda: b"", "not JSON"),
        (lambda: signed(content_of())[:-40], "cut short"),
        (lambda: b"\x80\x04cos\nsystem\n.", "not JSON"),
        (lambda: b"[" * 100_000, "not JSON"),
        (lambda: gzip.compress(signed(content_of())), "compressed"),
        (lambda: b'{"entity": "state"}', "no export of a fit"),
        (lambda: signed(content_of()).replace(b"2055.", b"1055."), "checksum"),
        (lambda: signed(content_of()).replace(b'"format_version": 1', b'"format_version": 2'), "Upgrade"),
        (lambda: changed("kind", to="os.system"), "There is no kind"),
        (lambda: changed("request", "colour", to=1), "`colour`: There is no such field"),
        (lambda: changed("request", "data", to=[{"a": 1}]), "not valid"),
        (lambda: changed("parameters", "collective_mean", to=float("nan")), "collective_mean"),
        (lambda: changed("state", to={}), "do not fit together"),
        (lambda: changed("tables", "../x y", to={}), "no table can be called"),
        (lambda: changed("tables", "other", to={}), 'no table "other"'),
        (lambda: changed("tables", "entities", "premium", "values", 4, to=None), '"entities" is not valid'),
        (lambda: changed("tables", "entities", "premium", "values", to=[1.0]), '"entities" is malformed'),
        (lambda: changed("tables", "_a", to={"b": {"type": "list", "lengths": [2**31], "items": {}}}), "malformed"),
    ],
)
def test_a_bad_file_is_refused_with_the_reason(file, message):
    with pytest.raises(ProblemError, match=message) as caught:
        import_fit(file())
    assert (caught.value.status, caught.value.code) == (422, "invalid_export")


@pytest.mark.parametrize("limit", [{"max_json_bytes": 100}, {"max_rows": 4}, {"max_columns": 2}])
def test_a_file_is_held_to_the_limits(limit):
    with pytest.raises(ProblemError, match=next(iter(limit)).upper()) as caught:
        import_fit(signed(content_of()), Limits(**limit))
    assert caught.value.status == 413


def test_damage_that_only_a_later_quote_finds_is_blamed_on_the_file():
    fit = json.loads(export_fit(example_fit("buhlmann-straub", 1)[0]))["fit"]
    levels = arrow_table(fit["tables"]["_levels"], finite=False)
    fit["tables"]["_levels"] = plain_table(levels[:3])
    imported = import_fit(signed(fit))
    assert imported.quote([{"state": 1, "quarter": 15}])
    with pytest.raises(ProblemError, match="cannot be used"):
        imported.quote([{"state": 5, "quarter": 15}])


def tampered(fit, random):
    fit = copy.deepcopy(fit)
    for _ in range(random.choice([1, 1, 2, 3])):
        holder, key = fit, random.choice(["request", "parameters", "state", "state", "tables", "tables"])
        while isinstance(holder[key], dict | list) and holder[key] and random.random() < 0.9:
            holder = holder[key]
            key = random.choice([*holder] if isinstance(holder, dict) else range(len(holder)))
        value, how = holder[key], random.random()
        if how < 0.15 and holder is not fit:
            del holder[key]
        elif how < 0.5 and isinstance(value, list):
            holder[key] = random.choice([value[1:], value * 2, value[::-1]])
        elif how < 0.5 and type(value) in (int, float):
            holder[key] = random.choice([-value, value + 1, value * 100, 0 * value])
        else:
            holder[key] = copy.deepcopy(random.choice(ODD))
    return fit


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", QUICK)
def test_a_tampered_file_is_refused_or_works(name):
    outcomes = set()
    for case in range(20 * TAMPERINGS):
        if case >= TAMPERINGS and 201 in outcomes:  # A small file has few changes that leave it valid.
            break
        random = Random(f"{name} {case}")
        original, rows = example_fit(name, random.randrange(min(3, len(get_kind(name).examples()))))
        try:
            checked = checked_here(signed(tampered(json.loads(export_fit(original))["fit"], random)), Limits())
        except ProblemError as problem:
            outcomes.add(problem.status)
            continue
        outcomes.add(201)
        fit = unpack_stored({**vars(checked), "dataset": None}, checked.contents)
        for batch in [*([row] for row in rows), rows * LARGE_BATCH] if rows else []:
            with contextlib.suppress(ProblemError):
                assert all(np.isfinite(quote["premium"]) for quote in fit.quote(batch))
        for key, table in fit.shown_tables.items():
            table_file(fit, key, table, "parquet")
    assert outcomes == {201, 422}
