"""Totals of every shape leave the table, and real risks that look like them stay."""

import io

import numpy as np
import pandas as pd
import pytest

from app.limits import Limits
from app.tabular.reading import read_frame, read_inline
from tests.tabular.test_reading import codes, columns, read

AMOUNTS = ["losses", "payroll"]


def book(seed, regions=3):
    """Risks within regions, over two to four years, with skewed amounts and a ratio."""
    random = np.random.default_rng(seed)
    rows = [
        (region, f"{region[0]}{risk}x", year, random.lognormal(7, 1.2), random.lognormal(10, 0.8))
        for region in ["North", "South", "West"][:regions]
        for risk in range(random.integers(1 + (region == "North"), 4))
        for year in range(2019, 2019 + random.integers(2, 5))
    ]
    return pd.DataFrame(rows, columns=["region", "risk", "year", *AMOUNTS])


def total(rows, **labels):
    return pd.DataFrame([labels | dict(rows[AMOUNTS].sum())])


def nested(rows, of_risk=None, of_region=None, grand=None, above=False):
    def around(parts, own):
        return pd.concat([*own, *parts] if above else [*parts, *own])

    def region(name, own):
        risks = [
            around([years], [total(years, **of_risk(name, risk))] if of_risk else [])
            for risk, years in own.groupby("risk")
        ]
        return around(risks, [total(own, **of_region(name))] if of_region else [])

    return around(
        [region(*pair) for pair in rows.groupby("region")], [total(rows, **grand)] if grand is not None else []
    )


def by(rows, keys, **labels):
    return rows.groupby(keys, as_index=False)[AMOUNTS].sum().assign(**labels)


def own_labels(region, risk):
    return {"region": region, "risk": risk}


SHAPES = {
    "first row": lambda rows: nested(rows, grand={"region": "Total"}, above=True),
    "first row, all": lambda rows: nested(rows, grand={"region": "All", "risk": "All", "year": "All"}, above=True),
    "first row, no label": lambda rows: nested(rows, grand={}, above=True),
    "Excel's subtotals": lambda rows: nested(
        rows,
        lambda region, risk: {"risk": f"{risk} Total"},
        lambda region: {"region": f"{region} Total"},
        {"region": "Grand Total"},
    ),
    "two levels in one column": lambda rows: nested(
        rows, lambda *_: {"risk": "Subtotal"}, lambda _: {"risk": "Subtotal"}, {"risk": "Total"}
    ),
    "above their groups": lambda rows: nested(
        rows,
        lambda region, risk: {"region": region, "risk": f"Total {risk}"},
        lambda region: {"region": f"Total {region}"},
        above=True,
    ),
    "in the years": lambda rows: nested(rows, lambda *keys: own_labels(*keys) | {"year": "Summe"}),
    "a span of years": lambda rows: nested(rows, lambda *keys: own_labels(*keys) | {"year": "2019-22"}),
    "ROLLUP": lambda rows: nested(rows, own_labels, lambda region: {"region": region}, {}),
    "ROLLUP, nulls first": lambda rows: nested(rows, own_labels, lambda region: {"region": region}, {}, above=True),
    "CUBE, in any order": lambda rows: pd.concat(
        [rows, by(rows, ["region", "risk"]), by(rows, ["region", "year"]), by(rows, ["year"]), total(rows)]
    ).sample(frac=1, random_state=1),
    "a block": lambda rows: pd.concat([by(rows, ["year"], region="Combined", risk="Combined"), rows]),
    "a block in each region": lambda rows: pd.concat(
        [rows, by(rows, ["region", "year"], risk="All risks")]
    ).sort_values(["region", "year"]),
}


def as_csv(rows):
    shown = rows.reindex(columns=["region", "risk", "year", *AMOUNTS])
    shown["year"] = [year if pd.isna(year) or isinstance(year, str) else str(int(year)) for year in shown["year"]]
    # Each cell is rounded by itself, so the totals are off by a little.
    return shown.assign(ratio=(shown.losses / shown.payroll).round(4), **shown[AMOUNTS].round()).to_csv(index=False)


