"""The ranking of a back-test, and the spread of a simulation."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from app.kinds.kind import Fit
from app.reports.chart import BLUE, FULL, GREEN, GREY, INK, ORANGE, PALE, SERIES, Chart, Figure
from app.reports.plots.rating import histogram
from app.reports.plots.rows import labels, numbers, parts, where, which
from app.reports.scales import bands, linear, logarithmic, suited

_PARAMETERS = 12
_RATIOS = {
    "in_sample": "On the fitted observations",
    "out_of_sample": "On fresh observations",
    "out_of_sample_independent": "On fresh ones, with an independent blend",
}


def ranking(fit: Fit) -> Iterator[Figure]:
    table = where(fit.result.tables["ranking"], "status", "succeeded")
    errors, margins, at = numbers(table, "error"), numbers(table, "standard_error"), np.arange(table.num_rows)
    ends = np.maximum(errors - margins, 0), errors + margins
    x = suited("Weighted mean squared error on the held-out periods", errors, *ends)
    chart = Chart(x, bands(labels(table, "name"), downward=True), FULL, 24 * max(len(at), 3))
    chart.segments(ends, (at, at), PALE, "± one standard error of the difference from the lowest", weight=9)
    chart.rule(x=float(errors.min()))
    is_chosen, is_baseline = numbers(table, "chosen") == 1, numbers(table, "baseline") == 1
    for rows, colour, label in ((is_chosen, GREEN, "Chosen"), (~is_chosen & ~is_baseline, BLUE, "Candidate")):
        chart.dots(errors[rows], at[rows], colour, label)
    chart.dots(errors[is_baseline & ~is_chosen], at[is_baseline & ~is_chosen], GREY, "Baseline", hollow=True)
    yield Figure(
        "Back-test ranking", "Lower is better. A bar that reaches the dashed line may be as good as the best.", [chart]
    )


def quintiles(fit: Fit) -> Iterator[Figure]:
    best = fit.result.parameters.best
    if (table := fit.result.tables.get("quintiles")) is None or not (table := where(table, "name", best)).num_rows:
        return
    manual, modified, at = numbers(table, "manual_ratio"), numbers(table, "modified_ratio"), np.arange(table.num_rows)
    chart = Chart(
        bands(labels(table, "quintile"), "Quintile of the modifier"),
        linear("Outcome over premium", 1, manual, modified),
    )
    chart.rule(y=1)
    for ratios_of, colour, label in ((manual, ORANGE, "Collective premium"), (modified, BLUE, best)):
        chart.line(at, ratios_of, colour, label)
        chart.dots(at, ratios_of, colour)
    yield Figure(
        "Quintile test",
        "A good model finds risks that differ (orange rises) and prices them level (blue is flat).",
        [chart],
    )


def periods(fit: Fit) -> Iterator[Figure]:
    table, held_out = fit.result.tables.get("periods"), fit.result.parameters.held_out
    if table is None or len(held_out) < 2:
        return
    ranked = where(fit.result.tables["ranking"], "status", "succeeded").column("name").to_pylist()
    lines = {name: where(table, "name", name) for name in dict.fromkeys([fit.result.parameters.best, *ranked[:4]])}
    chart = Chart(bands(held_out, "Period"), suited("Error", *(numbers(rows, "error") for rows in lines.values())))
    for (name, rows), colour in zip(lines.items(), SERIES, strict=False):
        at = [held_out.index(period) for period in rows.column("period").to_pylist()]
        chart.line(at, numbers(rows, "error"), colour, name)
    yield Figure("Error by period", "The leading models. A ranking that holds in every period is safer.", [chart])


def spread(fit: Fit) -> Iterator[Figure]:
    if (table := fit.result.tables.get("estimates")) is None or not table.num_rows:
        return
    scores = fit.result.tables["scores"]
    charts = [
        _boxes(name, rows, where(scores, "parameter", name)) for name, rows in parts(table, "parameter", _PARAMETERS)
    ]
    shown = which(len(charts), len(table.column("parameter").unique()), "the first parameters")
    yield Figure(
        "Spread of the estimates", f"Over the replicates. Narrow and centred on the truth is best.{shown}", charts
    )


def _boxes(name: str, table: pa.Table, scores: pa.Table) -> Chart:
    samples = {method: numbers(rows, "estimate") for method, rows in parts(table, "method", 12)}
    finite = {method: sample[np.isfinite(sample)] for method, sample in samples.items() if np.isfinite(sample).any()}
    quantiles = (
        np.array([np.quantile(sample, [0.05, 0.25, 0.5, 0.75, 0.95]) for sample in finite.values()]).reshape(-1, 5).T
    )
    truth, at = numbers(scores, "truth")[:1], np.arange(len(finite))
    chart = Chart(linear("", quantiles, truth), bands(list(finite), downward=True), title=name)
    chart.segments((quantiles[0], quantiles[4]), (at, at), BLUE, "5% to 95%")
    chart.boxes((quantiles[1], quantiles[3]), (at - 0.3, at + 0.3), PALE, "Middle half")
    chart.segments((quantiles[2], quantiles[2]), (at - 0.3, at + 0.3), INK, "Median")
    for value in truth:
        chart.rule(x=value, label="Truth", colour=ORANGE)
    return chart


def efficiency(fit: Fit) -> Iterator[Figure]:
    if (table := fit.result.tables.get("scores")) is None or len(table.column("method").unique()) < 2:
        return
    names = table.column("parameter").unique().to_pylist()
    shown = {name: at for at, name in enumerate(names[:30])}
    x = logarithmic("Relative efficiency (log scale)", 1, numbers(table, "relative_efficiency"))
    chart = Chart(x, bands(list(shown), downward=True), FULL)
    chart.rule(x=1)
    for at, ((method, rows), colour) in enumerate(zip(parts(table, "method", len(SERIES)), SERIES, strict=False)):
        places = np.array([shown.get(name, np.nan) for name in rows.column("parameter").to_pylist()])
        chart.dots(numbers(rows, "relative_efficiency"), places, colour, method, hollow=at % 2 == 1)
    caption = f"The mean squared error of {fit.result.parameters.baseline} over each method's. Further right is better."
    yield Figure("Efficiency of the methods", caption + which(len(shown), len(names), "the first"), [chart])


def ratios(fit: Fit) -> Iterator[Figure]:
    if (table := fit.result.tables.get("ratios")) is None:
        return
    for name, title in _RATIOS.items():
        chart = histogram(numbers(table, name), "Squared error of the GLM over that of credibility", 1, "Equally good")
        yield Figure(title, "Over the replicates. Above 1 favours credibility.", [chart])
