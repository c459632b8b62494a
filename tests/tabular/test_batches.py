"""A file that is read in batches gives the table that it would give at once."""

import gzip

import pytest

from app.problems import InputError
from app.tabular import delimited
from tests.tabular.test_reading import NOTED_FORMS, codes, columns, read

ROWS = 300


def file(cells, last=(), foot="", delimiter=";"):
    cells = [*(cells * ROWS)[: ROWS - len(last)], *last]
    lines = [
        delimiter.join(("id", "x", "paid")),
        *(delimiter.join((f"r{at}", cell, f"{at}")) for at, cell in enumerate(cells)),
    ]
    return "\n".join(lines) + "\n" + foot


FILES = {
    "whole numbers, then a fraction": file(["1", "7"], ["2.5"]),
    "numbers, then text": file(["1.50", "7"], ["#REF!"]),
    "numbers, then a leading zero": file(["1", "7"], ["007"]),
    "empty, then dates": file([""], ["2024-01-31"]),
    "a late decimal comma": file(["1.234"], ["1.234,5"]),
    "a late day above twelve": file(["03/04/2025"], ["13/04/2025"]),
    "two decimal marks": file(["1.5"], ["2,5"] * 150),
    "two currencies": file(["$15"], ["€25"] * 150),
    "percent, then none": file(["15%"], ["25"] * 150),
    "NA, then codes": file(["NA"], ["EU", "NA"]),
    "dashes": file(["120", "-"]),
    "line breaks in quotes": file(['"a\nb"', "c"]),
    "a lone quote": file(['5" pipe', *"abcdefg" * 50]),
    "blank rows and repeated headers": file(["1"]).replace("\nr2", "\n;;\nid;x;paid\nr2"),
    "totals and a note": file(["a"], foot=f"Total;;{sum(range(ROWS))}\nSource: the policy system\n" + ";;\n" * 400),
    "totals by their sum": file(["a"], foot=f"All;a;{sum(range(ROWS))}"),
    "trailing delimiters": file(["1"]).replace("\n", ";;\n"),
    "carriage returns": file(["1"]).replace("\n", "\r"),
    "blanks": file(["1"], delimiter=" "),
    "UTF-16": file(["é"]).encode("utf-16"),
    "gzip": gzip.compress(file(["é"]).encode("cp1252")),
    "a title": NOTED_FORMS["title"][0] + NOTED_FORMS["title"][0].split("claims\n")[1] * 20,
}


@pytest.mark.parametrize("name", FILES)
def test_batches_agree_with_the_whole(name, monkeypatch):
    whole, said = read(FILES[name]).table, codes(FILES[name])
    monkeypatch.setattr(delimited, "BATCH_BYTES", 1000)
    reading = read(FILES[name])
    reading.release()
    assert (reading.table.schema, reading.table.to_pydict()) == (whole.schema, whole.to_pydict())
    assert said <= {notice.code for notice in reading.notices}


@pytest.mark.parametrize(
    ("content", "mentions"),
    [
        (file(["1"], foot="a;1;2;3"), f"Line {ROWS + 2} has 4 cells"),
        (file(["1"], foot="a;1;2;3").replace("\n", "\r\n\r\n"), f"Line {2 * ROWS + 3} has 4 cells"),
        (file(["1"], foot="a;1;2;3").replace("\n", "\nshort;1\n", 1), f"Line {ROWS + 3} has 4 cells"),
        ('"Zürich,\nall lines"\n\n' + file(["1"], foot="a;1;2;3"), f"Line {ROWS + 5} has 4 cells"),
        (file(["1,234"]), "`decimal`"),
        (file(["1"], foot='"a;1;2\nb;1;2\nc";1;2'), f"row {ROWS + 1}"),
    ],
    ids=["cells", "after blank lines", "after a short row", "under a title", "doubt", "quote"],
)
def test_a_fault_in_a_later_batch_is_placed_in_the_file(content, mentions, monkeypatch):
    monkeypatch.setattr(delimited, "BATCH_BYTES", 1000)
    with pytest.raises(InputError, match=mentions):
        columns(content)
