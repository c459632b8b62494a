"""Development curves, link ratios, reserves by origin, the payments to come, and methods side by side."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.kinds.kind import Fit
from app.reports.chart import BLUE, FULL, GREEN, GREY, HALF, INK, ORANGE, PALE, SERIES, Chart, Figure
from app.reports.formatting import shortened, text
from app.reports.plots.rows import labels, largest, numbers, ordered, where, which
from app.reports.scales import bands, linear

_CURVES, _BARS = 16, 120
_RATIO_ROWS, _RATIO_COLUMNS = 24, 16
_USED, _OUTLIER = "#e6eef8", "#f9cfa0"


def development(fit: Fit) -> Iterator[Figure]:
    table, group = of_largest_group(fit, "projection")
    names = table.column("origin").unique().to_pylist()
    chosen = [names[at] for at in np.unique(np.linspace(0, len(names) - 1, min(len(names), _CURVES), dtype=int))]
    curves = [where(table, "origin", name) for name in chosen]
    if not curves:
        return
    last = max(map(_settled_age, curves))
    curves = [curve.filter(numbers(curve, "development") <= last) for curve in curves]
    x = linear("Development", *(numbers(curve, "development") for curve in curves), plain=True)
    chart = Chart(x, linear("Cumulative", 0, *(numbers(curve, "cumulative") for curve in curves)), FULL, 260)
    for at, (name, curve) in enumerate(zip(chosen, curves, strict=True)):
        ages, amounts = numbers(curve, "development"), numbers(curve, "cumulative")
        latest = int(np.flatnonzero(numbers(curve, "observed") == 1).max(initial=0))
        kept = np.union1d(np.linspace(0, len(ages) - 1, 200, dtype=int), [latest])
        past, future = kept[kept <= latest], kept[kept >= latest]
        colour = _shade(at / max(len(chosen) - 1, 1))
        chart.line(ages[past], amounts[past], colour, name)
        chart.line(ages[future], amounts[future], colour, dashed=True, weight=1.2)
        chart.dots(ages[latest], amounts[latest], colour)
    caption = "One curve for each origin: solid as far as it is known, and dashed as projected."
    yield Figure(f"Development{group}", caption + which(len(chosen), len(names), "evenly spread"), [chart])


def link_ratios(fit: Fit) -> Iterator[Figure]:
    if "link_ratios" not in fit.result.tables:
        return
    whole, group = of_largest_group(fit, "link_ratios")
    if not whole.num_rows:
        return
    ages = np.unique(numbers(whole, "development"))[:_RATIO_COLUMNS]
    names = whole.column("origin").unique()[-_RATIO_ROWS:]
    table = whole.filter(np.isin(numbers(whole, "development"), ages))
    table = table.filter(pc.is_in(table.column("origin"), names))
    across = np.searchsorted(ages, numbers(table, "development"))
    down = pc.index_in(table.column("origin"), names).to_numpy()
    x = bands([f"{age:g}" for age in ages], "The age that the ratio leads from")
    chart = Chart(x, bands(names.to_pylist(), downward=True), HALF if len(ages) <= 6 else FULL)
    is_used, is_outlier = numbers(table, "used") == 1, numbers(table, "outlier") == 1
    for cells, colour, key in ((is_used, _USED, "In the factor"), (is_outlier, _OUTLIER, "Outlier")):
        chart.boxes((across[cells] - 0.48, across[cells] + 0.48), (down[cells] - 0.45, down[cells] + 0.45), colour, key)
    for column, row, ratio, used in zip(across, down, numbers(table, "ratio"), is_used, strict=True):
        written = f"{ratio:.3f}" if abs(ratio) < 10 else f"{ratio:.3g}"
        chart.label(column, row, written if used else f"({written})", INK if used else GREY)
    caption = (
        "Each amount over the one before. The others of its age give an outlier less than a 1% chance. "
        "A ratio in brackets is left out of the factor."
    )
    caption += which(len(table), len(whole), "of the latest origins and first ages")
    for test in of_largest_group(fit, "assumption_tests")[0].to_pylist():
        verdict = "finds" if test["p_value"] < 0.05 else "finds no"
        chance = "< 0.001" if test["p_value"] < 0.001 else f"= {test['p_value']:.2g}"
        caption += f" Mack's test {verdict} {test['test']} at the 5% level (p {chance})."
    yield Figure(f"Link ratios{group}", caption, [chart])


def methods(fit: Fit) -> Iterator[Figure]:
    table = fit.result.tables.get("methods")
    if table is None or table.num_rows < 2:
        return
    names, at = labels(table, "method"), np.arange(table.num_rows)
    missed, by_origin = numbers(table, "relative_difference"), numbers(table, "origin_error")
    chart = Chart(
        linear("Share of the actual", 0, missed, by_origin, percent=True), bands(names, downward=True), height=200
    )
    chart.boxes((0, missed), (at - 0.3, at + 0.3), PALE, "Expected less actual")
    chart.dots(by_origin, at, INK, "Error by origin")
    caption = "How far each method missed the held-out payments: in total, and by origin, where misses do not cancel."
    yield Figure("Methods side by side", caption, [chart])
    cells = fit.result.tables["held_out"]
    each = [where(cells, "method", name)[:40] for name in table.column("method").to_pylist()]
    at = np.arange(each[0].num_rows)
    amounts = linear("Amount", 0, numbers(each[0], "actual"), *(numbers(rows, "expected") for rows in each))
    chart = Chart(bands(labels(each[0], "period"), "Period"), amounts)
    chart.boxes((at - 0.42, at + 0.42), (0, numbers(each[0], "actual")), PALE, "Actual")
    for place, (name, rows) in enumerate(zip(names, each, strict=True)):
        beside = at + 0.7 * ((place + 0.5) / len(names) - 0.5)
        chart.dots(beside, numbers(rows, "expected"), SERIES[place % len(SERIES)], name)
    caption = "What was paid on each diagonal after the valuation, and what each method expected."
    yield Figure("Held-out diagonals", caption + which(len(at), len(cells) // len(names), "the first"), [chart])


def origins(fit: Fit) -> Iterator[Figure]:
    whole, group = of_largest_group(fit, "origins")
    table = whole[-_BARS:]
    x, at, shown = (
        bands(labels(table, "origin"), "Origin"),
        np.arange(table.num_rows),
        which(len(table), len(whole), "the latest"),
    )
    reserve, error, latest = (numbers(table, name) for name in ("reserve", "standard_error", "latest"))
    width, sides = HALF if len(at) <= 16 else FULL, (at - 0.36, at + 0.36)
    chart = Chart(x, linear("Reserve", 0, reserve, reserve - error, reserve + error), width)
    chart.boxes(sides, (0, reserve), BLUE, "Reserve")
    chart.segments((at, at), (reserve - error, reserve + error), INK, "± one standard error")
    yield Figure(f"Reserve by origin{group}", f"What remains to be paid.{shown}", [chart])
    chart = Chart(x, linear("Amount", 0, latest, latest + reserve), width)
    chart.boxes(sides, (0, latest), PALE, "To date")
    chart.boxes(sides, (latest, latest + reserve), BLUE, "Reserve")
    yield Figure(
        f"Ultimate by origin{group}", f"The more of a bar is reserve, the more rests on the model.{shown}", [chart]
    )
    actual, expected = numbers(table, "actual"), numbers(table, "expected")
    if np.isfinite(actual).any() and np.isfinite(expected).any():
        chart = Chart(x, linear("Amount", 0, actual, expected), width)
        chart.boxes(sides, (0, expected), PALE, "Expected")
        chart.dots(at, actual, ORANGE, "Actual")
        yield Figure(
            f"Held-out payments{group}",
            f"What was paid later, and what the fit expected of those cells.{shown}",
            [chart],
        )


def cash_flows(fit: Fit) -> Iterator[Figure]:
    whole, group = of_largest_group(fit, "cash_flows")
    if not whole.num_rows:
        return
    table = whole[:40]
    amounts, at = numbers(table, "amount"), np.arange(table.num_rows)
    chart = Chart(bands(labels(table, "period"), "Period"), linear("Amount", 0, amounts))
    chart.boxes((at - 0.36, at + 0.36), (0, amounts), GREEN)
    caption = "The reserve by when it is expected to be paid, undiscounted."
    yield Figure(f"Payments to come{group}", caption + which(len(at), len(whole), "the first"), [chart])


def groups(fit: Fit) -> Iterator[Figure]:
    table = fit.result.tables["groups"]
    if table.num_rows < 2:
        return
    fitted = table.filter(table.column("reserve").is_valid())  # an empty bar would pass for a reserve of 0
    shown = ordered(largest(fitted, "reserve", 15), "reserve", descending=True)
    reserve, error, at = numbers(shown, "reserve"), numbers(shown, "standard_error"), np.arange(shown.num_rows)
    x = linear("Reserve", 0, reserve, reserve - error, reserve + error)
    chart = Chart(x, bands(labels(shown, "group"), downward=True), height=200)
    chart.boxes((0, reserve), (at - 0.33, at + 0.33), BLUE, "Reserve")
    chart.segments((reserve - error, reserve + error), (at, at), INK, "± one standard error")
    yield Figure(
        "Reserve by group", "The triangles that could be fitted." + which(len(at), len(fitted), "the largest"), [chart]
    )


def lags(fit: Fit) -> Iterator[Figure]:
    if (table := fit.result.tables.get("lags")) is None or not table.num_rows:
        return
    years = numbers(table, "lag")
    chart = Chart(linear("Years from accident to settlement", 0, years), linear("Settled", 0, 1, percent=True))
    chart.dots(years, numbers(table, "observed"), GREY, "Observed", hollow=True)
    chart.line(years, numbers(table, "fitted"), BLUE, "Fitted")
    yield Figure("Time to settlement", "Among the settled claims. A gap suggests another `development` curve.", [chart])


def _settled_age(curve: pa.Table) -> float:
    """Return the age after which a curve is neither observed nor visibly rising."""
    ages, amounts = numbers(curve, "development"), numbers(curve, "cumulative")
    moving = np.flatnonzero((numbers(curve, "observed") == 1) | ~np.isclose(amounts, amounts[-1], rtol=0.003, atol=0))
    return float(ages[min(moving.max(initial=0) + 1, len(ages) - 1)])


def of_largest_group(fit: Fit, name: str) -> tuple[pa.Table, str]:
    """Return a table's rows for the triangle with the largest reserve, and words for a title that say which."""
    table, all_groups = fit.result.tables[name], fit.result.tables.get("groups")
    if all_groups is None or all_groups.num_rows < 2:
        return table, ""
    group = largest(all_groups, "reserve", 1).column("group")[0].as_py()
    for at, label in enumerate(group):
        table = table.filter(pc.equal(pc.list_element(table.column("group"), at), label))
    return table, f" of {shortened(text(group), 24)}, the largest group"


def _shade(share: float) -> str:
    """Return a colour on the way from blue for the oldest origin to red for the latest."""
    stops = np.array([list(bytes.fromhex(SERIES[at][1:])) for at in (3, 0, 5, 2, 1, 4)])
    mixed = (np.interp(share * (len(stops) - 1), np.arange(len(stops)), channel) for channel in stops.T)
    return "#" + bytes(round(level) for level in mixed).hex()
