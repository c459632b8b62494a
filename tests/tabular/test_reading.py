"""Every way of saving a table gives the table that was saved, or a message that names the cure."""

import gzip
import io
import json
import random
import zipfile
from datetime import date

import pytest

from app.limits import Limits
from app.problems import InputError
from app.tabular.reading import ReadOptions, read_file
from app.tabular.table import Table

CLEAN = {
    "policy": ["007", "012", "130", "007"],
    "town": ["Zürich", "Genève", "Sion", "Zürich"],
    "start": [date(2024, 1, 31), date(2024, 3, 4), date(2023, 12, 1), date(2025, 2, 28)],
    "premium": [1234567.5, 980.25, -300.0, 1200.0],
    "ratio": [0.123, 0.07, None, 1.5],
    "claims": [3, 0, 12, 1],
}
ROWS = [
    list(CLEAN),
    *(["" if cell is None else str(cell) for cell in row] for row in zip(*CLEAN.values(), strict=True)),
]


def text(delimiter=",", above=(), below=(), **columns):
    rows = [list(row) for row in ROWS]
    for name, cells in columns.items():
        for row, cell in zip(rows[1:], cells, strict=True):
            row[ROWS[0].index(name)] = f'"{cell}"' if delimiter in cell else cell
    return "\n".join([*above, *map(delimiter.join, rows), *below]) + "\n"


def read(content, **options):
    return read_file(content.encode() if isinstance(content, str) else content, ReadOptions(**options), Limits())


def columns(content, **options):
    return read(content, **options).table.to_pydict()


def codes(content, **options):
    return {notice.code for notice in read(content, **options).notices}