def records(content, **options):
    return sorted(zip(*columns(content, **options).values(), strict=True))


@pytest.mark.parametrize("shape", SHAPES)
def test_totals_leave_the_clean_table(shape):
    for seed in range(3):
        rows = book(seed)
        content = as_csv(SHAPES[shape](rows))
        assert records(content) == records(as_csv(rows))
    assert "totals_dropped" in codes(content)
    assert len(columns(content, totals="keep")["risk"]) == content.count("\n") - 1


@pytest.mark.parametrize("name", ["Total", "Total Logistics", "All Risks Ltd", "Combined Insurance", "Sum Co", None])
def test_a_risk_that_only_looks_like_a_total_stays(name):
    for seed in range(4):
        rows = book(seed)
        rows["risk"] = rows.risk.mask(rows.risk == rows.risk.unique()[seed - 2], name)
        assert len(columns(as_csv(rows))["risk"]) == len(rows)


def test_a_risk_that_looks_like_a_total_stays_among_subtotals():
    rows = book(1).replace({"risk": {"N1x": "Total Logistics"}})
    shaped = nested(rows, None, lambda region: {"region": f"{region} Total"}, {"region": "Grand Total"})
    assert records(as_csv(shaped)) == records(as_csv(rows))


def test_small_counts_that_add_up_by_chance_stay():
    random = np.random.default_rng(0)
    for _ in range(40):
        rows = pd.DataFrame({"risk": random.choice(["a", "b", "All-weather", None], 12), "year": np.arange(12) % 3})
        rows = rows.assign(claims=random.poisson(1.5, 12), cars=random.integers(1, 4, 12))
        assert len(columns(rows.to_csv(index=False))["cars"]) == 12


LINES = {
    "BI": [[1013, 1822, 2109], [1151, 2054, None], [1258, None, None]],
    "PD": [[507, 703, 811], [526, 767, None], [569, None, None]],
}


def triangles(lines, long=False):
    blocks = [pd.DataFrame(cells, columns=["12", "24", "36"], dtype=float) for cells in lines.values()]
    rows = pd.concat(
        block.assign(line=line, year=[2021, 2022, 2023]) for line, block in zip(lines, blocks, strict=True)
    )
    rows = rows[["line", "year", "12", "24", "36"]]
    return (rows.melt(["line", "year"], var_name="age").dropna() if long else rows).to_csv(index=False)


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("name", ["All lines", "Combined", "Total", "Gesamt", "Company", "BI+PD"])
def test_a_triangle_that_adds_up_the_others(name, long):
    whole = np.array(list(LINES.values()), dtype=float).sum(axis=0)
    for lines in (LINES | {name: whole}, {name: whole} | LINES):
        assert records(triangles(lines, long)) == records(triangles(LINES, long))


def test_a_block_that_holds_more_than_the_others_is_pointed_out():
    content = triangles(LINES | {"All lines": 1.1 * np.array(list(LINES.values()), dtype=float).sum(axis=0)})
    assert (len(columns(content)["line"]), codes(content)) == (9, {"totals_kept"})
    assert columns(content, totals="drop-all") == columns(triangles(LINES))


def test_a_line_that_is_three_times_another_stays():
    first = np.array(LINES["BI"], dtype=float)
    assert len(columns(triangles({"A": first, "B": 2 * first, "C": 3 * first}))["line"]) == 9


def test_a_last_risk_called_total_with_an_empty_amount_is_not_dropped():
    content = "fleet,paid,cars\nShell,10,20\nBP,30,40\nTotal,,19"
    assert columns(content, totals="keep")["cars"] == [20, 40, 19]
    with pytest.raises(ValueError, match="`totals`"):
        columns(content)


