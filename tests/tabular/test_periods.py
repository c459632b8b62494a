from dataclasses import asdict
from datetime import date

import orjson
import pyarrow as pa
import pytest

from app.problems import InputError
from app.tabular.periods import TimeAxis, read_periods
from app.tabular.table import Table


def read(values):
    return read_periods(Table.of(pa.table({"when": values})), "when", "period")


@pytest.mark.parametrize(
    ("values", "positions", "grain"),
    [
        ([10, 9, 12, 9], [1, 0, 3, 0], "number"),
        (["10", "9", "12"], [1, 0, 3], "number"),
        ([-1, 0, 2], [0, 1, 3], "number"),
        ([12, 24, 48], [0, 1, 3], "number"),
        ([0.5, 1.0, 2.0], [0, 1, 3], "number"),
        (["P10", "P9", "P12"], [1, 0, 3], "number"),
        (["Q10", "Q9", "Q12"], [1, 0, 3], "number"),
        (["Mar", "January", "Apr"], [2, 0, 3], "number"),
        ([2005, 2007], [0, 2], "year"),
        ([2006.0, 2005.0, 2008.0], [1, 0, 3], "year"),
        (["AY2006", "AY 2005", "AY2008"], [1, 0, 3], "year"),
        (["2005/06", "2006/07", "2008/09"], [0, 1, 3], "year"),
        (["2006Q1", "2005Q4", "2006-q3"], [1, 0, 3], "quarter"),
        (["Q1 2006", "Q4 2005", "3Q06"], [1, 0, 3], "quarter"),
        (["2006/1", "2005/4", "2006/3"], [1, 0, 3], "quarter"),
        ([20061, 20054, 20063], [1, 0, 3], "quarter"),
        ([2006.1, 2005.4, 2006.3], [1, 0, 3], "quarter"),
        ([2006.0, 2005.75, 2006.5], [1, 0, 3], "quarter"),
        ([200603, 200512, 200609], [1, 0, 3], "quarter"),
        (["2005H2", "2006H1", "2007H1"], [0, 1, 3], "half-year"),
        (["2005/1", "2005/2", "2006/1", "2006/2"], [0, 1, 2, 3], "half-year"),
        (["2004-Jan", "2003-Dec", "2004-Mar"], [1, 0, 3], "month"),
        (["Jan-00", "Dec-99", "March 2000"], [1, 0, 3], "month"),
        (["2004-01", "2003-12", "2004-03"], [1, 0, 3], "month"),
        (["2004/1", "2003/12", "2004/3"], [1, 0, 3], "month"),
        (["01/2004", "12/2003", "03/2004"], [1, 0, 3], "month"),
        ([200401, 200312, 200403], [1, 0, 3], "month"),
        ([2003.1, 2003.09, 2003.12], [1, 0, 3], "month"),
        ([date(2004, 2, 29), date(2004, 1, 31), date(2004, 4, 30)], [1, 0, 3], "month"),
        (["2005-12-31", "2006-03-31", "2006-09-30"], [0, 1, 3], "quarter"),
        ([20050701, 20060701, 20080701], [0, 1, 3], "year"),
        (["001.2023", "012.2022", "003.2023"], [1, 0, 3], "month"),
        ([2023001, 2022012, 2023003], [1, 0, 3], "month"),
        (["2022.10", "2022.9", "2022.11", "2022.12", "2023.1", "2023.2"], [1, 0, 2, 3, 4, 5], "month"),
        ([2023001, 2022004, 2023003], [1, 0, 3], "quarter"),
        (["2023 (Q1)", "2022 (Q4)", "2023 (Q3)"], [1, 0, 3], "quarter"),
        ([2201, 2104, 2202, 2103], [2, 1, 3, 0], "quarter"),
        (["9900", "9899", "0102"], [1, 0, 3], "year"),
        ([2021, 1920, 2122], [1, 0, 2], "year"),
        (["2020-W53", "2021-W01", "2021-W03"], [0, 1, 3], "week"),
        (["2021-01-31", "2021-02-01", "2021-02-03"], [0, 1, 3], "day"),
    ],
)
def test_periods_are_placed_by_time_with_gaps_kept(values, positions, grain):
    periods = read(values)
    assert (periods.positions.tolist(), periods.axis.grain) == (positions, grain)
    stored = TimeAxis(**orjson.loads(orjson.dumps(asdict(periods.axis))))
    assert [stored.place(value) for value in values] == positions
    assert [stored.place(stored.label(position)) for position in range(-1, 6)] == list(range(-1, 6))


def test_labels_keep_their_spelling_in_order_of_time():
    assert read(["2004-Apr", "2003-Oct", "2004-Jan"]).labels.names.to_pylist() == ["2003-Oct", "2004-Jan", "2004-Apr"]


def test_a_label_in_another_spelling_is_placed():
    axis = read(["2005Q1", "2005Q2", "2005Q3"]).axis
    assert [axis.place(label) for label in ("Q1 2006", "2005-12-31", 2005, "2004/4", "soon", 7)] == [
        *(4, 3, 0, -1),
        *(None, None),
    ]
    assert axis.place(2005, last=True) == 3
    assert read(["2005-12-31", "2006-12-31"]).axis.place(2006) == 1
    assert read([2, 4, 6]).axis.place(5) is None
    assert read([1, 2, 3]).axis.place(2.4) is None


@pytest.mark.parametrize(
    ("values", "row"),
    [
        (["2005Q1", "2005Q2", "2005Q5"], 3),
        (["2005", "Total", "2006"], 2),
        (["2005Q1", "2006", "2005Q2"], 2),
        (["1", "2", "prior 3"], 3),
        (["2005-02-28", "2005-02-30", "2005-03-31"], 2),
        (["north", "south"], 1),
        ([1.0, 2.0, 1e300], 3),
        ([1, None], 2),
    ],
)
def test_what_is_not_a_period_is_refused_by_row(values, row):
    with pytest.raises(InputError, match=f"in row {row}") as raised:
        read(values)
    assert (raised.value.faults[0].row, raised.value.faults[0].column) == (row, "when")
