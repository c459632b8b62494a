"""A tariff for its reviewer: each factor's relativities, the map, the interactions, and premiums against losses."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.estimators.tariff.geography import are_degrees
from app.kinds.experience import INTERVAL_QUANTILE
from app.kinds.kind import Fit
from app.kinds.tariff.notices import EMPTY
from app.reports.chart import BLUE, FULL, GREEN, HALF, ORANGE, PALE, THIRD, Chart, Figure, Key
from app.reports.formatting import shortened, text
from app.reports.plots.rows import largest, numbers, parts, where, which
from app.reports.scales import Scale, bands, linear, logarithmic

_FACTORS, _LEVELS, _AREAS = 30, 24, 3000
_BARS, _BAR_SHARE = "#e3e7ec", 0.25  # the colour of the exposure, and how much of the height its tallest bar takes
_SHADES = ("#2f6cb0", "#7fabd9", "#c5daef", "#e9e9e4", "#f8d5b0", "#eea661", "#cf6a0c")
_FAINT = "#dbe7f4"
_ESTIMATES = ("relativity", "lower", "upper")
_TOGETHER = 6  # charts in a figure, which has to fit on a page
_SLICES = 200  # of a curve's interval


def relativities(fit: Fit) -> Iterator[Figure]:
    tables = [table for kind in ("curve", "bands", "levels", "period") for table in _of_type(fit, kind)]
    order = fit.result.tables["factors"]["factor"].to_pylist() if tables else []
    tables.sort(key=lambda table: order.index(_name(table)))
    caption = (
        "Blue is a factor's own effect. The observed and fitted rates also hold the effects of the other factors, and "
        "are shown over the fitted rate at the base. They should agree wherever there is exposure."
        + which(min(len(tables), _FACTORS), len(tables), "the factors that matter most")
    )
    for start in range(0, min(len(tables), _FACTORS), _TOGETHER):
        drawn = [_curve(table) if _is_curve(table) else _levels(table) for table in tables[start : start + _TOGETHER]]
        notes = "".join(f" {shortened(chart.title, 40)}:{note}" for chart, note in drawn if note)
        title = "Relativities, continued" if start else "Relativities"
        yield Figure(title, (caption * (not start) + notes).strip(), [chart for chart, _ in drawn])


def _is_curve(table: pa.Table) -> bool:
    return table["type"][0].as_py() == "curve" and int(np.isfinite(numbers(table, "value")).sum()) > 2


def _curve(table: pa.Table) -> tuple[Chart, str]:
    values, exposures, note = numbers(table, "value"), numbers(table, "exposure"), ""
    if np.isnan(values[-1]):
        note = f" An empty cell has the relativity {numbers(table, 'relativity')[-1]:.3f}."
    knots = values[np.isfinite(values)]
    # One extreme row would squeeze the rest of the curve into a corner.
    reach = 2 * (knots[-2] - knots[1]) if len(knots) > 10 else math.inf
    first, last = int(knots[1] - knots[0] > reach), len(knots) - int(knots[-1] - knots[-2] > reach)
    if last - first < len(knots):
        note += f" The data run from {knots[0]:.6g} to {knots[-1]:.6g}, beyond the chart."
    shown, knots, exposures = table[first:last], knots[first:last], exposures[first:last]
    gaps = np.diff(knots)
    edges = np.concatenate([knots[:1] - gaps.min() / 2, knots[:-1] + gaps / 2, knots[-1:] + gaps.min() / 2])
    chart, rates = _canvas(linear("", edges, plain=np.abs(knots).max() < 3000), shown, _base_rate(table))
    _bars(chart, edges[:-1], edges[1:], exposures / np.diff(edges))
    # Between knots the logarithm is linear, so the lines are drawn through points in between.
    slices = np.union1d(np.linspace(knots[0], knots[-1], _SLICES), knots)
    relativity, lower, upper = (np.exp(np.interp(slices, knots, np.log(numbers(shown, name)))) for name in _ESTIMATES)
    chart.boxes((slices[:-1], slices[1:]), (lower[:-1], upper[:-1]), PALE, "95% interval")
    chart.rule(y=1)
    chart.line(knots, rates["fitted"], ORANGE, "Fitted rate", weight=1)
    chart.dots(knots, rates["observed"], ORANGE, "Observed rate", hollow=True)
    chart.line(slices, relativity, BLUE, "Relativity", weight=2.2)
    return chart, note + _beyond(shown, rates)


def _levels(table: pa.Table) -> tuple[Chart, str]:
    shown = table if table["type"][0].as_py() != "levels" and len(table) <= 60 else largest(table, "exposure", _LEVELS)
    at = np.arange(len(shown))
    chart, rates = _canvas(bands(_labels(shown)), shown, _base_rate(table))
    _bars(chart, at - 0.4, at + 0.4, numbers(shown, "exposure"))
    relativity, lower, upper = (numbers(shown, name) for name in _ESTIMATES)
    chart.segments((at, at), (lower, upper), PALE, "95% interval", weight=8)
    chart.rule(y=1)
    chart.segments((at - 0.3, at + 0.3), (rates["fitted"], rates["fitted"]), ORANGE, "Fitted rate", weight=1)
    chart.dots(at + min(0.03 * len(at), 0.25), rates["observed"], ORANGE, "Observed rate", hollow=True)
    chart.dots(at, relativity, BLUE, "Relativity")
    return chart, which(len(shown), len(table), "the largest") + _beyond(shown, rates)


def _canvas(x: Scale, table: pa.Table, base_rate: float) -> tuple[Chart, dict[str, Vector]]:
    """Return a chart that holds the estimates, and the rates on its scale. A thin level's may lie above it, as NaN."""
    rates = {name: numbers(table, name) / base_rate for name in ("observed", "fitted")}
    relativity, upper = numbers(table, "relativity"), numbers(table, "upper")
    most = 1.5 * np.nanmax([*relativity, *rates["fitted"]])
    rates["observed"][rates["observed"] > most] = np.nan
    return Chart(
        x, linear("", 0, 1, relativity, np.minimum(upper, most), *rates.values()), HALF, 170, _name(table)
    ), rates


