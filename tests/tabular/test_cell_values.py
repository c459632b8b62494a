"""Cells that mean something other than they seem to: dashes, points, errors, and what pandas keeps aside."""

import io
from datetime import date

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from app.limits import MIB, Limits
from app.problems import InputError, TooLargeError
from app.tabular.reading import ReadOptions, read_file, read_frame, read_inline
from tests.tabular.test_layouts import xls
from tests.tabular.test_reading import codes, columns, read


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("paid", ["1200", "-", "35"], [1200, 0, 35]),
        ("claims", ["2", "–", "1"], [2, 0, 1]),
        ("paid", ['"1,200.50"', " -   ", "NA"], [1200.5, 0, None]),
        ("ratio", ["0.5", " -   ", "0.7"], [0.5, 0, 0.7]),
        ("x", ["0.5", "-", "0.7"], [0.5, None, 0.7]),
        ("x", ["50%", "-", "1700%"], [0.5, None, 17]),
        ("built", ["1998", "-", "2005"], [1998, None, 2005]),
        ("driver age", ["41", "-", "35"], [41, None, 35]),
        ("Accident Year Losses", ["1200", "−", "35"], [1200, 0, 35]),
        ("Claims in year", ["12", "-", "35"], [12, 0, 35]),
        ("Loss month", ["12", "-", "3"], [12, None, 3]),
        ("cover", ["fire", "-", "theft"], ["fire", None, "theft"]),
    ],
)
def test_a_dash_is_zero_among_amounts(name, cells, expected):
    content = f"id,{name}\n" + "".join(f"{label},{cell}\n" for label, cell in zip("abc", cells, strict=True))
    assert columns(content)[name] == expected
    assert any(notice.message.startswith(f'In column "{name}", a dash') for notice in read(content).notices)


@pytest.mark.parametrize("zero", ["- €", " -   € ", "€ -"])
def test_a_dash_beside_its_currency_is_zero(zero):
    assert columns(f"id;paid\na;1.200,50 €\nb;{zero}\nc;35,00 €")["paid"] == [1200.5, 0, 35]


def test_an_error_among_labels_is_pointed_out():
    [notice] = read("risk,paid\nAcme,5\n#REF!,7\nBirch,6\n#REF!,19").notices
    assert notice.message.startswith('In column "risk", "#REF!" in row 2 is a spreadsheet\'s error')


@pytest.mark.parametrize(("label", "code"), [('""""', "mixed_column"), ("Acme (cont'd)", "similar_labels")])
def test_a_label_that_stands_for_the_one_above_is_pointed_out(label, code):
    assert [notice.code for notice in read(f"risk,paid\nAcme,5\n{label},7\nBirch,6\nElm,19").notices] == [code]


def test_amounts_under_an_age_are_not_called_dates():
    assert read("AY,12,24\n2021,37903,44100\n2022,38511,").notices == []


def test_the_option_settles_a_dash():
    content = "id,paid,ratio\na,12,0.5\nb,-,-"
    assert list(columns(content, dashes="zero").values())[1:] == [[12, 0], [0.5, 0]]
    assert list(columns(content, dashes="empty").values())[1:] == [[12, None], [0.5, None]]


@pytest.mark.parametrize("future", ["", "-"])
@pytest.mark.parametrize("order", [1, -1])
def test_dashes_in_the_future_are_empty(future, order):
    rows = ["2019,90,50,-,10,-", "2020,80,40,20,-,F", "2021,70,-,30,F,F", "2022,60,35,F,F,F", "2023,55,F,F,F,F"]
    read_as = columns("AY,12,24,36,48,60\n" + "\n".join(rows[::order]).replace("F", future))
    assert [cells[::order] for cells in read_as.values()][2:] == [
        [50, 40, 0, 35, None],
        [0, 20, 30, None, None],
        [10, 0, None, None, None],
        [0, None, None, None, None],
    ]


def test_dashes_before_an_origin_and_in_inline_data():
    read_as = columns("AY,2021,2022,2023\n2021,90,-,20\n2022,-,80,40\n2023,-,-,70")
    assert list(read_as.values())[1:3] == [[90, None, None], [0, 80, None]]
    data = {"AY": [2021, 2022, 2023], "1": [90, 80, 70], "2": ["-", 40, "-"], "3": [20, "-", "-"]}
    assert list(read_inline(data, Limits()).table.to_pydict().values())[2:] == [[0, 40, None], [20, None, None]]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("month", ["2021.01", "2021.02", "2021.03", "2021.04"]),
        ("t", ["10.2023", "11.2023", "12.2023", "1.2024"]),
        ("t", ["2021.1", "2021.2", "2021.3", "2021.4"]),
        ("trade", ["65.12", "65.12", "41.20", "41.20"]),
        ("class code", ["1.1", "1.2", "2.1", "3.4"]),
    ],
)
def test_months_and_codes_do_not_settle_the_decimal_mark(name, cells):
    rows = zip("abcd", cells, ["1.200", "3.150", "2.075", "9.100"], strict=True)
    content = f"id;{name};paid\n" + "\n".join(map(";".join, rows))
    with pytest.raises(InputError, match="`decimal`"):
        columns(content)
    assert columns(content, decimal="comma")["paid"] == [1200, 3150, 2075, 9100]


