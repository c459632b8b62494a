"""Own, collective and blended lines."""

from collections.abc import Iterator

import pyarrow as pa

from app.estimators.arrays import Vector
from app.kinds.kind import Fit
from app.reports.chart import BLUE, GREY, INK, ORANGE, THIRD, Chart, Figure
from app.reports.plots.rows import numbers, ordered, thinned, where, which
from app.reports.scales import Scale, linear

_PANELS = 6


def contracts(fit: Fit) -> Iterator[Figure]:
    entities, fitted = fit.result.tables["entities"], fit.result.tables["fitted"]
    charts = []
    for name in _chosen(entities):
        rows = ordered(thinned(where(fitted, "entity", name), "collective", 100), "collective")
        lines = {column: numbers(rows, column) for column in ("own", "collective", "premium")}
        x, observed = lines["collective"], numbers(rows, "observed")
        chart = _panel(name, linear("Collective mean", x), linear("", observed, *lines.values()), x, lines)
        chart.dots(x, observed, INK, "Observed", crowd=True)
        charts.append(chart)
    caption = "A contract's rows, in order of what the collective expects of them. Heaviest first."
    shown = which(len(charts), entities.num_rows, "spread over the weights")
    yield Figure("Own, collective and blended means", caption + shown, charts)
    rows = thinned(fitted, "own")
    own, collective, premium = (numbers(rows, column) for column in ("own", "collective", "premium"))
    chart = Chart(
        linear("Own less collective", own - collective), linear("Premium less collective", premium - collective)
    )
    ends = max(chart.x.low, chart.y.low), min(chart.x.high, chart.y.high)
    chart.line(ends, ends, GREY, "Full credibility", weight=1.2)
    chart.dots(own - collective, premium - collective, BLUE, crowd=True)
    caption = "The flatter the cloud, the less own experience counts."
    yield Figure("Shrinkage of every row", caption + which(len(own), fitted.num_rows, "spread over the range"), [chart])


def _chosen(entities: pa.Table) -> list[str]:
    names: list[str] = ordered(thinned(entities, "weight", _PANELS), "weight", descending=True)["entity"].to_pylist()
    return names


def _panel(name: str, x: Scale, y: Scale, places: Vector, lines: dict[str, Vector]) -> Chart:
    chart = Chart(x, y, THIRD, 130, name)
    chart.line(places, lines["collective"], GREY, "Collective", dashed=True, weight=1.4)
    chart.line(places, lines["own"], ORANGE, "Own", weight=1.4)
    chart.line(places, lines["premium"], BLUE, "Blended", weight=2.2)
    return chart
