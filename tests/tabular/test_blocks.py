"""Where a table begins and ends: blocks beneath it, `range`, no header, aligned columns and pivot tables."""

import csv
import io

import pytest

from app.problems import InputError
from tests.tabular.test_reading import codes, columns, read
from tests.tabular.test_typed_sources import workbook

TRIANGLE = "AY,12,24,36,48\n2020,1000,1800,2100,2200\n2021,1100,2050,2350,\n2022,1250,2200,,\n2023,1300,,,\n"
EXPECTED = {
    "AY": [2020, 2021, 2022, 2023],
    "12": [1000, 1100, 1250, 1300],
    "24": [1800, 2050, 2200, None],
    "36": [2100, 2350, None, None],
    "48": [2200, None, None, None],
}
BENEATH = [
    "Volume weighted,1.81,1.16,1.05,\nSelected,1.8,1.15,1.05,1.0",
    "LDF,1.81,1.16,1.05,",
    "3-yr avg,1.81,1.16,1.05,\nAvg 2021-2023,1.8,1.1,1.0,",
    ",1.81,1.16,1.05,\n,2.2,1.22,1.05,",
    "\n,1.81,1.16,1.05,",
    "\nChain,1.81,1.16,1.05,",
    "Total,4650,6050,4450,2200\n\nFactors,1.81,1.16,1.05,",
    "\nLink ratios\nAY,12-24,24-36,36-48\n2020,1.8,1.17,1.05\n2021,1.86,1.15\n2022,1.76\n\nAverage,1.81,1.16,1.05",
    "\nIncurred\n" + TRIANGLE.replace("00", "50"),
    "\n" + TRIANGLE.replace("00", "50"),
    TRIANGLE.replace("00", "50"),
    "\n\n2020,1.8,1.17,1.05\n2021,1.86,1.15\n2022,1.76",
    "\nYear,Latest,CDF,Ultimate,Reserve,Premium,LR\n2020,2200,1,2200,0,3000,73%\n2021,2350,1.05,2467,117,3100,80%",
    "\n,12-24,24-36,36-48\nSimple,1.81,1.16,1.05\n\nNotes:\n1. Gross of reinsurance\n2. In thousands",
    "\nNotes:\n1,Net of salvage\n2,Excludes storms",
    "\nPaid in 2023,2650",
    "% developed,45%,70%,85%,100%",
    "Check,0,0,0,0",
]


def as_sheet(content, top=0, left=0):
    def typed(cell):
        try:
            return float(cell)
        except ValueError:
            return cell or None

    rows = [[None] * left + [typed(cell) for cell in row] for row in csv.reader(io.StringIO(content))]
    return workbook(Data=[[]] * top + rows)


@pytest.mark.parametrize("beneath", BENEATH)
def test_only_the_first_block_is_read(beneath):
    content = "Paid losses\nas at 31 December 2023\n\n" + TRIANGLE + beneath
    for file in (content, as_sheet(content, 2, 1)):
        assert columns(file) == EXPECTED
        assert "`range`" in next(notice.message for notice in read(file).notices if notice.code == "block_skipped")


@pytest.mark.parametrize("place", [0, 1])
@pytest.mark.parametrize("numbers", ["(1),(2),(3),(4),(5)", ",[1],[2],[3],[4]", "(1),(2),(3),(4),(5) = (4) - (3)"])
def test_a_row_that_numbers_the_columns_is_skipped(numbers, place):
    lines = TRIANGLE.splitlines()
    content = "\n".join([*lines[:place], numbers, *lines[place:]])
    assert (columns(content), codes(content)) == (EXPECTED, {"rows_skipped"})


@pytest.mark.parametrize("numbers", ["1,2,3,4,5", ",,,(1),(2)"])
def test_so_is_a_plainer_one_beneath_the_header(numbers):
    assert columns(TRIANGLE.replace("\n", f"\n{numbers}\n", 1)) == EXPECTED


