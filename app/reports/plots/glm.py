"""Relativities with intervals, the probability of full credibility, and residuals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import ndtri

from app.kinds.kind import Fit
from app.reports.chart import BLUE, FULL, GREEN, GREY, ORANGE, PALE, Chart, Figure
from app.reports.plots.crossed import effect_figure
from app.reports.plots.rows import labels, largest, numbers, ordered, parts, thinned, which
from app.reports.scales import bands, linear, logarithmic, suited

_FACTORS, _LEVELS, _CLASSES = 12, 24, 30


def relativities(fit: Fit) -> Iterator[Figure]:
    coefficients, factors = fit.result.tables["coefficients"], fit.result.tables.get("relativities")
    is_log = bool(np.isfinite(numbers(coefficients, "relativity")).any())
    if is_log and factors is not None and factors.num_rows:
        charts = [
            _factor(name, largest(table, "exposure", _LEVELS)) for name, table in parts(factors, "factor", _FACTORS)
        ]
        caption = "Each level's premium over its base level's, other things equal."
        if max(table.num_rows for _, table in parts(factors, "factor", _FACTORS)) > _LEVELS:
            caption += f" A factor shows at most its {_LEVELS} levels with most exposure."
        yield Figure(
            "Relativities", caption + which(len(charts), len(factors["factor"].unique()), "the first factors"), charts
        )
        is_level = pc.match_substring_regex(coefficients.column("term"), r"^[^:]*\]$")
        coefficients = coefficients.filter(pc.invert(is_level))
    others = coefficients.filter(pc.not_equal(coefficients.column("term"), "Intercept"))
    if others.num_rows:
        yield _coefficients(others, is_log)


def _factor(name: str, table: pa.Table) -> Chart:
    relativity, lower, upper = (numbers(table, column) for column in ("relativity", "lower", "upper"))
    at = np.arange(len(relativity))
    # A level with no claims has an endless interval, which runs off the chart.
    scale = logarithmic("", 1, *(np.where((part > 0.02) & (part < 50), part, 1) for part in (relativity, lower, upper)))
    chart = Chart(bands(labels(table, "level")), scale, height=130, title=name)
    chart.segments((at, at), (lower, upper), PALE, "95% interval", weight=7)
    chart.rule(y=1)
    is_base = numbers(table, "base") == 1
    chart.dots(at[~is_base], relativity[~is_base], BLUE, "Relativity")
    chart.dots(at[is_base], relativity[is_base], GREY, "Base level", hollow=True)
    return chart


def _coefficients(table: pa.Table, is_log: bool) -> Figure:
    shown = table[:_CLASSES]
    estimate, lower, upper = (numbers(shown, column) for column in ("estimate", "lower", "upper"))
    if is_log:
        estimate, lower, upper = np.exp([estimate, lower, upper])
    x = (
        logarithmic("Relativity for one unit more", 1, estimate, lower, upper)
        if is_log
        else linear("On the scale of the link", 0, estimate, lower, upper)
    )
    at, chart = np.arange(len(estimate)), Chart(x, bands(labels(shown, "term"), downward=True), FULL)
    chart.segments((lower, upper), (at, at), PALE, "95% interval", weight=9)
    chart.rule(x=int(is_log))
    chart.dots(estimate, at, BLUE, "Estimate")
    caption = "A term whose interval crosses the dashed line may have no effect."
    title = "Relativities of other terms" if is_log else "Coefficients"
    return Figure(title, caption + which(len(at), table.num_rows, "the first"), [chart])


def random_effects(fit: Fit) -> Iterator[Figure]:
    if (table := fit.result.tables.get("random_effects")) is not None:
        for factor, levels in parts(table, "factor", 4):
            yield effect_figure(levels, "credibility", f"Random effects of {factor}", "On the scale of the link")


def full_credibility(fit: Fit) -> Iterator[Figure]:
    table, name = fit.result.tables["classes"], "full_credibility_probability"
    if not np.isfinite(numbers(table, name)).any():
        return
    request: Any = fit.request
    standard, scale = request.full_credibility, linear("π", 0, 1)
    if table.num_rows <= _CLASSES:
        shown = ordered(table, name, descending=True)
        chart, at = Chart(scale, bands(labels(shown, "class"), downward=True), FULL), np.arange(shown.num_rows)
        chances = numbers(shown, name)
        for meets, colour, label in _verdicts(chances >= standard.probability):
            chart.boxes((0, chances[meets]), (at[meets] - 0.33, at[meets] + 0.33), colour, label)
        chart.rule(x=standard.probability, label="The standard")
    else:
        shown = thinned(table, name)
        premiums, chances = numbers(shown, "premium"), numbers(shown, name)
        chart = Chart(suited("Premium of the class", premiums), scale, FULL)
        for meets, colour, label in _verdicts(chances >= standard.probability):
            chart.dots(premiums[meets], chances[meets], colour, label, crowd=True)
        chart.rule(y=standard.probability, label="The standard")
    caption = f"π is the probability that a class's premium is within {100 * standard.tolerance:g}% of its true mean."
    yield Figure("Full credibility by class", caption + which(shown.num_rows, table.num_rows, "spread over π"), [chart])


def _verdicts(meets: Any) -> list[tuple[Any, str, str]]:
    return [(meets, GREEN, "Fully credible"), (~meets, ORANGE, "Not fully credible")]


def residuals(fit: Fit) -> Iterator[Figure]:
    if (table := fit.result.tables.get("_residual_sample")) is None:
        return
    fitted, residual = numbers(table, "fitted"), numbers(table, "deviance")
    is_crowd, sampled = len(fitted) > 100, which(len(fitted), fit.result.diagnostics.rows_used, "a sample of the rows")
    chart = Chart(suited("Fitted mean", fitted), linear("Deviance residual", residual, 0))
    chart.rule(y=0)
    chart.dots(fitted, residual, BLUE, crowd=is_crowd)
    yield Figure("Residuals", f"Look for a trend or a funnel. Small counts make bands.{sampled}", [chart])
    ranked = np.sort(residual[np.isfinite(residual)])
    expected = ndtri((np.arange(len(ranked)) + 0.5) / len(ranked))
    chart = Chart(linear("Normal quantile", expected), linear("Deviance residual", ranked, 0))
    if len(ranked) > 3:
        low, high = np.quantile(ranked, [0.25, 0.75])
        through = (low + high) / 2 + expected * (high - low) / (2 * ndtri(0.75))
        inside = (chart.y.low <= through) & (through <= chart.y.high)
        ends = np.flatnonzero(inside)[[0, -1]]
        chart.line(expected[ends], through[ends], GREY, "Through the quartiles", dashed=True, weight=1.2)
    chart.dots(expected, ranked, BLUE, crowd=is_crowd)
    yield Figure("Residuals in order", "Near the line where rows are large; not for single policies.", [chart])