@pytest.mark.parametrize("above", [True, False])
def test_subtotals_under_their_groups_own_names(above):
    rows = book(2).round()
    shaped = nested(rows, lambda region, risk: {"year": risk}, grand={"year": "Grand Total"}, above=above)
    read_as = columns(shaped[["year", *AMOUNTS]].rename(columns={"year": "Row Labels"}).to_csv(index=False))
    assert list(read_as.values()) == [rows[name].tolist() for name in ("risk", "year", *AMOUNTS)]


def test_three_levels_in_one_column():
    rows = book(2).round()
    shaped = nested(rows, lambda region, risk: {"year": risk}, lambda region: {"year": region}, above=True)
    read_as = columns(shaped[["year", *AMOUNTS]].to_csv(index=False))
    assert list(read_as) == ["year group", "year group 2", "year", *AMOUNTS]
    assert list(read_as.values()) == [rows[name].tolist() for name in rows]


@pytest.mark.parametrize("sizes", [[1500, 3, 4], [3, 1500, 4], [3, 994, 5], [3, 995, 5], [3, 996, 5], [4] * 400])
def test_subtotals_whose_groups_reach_beyond_the_first_rows(sizes):
    random = np.random.default_rng(0)
    groups = [random.integers(100, 9000, (size, 2)) for size in sizes]
    lines = ["name,losses,payroll"]
    for at, group in enumerate(groups):
        names = [f"g{at}", *(f"g{at}r{risk}" for risk in range(len(group)))]
        lines += [f"{name},{a},{b}" for name, (a, b) in zip(names, [group.sum(axis=0), *group], strict=True)]
    assert columns("\n".join(lines))["losses"] == np.concatenate(groups)[:, 0].tolist()


def lines(seed, count, years):
    random = np.random.default_rng(seed)
    rows = [(f"line {at}x", 2020 + year, 1 + year % 2) for at in range(count) for year in range(years)]
    table = pd.DataFrame(rows, columns=["line", "year", "age"])
    return table.assign(losses=random.lognormal(7, 1, len(rows)), payroll=random.lognormal(10, 1, len(rows)))


@pytest.mark.parametrize("order", ["last", "first", "by year"])
@pytest.mark.parametrize(
    ("count", "members"), [(4, [[0, 1], [2, 3]]), (6, [[0, 3, 5], [1, 2]]), (9, [[2, 7]]), (60, [range(20, 31)])]
)
@pytest.mark.parametrize("years", [1, 5])
def test_subtotals_of_some_lines_that_stand_apart_from_them(order, count, members, years):
    rows = lines(count, count, years)
    sums = [
        rows[rows.line.isin([f"line {at}x" for at in own])].groupby(["year", "age"], as_index=False)[AMOUNTS].sum()
        for own in members
    ]
    sums = [own.assign(line=name) for own, name in zip(sums, ["Motor total", "All property"], strict=False)]
    shaped = pd.concat([*sums, rows] if order == "first" else [rows, *sums])[rows.columns].round(2)
    shaped = shaped.sort_values("year", kind="stable") if order == "by year" else shaped
    assert sorted(columns(shaped.to_csv(index=False))["losses"]) == sorted(rows.losses.round(2))


@pytest.mark.parametrize(("count", "years", "unit"), [(5, 1, 1), (16, 1, 1), (16, 3, 1000), (300, 1, 1), (300, 2, 100)])
def test_a_risk_named_like_a_total_is_no_sum_of_some_others_by_chance(count, years, unit):
    for seed in range(15):
        rows = lines(seed, count, years).drop(columns="payroll" if seed % 2 else []).replace("line 2x", "Total Freight")
        rows.loc[rows.line == "Total Freight", "losses"] *= 4
        rows["losses"] = (rows.losses / unit).round()
        assert len(columns(rows.round().to_csv(index=False))["line"]) == len(rows)