def test_names_may_begin_with_their_numbers():
    assert list(columns("(1) Year,(2) Paid,(3) Cars\n2021,50,3\n2022,70,9")) == ["(1) Year", "(2) Paid", "(3) Cars"]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("gap", ["", ",,", '"",,', " "])
def test_a_gap_far_down_ends_a_table(gap, ending):
    lines = ["risk,year,paid", *(f"r{at},2022,{at % 7}" for at in range(900)), gap, "region,premium,cars", "North,9,3"]
    assert read(ending.join(lines)).table.num_rows == 900


def test_a_second_table_beneath_a_long_one():
    first = "risk,year,paid\nA,2022,5\nA,2023,7\nB,2022,6\nB,2023,9\n"
    for second in (
        "\nregion,premium,cars\nNorth,100,3\nSouth,200,4",
        "\nIncurred\n" + first,
        "\nAverage,,6.75\nMax,,9",
        "\nMean,,6.75\nStd dev,,1.7\nMin,,5\nMax,,9",
        "Durchschnitt,,6.75\nStandard deviation,,1.7",
    ):
        assert columns(first + second)["paid"] == [5, 7, 6, 9]


@pytest.mark.parametrize(
    ("content", "count"),
    [
        (TRIANGLE.replace("\n", "\n,,,,\n"), 4),
        (TRIANGLE.replace("2023", "2O23"), 4),
        (TRIANGLE + "2024,,,,", 5),
        ("AY,12,24,36,48\n2023,9,,,\n2022,8,9,,\n2021,7,8,9,\nRun-off,6,7,8,9", 4),
        (TRIANGLE.replace("2022", "AY,12,24,36,48\n2022"), 4),
        ("line,AY,12,24\nA,2021,1,2\nA,2022,3,4\nA,2023,5,\n\nB,2021,6,7\nB,2022,8,9\nB,2023,9,", 6),
        ("line,AY,12,24\nA,2021,1,2\n,2022,3,4\n,2023,5,\n\nB,2021,6,7\n,2022,8,9\n,2023,9,", 6),
        ("line,AY,12,24\nA,2021,1,2\nA,2022,3,4\nA,2023,5,\n\nTail,2021,6,7\nTail,2022,8,9\nTail,2023,9,", 6),
        ("risk,paid\nA,1\nB,2\nC,4\n\nrisk,paid\nA,8\nB,9", 5),
        ("risk,paid\nA,1\nB,2\nC,4\n\nMean Machines,9\n\nD,#REF!\n\nE,16", 6),
        ("risk,paid\nA,1\nB,2\nC,4\n\nD,unknown\nE,16\nF,3", 6),
        ("risk,paid\nA,1\nB,2\nC,4\n\nMax,9\nE,16", 5),
    ],
)
def test_gaps_and_odd_rows_do_not_end_a_table(content, count):
    assert read(content).table.num_rows == count


@pytest.mark.parametrize("cells", ["B8:F12", "$b$8:$f$12", "B8", "8:12", "B7:Z99"])
def test_range(cells):
    content = "x,y\n1,2\n3,4\n5,6\n\n,Paid\n\n" + "".join(f",{line}\n" for line in TRIANGLE.splitlines())
    assert columns(content, range=cells) == columns(as_sheet(content), range=cells) == EXPECTED


def test_range_takes_one_of_two_blocks_side_by_side_or_all_of_a_sheet():
    content = "".join(f"{line},,{line.replace('00', '50')}\n" for line in TRIANGLE.splitlines())
    assert columns(content, range="A:E") == columns(as_sheet(content, 3, 2), range="Data!C4:G8") == EXPECTED
    assert columns(TRIANGLE + "LDF,1,1,1,", range="A:E")["AY"][-1] == "LDF"
    assert columns(TRIANGLE, range="A2:B3", header_row=0) == {"column_1": [2020, 2021], "column_2": [1000, 1100]}


