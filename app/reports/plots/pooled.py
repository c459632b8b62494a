"""How far pooled triangles rest on their own data."""

from collections.abc import Iterator

import numpy as np

from app.kinds.kind import Fit
from app.reports.chart import BLUE, GREY, ORANGE, Chart, Figure
from app.reports.plots.reserves import of_largest_group
from app.reports.plots.rows import labels, largest, numbers, ordered, thinned, which
from app.reports.scales import bands, linear, logarithmic

_BARS = 15


def credibilities(fit: Fit) -> Iterator[Figure]:
    table = fit.result.tables["groups"]
    fitted = table.filter(np.isfinite(numbers(table, "credibility")) & (numbers(table, "reserve") > 0))
    if table.num_rows < 2 or not fitted.num_rows:
        return
    shown = ordered(largest(fitted, "reserve", _BARS), "reserve", descending=True)
    at, caption = np.arange(shown.num_rows), "What is short of 100% is borrowed from the pool."
    chart = Chart(linear("Credibility", 0, 1, percent=True), bands(labels(shown, "group"), downward=True), height=200)
    chart.boxes((0, numbers(shown, "credibility")), (at - 0.33, at + 0.33), BLUE)
    yield Figure("Credibility by triangle", caption + which(len(at), len(fitted), "the largest"), [chart])
    if fitted.num_rows > _BARS:
        shown = thinned(fitted, "reserve")
        chart = Chart(logarithmic("Reserve", numbers(shown, "reserve")), linear("Credibility", 0, 1, percent=True))
        chart.dots(numbers(shown, "reserve"), numbers(shown, "credibility"), BLUE, crowd=True)
        caption = "One dot for each triangle that has a reserve." + which(len(shown), len(fitted), "evenly spread")
        yield Figure("Credibility against size", caption, [chart])


def factors(fit: Fit) -> Iterator[Figure]:
    if "collective_factor" not in fit.result.tables["factors"].column_names:
        return
    table, group = of_largest_group(fit, "factors")
    table = table.filter(table["collective_factor"].is_valid())
    if not table.num_rows:
        return
    ages, own, collective, used = (
        numbers(table, name) for name in ("development", "own_factor", "collective_factor", "factor")
    )
    chart = Chart(linear("From the age", ages, plain=True), linear("Factor", 1, own, collective, used))
    chart.line(ages, collective, ORANGE, "Collective", dashed=True)
    chart.line(ages, used, BLUE, "Projected")
    chart.dots(ages, own, GREY, "Own chain ladder", hollow=True)
    caption = "The projected factors also follow the case reserves and expected losses, so they need not lie between."
    yield Figure(f"Own and collective factors{group}", caption, [chart])
