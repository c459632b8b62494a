"""Workbooks, Parquet, data frames and inline data, and the limits on every kind of file."""

import gzip
import io
import tracemalloc
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from app.limits import MIB, Limits
from app.problems import InputError, TooLargeError
from app.tabular.reading import ReadOptions, read_file, read_frame, read_inline
from app.tabular.table import Table


def workbook(change=lambda sheet: None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    change(sheet)
    book.save(file := io.BytesIO())
    return file.getvalue()


def parquet(**columns):
    pq.write_table(pa.table(columns), file := io.BytesIO())
    return file.getvalue()


def columns(content, limits=None, **options):
    return read_file(content, ReadOptions(**options), limits or Limits()).table.to_pydict()


def test_a_sheet_as_an_analyst_lays_it_out():
    rows = [
        [],
        [None, "Motor book"],
        [],
        [None, " Policy ", "Start", 2024, "Ratio"],
        [None, "007", datetime(2024, 1, 31), 1200, 1.234],
        [],
        [None, 12, "4 Mar 2024", "1.300,5", "N/A"],
        [None, "Total", None, "=SUM(D5:D7)"],
    ]
    assert columns(workbook(Cover=[["Read me"], ["Confidential"]], Data=rows)) == {
        "Policy": ["007", "12"],
        "Start": [date(2024, 1, 31), date(2024, 3, 4)],
        "2024": [1200, 1300.5],
        "Ratio": [1.234, None],
    }
    assert list(columns(workbook(Data=rows), header_row=4)) == ["Policy", "Start", "2024", "Ratio"]


def test_a_sheet_is_chosen_by_name_or_number():
    content = workbook(Paid=[["id", "x"], ["a", 1], ["b", 2]], Incurred=[["id", "x"], ["a", 3]])
    assert columns(content)["x"] == [1, 2]
    assert '"Incurred", set `sheet`' in read_file(content, ReadOptions(), Limits()).notices[0].message
    assert columns(content, sheet="incurred")["x"] == columns(gzip.compress(content), sheet="2")["x"] == [3]
    with pytest.raises(InputError, match='"Paid", "Incurred"'):
        columns(content, sheet="Other")


def test_cells_are_read_as_the_sheet_shows_them():
    def change(sheet):
        sheet.merge_cells("A2:A3")
        sheet["B2"].number_format = sheet["B3"].number_format = "00000"

    rows = [["region", "zip", "x", "y"], ["north", 2134, 1, "=1+1"], [None, 90210, "#DIV/0!", 2]]
    assert columns(workbook(change, Data=rows)) == {
        "region": ["north", "north"],
        "zip": ["02134", "90210"],
        "x": ["1", "#DIV/0!"],
        "y": ["a formula that was never calculated", "2"],
    }


def test_a_merged_label_ends_with_its_range():
    rows = [["region", "x"], ["north", 1], [None, 2], ["south", 4]]
    assert columns(workbook(lambda sheet: sheet.merge_cells("A2:A3"), Data=rows))["region"] == [
        "north",
        "north",
        "south",
    ]


def test_parquet_types_become_the_plain_ones():
    content = parquet(
        id=pa.array(["7", "12"]).dictionary_encode(),
        small=pa.array([1, None], pa.int8()),
        single=pa.array([0.1, 2], pa.float32()),
        money=[Decimal("1.10"), Decimal("-2.25")],
        when=[datetime(2024, 1, 31, 13), datetime(1960, 3, 4, 5)],
        nested=[[1], [2]],
    )
    assert columns(content) == {
        "id": ["7", "12"],
        "small": [1, None],
        "single": [0.1, 2],
        "money": [1.1, -2.25],
        "when": [date(2024, 1, 31), date(1960, 3, 4)],
    }


def test_a_data_frame():
    frame = pd.DataFrame(
        {
            "id": pd.Categorical(["a", "b"]),
            "quarter": pd.period_range("2024Q4", periods=2, freq="Q"),
            "x": [1.5, np.nan],
            "mixed": [7, "007"],
            2024: np.array([1, 2], np.uint8),
        }
    ).set_index("id")
    expected = {"id": ["a", "b"], "quarter": ["2024Q4", "2025Q1"], "x": [1.5, None], "mixed": ["7", "007"]}
    assert read_frame(frame, Limits()).table.to_pydict() == expected | {"2024": [1, 2]}
    with pytest.raises(InputError, match="not a table"):
        read_frame(3, Limits())


def test_inline_data_keeps_its_types_and_its_later_keys():
    records = [{"id": 7, "x": 1, "code": "1"}, {"id": "A", "x": "NA", "code": ""}, {"id": 7.0, "x": 2.5, "late": 2**70}]
    assert read_inline(records, Limits()).table.to_pydict() == {
        "id": ["7", "A", "7"],
        "x": [1, None, 2.5],
        "code": ["1", None, None],
        "late": [None, None, str(2**70)],
    }


def test_inline_text_is_read_when_a_fit_needs_it():
    data = {"x": ["$1,200.50", "N/A"], "day": ["31/01/2024", "04/03/2024"], "y": ["5", "1,234"], "d": ["3/4/2025"] * 2}
    table = Table.of(read_inline(data, Limits()).table)
    np.testing.assert_array_equal(table.numbers("x", missing_ok=True), [1200.5, np.nan])
    assert table.dates("day").tolist() == [date(2024, 1, 31), date(2024, 3, 4)]
    with pytest.raises(InputError, match=r"row 2.*ambiguous"):
        table.numbers("y")
    with pytest.raises(InputError, match=r"row 1.*ambiguous"):
        table.dates("d")


def test_json_lines_whose_types_change_between_blocks():
    filler = b'{"x": 1, "note": "' + b"a" * 5000 + b'"}\n'
    read = columns(filler * 1000 + b'{"x": 2.5, "late": true}\n')
    assert (read["x"][0], read["x"][-1], read["late"][0], read["late"][-1]) == (1, 2.5, None, True)


def _repeated_text_workbook():
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        book.add_worksheet().write_column(0, 0, ["a" * 30_000] * 100)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "limit"),
    [
        (lambda: b"x,y\n" + b"1,2\n" * 11, {"max_rows": 10}),
        (lambda: b"x,y\n" + b"1\n" * 500, {"max_rows": 10}),
        (lambda: b'{"x": 1}\n' * 11, {"max_rows": 10}),
        (lambda: parquet(x=range(11)), {"max_rows": 10}),
        (lambda: workbook(Data=[["x"], *[[1]] * 11]), {"max_rows": 10}),
        (lambda: b"x,y,z\n1,2,3", {"max_columns": 2}),
        (lambda: b'[{"x": 1}, {"y": 1}, {"z": 1}]', {"max_columns": 2}),
        (lambda: b"[" * 40 + b"]" * 40, {"max_json_depth": 32}),
        (lambda: gzip.compress(b"x\n" * MIB), {"max_decompressed_bytes": MIB}),
        (lambda: parquet(x=["a" * 30_000] * 100), {"max_decompressed_bytes": MIB}),
        (lambda: workbook(Data=[[f"{row}" * 10_000] for row in range(100)]), {"max_decompressed_bytes": MIB}),
        (_repeated_text_workbook, {"max_decompressed_bytes": MIB}),
        (
            lambda: workbook(lambda sheet: sheet.cell(900_000, 900, 1), Data=[["x"]]),
            {"max_decompressed_bytes": 99 * MIB},
        ),
    ],
)
def test_a_file_past_a_limit_is_refused_with_the_setting(content, limit):
    with pytest.raises(TooLargeError, match=f"CREDENCE_{next(iter(limit)).upper()}"):
        columns(content(), Limits(**limit))


def test_a_file_at_the_limits_is_read():
    assert len(columns(b"x,y\n" + b"1,2\n" * 10, Limits(max_rows=10, max_columns=2))["x"]) == 10


def test_a_refused_gzip_is_never_held_whole():
    content = gzip.compress(b"1,2\n" * MIB) * 60
    tracemalloc.start()
    with pytest.raises(TooLargeError):
        columns(content, Limits(max_decompressed_bytes=200 * MIB))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80 * MIB
