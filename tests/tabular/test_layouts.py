"""Tables as pivots, R, pandas and SAS lay them out, and rows or columns that only look like something else."""

import struct
from datetime import date

import pandas as pd
import pytest

from app.problems import InputError
from tests.tabular.test_reading import codes, columns

TRIANGLE = "2019,100,150,170\n2020,110,160,\n2021,120,,\n"
LONG = pd.DataFrame({"state": list("AABB"), "year": [2023, 2024] * 2, "loss": [1, 2, 3, 4], "cars": [5, 6, 7, 8]})


@pytest.mark.parametrize(
    "header",
    [
        "origin,12,24,36\n",
        ",Age,Age,Age\norigin,12,24,36\n",
        "Sum of paid,Column Labels,,\norigin,12,24,36\n",
        "Line,Motor,,in USD\n,,,\norigin,12,24,36\n",
        "age,12,24,36\norigin,,,\n",
        ",paid,paid,paid\nage,12,24,36\norigin,,,\n",
    ],
)
def test_the_ages_of_a_triangle_are_its_header(header):
    expected = {"origin": [2019, 2020, 2021], "12": [100, 110, 120], "24": [150, 160, None], "36": [170, None, None]}
    assert columns(header + TRIANGLE) == expected


def test_repeated_periods_are_named_by_their_groups():
    expected = {"state": ["A", "B"], "loss 2023": [1, 3], "loss 2024": [2, 4], "cars 2023": [5, 7], "cars 2024": [6, 8]}
    assert columns(LONG.pivot(index="state", columns="year").to_csv()) == expected
    assert columns(",loss,,cars,\nstate,2023,2024,2023,2024\nA,1,2,5,6\nB,3,4,7,8") == expected


def test_data_that_count_up_are_not_a_header():
    assert columns(",a,b,c\nA,1,2,3\nB,4,5,6\nC,7,8,9")["a"] == [1, 4, 7]


@pytest.mark.parametrize(
    "content",
    [
        "Motor, by state, all years, 2024\n" + LONG.to_csv(index=False),
        "Company,Acme,Line,Motor\n\n" + LONG.to_csv(index=False),
        LONG.to_csv(index=False).replace("\n", "\n-----,----,----,----\n", 1),
        LONG.to_json(orient="index"),
        LONG.to_csv(sep="\t", index_label=False),
        LONG.to_csv(sep=" ", index_label=False, quoting=2),
        LONG.to_csv(index=False).replace("\n", "\nTotal,,10,26\n", 1),
    ],
)
def test_other_programs_layouts(content):
    assert LONG.to_dict("list").items() <= columns(content).items()


@pytest.mark.parametrize(
    "foot", ["Portfolio,2,0.6,100", ",,0.6,100", "Total Result,,,100", "Total,0,0,0", "Total,1,0.6,30\nTotal,2,0.6,70"]
)
def test_totals_with_averages_or_by_period(foot):
    content = f"id,year,ratio,cars\nA,1,0.5,10\nB,1,0.7,20\nA,2,0.6,30\nB,2,0.4,25\nC,2,0.4,15\n{foot}"
    assert columns(content)["cars"] == [10, 20, 30, 25, 15]


@pytest.mark.parametrize("last", ["Total loss,3,900", "All other,3,900", ",3,900"])
def test_a_sum_by_chance_does_not_make_totals(last):
    assert columns(f"type,count,paid\nGlass,1,5\nTheft,2,7\n{last}")["paid"] == [5, 7, 900]


def test_a_last_row_called_total_that_does_not_add_up_is_ambiguous():
    content = "fleet,paid,cars\nShell,10,20\nBP,30,40\nTotal,7,19"
    with pytest.raises(InputError, match=r"Row 3 is ambiguous.*`totals`"):
        columns(content)
    assert columns(content, totals="keep")["paid"] == [10, 30, 7]
    assert columns(content, totals="drop")["paid"] == [10, 30]


def test_a_last_row_of_any_name_that_adds_up_is_pointed_out():
    content = "id,paid\nA,10\nB,20\nC,40\nBook,70"
    assert (columns(content)["paid"], codes(content)) == ([10, 20, 40, 70], {"totals_kept"})


@pytest.mark.parametrize("name", ["paid to date", "paid_to_date", "PaidToDate", "Incurred at valuation date"])
def test_amounts_to_date_are_not_dates(name):
    assert columns(f"id,{name}\na,12000\nb,45000")[name] == [12000, 45000]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["10%", "20%", "none"], ["10%", "20%", "none"]),
        (["1-", "2-", "3+"], ["1-", "2-", "3+"]),
        (['="007"', '="010"'], ["007", "010"]),
        (["15FEB2020:13:10:00.000"], [date(2020, 2, 15)]),
        (
            ["Boë Râlé Teçmérä"] * 150 + [""] * 150 + ["b "] * 150,
            ["Boë Râlé Teçmérä"] * 150 + [None] * 150 + ["b"] * 150,
        ),
    ],
)
def test_cells(cells, expected):
    assert columns("x,y\n" + "".join(f"{cell},1\n" for cell in cells))["x"] == expected


def test_one_stray_byte_does_not_respell_a_file():
    assert columns("x,y\nBoë Râlé Teçmérä,1\n".encode() + b"Jos\xe9,2")["x"] == ["Boë Râlé Teçmérä", "José"]


def xls(rows):
    """Return an Excel 97 file: BIFF8 records, as the one stream of a compound file with sectors of 512 bytes."""

    def record(kind, layout="", *fields):
        return struct.pack(f"<HH{layout}", kind, struct.calcsize(f"<{layout}"), *fields)

    def cell(row, column, value):
        if isinstance(value, str):
            return record(0x204, f"4HB{2 * len(value)}s", row, column, 0, len(value), 1, value.encode("utf-16-le"))
        if isinstance(value, bytes):  # an error
            return record(0x205, "3HcB", row, column, 0, value, 1)
        if isinstance(value, tuple):  # a formula that gives one
            return record(0x6, "3HBxc3xH6xHBc", row, column, 0, 2, value[0], 0xFFFF, 2, 0x1C, value[0])
        return record(0x203, "3Hd", row, column, 0, value)

    def book(sheet_start):
        opening = record(0x809, "HH12x", 0x600, 5) + record(0xE0, "20x")
        return opening + record(0x85, "I4B4s", sheet_start, 0, 0, 4, 0, b"Data") + record(10)

    def entry(name, kind, child, start, size):
        return struct.pack(
            "<64sHBB3i36xiQ", name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, -1, -1, child, start, size
        )

    cells = b"".join(cell(row, column, value) for row, values in enumerate(rows) for column, value in enumerate(values))
    stream = book(len(book(0))) + record(0x809, "HH12x", 0x600, 16) + cells + record(10)
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16x5H6x10i", 62, 3, 0xFFFE, 9, 6, 0, 1, 1, 0, 4096, -2, 0, -2, 0, 0
    )
    chains = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    directory = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    return (
        header.ljust(512, b"\xff")
        + chains.ljust(512, b"\xff")
        + directory.ljust(512, b"\0")
        + stream.ljust(4096, b"\0")
    )


def test_an_old_workbook():
    content = xls([["Motor book"], ["policy", "paid"], ["007", 1.5], ["Zürich", 2], ["Total", 3.5]])
    assert columns(content) == {"policy": ["007", "Zürich"], "paid": [1.5, 2]}
    with pytest.raises(InputError, match="damaged"):
        columns(content[:700])
