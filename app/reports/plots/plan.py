"""A rate filing's exhibits: from pure premium to price, the spread of changes, and who is held by a limit."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.estimators.arrays import Vector
from app.kinds.kind import Fit
from app.reports.chart import BLUE, FULL, GREEN, GREY, HALF, ORANGE, PALE, Chart, Figure
from app.reports.formatting import text
from app.reports.plots.rows import labels, largest, numbers, parts, which
from app.reports.scales import Scale, bands, linear

_MOST_STEPS, _MOST_COLUMNS, _MOST_LEVELS = 40, 8, 25
_HALF_BAR = 0.32


def waterfall(fit: Fit) -> Iterator[Figure]:
    table, parameters = fit.result.tables["steps"], fit.result.parameters
    if parameters.total is None:
        return
    steps = table.filter(table.column("within").is_null())
    shown = steps[-_MOST_STEPS:]
    names, after = [*labels(shown, "step"), "Price"], numbers(shown, "average_premium")
    before, at, last = np.append(0, after[:-1]), np.arange(len(after)), len(after)
    widest = max(after.max(), 1e-9)
    x = linear("Average premium", 0, 1.14 * widest)
    chart = Chart(x, bands(names, downward=True), FULL, max(120, 24 * len(names)))
    for chosen, colour, label in ((after > before, ORANGE, "Rise"), (after < before, GREEN, "Fall")):
        moved = chosen & (at > 0)
        chart.boxes((before[moved], after[moved]), (at[moved] - _HALF_BAR, at[moved] + _HALF_BAR), colour, label)
    ends = np.array([0, last])
    chart.boxes((0, after[[0, -1]]), (ends - _HALF_BAR, ends + _HALF_BAR), BLUE, "Premium")
    chart.segments((after, after), (at - _HALF_BAR, at + 1 + _HALF_BAR), GREY, weight=0.8)
    decimals = max(4 - int(np.floor(np.log10(widest))), 0)
    for row, (start, end) in enumerate([*zip(before, after, strict=True), (0, after[-1])]):
        amount = f"{end - start:{'+' * (0 < row < last)}z,.{decimals}f}".replace("-", "−")
        chart.label(max(start, end) + 0.055 * widest, row, amount)
    caption = "What each step adds to the book's average premium for a unit of weight."
    yield Figure("From pure premium to price", caption + which(len(shown), len(steps), "the last"), [chart])


def spread(fit: Fit) -> Iterator[Figure]:
    if (table := fit.result.tables.get("changes")) is None:
        return
    names = [_band(lower, upper) for lower, upper in zip(numbers(table, "lower"), numbers(table, "upper"), strict=True)]
    shares, held, at = numbers(table, "weight_share"), numbers(table, "held_share"), np.arange(len(table))
    x = linear("Share of the book", 0, 1.12 * shares, percent=True)
    chart = Chart(x, bands(names, downward=True), FULL, max(80, 22 * len(names)))
    free = shares - held
    for low, high, colour, label in ((0 * free, free, BLUE, "Not held"), (free, shares, ORANGE, "Held by a limit")):
        some = high > low + 1e-12
        chart.boxes((low[some], high[some]), (at[some] - _HALF_BAR, at[some] + _HALF_BAR), colour, label)
    for row, share in enumerate(shares):
        chart.label(share + 0.045 * shares.max(), row, f"{share:.1%}")
    yield Figure("The spread of changes", "Shares of the weight, by the change from the current premium.", [chart])


def _band(lower: float, upper: float) -> str:
    low, high = (f"{bound:+.0%}".replace("-", "−") for bound in (lower, upper))
    return f"below {high}" if np.isnan(lower) else f"above {low}" if np.isnan(upper) else f"{low} to {high}"


def levels(fit: Fit) -> Iterator[Figure]:
    if (change := fit.result.parameters.change) is None:
        return
    charts = []
    for column, table in _by_column(fit, "levels", "column"):
        shown = largest(table, "weight", _MOST_LEVELS)
        changes = numbers(shown, "change")
        chart = _bars(shown, changes, column, len(table), linear("Change", 0, change, changes, percent=True), BLUE)
        chart.rule(x=change, label="The whole book")
        charts.append(chart)
    if charts:
        yield Figure("The change by level", "A long list shows its heaviest levels.", charts)


def held(fit: Fit) -> Iterator[Figure]:
    if not fit.result.parameters.held_share:
        return
    limits = fit.result.tables["limits"]
    names = [f"{step}: {way}" for step, way in zip(labels(limits, "step"), labels(limits, "direction"), strict=True)]
    shares, at = numbers(limits, "weight_share"), np.arange(len(limits))
    x = linear("Share of the book", 0, shares, percent=True)
    chart = Chart(x, bands(names, downward=True), FULL, max(40, 22 * len(names)))
    chart.boxes((0, shares), (at - _HALF_BAR, at + _HALF_BAR), ORANGE)
    yield Figure("Held by each limit", "The share of the weight whose premium the step raised or lowered.", [chart])
    charts = []
    for column, table in _by_column(fit, "levels", "column"):
        shown = largest(table, "weight", _MOST_LEVELS)
        x = linear("Share held", 0, 1, percent=True)
        charts.append(_bars(shown, numbers(shown, "held_share"), column, len(table), x, ORANGE))
    if charts:
        yield Figure("Who is held", "The share of each level's weight that a limit holds.", charts)


def factors(fit: Fit) -> Iterator[Figure]:
    """Without a book there is nothing else to show."""
    if fit.result.parameters.total is not None:
        return
    charts = []
    for step, table in _by_column(fit, "rating_table", "step"):
        for name, rows in parts(table.filter(pc.is_valid(table.column("level"))), "factor", _MOST_COLUMNS):
            values = numbers(shown := rows[:_MOST_LEVELS], "relativity")
            title = step if name == step else f"{step}: {name}"
            charts.append(_bars(shown, values, title, len(rows), linear("Factor", 0, values), PALE))
    if charts:
        yield Figure("The factors of the tables", "A long list shows its first levels.", charts[:_MOST_COLUMNS])


def _by_column(fit: Fit, name: str, column: str) -> Iterator[tuple[str, pa.Table]]:
    if (table := fit.result.tables.get(name)) is not None:
        yield from parts(table, column, _MOST_COLUMNS)


def _bars(shown: pa.Table, values: Vector, title: str, count: int, x: Scale, colour: str) -> Chart:
    title, at = text(title) + f" ({len(shown)} of {count:,})" * (len(shown) < count), np.arange(len(shown))
    chart = Chart(x, bands(labels(shown, "level"), downward=True), HALF, max(40, 16 * len(shown)), title)
    chart.boxes((0, values), (at - _HALF_BAR, at + _HALF_BAR), colour)
    return chart