@pytest.mark.parametrize("delimiter", ",\t|")
def test_amounts_that_could_all_be_thousands_have_a_note(delimiter):
    content = "id,paid\na,5.012\nb,10.907\nc,3.410".replace(",", delimiter)
    assert (columns(content)["paid"], "numbers_inferred" in codes(content)) == ([5.012, 10.907, 3.41], True)
    assert "numbers_inferred" not in codes(content, decimal="point") | codes(content + f"\nd{delimiter}0.125")


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("gbk", ["地区", "北京", "上海"]),
        ("gbk", ["险种", "车险", "财产险"]),
        ("gbk", ["保单", "广东", "河北"]),
        ("gbk", ["id", "甲", "乙"]),
        ("gbk", ["省份", "浙江", "深圳市（福田）"]),
        ("cp949", ["지역", "서울", "부산"]),
        ("cp949", ["보험종목", "자동차", "화재"]),
        ("cp1251", ["ГОРОД", "МОСКВА", "Тула"]),
        ("cp1252", ["Région", "Île-de-France", "Côte d'Azur"]),
    ],
)
def test_the_code_page_of_a_short_file(encoding, words):
    content = "{},x\n{},1\n{},2\n".format(*words).encode(encoding)
    assert columns(content)[words[0]] == words[1:]


def test_errors_in_an_old_workbook():
    rows = [["id", "x", "y"], ["a", b"\x17", 1], ["b", 2, (b"\x07",)], ["c", 3, b"\x2a"], [b"\x0f"]]
    assert columns(xls(rows)) == {
        "id": ["a", "b", "c", "#VALUE!"],
        "x": ["#REF!", "2", "3", None],
        "y": ["1", "#DIV/0!", None, None],
    }


PAID = pd.DataFrame({"paid": [5.5, 7.0, 9.0]})


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.RangeIndex(2021, 2024, name="AY"), {"AY": [2021, 2022, 2023]}),
        (pd.RangeIndex(2021, 2024), {"index": [2021, 2022, 2023]}),
        (pd.RangeIndex(1, 4), {"index": [1, 2, 3]}),
        (pd.Index(list("abc")), {"index": list("abc")}),
        (pd.period_range("2021", periods=3, freq="Y", name="AY"), {"AY": [2021, 2022, 2023]}),
        (pd.period_range("2021Q4", periods=3, freq="Q"), {"index": ["2021Q4", "2022Q1", "2022Q2"]}),
        (pd.period_range("1969-11", periods=3, freq="M", name="t"), {"t": ["1969-11", "1969-12", "1970-01"]}),
        (pd.MultiIndex.from_arrays([list("aab"), [1, 2, 1]], names=["r", "t"]), {"r": list("aab"), "t": [1, 2, 1]}),
        (pd.RangeIndex(3), {}),
        (pd.Index([4, 0, 2]), {}),
    ],
)
def test_the_index_of_a_pandas_table_is_a_column(index, expected):
    frame = PAID.set_axis(index)
    assert columns(frame.to_parquet()) == expected | PAID.to_dict("list")
    in_memory = read_frame(frame, Limits()).table.to_pydict()
    assert {name: list(map(str, in_memory[name])) for name in in_memory.keys() - {"paid"}} == {
        name: list(map(str, cells)) for name, cells in expected.items()
    }


@pytest.mark.parametrize("frequency", ["D", "W", "W-WED"])
def test_short_periods_are_their_first_days(frequency):
    periods = pd.period_range(date(2024, 1, 31), periods=3, freq=frequency)
    assert columns(PAID.assign(t=periods).to_parquet())["t"] == periods.start_time.date.tolist()


@pytest.mark.parametrize(("frequency", "count"), [("Y-JUN", 1), ("Q-MAR", 1), ("Q-DEC", 0), ("Y", 0), ("W-WED", 0)])
def test_periods_of_a_fiscal_year_are_pointed_out(frequency, count):
    frame = pd.DataFrame({"origin": pd.period_range("2021-09-01", periods=3, freq=frequency), "paid": [5, 9, 7]})
    for reading in (read(frame.to_parquet()), read_frame(frame, Limits())):
        assert sum("a year that ends in" in notice.message for notice in reading.notices) == count


def test_periods_are_known_without_pandas():
    about = {"ARROW:extension:name": "pandas.period", "ARROW:extension:metadata": '{"freq": "Q-DEC"}'}
    table = pa.table({"t": [207, 208]}, pa.schema([pa.field("t", pa.int64(), metadata=about)]))
    assert read_frame(table, Limits()).table.to_pydict() == {"t": ["2021Q4", "2022Q1"]}


@pytest.mark.parametrize("orient", ["columns", "index", "split"])
def test_the_index_in_json(orient):
    assert columns(PAID.set_axis([2021, 2022, 2023]).to_json(orient=orient))["index"] == [2021, 2022, 2023]


def delta_encoded(table, encoding):
    pq.write_table(table, file := io.BytesIO(), use_dictionary=False, column_encoding=encoding)
    return file.getvalue()


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_parquet_stored_as_differences(encoding):
    table = pa.table({"id": ["fleet a", None, "fleet b"], "n": [5, 7, 9], "x": [0.5, 1.5, 2.5]})
    content = delta_encoded(table, {"id": encoding, "n": "DELTA_BINARY_PACKED", "x": "BYTE_STREAM_SPLIT"})
    assert columns(content) == table.to_pydict()


def test_differences_count_at_their_full_size():
    content = delta_encoded(pa.table({"id": ["a" * 30_000] * 100}), "DELTA_BYTE_ARRAY")
    with pytest.raises(TooLargeError):
        read_file(content, ReadOptions(), Limits(max_decompressed_bytes=MIB))
