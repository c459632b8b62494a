"""The grid of a crossed fit, and its effects."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.kinds.kind import Fit
from app.reports.chart import BLUE, FULL, INK, PALE, Chart, Figure, Key
from app.reports.formatting import column_format
from app.reports.plots.rating import credibility, interval, shrinkage
from app.reports.plots.rows import labels, largest, numbers, ordered, parts, which
from app.reports.scales import bands, linear

_SHADES = ("#4a86c5", "#7fabd9", "#b3cfea", "#dde9f5", "#f5f5f3", "#fbe6d0", "#f6c99b", "#eea661", "#e0832b")
_ROWS, _COLUMNS = 30, 24


def grid(fit: Fit) -> Iterator[Figure]:
    factors = list(parts(fit.result.tables["effects"], "factor", 2))
    down = 0 if factors[0][1].num_rows >= factors[1][1].num_rows else 1
    rows, columns = (
        largest(factors[at][1], "weight", most).column("level") for at, most in ((down, _ROWS), (1 - down, _COLUMNS))
    )
    table = fit.result.tables["cells"]
    y, x = (
        pc.index_in(pc.list_element(table.column("path"), at), names.combine_chunks()).to_numpy()
        for at, names in ((down, rows), (1 - down, columns))
    )
    shown = ~(np.isnan(x) | np.isnan(y))
    x, y, premiums, is_empty = (
        x[shown],
        y[shown],
        numbers(table, "premium")[shown],
        numbers(table, "weight")[shown] == 0,
    )
    chart = Chart(
        bands(columns.to_pylist(), factors[1 - down][0]),
        bands(rows.to_pylist(), factors[down][0], downward=True),
        FULL,
        int(np.clip(20 * len(rows), 110, 520)),
    )
    collective, formatted = fit.result.parameters.collective_mean, column_format(premiums.tolist())
    reach = float(np.abs(premiums - collective).max(initial=0))
    shades = np.rint(4 + 4 * (premiums - collective) / (reach or 1))
    for shade, colour in enumerate(_SHADES):
        across, up = x[shades == shade], y[shades == shade]
        chart.boxes((across - 0.49, across + 0.49), (up - 0.47, up + 0.47), colour)
    chart.keys += [Key(formatted(collective + reach * (at - 4) / 4), _SHADES[at], "box") for at in range(0, 9, 2)]
    written = [formatted(value) + "*" * bool(empty) for value, empty in zip(premiums, is_empty, strict=True)]
    if max(map(len, written), default=0) * len(columns) <= 100:
        for across, up, label in zip(x, y, written, strict=True):
            chart.label(across, up, label)
        empty = " An asterisk marks a cell with no experience."
    else:
        chart.dots(x[is_empty], y[is_empty], INK, crowd=True)
        empty = " A dot marks a cell with no experience."
    caption = "Orange is above the collective premium and blue below." + empty * bool(is_empty.any())
    yield Figure("Premium by cell", caption + which(len(x), table.num_rows, "those of the heaviest levels"), [chart])


def effects(fit: Fit) -> Iterator[Figure]:
    for factor, table in parts(fit.result.tables["effects"], "factor", 2):
        yield effect_figure(table, "weight", f"Effects of {factor}", "Added to the collective premium")


def effect_figure(table: pa.Table, size: str, title: str, unit: str) -> Figure:
    """Return the effects of a factor's levels, with their intervals."""
    shown = ordered(largest(table, size, 15), "effect", descending=True)
    effect, ends = numbers(shown, "effect"), interval(shown, "effect")
    at = np.arange(len(effect))
    chart = Chart(
        linear(unit, effect, *ends, 0), bands(labels(shown, "level"), downward=True), height=max(120, 16 * len(at))
    )
    chart.segments(ends, (at, at), PALE, "95% interval", weight=9)
    chart.rule(x=0)
    chart.dots(effect, at, BLUE, "Effect")
    caption = "Each effect is shrunk towards 0 by its credibility."
    return Figure(title, caption + which(len(at), table.num_rows, f"those with the largest {size}"), [chart])


def cells(fit: Fit) -> Iterator[Figure]:
    table = fit.result.tables["cells"]
    seen = table.filter(pc.greater(table.column("weight"), 0))
    yield shrinkage(
        seen,
        "path",
        fit.result.parameters.collective_mean,
        "Own experience and premium, by cell",
        "what its levels give",
    )
    yield credibility(seen, "Credibility against weight, by cell")