def zipped(content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("book.csv", content)
    return file.getvalue()


RECORDS = [dict(zip(CLEAN, row, strict=True)) for row in zip(*CLEAN.values(), strict=True)]
EUROPEAN = {"premium": ["1.234.567,50 €", "980,25 €", "-300,00 €", "1.200,00 €"], "ratio": ["0,123", "0,07", "", "1,5"]}
SILENT_FORMS = {
    "clean": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "gzip": gzip.compress(text().encode()),
    "zip": zipped(text()),
    "CRLF": text().replace("\n", "\r\n"),
    "CR": text().replace("\n", "\r"),
    "blank lines": text().replace("\n", "\n\n"),
    "spaces": text(" , "),
    "quoted after spaces": "\n".join(", ".join(f'"{cell}"' for cell in row) for row in ROWS),
    "trailing commas": text().replace("\n", ",,\n"),
    "decomposed accents": text(town=["Zu\u0308rich", "Genève\u00a0", " Sion", "Zürich"]),
    "JSON records": json.dumps(RECORDS, default=str),
    "JSON columns": json.dumps(CLEAN, default=str, indent=2),
    "JSON in a wrapper": json.dumps({"count": 4, "data": RECORDS}, default=str),
    "JSON by index": json.dumps({name: dict(enumerate(cells)) for name, cells in CLEAN.items()}, default=str),
    "JSON in a code fence": f"```json\n{json.dumps(RECORDS, default=str)}\n```",
    "JSON rows": json.dumps(ROWS),
    "JSON Lines": gzip.compress("\n".join(json.dumps(record, default=str) for record in RECORDS).encode()),
}
NOTED_FORMS = {
    "UTF-16": (text().encode("utf-16"), "encoding_inferred"),
    "UTF-16 unmarked": (text().encode("utf-16-be"), "encoding_inferred"),
    "cp1252": (text().encode("cp1252"), "encoding_inferred"),
    "stray byte": (text().encode().replace("ü".encode(), b"\xfc", 1), "encoding_inferred"),
    "tabs": (text("\t"), "delimiter_inferred"),
    "pipes": (text("|"), "delimiter_inferred"),
    "sep line": (text(";", above=["sep=;"]), "delimiter_inferred"),
    "European": (text(";", above=["Prämien, brutto", "Stand 2025, Q1"], **EUROPEAN), "numbers_inferred"),
    "European with commas": (text(**EUROPEAN), "numbers_inferred"),
    "accounting": (text(premium=["$1,234,567.50", " $ 980.25 ", "($300.00)", "$1,200"]), "numbers_inferred"),
    "Swiss": (text(premium=["CHF 1’234’567.50", "CHF 980.25", "CHF 300.00-", "CHF 1'200"]), "numbers_inferred"),
    "French": (text(";", premium=["1\u202f234\u202f567,5", "980,25", "−300", "1 200"]), "numbers_inferred"),
    "Indian": (text(premium=["₹12,34,567.5", "₹980.25", "-₹300", "₹1,200"]), "numbers_inferred"),
    "percentages": (text(ratio=["12.3%", "7 %", "", "150%"]), "numbers_inferred"),
    **{token: (text(ratio=["0.123", "0.07", token, "1.5"]), "missing_values") for token in ("NA", "N/A", "-", "#N/A")},
    "day first": (text(start=["31/01/2024", "04/03/2024", "1/12/2023", "28/02/25"]), "dates_inferred"),
    "month first": (text(start=["1/31/2024 0:00", "3/4/2024", "12/1/2023 11:30 PM", "2/28/2025"]), "dates_inferred"),
    "month names": (text(start=["31-Jan-24", "March 4th, 2024", "1. Dezember 2023", "28FEB2025"]), "dates_inferred"),
    "title": (text(above=["Motor book,,,,,", ",,,,,"]), "rows_skipped"),
    "export details": (text(above=["Exported,2025-03-01", "Rows,4", ""]), "rows_skipped"),
    "group names": (text(above=["Risk,Risk,Risk,Money,Money,Money"]), "rows_skipped"),
    "units": (text().replace("\n", "\n,,,(EUR),%,\n", 1), "rows_skipped"),
    "repeated header": (text().replace("\n130", f"\n{','.join(ROWS[0])}\n130"), "rows_skipped"),
    "row of dashes": (text().replace("\n130", "\n-,-,-,-,-,-\n130"), "rows_skipped"),
    "footnote": (text(below=["", "Source: the policy system"]), "rows_skipped"),
    "totals": (text(below=[",,,,,", "Grand Total,,,1236447.75,0.56,16", "* unaudited"]), "totals_dropped"),
    "totals with no label": (text(below=[",,,1236447.75,,16"]), "totals_dropped"),
    "totals by another name": (text(below=["All policies,,,1236447.75,,16"]), "totals_dropped"),
}


@pytest.mark.parametrize("form", SILENT_FORMS)
def test_forms_that_need_no_inference(form):
    assert columns(SILENT_FORMS[form]) == CLEAN
    assert not codes(SILENT_FORMS[form])


@pytest.mark.parametrize("form", NOTED_FORMS)
def test_forms_that_are_inferred_with_a_note(form):
    content, code = NOTED_FORMS[form]
    assert columns(content) == CLEAN
    assert code in codes(content)


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1251", ["Москва", "Санкт-Петербург", "Новосибирск", "Казань"]),
        ("cp1250", ["Łódź", "Wrocław", "Białystok", "Częstochowa"]),
        ("cp932", ["東京都", "さいたま市", "ひたちなか市", "大阪府"]),
    ],
)
def test_other_code_pages(encoding, towns):
    assert columns(text(town=towns).encode(encoding))["town"] == towns
    assert columns(text(town=towns).encode(encoding), encoding=encoding)["town"] == towns


@pytest.mark.parametrize(
    ("content", "field", "answers"),
    [
        ('id,x\na,"1,234"\nb,"2,500"', "decimal", {"point": [1234, 2500], "comma": [1.234, 2.5]}),
        ("id;x\na;1,234\nb;7", "decimal", {"point": [1234, 7], "comma": [1.234, 7]}),
        ("id;x\na;1.234\nb;2.500", "decimal", {"point": [1.234, 2.5], "comma": [1234, 2500]}),
        ('id,x,y\na,1.234,"0,5"', "decimal", {"point": [1.234], "comma": [1234]}),
        ("id,x\na,1.230\nb,407", "decimal", {"point": [1.23, 407], "comma": [1230, 407]}),
        ("id,x\na,1.302\nb,519", "decimal", {"point": [1.302, 519], "comma": [1302, 519]}),
        ("id\tx\na\t1.001\nb\t951", "decimal", {"point": [1.001, 951], "comma": [1001, 951]}),
        ("id,x\na,03/04/2025", "date_order", {"dmy": [date(2025, 4, 3)], "mdy": [date(2025, 3, 4)]}),
        ("id,x\na,24-01-31", "date_order", {"dmy": [date(2031, 1, 24)], "ymd": [date(2024, 1, 31)]}),
    ],
)
def test_an_ambiguous_file_names_the_parameter_that_settles_it(content, field, answers):
    with pytest.raises(InputError, match=f'"x" is ambiguous.*`{field}`'):
        read(content)
    for choice, expected in answers.items():
        assert columns(content, **{field: choice})["x"] == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x;y\n1,234;0,5", [1.234]),
        ("x;y\n1,234;0.5", [1234]),
        ("x;y\n1.234;0,5", [1234]),
        ("x;y\n1.234;0.5", [1.234]),
        ("x,y\n1.231,0.5\n407,1", [1.231, 407]),
        ("x;y\n1.230;1\n407;1", [1230, 407]),
        ("x\ty\n123.444\t1\n121\t1", [123.444, 121]),
        ("x,y\n03/04/2025,31/12/2025", [date(2025, 4, 3)]),
        ("x,y\n01/01/2025,1", [date(2025, 1, 1)]),
        ("x,y\n03.04.2025,1", [date(2025, 4, 3)]),
        ("x,y\n31/12/68,1\n31/12/69,1", [date(2068, 12, 31), date(1969, 12, 31)]),
    ],
)
def test_the_rest_of_the_file_settles_a_doubt(content, expected):
    assert columns(content)["x"] == expected