def _base_rate(table: pa.Table) -> float:
    """Return the fitted rate of the level with exposure that lies nearest to the base, scaled to the base itself."""
    relativity, exposures = numbers(table, "relativity"), numbers(table, "exposure")
    distances = np.log(numbers(table, "upper") / numbers(table, "lower")) + np.abs(np.log(relativity))
    base = np.lexsort((-exposures, np.where(exposures > 0, distances.round(9), np.inf)))[0]
    return float(numbers(table, "fitted")[base] / relativity[base])


def _beyond(table: pa.Table, rates: dict[str, Vector]) -> str:
    count = int((np.isnan(rates["observed"]) & (numbers(table, "exposure") > 0)).sum())
    return f" {count} observed rate{'s lie' if count > 1 else ' lies'} above the chart." if count else ""


def _bars(chart: Chart, starts: Vector, ends: Vector, heights: Vector) -> None:
    chart.boxes((starts, ends), (0, heights / heights.max() * _BAR_SHARE * chart.y.high), _BARS, "Exposure")


def areas(fit: Fit) -> Iterator[Figure]:
    for table in _of_type(fit, "area"):
        placed = table.filter(np.isfinite(numbers(table, "latitude")))
        if not len(placed):
            continue
        shown = largest(placed, "exposure", _AREAS)
        north, east = numbers(shown, "latitude"), numbers(shown, "longitude")
        x, y = (
            linear(shown[f"{name}_column"][0].as_py(), at) for name, at in (("longitude", east), ("latitude", north))
        )
        # A degree of longitude is the shorter the further it lies from the equator.
        shrink = math.cos(math.radians(float(north.mean()))) if are_degrees(north, east) else 1.0
        tall = (y.high - y.low) / ((x.high - x.low) * shrink + 1e-300)
        width = int(np.clip(70 + 480 / tall, HALF + 1, FULL))
        chart = Chart(x, y, width, int(np.clip((width - 70) * tall, 140, 520)))
        shades, keys = _shades(numbers(shown, "relativity"), 0.98)
        for shade, colour in enumerate(_SHADES):
            chart.dots(east[shades == shade], north[shades == shade], colour)
        chart.keys += keys
        caption = "Each area's relativity: orange is dearer than the average area, and blue cheaper."
        caption += which(len(shown), len(table), "the largest with coordinates")
        yield Figure(f"Map of {text(_name(table))}", caption, [chart])


def interactions(fit: Fit) -> Iterator[Figure]:
    for table in _of_type(fit, "interaction")[:_FACTORS]:
        axes = [_labels(table, name) for name in ("level", "level_2")]
        names = [list(dict.fromkeys(axis)) for axis in axes]
        (down, across), titles = (
            (np.array(list(map(n.index, axis))) for n, axis in zip(names, axes, strict=True)),
            ("column", "column_2"),
        )
        y, x = (bands(names[at], table[titles[at]][0].as_py(), downward=not at) for at in range(2))
        chart = Chart(x, y, HALF if len(names[1]) <= 5 else FULL, int(np.clip(19 * len(names[0]), 70, 520)))
        relativity = numbers(table, "relativity")
        shades, keys = _shades(relativity, 1.0)
        for shade, colour in enumerate(_SHADES):
            left, top = across[shades == shade], down[shades == shade]
            chart.boxes((left - 0.49, left + 0.49), (top - 0.47, top + 0.47), colour)
        if len(names[1]) <= 20:
            for left, top, value, shade in zip(across, down, relativity, shades, strict=True):
                chart.label(left, top, f"{value:.2f}", *["#fff"] * (shade in (0, len(_SHADES) - 1)))
        else:
            chart.keys += keys
        caption = "These multiply the two factors' own relativities."
        yield Figure(f"Interaction of {text(chart.y.title)} and {text(chart.x.title)}", caption, [chart])


