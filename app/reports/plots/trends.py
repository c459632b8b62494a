"""Own, collective and blended lines."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.estimators.arrays import Vector
from app.kinds.kind import Fit
from app.reports.chart import BLUE, GREY, ORANGE, THIRD, Chart, Figure
from app.reports.plots.rating import BETWEEN_LINES, against_own
from app.reports.plots.rows import numbers, ordered, thinned, where, which
from app.reports.scales import Scale, linear, suited
from app.tabular.building import column_array
from app.tabular.periods import TimeAxis

_PANELS = 6


def lines(fit: Fit) -> Iterator[Figure]:
    if (observed := fit.result.tables.get("_observed")) is None:
        return
    request: Any = fit.request
    parameters, entities = fit.result.parameters, fit.result.tables["entities"]
    kept = entities.filter(pc.is_in(entities.column("entity"), observed.column("entity").unique()))
    x = _term_scale(request.terms[0], numbers(observed, "x"), fit.result.state["terms"][0].get("axis"))
    places = np.linspace(numbers(observed, "x").min(), numbers(observed, "x").max(), 25)
    design = np.tile([1.0, *fit.result.state["centres"][1:]], (len(places), 1))
    design[:, 1] = places

    def line(own_terms: list[float] | None) -> Vector:
        if own_terms is None:
            return np.full(len(places), np.nan)
        heights: Vector = design @ np.array([*own_terms, *parameters.fixed_coefficients.values()])
        return np.exp(heights) if request.trend == "exponential" else heights

    charts = []
    for name in _chosen(kept):
        entity, rows = where(kept, "entity", name).to_pylist()[0], where(observed, "entity", name)
        drawn = {
            "collective": line(parameters.collective_coefficients) * fit.result.state.get("size_factor", 1.0),
            "own": line(entity["own_coefficients"]) * entity.get("size_factor", 1.0),
            "premium": line(entity["coefficients"]) * entity.get("size_factor", 1.0),
        }
        rows = rows if design.shape[1] == 2 else rows[:0]  # with other terms, points would not lie along the lines
        y = linear("", numbers(rows, "value"), *drawn.values())
        chart = _panel(f"{request.entity} {name}", x, y, places, drawn)
        chart.dots(numbers(rows, "x"), numbers(rows, "value"), GREY, "Observed", crowd=len(rows) > 24)
        charts.append(chart)
    caption = "Premiums follow the blended line. Heaviest first; each panel has its own scale."
    if design.shape[1] > 2:
        caption += " The lines hold the other terms at the portfolio's mean."
    shown = which(len(charts), entities.num_rows, "among the heaviest")
    yield Figure("Own, collective and blended lines", caption + shown, charts)


def coefficients(fit: Fit) -> Iterator[Figure]:
    request: Any = fit.request
    parameters, entities = fit.result.parameters, fit.result.tables["entities"]
    shown, first = thinned(entities, "weight", 600), int(request.intercept == "own")
    # The eigenvalues of Z, unlike its entries, do not depend on the origin and scale of the terms.
    roots = np.linalg.eigvals(column_array(shown, "credibility_matrix")[:, first:, first:]).real
    average = roots.sum(axis=1) / max((roots > 1e-4 * roots.max()).sum(axis=1).max(), 1)
    selection = which(len(shown), len(entities), "spread over the weights")
    for at in range(int(len(parameters.terms) > 1), min(len(parameters.terms), 4)):
        own, blended = (
            pc.list_element(shown.column(name), at).to_numpy() for name in ("own_coefficients", "coefficients")
        )
        what = f"slope in {parameters.terms[at]}" if at else "level"
        chart = against_own(own, blended, parameters.collective_coefficients[at], f"Own {what}", f"Blended {what}")
        yield Figure(f"Shrinkage of the {what}", BETWEEN_LINES + selection, [chart])
    chart = Chart(suited("Weight", numbers(shown, "weight")), linear("Credibility", 0, 1, average))
    chart.dots(numbers(shown, "weight"), average, BLUE, crowd=len(shown) > 60)
    caption = "The mean eigenvalue of the credibility matrix, over the ways in which the entities differ."
    yield Figure("Credibility against weight", caption + selection, [chart])


def contracts(fit: Fit) -> Iterator[Figure]:
    entities, fitted = fit.result.tables["entities"], fit.result.tables["fitted"]
    charts = []
    for name in _chosen(entities):
        rows = ordered(thinned(where(fitted, "entity", name), "collective", 100), "collective")
        drawn = {column: numbers(rows, column) for column in ("own", "collective", "premium")}
        x, observed = drawn["collective"], numbers(rows, "observed")
        chart = _panel(name, linear("Collective mean", x), linear("", observed, *drawn.values()), x, drawn)
        chart.dots(x, observed, GREY, "Observed", crowd=len(x) > 24)
        charts.append(chart)
    caption = "A contract's rows, in order of what the collective expects of them. Heaviest first."
    shown = which(len(charts), entities.num_rows, "spread over the weights")
    yield Figure("Own, collective and blended means", caption + shown, charts)
    rows = thinned(fitted, "own")
    own, collective, premium = (numbers(rows, column) for column in ("own", "collective", "premium"))
    chart = against_own(own - collective, premium - collective, 0, "Own less collective", "Premium less collective")
    caption = BETWEEN_LINES
    yield Figure("Shrinkage of every row", caption + which(len(own), fitted.num_rows, "spread over the range"), [chart])


def _chosen(entities: pa.Table) -> list[str]:
    names: list[str] = ordered(thinned(entities, "weight", _PANELS), "weight", descending=True)["entity"].to_pylist()
    return names


def _panel(name: str, x: Scale, y: Scale, places: Vector, drawn: dict[str, Vector]) -> Chart:
    chart = Chart(x, y, THIRD, 130, name)
    chart.line(places, drawn["collective"], GREY, "Collective", dashed=True, weight=1.4)
    chart.line(places, drawn["own"], ORANGE, "Own", weight=1.4)
    chart.line(places, drawn["premium"], BLUE, "Blended", weight=2.2)
    return chart


def _term_scale(name: str, values: Vector, axis: dict[str, Any] | None) -> Scale:
    """A term that counts periods from 1 is labelled with the periods themselves."""
    scale = linear(name, values, plain=True)
    if axis is None:
        return scale
    return replace(scale, ticks=[(at, TimeAxis(**axis).label(int(at) - 1)) for at, _ in scale.ticks if at == int(at)])
