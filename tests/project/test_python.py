"""`import credence`, as a Python user meets it."""

import io
import pickle
import subprocess
import sys

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import credence
from app.examples import example_columns
from app.kinds.registry import get_kind
from tests.environment import ROOT
from tests.service.portfolios import FIELDS, PREMIUMS, STATES

FILE = ROOT / "app/examples/hachemeister.csv"


@pytest.fixture(scope="module")
def done():
    return credence.fit("buhlmann-straub", FILE, **FIELDS)


def test_a_fit_prints_as_a_short_summary(done):
    lines = repr(done).splitlines()
    assert lines[0] == "buhlmann-straub fit of 60 rows"
    assert ["between_variance", "89,639"] in [line.split() for line in lines]  # actuar: 89638.73
    assert str(done) == repr(done)
    assert len(lines) < 12


def test_a_notebook_shows_users_text_as_text():
    shown = credence.fit("buhlmann-straub", FILE, **FIELDS, name='"><script>')._repr_html_()
    assert shown.count("<") == 2
    assert "&amp;lt;script&amp;gt;" in shown


def test_a_frame_is_quoted_as_a_frame_with_its_index(done):
    quotes = done.quote(pd.DataFrame({"state": [4, 1, 99]}, index=["a", "b", "c"]))
    assert quotes.loc[["a", "b"], "premium"].tolist() == pytest.approx([PREMIUMS[3], PREMIUMS[0]], rel=1e-6)
    assert quotes["known_entity"].tolist() == [True, True, False]
    assert done.quote(pa.table({"state": [2]}))["premium"].to_pylist() == pytest.approx(PREMIUMS[1:2], rel=1e-6)
    assert done.quote(pd.DataFrame({"state": []})).empty
    with pytest.raises(credence.ProblemError, match='Row 2 has no value for "state"'):
        done.quote(pd.DataFrame({"state": [1, None]}))


@pytest.mark.parametrize("kind", credence.KIND_NAMES)
def test_every_kind_prints_pickles_and_quotes_a_frame(kind):
    example = get_kind(kind).examples()[0]
    done = credence.fit(kind, **example.request)
    again = pickle.loads(pickle.dumps(done))
    assert again.summary() == done.summary()
    assert len(repr(again).splitlines()) < 50
    for row in example.quote_rows:
        assert again.quote(pd.DataFrame([row] * 400))["premium"][399] == pytest.approx(done.quote([row])[0]["premium"])


def test_a_fit_writes_its_report_workbook_and_export(done, tmp_path):
    assert done.report(tmp_path / "report.html") == (tmp_path / "report.html").read_text("utf-8")
    assert "hachemeister.csv" in done.report()
    done.workbook(tmp_path / "fit.xlsx")
    assert pd.read_excel(tmp_path / "fit.xlsx", "entities", engine="openpyxl")["premium"].tolist() == pytest.approx(
        PREMIUMS, rel=1e-6
    )
    done.export(tmp_path / "fit.json")
    quotes = credence.load(tmp_path / "fit.json").quote(STATES["rows"])
    assert [quote["premium"] for quote in quotes] == pytest.approx(PREMIUMS, rel=1e-6)


def test_a_comparison_has_its_best_and_says_so():
    compared = credence.fit("comparison", FILE, **FIELDS, candidates=[{"name": "level", "kind": "buhlmann-straub"}])
    with pytest.raises(credence.ProblemError, match=r"in Python, `\.best`"):
        compared.quote(STATES["rows"])
    best = pickle.loads(pickle.dumps(compared)).best
    assert [quote["premium"] for quote in best.quote(STATES["rows"])] == pytest.approx(PREMIUMS, rel=1e-6)
    assert not hasattr(best, "best")


def test_a_fit_stands_where_a_request_takes_an_id(done):
    truth = credence.fit("simulation", fit=done, replicates=2).parameters.truth
    assert truth["between_variance"] == pytest.approx(89638.73, rel=1e-6)  # actuar
    with pytest.raises(credence.ProblemError, match="does not hold its data"):
        credence.fit("simulation", fit=pickle.loads(pickle.dumps(done)), replicates=2)


def test_a_table_that_is_made_when_asked_for():
    done = credence.fit("glm", example_columns("car_insurance"), response="claims", exposure="risks")
    assert len(done.table("residuals")) == 6
    with pytest.raises(credence.ProblemError, match='It has "coefficients"'):
        done.table("absent")


def test_the_readers_options_and_the_limits_can_be_set(tmp_path, monkeypatch):
    (tmp_path / "book.csv").write_text("risk;loss\na;1.200\na;1.400\nb;3.000\nb;3.200\n")
    for decimal, mean in (("comma", 2200), ("point", 2.2)):
        done = credence.fit("buhlmann-straub", tmp_path / "book.csv", entity="risk", value="loss", decimal=decimal)
        assert done.parameters.collective_mean == pytest.approx(mean)
    monkeypatch.setenv("CREDENCE_MAX_COLUMNS", "2")
    with pytest.raises(credence.ProblemError, match="raise CREDENCE_MAX_COLUMNS"):
        credence.fit("buhlmann-straub", FILE, **FIELDS)
    assert credence.fit("buhlmann-straub", FILE, **FIELDS, max_columns=5).diagnostics.rows_used == 60


def test_a_column_named_data_is_no_table():
    rows = {"data": ["a", "a", "b", "b"], "n": [1, 3, 4, 8]}
    done = credence.fit(
        "glm", rows, response="n", terms=["data"], base_levels={"data": "b"}, where={"data": ["a", "b"]}
    )
    assert done.table("coefficients")["relativity"].to_pylist() == pytest.approx([6, 1 / 3])


def test_the_calculators():
    standard = credence.limited_fluctuation(tolerance=0.05, probability=0.9)
    assert standard.full_credibility_claims == pytest.approx((1.6448536 / 0.05) ** 2)
    assert credence.bayes(
        likelihood="poisson", prior={"shape": 3, "rate": 20}, observations=[1, 2]
    ).premium == pytest.approx(6 / 22)
    with pytest.raises(credence.ProblemError, match="tolerance"):
        credence.limited_fluctuation(probability=0.9)


@pytest.mark.parametrize("own", ["app.py", "app/__init__.py"])
def test_a_users_own_app_is_named_as_the_cause(tmp_path, own):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).write_text("print('ran')")
    done = subprocess.run([sys.executable, "-c", "import credence"], cwd=tmp_path, capture_output=True, text=True)
    assert f"{tmp_path / own} hides it" in done.stderr
    assert not done.stdout


def test_a_workbook_and_a_simulation_agree_on_lags():
    done = credence.fit("regression", FILE, **FIELDS, errors={"structure": "ar", "order": 2})
    sheet = openpyxl.load_workbook(io.BytesIO(done.workbook()))["parameters"]
    in_workbook = {lag: (name, value) for name, value, _, lag in sheet.values if name.startswith("error_corr")}
    scores = credence.fit("simulation", fit=done, replicates=2, methods=["reml-ar"]).table("scores").to_pylist()
    simulated = {row["lag"]: (row["parameter"], row["truth"]) for row in scores if row["lag"]}
    for lag, value in enumerate(done.parameters.error_correlations, 1):
        assert in_workbook[lag] == (f"error_correlations[{lag}]", pytest.approx(value))
        assert simulated[lag] == (f"error_correlations[{lag - 1}]", pytest.approx(value))
    assert len(simulated) == len(in_workbook) == 2