def _shades(relativities: Vector, share: float) -> tuple[Vector, list[Key]]:
    """Return each relativity's colour, on a scale around 1 that reaches as far as a `share` of them, and the keys."""
    middle, effects = len(_SHADES) // 2, np.log(relativities)
    step = max(float(np.quantile(np.abs(effects), share)), 0.06) / middle
    keys = [Key(f"{math.exp(step * (at - middle)):.2f}", colour, "box") for at, colour in enumerate(_SHADES)]
    return np.clip(np.rint(effects / step), -middle, middle) + middle, keys


def entities(fit: Fit) -> Iterator[Figure]:
    for table in _of_type(fit, "entity"):
        modifiers = numbers(table, "relativity")
        if np.ptp(modifiers) > 0:
            counts, edges = np.histogram(np.log(modifiers), 40)
            x, shares = logarithmic("Modifier", np.exp(edges), 1), counts / len(modifiers)
            chart = Chart(x, linear("Share of the entities", 0, shares, percent=True), HALF, 170)
            chart.boxes((np.exp(edges[:-1]), np.exp(edges[1:])), (0, shares), BLUE)
            chart.rule(x=1)
            yield Figure(f"Own experience of {text(_name(table))}", "Below 1 is a discount on the tariff.", [chart])


def lift(fit: Fit) -> Iterator[Figure]:
    for order, table in parts(fit.result.tables["lift"], "sorted_by", 2):
        deciles, observed, premium, current = (
            numbers(table, name) for name in ("decile", "observed", "premium", "current")
        )
        unit = np.ones(len(table)) if order == "premium" else current
        if order == "premium":
            title, x_title, y_title = "Lift", "Decile of premium", "Per unit of exposure"
            caption = "The steeper the observed rate rises, the better the tariff tells risks apart."
        else:
            title, x_title, y_title = "Double lift", "Decile of premium over current rate", "Over the current rate"
            caption = "Where the two disagree, the observed rate sides with the better one."
        observed, premium, current = observed / unit, premium / unit, current / unit
        margins = INTERVAL_QUANTILE * numbers(table, "standard_error") * premium
        y = linear(y_title, 0, observed, premium + margins, current)
        chart = Chart(bands([str(decile) for decile in range(1, 11)], x_title), y)
        chart.segments(
            (deciles - 1,) * 2, (premium - margins, premium + margins), PALE, "95% range of chance", weight=8
        )
        chart.line(deciles - 1, current, GREEN, "Current rates")
        chart.line(deciles - 1, premium, BLUE, "Tariff")
        chart.dots(deciles - 1, observed, ORANGE, "Observed rate")
        yield Figure(title, f"{caption} {_rows(fit)}", [chart])


def actual_expected(fit: Fit) -> Iterator[Figure]:
    charts = []
    for name, table in parts(fit.result.tables["actual_expected"], "factor", _FACTORS):
        kind = where(fit.result.tables["factors"], "factor", name)["type"][0].as_py()
        shown = largest(table, "exposure", 30 if kind in ("curve", "bands", "period") else 12)
        at, ratios = np.arange(len(shown)), numbers(shown, "actual_over_expected")
        margins = INTERVAL_QUANTILE * numbers(shown, "standard_error")
        levels = [f"{float(level):.4g}" if kind == "curve" and level != EMPTY else level for level in _labels(shown)]
        chart = Chart(
            bands(levels), linear("", np.clip([*ratios, *(1 - margins), *(1 + margins)], 0, 2)), THIRD, 90, name
        )
        chart.boxes((at - 0.42, at + 0.42), (1 - margins, 1 + margins), _FAINT, "95% range of chance")
        chart.rule(y=1)
        is_odd = np.abs(ratios - 1) > margins
        chart.dots(at[~is_odd], ratios[~is_odd], BLUE, "Within it", crowd=len(at) > 12)
        chart.dots(at[is_odd], ratios[is_odd], ORANGE, "Outside it")
        charts.append(chart)
    if charts:
        caption = (
            "Losses over premiums at each factor's largest levels. A ratio above 2 is drawn at the top. About one "
        )
        yield Figure("Actual against expected", f"{caption}in twenty falls outside by chance. {_rows(fit)}", charts)


def _rows(fit: Fit) -> str:
    diagnostics: Any = fit.result.diagnostics
    held_out = diagnostics.rows_held_out
    return f"On {held_out:,} held-out rows." if held_out else "On the fitted rows, which flatter the tariff."


def _of_type(fit: Fit, kind: str) -> list[pa.Table]:
    return [table for _, table in parts(where(fit.result.tables["rating_table"], "type", kind), "factor", 200)]


def _name(table: pa.Table) -> str:
    return str(table["factor"][0].as_py())


def _labels(table: pa.Table, name: str = "level") -> list[str]:
    levels = [level or EMPTY for level in table[name].to_pylist()]
    is_nested = (
        "column_2" in table.column_names and table["type"][0].as_py() == "levels" and table["column_2"][0].is_valid
    )
    return (
        [f"{parent} / {level}" for parent, level in zip(table["level_2"].to_pylist(), levels, strict=True)]
        if is_nested
        else levels
    )