@pytest.mark.parametrize(
    "amounts",
    [
        {"a": ["0,200"] * 6, "All Risks": ["0,200"] * 6, "b": ["2,700"] * 6, "c": ["9,3500"] * 6},
        {"a": ["150,150"], "b": ["40,40"], "All Risks": ["190,190"], "c": ["90,90"], "d": ["170,170"]},
        {"a": ["2,100", "3,100", "1,100"], "b": ["9,300"] * 3, "All Risks": ["33,1200", "70,1200", "51,1200"]},
    ],
    ids=["in every year alike", "in two equal columns", "in one year of three"],
)
def test_one_coincidence_drops_no_risk(amounts):
    rows = [f"{risk},{2020 + at},{cells}" for risk, own in amounts.items() for at, cells in enumerate(own)]
    assert len(columns("\n".join(["risk,year,claims,payroll", *rows]))["risk"]) == len(rows)


def test_parquet_from_a_rollup():
    rows = book(0)
    nested(rows, own_labels).to_parquet(file := io.BytesIO(), index=False)
    assert read(file.getvalue()).table["losses"].to_pylist() == rows.losses.tolist()


def test_a_table_in_memory_keeps_its_totals_with_a_warning():
    rows = book(0).pivot_table("losses", "risk", "year", "sum", margins=True)
    for reading in (read_frame(rows, Limits()), read_inline(rows.reset_index().fillna(0).to_dict("list"), Limits())):
        assert (len(reading.table), [notice.code for notice in reading.notices]) == (len(rows), ["totals_kept"])


@pytest.mark.parametrize("pattern", [[1234], [1200, 600, 600], [1000, 1000, 1001]])
def test_amounts_that_repeat_are_no_subtotals(pattern):
    assert len(
        columns("id,paid\n" + "".join(f"r{at},{paid}\n" for at, paid in enumerate(pattern * 24)))["id"]
    ) == 24 * len(pattern)


def with_blocks(rows, blocks, order):
    """`blocks` gives the lines that each adds up, by their numbers. It stands after the last of them."""
    parts = [own for _, own in rows.groupby("line", sort=False)]
    for name, members in sorted(blocks.items(), key=lambda block: -max(block[1])):
        block = pd.concat(parts[at] for at in members).groupby(["year", "age"], as_index=False)[AMOUNTS].sum()
        parts.insert(max(members) + 1, block.assign(line=name))
    shaped = pd.concat(parts[:: -1 if order == "reversed" else 1])[rows.columns].round(2)
    return (shaped.sort_values("year", kind="stable") if order == "by year" else shaped).to_csv(index=False)


@pytest.mark.parametrize("order", ["in blocks", "reversed", "by year"])
@pytest.mark.parametrize(
    ("count", "blocks"),
    [
        (3, {"Motor": [0, 1]}),
        (5, {"Motor": [0, 3]}),
        (6, {"North": [0, 1, 2], "South": [3, 4, 5]}),
        (300, {"North": range(100), "South": range(100, 290), "Isles": range(290, 300)}),
    ],
)
def test_blocks_of_any_name_that_add_up_some_lines_are_pointed_out(count, blocks, order):
    rows = lines(0, count, 4)
    content = with_blocks(rows, blocks, order).replace("line 1x", "Theft").replace("line 2x", "Hail")
    assert codes(content) & {"totals_kept", "totals_dropped"}
    assert sorted(columns(content, totals="drop-all")["losses"]) == sorted(rows.losses.round(2))


def named_lines(rows, blocks, order="in blocks"):
    content = with_blocks(rows, blocks, order)
    for at, name in enumerate(["Injury", "Damage", "Fire", "Theft"]):
        content = content.replace(f"line {at}x", name)
    return content


@pytest.mark.parametrize("order", ["in blocks", "by year"])
def test_a_block_that_may_be_what_a_fit_is_for_stays(order):
    content = named_lines(lines(0, 4, 5), {"Injury & damage": [0, 1]}, order)
    assert (len(columns(content)["line"]), codes(content)) == (25, {"totals_kept"})


