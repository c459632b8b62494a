from dataclasses import asdict
from datetime import date

import numpy as np
import pyarrow as pa
import pytest

from app.problems import InputError
from app.tabular.calendar_labels import read_calendar, span_of
from app.tabular.months import MONTHS
from app.tabular.periods import TimeAxis, read_periods
from app.tabular.table import Table


def table(values):
    return Table.of(pa.table({"when": values}))


@pytest.mark.parametrize(
    ("first", "last", "labels"),
    [
        (
            "2019-01-01",
            "2019-12-31",
            "2019|Paid 2019|X2019|YE2019|YE 19|2019 paid|paid_2019|2019*|2019¹|2019E|2019 (est.)|Paid $m 2019|'19|"
            "Paid 2019 (£000)|Accident Year 2019|2019年|19/20|2019/20|X2019.20|FY2019|2019 & Prior|Pre-2020|2019 YTD|"
            "Out 2019|Marine 2019|Claims 2019|(2019)",
        ),
        (
            "2019-01-01",
            "2019-03-31",
            "2019Q1|2019T1|T1 2019|1T19|Q1-19|Paid Q1 2019|X2019.Q1|1st Quarter 2019|1. Quartal 2019|2019 Q1 paid|"
            "Q1 FY19|Quarter 1 of 2019|2019 1Q",
        ),
        ("2019-07-01", "2019-12-31", "2019H2|2019S2|H2 2019|2H19"),
        (
            "2024-03-01",
            "2024-03-31",
            "Mär 2024|Mrz 24|März 2024|mars 2024|marzo de 2024|2024-03|202403|03/2024|2024M03|2024 P3|2024年3月|"
            "Paid Mar-24|PaidMar2024|2024-Mar|MAR2024|mrt. 2024|2024m3",
        ),
        (
            "2019-12-31",
            "2019-12-31",
            "As at 31/12/2019|12/31/2019|31DEC2019|31-Dec-19|Dec 31, 2019|X31.12.2019|X12.31.2019|X2019.12.31|20191231|"
            "paid_2019_12_31|as of 31st December 2019|31. Dezember 2019|2019-12-31 00:00:00|31DEC2019:13:05:00|"
            "31-DEC-19 11.59.00.000000 PM|31-DEC-19 11.59.00.000000000 AM EUROPE/LONDON|2019-12-31-23.59.00.000000|"
            "Paid to 31 Dec 2019|Stand 31.12.2019",
        ),
        ("2019-07-01", "2020-06-30", "01/07/2019 - 30/06/2020|2019-07-01/2020-06-30|1 Jul 2019 to 1 Jul 2020"),
        ("2021-01-04", "2021-01-10", "2021-W01|Week 1 2021|KW 1/2021"),
    ],
)
def test_a_label_covers_its_own_dates(first, last, labels):
    spans = {label: span_of(label) for label in labels.split("|")}
    read = {label: span and (str(span.first), str(span.last)) for label, span in spans.items()}
    assert read == dict.fromkeys(read, (first, last))


@pytest.mark.parametrize(
    "labels",
    [
        "12|24|36",
        "Dev 12|Dev 24",
        "12 months|24 months",
        "AY01|AY02|AY03",
        "0|12|24|36|48|60|72|84|96",
        "1|2|3|99",
        "12-24|24-36|36-48",
        "10-11|11-12|12-13 mo|13-15",
        "1.2|2.2|3.2",
        "-2019|-2018",
        "$2000|$2100",
        "Paid 2019|Incurred 2019",
        "2019|Total 2019|2020",
        "2018|2019 & Prior|2020",
        "2022|2023|2023 YTD",
        "43830|43900|44000",
        "Prior|north",
    ],
)
def test_look_alikes_are_no_calendar(labels):
    assert read_calendar(labels.split("|")) is None


def test_words_qualify_a_span():
    for label in ("2019 & Prior", "2019 and earlier", "<=2019", "<2020", "Prior to 2020", "bis 2019", "2019 (& prior)"):
        span = read_calendar([label, "2020"]).spans[0]
        assert (label, span.and_prior, span.last) == (label, True, date(2019, 12, 31))
    assert read_calendar(["2020", "2021", "Prior"]).spans[2].first == date(2019, 1, 1)
    assert [span_of(label).year for label in ("2019", "FY19", "19/20")] == ["calendar", "fiscal", "split"]
    assert [span_of(label).partial for label in ("2023 YTD", "2023*")] == [True, False]
    assert not any(span.and_prior for span in read_calendar(["Paid up to 2019", "Paid up to 2020"]).spans)


@pytest.mark.parametrize("last", ["2023 (9 months)", "Sep 2023", "2023Q3", "30/09/2023"])
def test_whole_years_may_end_in_a_part_of_one(last):
    span = read_calendar(["2021", "2022", last]).spans[2]
    assert (span.first, span.last, span.partial) == (date(2023, 1, 1), date(2023, 9, 30), True)


