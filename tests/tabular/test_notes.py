import json

from typer.testing import CliRunner

import credence
from app.cli.fit import command
from app.problems import Notice
from app.tabular.notes import ColumnsInUse
from app.tabular.table import Table
from tests.tabular.test_reading import codes, read


def warned_of(content, *used):
    reading = read(content)
    in_use = ColumnsInUse(lambda identifier: Table.of(reading.table))
    for name in used:
        in_use.load_table("book").column(name)
    return [notice.message for notice in in_use.relevant({"book": reading.notices})]


def test_a_fit_hears_of_the_file_and_of_the_columns_that_it_reads():
    content = ";id;paid;paid 2;start\n1;a;1,5;NA;31/01/2024\n2;b;2,5;7;01/02/2024"
    of_the_file, of_paid = warned_of(content, "id", "PAID")
    assert ("semicolon" in of_the_file, of_paid.startswith('In column "paid", numbers')) == (True, True)
    assert len(warned_of(content, "column_1", "paid", "paid 2", "start")) == len(read(content).notices) == 5


def test_a_column_is_heard_of_however_many_others_have_notes():
    names = [f"paid {chr(97 + at)}" for at in range(26)]
    content = "\n".join(map(",".join, (names, ["1"] * 26, ["NA"] * 25 + ["2"], ["3"] * 25 + ["NA"])))
    assert warned_of(content, "paid z") == ['In column "paid z", "NA" was read as an empty cell.']
    assert warned_of(content, *names)[20:] == ["There are 6 more notes of this kind."]


def test_stored_notes_of_dropped_rows_concern_every_fit():
    in_use, stored = (
        ColumnsInUse(lambda _: Table.of(read("x,y\n1,2").table)),
        Notice("totals_dropped", 'In column "x", …'),
    )
    in_use.load_table("book").column("y")
    assert in_use.relevant({"book": [stored]}) == [stored]


BOOK = "risk;losses;payroll;memo\nA;1,5;10;NA\nA;2,5;12;7\nB;7,5;11;8\nB;9,5;14;9\n"
FIELDS = {"entity": "risk", "total": "losses", "weight": "payroll"}


def test_a_fit_in_python_hears_only_of_its_own_columns(tmp_path):
    (path := tmp_path / "book.csv").write_text(BOOK)
    assert "missing_values" in codes(BOOK)
    heard = {notice.code for notice in credence.fit("buhlmann-straub", path, **FIELDS).warnings}
    assert ("numbers_inferred" in heard, "missing_values" in heard) == (True, False)


def test_the_command_takes_a_range_from_a_pipe():
    beside = "".join(f"note;{line};x\n" for line in BOOK.splitlines())
    arguments = ["buhlmann-straub", "-", "--spec", json.dumps(FIELDS), "--range", "B1:E5", "--json"]
    result = json.loads(CliRunner().invoke(command, arguments, input=beside).stdout)["result"]
    heard = {notice["code"] for notice in result["warnings"]}
    assert (result["diagnostics"]["rows_used"], "range_chosen" in heard, "missing_values" in heard) == (4, True, False)
