"""Own experience shrinking to the premium, and credibility against weight."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.estimators.intervals import normal_bounds
from app.kinds.kind import Fit
from app.reports.chart import BLUE, GREY, ORANGE, PALE, Chart, Figure
from app.reports.plots.rows import labels, numbers, ordered, parts, thinned, which
from app.reports.scales import bands, linear, suited

_NAMED = 15
BETWEEN_LINES = "On the solid line own experience decides all, and on the dashed line nothing."


def entities(fit: Fit) -> Iterator[Figure]:
    table, collective = fit.result.tables["entities"], fit.result.parameters.collective_mean
    yield shrinkage(table, "entity", collective, "Own experience and premium")
    yield credibility(table, "Credibility against weight")
    if table.num_rows > _NAMED:
        yield from _portfolio(table, collective)


def levels(fit: Fit) -> Iterator[Figure]:
    collective = fit.result.parameters.collective_mean
    found = list(parts(fit.result.tables["nodes"], "level", 50))
    for level, table in found if len(found) <= 4 else [*found[:2], *found[-2:]]:
        towards = "the collective" if level == found[0][0] else "its parent's"
        yield shrinkage(table, "path", collective, f"Own experience and premium, by {level}", towards)
        yield credibility(table, f"Credibility against weight, by {level}")
    if found[-1][1].num_rows > _NAMED:
        yield from _portfolio(found[-1][1], collective)


def shrinkage(table: pa.Table, name: str, collective: float, title: str, towards: str = "the collective") -> Figure:
    shown = ordered(thinned(table, "weight", _NAMED), "weight", descending=True)
    own, premium = (_on_model_scale(shown, column) for column in ("mean", "premium"))
    at, ends = np.arange(len(own)), interval(shown, "premium")
    x, y = linear(_unit(table), own, *ends, collective), bands(labels(shown, name), downward=True)
    chart = Chart(x, y, height=max(200, 16 * len(own)))
    chart.segments(ends, (at, at), PALE, "95% interval", weight=9)
    chart.rule(x=collective, label="Collective")
    chart.segments((own, premium), (at, at), ORANGE)
    chart.dots(own, at, ORANGE, "Own", hollow=True)
    chart.dots(premium, at, BLUE, "Premium")
    caption = f"Heaviest first. The less weight, the further a premium moves towards {towards}."
    if not numbers(table, "credibility").any():
        caption = f"Heaviest first. None has any credibility, so each premium is {towards}."
    return Figure(title, caption + which(len(own), table.num_rows, "spread over the weights"), [chart])


def interval(table: pa.Table, name: str) -> tuple[Vector, Vector]:
    """Return the table's own bounds, or where it has none, those of a column and its standard error."""
    if "lower" in table.column_names:
        return _on_model_scale(table, "lower"), _on_model_scale(table, "upper")
    return normal_bounds(_on_model_scale(table, name), _on_model_scale(table, "standard_error"))


def credibility(table: pa.Table, title: str) -> Figure:
    shown = thinned(table, "weight", 600)
    weights = numbers(shown, "weight")
    chart = Chart(
        suited("Weight", weights), linear("Credibility", 0, 1), height=max(200, 16 * min(table.num_rows, _NAMED))
    )
    chart.dots(weights, numbers(shown, "credibility"), BLUE, crowd=len(weights) > 60)
    caption = "Credibility is the share of the premium that own experience decides."
    return Figure(title, caption + which(len(weights), table.num_rows, "spread over the weights"), [chart])


def against_own(own: Vector, blended: Vector, collective: float, x_title: str, y_title: str) -> Chart:
    """Return a scatter between the lines of full credibility and of none."""
    chart = Chart(linear(x_title, own, collective), linear(y_title, blended, collective))
    ends = max(chart.x.low, chart.y.low), min(chart.x.high, chart.y.high)
    chart.line(ends, ends, GREY, "Full credibility", weight=1.2)
    chart.rule(y=collective, label="Collective")
    chart.dots(own, blended, BLUE, crowd=len(own) > 60)
    return chart


def histogram(values: Vector, title: str, reference: float | None = None, label: str = "") -> Chart:
    """Return a chart of counts, with the outermost half per cent on each side gathered into the end bars."""
    values = values[np.isfinite(values)]
    x = linear(
        title, np.quantile(values, [0.005, 0.995] if len(values) > 400 else [0, 1]) if len(values) else [], reference
    )
    counts, edges = np.histogram(np.clip(values, x.low, x.high), 30, (x.low, x.high))
    chart = Chart(x, linear("Count", 0, counts, plain=bool(counts.max() < 1000)))
    chart.boxes((edges[:-1], edges[1:] - np.diff(edges) / 10), (0, counts), BLUE)
    if reference is not None:
        chart.rule(x=reference, label=label, colour=ORANGE)
    return chart


def _portfolio(table: pa.Table, collective: float) -> Iterator[Figure]:
    shown = thinned(table, "mean")
    own, premium = _on_model_scale(shown, "mean"), _on_model_scale(shown, "premium")
    chart = against_own(own, premium, collective, "Own experience", "Premium")
    yield Figure(
        "The whole portfolio", BETWEEN_LINES + which(len(own), table.num_rows, "spread over the range"), [chart]
    )
    counts = histogram(_on_model_scale(table, "premium"), _unit(table), collective, "Collective")
    yield Figure("Spread of premiums", f"All {table.num_rows:,} premiums. The end bars hold any beyond them.", [counts])


def _on_model_scale(table: pa.Table, name: str) -> Vector:
    return numbers(table, name) / (numbers(table, "expected") if "expected" in table.column_names else 1.0)


def _unit(table: pa.Table) -> str:
    return "Ratio to the manual rate" if "expected" in table.column_names else "Per unit of weight"