@pytest.mark.parametrize(
    ("in_order", "following"),
    [
        ([97, 98, 99, 0, 1, 2], "2003"),
        (["97", "98", "99", "00", "01", "02"], "2003"),
        (["UY98", "UY99", "UY00"], "2001"),
        (["AY67", "AY68", "AY69", "AY70"], "1971"),
        (["98/99", "99/00", "00/01"], "2001"),
        (["10/11", "11/12", "12/13"], "2013"),
        ([10.2023, 11.2023, 12.2023, 1.2024], "2024-02"),
        ([11.2019, 12.2019, 1.202, 2.202], "2020-03"),
        ([3.2019, 4.2019, 1.202, 2.202], "2020Q3"),
        ([112023, 122023, 12024], "2024-02"),
        (["11/23", "12/23", "01/24"], "2024-02"),
        ([1911, 1912, 2001, 2002], "2020-03"),
        ([202303, 202304, 202401], "2024Q2"),
        (["2023-03", "2023-04", "2024-01"], "2024Q2"),
        ([202301, 202302, 202401, 202402], "2025H1"),
        ([202301, 202302, 202303, 202304], "2023-05"),
        ([202351, 202352, 202401, 202402], "2024-01-15"),
        (["Jan 2024", "Feb 2024", "Mär 2024"], "2024-04"),
        (["2019 & Prior", "2020", "2021*", "2022 YTD"], "2023"),
        (["01/07/2019", "01/07/2020", "01/07/2021"], "2022-07"),
        (["12/31/2019", "12/31/2020", "12/31/2021"], "2022"),
        (["43830", "44196", "44561"], "2022"),
        (["Oct", "Nov", "Dec", "Jan", "Feb", "Mar"], "Apr"),
        (["Dez", "Jan", "Feb"], "Mar"),
        (["Q3", "Q4", "Q1", "Q2"], "7"),
        ([10, 11, 12, 1, 2, 3], "16"),
        (["Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec", "Jan", "Feb", "Mar"], "16"),
        (["Jan", "Feb", "Mar", "Apr"], "5"),
    ],
)
def test_periods_follow_one_another(in_order, following):
    for values in (in_order * 2, in_order[::-1] * 2):
        periods = read_periods(table(values), "when")
        assert periods.positions.tolist() == [in_order.index(value) for value in values]
    axis = TimeAxis(**asdict(periods.axis))
    assert [axis.place(value) for value in in_order] == list(range(len(in_order)))
    assert (axis.label(len(in_order)), axis.place(following)) == (following, len(in_order))


@pytest.mark.parametrize(
    ("values", "positions"),
    [
        (["Dec", "Feb", "Jan", "Mar", "Nov", "Oct"], [2, 4, 3, 5, 1, 0]),
        (["Q3", "Q4", "Q1", "Q2", "Q3", "Q4"], [2, 3, 0, 1, 2, 3]),
        ([1, 2, 3, 10, 11, 12], [0, 1, 2, 9, 10, 11]),
        ([202301, 202302, 202303, 202401], [0, 1, 2, 12]),
        (["Jan", "Apr", "Jul", "Oct"], [0, 1, 2, 3]),
    ],
)
def test_a_gap_or_a_late_start_is_not_a_new_year(values, positions):
    assert read_periods(table(values), "when").positions.tolist() == positions


def test_an_open_order_of_day_and_month_is_refused():
    with pytest.raises(InputError, match="date_order"):
        read_periods(table(["03/04/2019", "03/04/2020"]), "when")


def test_no_abbreviation_names_two_months():
    expected = {"mar": 3, "mars": 3, "mai": 5, "juin": 6, "juil": 7, "aout": 8, "sept": 9, "dic": 12, "févr": 2}
    assert {name: MONTHS[name] for name in expected} == expected


@pytest.mark.parametrize("values", [["2021-03", None, "2020-02"], [202103, None, 202002], ["Mar-21", "n/a", "Feb-20"]])
def test_rows_dated_by_month_cover_it(values):
    first, last = table(values).date_spans("when", missing_ok=True)
    assert np.datetime_as_string(first).tolist() == ["2021-03-01", "NaT", "2020-02-01"]
    assert np.datetime_as_string(last).tolist() == ["2021-03-31", "NaT", "2020-02-29"]
    with pytest.raises(InputError, match="no value in row 2"):
        table(values).date_spans("when")


def test_oracle_timestamps_are_dates():
    days = table(["15-MAR-21 10.30.00.000000 AM", "01-APR-21 12.00.00.000000000 PM +01:00"]).dates("when")
    assert days.tolist() == [date(2021, 3, 15), date(2021, 4, 1)]
