"""Exports are read back with openpyxl, the csv module and Arrow."""

import csv
import io
from datetime import date

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from app.problems import InputError
from app.tabular import exports
from app.tabular.exports import export_table, export_workbook, spread

FORMULAS = ["=1+1", "+1+1", "-1+1", "@SUM(A1)", " =1", "\t1"]
PLAIN = ["007", "-5", "<script>", "<r><t>x</t></r>", "$x$", "{=A1}", "http://example.invalid", 'a,"b"\nc', "東京"]
TABLE = pa.table({"=name": FORMULAS + PLAIN, "x": [0.1 + 0.2, None, *range(13)]})


def sheets(content):
    return {sheet.title: list(sheet.iter_rows()) for sheet in openpyxl.load_workbook(io.BytesIO(content))}


def test_text_is_never_a_formula_or_a_link_in_a_workbook():
    cells = [row[0] for row in sheets(export_table(TABLE, "xlsx", "t"))["t"]]
    assert [cell.value for cell in cells] == ["=name", *FORMULAS, *PLAIN]
    assert {(cell.data_type, cell.hyperlink) for cell in cells} == {("s", None)}


def test_csv_defuses_formulas_and_keeps_all_else_exactly():
    rows = list(csv.reader(io.StringIO(export_table(TABLE, "csv", "t").decode("utf-8-sig"))))
    assert [row[0] for row in rows] == ["'=name", *(f"'{text}" for text in FORMULAS), *PLAIN]
    assert (float(rows[1][1]), rows[2][1]) == (0.1 + 0.2, "")


def test_csv_beyond_ascii_has_the_mark_that_excel_needs():
    assert export_table(TABLE, "csv", "t").startswith(b"\xef\xbb\xbf")
    assert export_table(TABLE.slice(0, 3), "csv", "t").startswith(b"'=name")


def test_parquet_is_exact():
    assert pq.read_table(io.BytesIO(export_table(TABLE, "parquet", "t"))) == TABLE


def test_matrices_lists_and_objects_are_spread():
    table = pa.table(
        {
            "z": [None, [[1, 2], [3, 4]], [[5, 6], [7, 8]]],
            "path": [["a"], ["a", "b", "c"], []],
            "class": [{"car": "small"}] * 3,
        }
    )
    assert spread(table.slice(1), ["Intercept", "time"]).to_pydict() == {
        "z[Intercept,Intercept]": [1, 5],
        "z[Intercept,time]": [2, 6],
        "z[time,Intercept]": [3, 7],
        "z[time,time]": [4, 8],
        "path[0]": ["a", None],
        "path[1]": ["b", None],
        "path[2]": ["c", None],
        "class[car]": ["small", "small"],
    }
    assert spread(table).column("z[1,0]").to_pylist() == [None, 3, 7]


def test_labels_are_not_named_after_the_terms():
    assert spread(pa.table({"path": [["a", "b"]]}), ["Intercept", "time"]).column_names == ["path[0]", "path[1]"]


@pytest.mark.parametrize("format", ["csv", "xlsx", "parquet"])
def test_an_empty_table(format):
    assert export_table(pa.table({"z": pa.array([], pa.list_(pa.float64()))}), format, "t")


def test_a_workbook_keeps_types_and_continues_a_long_table(monkeypatch):
    monkeypatch.setattr(exports, "SHEET_ROWS", 2)
    table = pa.table({"n": [1.5, float("nan"), 3], "ok": [True, False, None], "day": [date(2024, 1, 31)] * 3})
    found = sheets(export_workbook({"a/b": table, "History": table.slice(0, 0)}))
    assert list(found) == ["a_b", "a_b (2)", "History (2)"]
    assert [[cell.value for cell in row[:2]] for row in found["a_b"]] == [["n", "ok"], [1.5, True], [None, False]]
    assert found["a_b (2)"][1][2].value.date() == date(2024, 1, 31)


def test_a_table_wider_than_a_sheet_is_refused(monkeypatch):
    monkeypatch.setattr(exports, "SHEET_COLUMNS", 1)
    with pytest.raises(InputError, match="CSV or Parquet"):
        export_table(TABLE, "xlsx", "t")