@pytest.mark.parametrize("cells", ["B", "L13:B3", "B0:C4", "B3-L13", "X50:Z60", "A1:", "A1:AAAA2"])
def test_a_wrong_range_is_refused(cells):
    with pytest.raises(InputError) as refusal:
        columns(TRIANGLE, range=cells)
    assert refusal.value.faults[0].field == "range"


@pytest.mark.parametrize(
    "content",
    [
        "A,2021,1200\nA,2022,1500\nB,2021,3100",
        "1,1,0.52\n1,2,0.61\n2,1,0.44",
        "A,1200,0.5\nB,1500,0.7\nC,900,0.4",
        "2020,1000,1800,2100\n2021,1100,2050,\n2022,1250,,",
        "1,2,3\n4,5,6\n7,8,10".replace("1,2,3", "1,2,4"),
        "A,2021\nB,2022\nC,2021",
        "P1,2021-03-04,250\nP2,2021-05-06,NA\nP3,2022-01-09,70",
        "5.5\n6.25\n7",
        "A 2021 1200\nA 2022 1500\nB 2021 3100",
    ],
)
def test_a_file_with_no_header_keeps_its_first_row(content):
    reading = read(content)
    assert (reading.table.num_rows, reading.table.column_names[0]) == (3, "column_1")
    assert "no_header" in codes(content)


@pytest.mark.parametrize(
    "header",
    [
        "risk,2019,2020,2022",
        "risk,12,24,36",
        "risk,1,2,3",
        ",12,18,60",
        "0,1,2,3",
        "risk,2023Q4,2024Q1,2024Q2",
        "risk,2022-12-31,2023-12-31,2024-12-31",
        "risk,100000,250000,500000",
        "risk,2021,2022,total",
    ],
)
def test_figures_can_be_a_header(header):
    assert read(f"{header}\nA,15,28,35\nB,11,21,39\nC,13,27,31").table.num_rows == 3


def test_years_head_amounts_that_look_like_years():
    assert list(columns("risk,2021,2022\nA,1950,2010\nB,2040,1980\nC,2005,2100")) == ["risk", "2021", "2022"]


RISKS = {"risk": ["New York", "Ohio", "Utah"], "year": [2021, 2022, 2023], "paid": [1200, None, 15]}


@pytest.mark.parametrize(
    "content",
    [
        "risk      year  paid\nNew York  2021  1200\nOhio      2022\nUtah      2023    15",
        "Paid by state\n\nrisk     year paid\n-------- ---- ----\nNew York 2021 1200\nOhio     2022 NULL\n"
        "Utah     2023   15\n\n(3 rows affected)",
        "      risk year paid\n1 New York 2021 1200\n2     Ohio 2022   NA\n3     Utah 2023   15",
        "risk\t\tyear\tpaid\nNew York\t2021\t1200\nOhio\t\t2022\tNA\nUtah\t\t2023\t15",
        "risk\t\tyear\tpaid\nNew York\t2021\t1200\nOhio\t\t2022\nUtah\t\t2023\t15",
        "risk    year    paid\nNew York  2021  1200\nOhio  2022     .\nUtah   2023  15",
        "risk      year   paid\nNew York  2021  1,200.0\nOhio      2022     NA\nUtah      2023     15",
        '"risk" "year" "paid"\n"1" "New York" 2021 1200\n"2" "Ohio" 2022 NA\n"3" "Utah" 2023 15',
        '"risk" "year" "paid"\n"New York" 2021 1200\n"Ohio" 2022 NA\n"Utah" 2023 15',
        '"risk","year","paid"\n"a","New York",2021,1200\n"b","Ohio",2022,\n"c","Utah",2023,15',
        '"risk";"year";"paid"\n"7";"New York";2021;1200\n"9";"Ohio";2022;NA\n"12";"Utah";2023;15',
        "risk,year,paid\n1,New York,2021,1200\n2,Ohio,2022,NA\n3,Utah,2023,15".replace(",15", ",15.0"),
    ],
)
def test_aligned_columns_and_the_tables_of_r(content):
    assert RISKS.items() <= columns(content).items()