def test_many_whole_hundreds_show_that_a_separator_marks_thousands():
    amounts = [331, 407, 396, 348, 341, 1147, 1357, 7861, 9251, 2902]
    assert columns("x;y\n" + "".join(f"{amount:,};1\n" for amount in amounts))["x"] == amounts


def test_the_first_days_of_quarters_are_not_days_of_january():
    days = [date(year, month, 1) for year in (2023, 2024) for month in (1, 4, 7, 10)]
    for spelling in ("%d/%m/%Y", "%m/%d/%Y"):
        assert columns("x,y\n" + "".join(f"{day:{spelling}},1\n" for day in days))["x"] == days


@pytest.mark.parametrize(
    "labels",
    [
        ["7", "007"],
        ["12345678901234567890", "12345678901234567891"],
        ["12E3", "12000"],
        ["0x1F", "31"],
        ["1.1", "1.10"],
        ["1.2.10", "1.2.11"],
        ["EU", "NA"],
        ["0000-01-01", "0000-01-02"],
        ["18-25", "26-35"],
        ["2005Q1", "2005Q2"],
        ["2003-Oct", "2003-Nov"],
        ["None", "Total loss"],
    ],
)
def test_identifiers_stay_as_written(labels):
    assert columns(f"id,x\n{labels[0]},1\n{labels[1]},2") == {"id": labels, "x": [1, 2]}


@pytest.mark.parametrize(
    ("cells", "row", "shown"),
    [
        (["1", "2", "about 3", "4"], 3, "about 3"),
        (["$1,200.50", "$2.00", "#DIV/0!", "$4.00"], 3, "#DIV/0!"),
        (["1", "NaN", "3", "4"], 2, "NaN"),
        (["1,200.5", "NA", "3", "-inf"], 4, "infinity"),
        (["1", "2", "3", "1e999"], 4, "infinity"),
        (["1.5", "2,5", "3.5", "4.5"], 2, "2,5"),
        (["$1", "€2", "$3", "$4"], 1, "ambiguous"),
        (["12%", "15", "9%", "4%"], 1, "ambiguous"),
        (["1", "2", "(3", "4"], 3, "(3"),
        (["1", "2", "1,23,4", "4"], 3, "1,23,4"),
        (["1", "2", "10²", "4"], 3, "10²"),
    ],
)
def test_a_bad_number_is_refused_with_its_row_by_the_fit_that_needs_it(cells, row, shown):
    with pytest.raises(InputError) as refusal:
        Table.of(read(text(premium=cells)).table).numbers("premium", missing_ok=True)
    assert (refusal.value.faults[0].column, refusal.value.faults[0].row) == ("premium", row)
    assert shown in refusal.value.detail


def test_serial_numbers_are_dates_by_name_by_request_or_where_a_fit_needs_them():
    content = "LossDate,start,quarter,amount\n45322,45322,45382,9\n45355,45355,45473,9\n45261,45261,45565,9"
    read_as = columns(content)
    assert read_as["LossDate"] == columns(content, date_columns="START")["start"] == CLEAN["start"][:3]
    assert read_as["quarter"] == [date(2024, 3, 31), date(2024, 6, 30), date(2024, 9, 30)]
    assert read_as["start"] == [45322, 45355, 45261]
    assert Table.of(read(content).table).dates("start").tolist() == CLEAN["start"][:3]
    with pytest.raises(InputError, match="row 1"):
        Table.of(read("year\n2020").table).dates("year")