def test_subtotals_of_a_line_that_begins_late_and_of_a_single_line():
    rows = lines(0, 3, 5).drop(index=[5, 6])
    content = named_lines(rows, {"Motor": [0, 1], "Property": [2]})
    assert columns(content, totals="drop-all")["losses"] == rows.losses.round(2).tolist()


@pytest.mark.parametrize("count", [6, 200])
@pytest.mark.parametrize("is_first", [True, False])
def test_regions_apart_from_their_risks_are_pointed_out(count, is_first):
    rows = lines(1, count, 1)[["line", *AMOUNTS]].assign(line=[f"r{'x' * at}" for at in range(count)])
    regions = [total(rows[at::2], line=name) for at, name in enumerate(["North", "South"])]
    content = pd.concat([*regions, rows] if is_first else [rows, *regions]).round().to_csv(index=False)
    assert codes(content) == {"totals_kept"}
    assert columns(content, totals="drop-all")["line"] == rows.line.tolist()


@pytest.mark.parametrize(
    ("by", "labels"),
    [
        ("line", lambda key: {"line": f"{key} Average"}),
        ("line", lambda key: {"line": key, "year": "Average"}),
        ("year", lambda key: {"line": "Ø", "year": key}),
        (lambda at: 0, lambda key: {"line": "Portfolio average"}),
    ],
)
def test_averages_are_pointed_out(by, labels):
    rows = lines(2, 5, 4).drop(columns="age").round()
    averages = pd.DataFrame(labels(key) | dict(own[AMOUNTS].mean().round()) for key, own in rows.groupby(by))
    content = pd.concat([averages, rows])[rows.columns].to_csv(index=False)
    assert "totals_kept" in codes(content)
    assert columns(content, totals="drop-all")["losses"] == rows.losses.tolist()


def test_average_may_be_a_grade():
    rows = lines(2, 3, 4).replace({"line 0x": "Good", "line 1x": "Average", "line 2x": "Poor"})
    assert codes(rows.round().to_csv(index=False)) == set()


@pytest.mark.parametrize("order", ["in blocks", "by year"])
@pytest.mark.parametrize(("count", "name"), [(2, "Incurred"), (4, "Incurred"), (2, "Total incurred")])
def test_incurred_stays_beside_paid_and_case(count, name, order):
    content = with_blocks(lines(0, count, 6), {name: [0, 1]}, order)
    for at, measure in enumerate(["Paid", "Case", "Premium", "Expenses"]):
        content = content.replace(f"line {at}x", measure)
    assert (len(columns(content)["line"]), codes(content)) == (6 * count + 6, {"totals_kept"})


def test_a_small_block_that_is_off_by_rounding():
    parts = np.random.default_rng(0).uniform(8, 30, (3, 6, 6)).cumsum(axis=2)
    named = zip(["A", "B", "C", "Company"], [*parts, parts.sum(axis=0)], strict=True)
    rows = [[name, 2018 + i, *own[i, : 6 - i].round(), *[None] * i] for name, own in named for i in range(6)]
    assert set(columns(pd.DataFrame(rows, columns=["line", "AY", *"uvwxyz"]).to_csv(index=False))["line"]) == {*"ABC"}


def test_a_row_that_lacks_its_year_as_the_total_does_is_pointed_out():
    rows = book(0).round()
    feet = total(rows, region="All years"), total(rows[rows.year > 2019], region="Since the merger")
    content = pd.concat([rows, *feet]).to_csv(index=False)
    assert codes(content) == {"totals_dropped", "totals_kept"}
    assert columns(content, totals="drop-all")["losses"] == rows.losses.tolist()


def test_the_column_that_lost_its_groups_names_says_where_they_are():
    shaped = nested(book(2).round(), lambda region, risk: {"year": risk}, above=True)
    [note] = [n.message for n in read(shaped[["year", *AMOUNTS]].to_csv(index=False)).notices if "group" in n.message]
    assert note.startswith('In column "year", ')
    assert 'the new column "year group"' in note