@pytest.mark.parametrize(
    "content",
    [
        "AY 12 24 36 48\n2020 1000 1800 2100 2200\n2021 1100 2050 2350\n2022 1250 2200\n2023 1300",
        "      dev\nAY       12   24   36   48\n  2020 1000 1800 2100 2200\n  2021 1100 2050 2350   NA\n"
        "  2022 1250 2200   NA   NA\n  2023 1300   NA   NA   NA",
        "AY      12    24    36    48\n2020  1000  1800  2100  2200\n2021  1100  2050  2350\n2022  1250  2200\n"
        "2023  1300\n\nLDF   1.81  1.16  1.05",
        TRIANGLE.replace(",", "\t"),
    ],
)
def test_an_aligned_triangle(content):
    assert columns(content) == EXPECTED


def test_cells_stay_under_their_headings():
    assert columns("AY    2022  2023\n2022  1000  1800\n2023        1100")["2022"] == [1000, None]
    assert columns("a\tb\tc\n1\t\t3\n\t5\t6") == {"a": [1, None], "b": [None, 5], "c": [3, 6]}
    assert columns("a\t\tc\n1\t2\t3\n4\t\t6")["c"] == [3, 6]
    assert columns("name\nRisk 1\nRisk 2\nRisk 3") == {"name": ["Risk 1", "Risk 2", "Risk 3"]}
    assert columns('"a","b"\n"1","say \\"x\\" now",5\n"2","y",6')["a"] == ['say "x" now', "y"]


@pytest.mark.parametrize(
    "content",
    [
        "Risk,Year,Paid\nA,2022,11\n,2023,23\nB,2022,35\n,2023,47\n(blank),(blank),\nGrand Total,,116",
        "Risk,Year,Paid\nA,2022,11\n,2023,23\nA Total,,34\nB,2022,35\n,2023,47\nB Total,,82\nGrand Total,,116",
        "Risk,Year,Paid\nA,,34\n,2022,11\n,2023,23\nB,,82\n,2022,35\n,2023,47",
        "Risk,Year,Paid\nA,,\n,2022,11\n,2023,23\nB,,\n,2022,35\n,2023,47",
        "Row Labels,Paid\nA,\n2022,11\n2023,23\nB,\n2022,35\n2023,47\nGrand Total,116",
        "Row Labels,Paid\nA,1034\n2022,1011\n2023,23\nB,1082\n2022,1035\n2023,47\n(blank),\n(blank),\nGrand Total,2116",
    ],
)
def test_pivot_tables(content):
    for file in (content, as_sheet(content)):
        risks, years, paid = columns(file).values()
        assert (risks, years, [amount % 1000 for amount in paid]) == (list("AABB"), [2022, 2023] * 2, [11, 23, 35, 47])


def test_a_pivot_with_three_levels_or_a_blank_column():
    content = "Region,Risk,Year,Paid\nN,A,2022,1\n,,2023,5\n,B,2022,9\n,,2023,7\nS,A,2022,4\n,,2023,6"
    assert list(columns(content).values())[:2] == [list("NNNNSS"), list("AABBAA")]
    assert columns(TRIANGLE.replace("\n", ",\n").replace("48,", "48,(blank)") + "(blank),,,,,") == EXPECTED


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("broker,year,paid\nX,2021,1\n,2022,5\nX,2021,9\n,2022,7", {}),
        ("risk,year,paid\nA,2021,1\n,2021,5\nB,2021,9\n,2022,7", {}),
        ("risk,paid,cars\nA,15,1\n,27,5\nB,31,9\n,44,7", {}),
        ("risk,year,paid\nA,2021,1\n,2022,5\nB,2021,9\n,2022,7", {"text_columns": "risk"}),
    ],
)
def test_labels_that_are_missing_stay_missing(content, options):
    assert next(iter(columns(content, **options).values()))[1::2] == [None, None]