def test_subtotals_are_dropped_only_if_they_add_up():
    rows = "id,x\nA,1\nA,2\nA Total,3\nB,5\nB,6\nB Total,{}\n"
    assert columns(rows.format(11) + "Grand Total,14")["x"] == [1, 2, 5, 6]
    assert columns(rows.format(11))["x"] == [1, 2, 5, 6]
    assert columns(rows.format(12))["x"] == [1, 2, 3, 5, 6, 12]


def test_an_entity_called_total_is_data():
    content = "id,year,x\nShell,1,5\nShell,2,6\nTotal,1,7\nTotal,2,9"
    assert columns(content)["x"] == [5, 6, 7, 9]
    assert codes(content) == {"totals_kept"}
    assert columns("id,x\nA,1\nB,2\nTotal,3", totals="keep")["x"] == [1, 2, 3]
    assert columns("id,x\nA,1\nB,2\nBook,3", totals="drop")["x"] == [1, 2]


def test_a_triangle_keeps_its_header_of_numbers_and_its_short_rows():
    expected = {"column_1": [2021, 2022, 2023], "12": [1, 2, 3], "24": [4, 5, None], "36": [6, None, None]}
    assert columns("Paid\n,12,24,36\n2021,1,4,6\n2022,2,5\n2023,3") == expected


def test_options_override_inference():
    assert columns("a,1\nb,2", header_row=0) == {"column_1": ["a", "b"], "column_2": [1, 2]}
    assert columns("p,q\nid,x\na,1", header_row=2) == {"id": ["a"], "x": [1]}
    assert columns("id,x\nNA,1.50\n5%,2", text_columns="id, X") == {"id": ["NA", "5%"], "x": ["1.50", "2"]}
    assert columns("id  x\na   1", delimiter="space") == {"id": ["a"], "x": [1]}


def test_names_are_tidied_and_made_distinct():
    assert list(columns(" Paid \u00a0Loss ,x,x\n1,2,3")) == ["Paid Loss", "x", "x_2"]


def test_labels_that_differ_only_in_case_are_pointed_out():
    assert codes("cover,x\nfire,1\nFire,2") == {"similar_labels"}


@pytest.mark.parametrize(
    ("content", "options", "mentions"),
    [
        (b"", {}, "empty"),
        (b"id,x\n", {}, "no rows"),
        (b"id,x\na,1\nb,1,234\nc,3\nd,4", {}, "Line 3 has 3 cells"),
        (b"id,x\na,1,234\nb,2,345\nc,3,456", {}, "Line 2 has 3 cells"),
        (b'x,id\n1,"a\n2,b\n3,c\n', {}, "quotation mark"),
        (b'id,x\n"a,1\nb,2\nc",3\n', {}, "quotation mark"),
        (gzip.compress(b"id,x\n" * 99, mtime=0)[:-9], {}, "damaged"),
        (b"PK\x03\x04" + bytes(99), {}, "damaged"),
        (b"PAR1" + bytes(99), {}, "damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), {}, "damaged"),
        (bytes(range(256)), {}, "not a table"),
        (b"<html><table>", {}, "HTML"),
        (b'{"x": 1}\n{"x": }', {}, "line 2"),
        (b'[{"x": 1}, 2]', {}, "Row 2"),
        (b'[{"x": [1]}]', {}, "row 1"),
        (b'{"x": [1], "y": []}', {}, "equally long"),
        (b"x\n\xff", {"encoding": "utf-8"}, "Line 2"),
        (b"x\n1", {"encoding": "rot13"}, "no encoding"),
        (b"x\n1", {"header_row": 5}, "header_row"),
        (b"x\n1", {"text_columns": "y"}, "text_columns"),
        (b"x\n1", {"date_columns": "x"}, "date_columns"),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(content, options, mentions):
    with pytest.raises(InputError, match=mentions):
        read(content, **options)


def test_a_damaged_file_is_read_or_refused_and_never_crashes():
    generator = random.Random(7)
    forms = [*SILENT_FORMS.values(), *(content for content, _ in NOTED_FORMS.values())]
    for _ in range(400):
        content = bytearray(form.encode() if isinstance(form := generator.choice(forms), str) else form)
        for _ in range(generator.randint(1, 5)):
            at = generator.randrange(len(content) + 1)
            content[at : at + generator.choice([0, 1, 1, 30])] = generator.choices(b'",;\n\t .-(%e0\0\xff[{', k=2)
        try:
            table = read(bytes(content)).table
        except InputError:
            continue
        table.validate(full=True)
        assert table.num_rows
