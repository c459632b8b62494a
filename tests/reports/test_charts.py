"""Marks are read off the drawn axes, as a person would read them."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest

from app.examples import example_columns
from app.kinds.local import fit
from app.kinds.registry import get_kind
from app.reports.chart import BLUE, GREEN, GREY, ORANGE, Chart, Key
from app.reports.formatting import column_format, number, shortened
from app.reports.plots import crossed, evidence, rating, reserves, trends
from app.reports.scales import linear, logarithmic
from tests.service.portfolios import HACHEMEISTER


def read_off(svg, colour, axis, transform=lambda values: values):
    """Return the values of the dots of one colour, from the first and last tick of an axis."""
    root, anchor, offset = ElementTree.fromstring(svg), *{"x": ("middle", 0), "y": ("end", 3.5)}[axis]
    ticks = [text for text in root.iter("text") if text.get("text-anchor") == anchor and text.text[0].isdigit()]
    places = [float(tick.get(axis)) - offset for tick in ticks[:2]]
    values = transform([float(tick.text.replace(",", "").replace("k", "e3")) for tick in ticks[:2]])
    dots = [float(dot.get(f"c{axis}")) for group in root.iter("g") if group.get("fill") == colour for dot in group]
    return np.polyval(np.polyfit(places, values, 1), dots)


def heights(svg, places):
    dots = "".join(f'<circle cy="{place}"/>' for place in places)
    return read_off(str(svg).replace("</svg>", f'<g fill="probe">{dots}</g></svg>'), "probe", "y")


def test_dots_lie_at_their_values():
    x, y = [2.0, 30.0, 700.0], [0.1, 0.5, 0.35]
    chart = Chart(logarithmic("x", x), linear("y", y))
    chart.dots([*x, np.nan], [*y, 0.2], BLUE)
    np.testing.assert_allclose(np.exp(read_off(chart.svg(), BLUE, "x", np.log)), x, rtol=0.02)
    np.testing.assert_allclose(read_off(chart.svg(), BLUE, "y"), y, atol=0.002)


def test_the_shrinkage_plot_shows_hachemeisters_premiums_heaviest_first():
    done = fit("buhlmann-straub", **get_kind("buhlmann-straub").examples()[0].request)
    svg = next(rating.entities(done)).charts[0].svg()
    # From actuar, for states 1, 5, 2, 3 and 4.
    np.testing.assert_allclose(read_off(svg, BLUE, "x"), [2055.2, 1603.3, 1523.7, 1793.4, 1443.0], atol=2)
    np.testing.assert_allclose(read_off(svg, "#fff", "x"), [2060.9, 1599.8, 1511.2, 1805.8, 1353.0], atol=2)


@pytest.mark.parametrize("trend", ["linear", "exponential"])
def test_the_trend_lines_end_at_the_quotes(trend):
    fields = {"entity": "state", "terms": ["quarter"], "value": "severity", "weight": "claims", "trend": trend}
    done = fit("regression", example_columns("hachemeister"), **fields)
    svg, quote = next(trends.lines(done)).charts[-1].svg(), done.quote([{"state": 4, "quarter": 12}])[0]
    for colour, part in ((BLUE, "premium"), (ORANGE, "own"), (GREY, "collective")):
        path = next(path for path in ElementTree.fromstring(svg).iter("path") if path.get("stroke") == colour)
        assert heights(svg, path.get("d").split()[-1:])[0] == pytest.approx(quote[part], abs=3)


def test_the_bars_of_a_triangle_reach_its_reserves_and_ultimates():
    wide = {"year": [2021, 2022, 2023], "1": [100, 200, 300], "2": [200, 400, None], "3": [300, None, None]}
    done = fit("triangle-reserve", wide, origin="year", development_columns=["1", "2", "3"])
    for figure, expected in zip(reserves.origins(done), ([0, 200, 600], [300, 600, 900]), strict=True):
        svg = figure.charts[0].svg()
        bars = next(path for path in ElementTree.fromstring(svg).iter("path") if path.get("fill") == BLUE)
        np.testing.assert_allclose(heights(svg, re.findall(r"V([0-9.]+)", bars.get("d"))), expected, atol=1)


def test_each_premium_of_the_grid_stands_in_its_own_row_and_column():
    rows = [
        {"a": a, "b": b, "x": 100 * "pqr".index(a) + 10 * "uv".index(b) + noise}
        for a in "pqr"
        for b in "uv"
        for noise in (-0.01, 0.01)
    ]
    done = fit("crossed", rows, factors=["b", "a"], value="x", interaction=False)
    texts = list(ElementTree.fromstring(next(crossed.grid(done)).charts[0].svg()).iter("text"))
    where = {text.text: (text.get("x"), text.get("y")) for text in texts}
    premiums = {
        (text.get("x"), text.get("y")): float(text.text.replace("−", "-")) for text in texts if text.get("style")
    }
    for row in rows:
        assert premiums[where[row["b"]][0], where[row["a"]][1]] == pytest.approx(row["x"], abs=0.2)


@pytest.mark.parametrize("values", [[0, 0], [5], [-3e-9, 2e-9], [1e15, 3e15], [1000.001, 1000.002], [2019, 2024], []])
def test_ticks_are_distinct_and_within_the_axis(values):
    scale = linear("", values)
    assert 2 <= len({label for _, label in scale.ticks}) == len(scale.ticks) <= 8
    assert all(0 <= share <= 1 for share in scale.shares([*values, *(at for at, _ in scale.ticks)]))


def test_numbers_and_labels_are_written_for_people():
    assert [number(value) for value in (139120026.4, 1683.713, 0.0041, -2.5, 3e-9)] == [
        "139,120,026",
        "1,683.7",
        "0.0041",
        "−2.5",
        "3.000e−09",
    ]
    assert list(map(column_format([1.5, 22.25, 300]), [1.5, 300, -1e-9])) == ["1.50", "300.00", "0.00"]
    assert shortened("a policy with a long name 0042", 15) == "a policy w…0042"


def test_the_ranking_marks_the_chosen_model_and_the_baselines():
    candidates = [
        {"name": "level", "kind": "buhlmann-straub"},
        {"name": "trend", "kind": "regression", "terms": ["quarter"]},
    ]
    for margin, chosen, other in ((0, "trend", "level"), (10, "level", "trend")):
        done = fit("comparison", **HACHEMEISTER, holdout=3, candidates=candidates, margin=margin)
        errors = {row["name"]: row["error"] for row in done.result.tables["ranking"].to_pylist()}
        (figure,) = evidence.ranking(done)
        svg, tolerance = figure.charts[0].svg(), 0.005 * max(errors.values())
        assert (Key("Chosen", GREEN, "dot") in figure.keys, done.result.parameters.best) == (True, chosen)
        root = ElementTree.fromstring(svg)
        rows = {text.text: float(text.get("y")) - 3.5 for text in root.iter("text") if text.text in errors}
        for colour, name in ((GREEN, chosen), (BLUE, other)):
            (dot,) = [dot for group in root.iter("g") if group.get("fill") == colour for dot in group]
            assert float(dot.get("cy")) == pytest.approx(rows[name], abs=0.2)
            assert read_off(svg, colour, "x")[0] == pytest.approx(errors[name], abs=tolerance)


def test_the_quintile_test_shows_the_collective_and_the_model_apart():
    done = fit("comparison", **HACHEMEISTER, holdout=3, candidates=[{"name": "level", "kind": "buhlmann-straub"}])
    rows = [row for row in done.result.tables["quintiles"].to_pylist() if row["name"] == "level"]
    (figure,) = evidence.quintiles(done)
    for colour, column in ((ORANGE, "manual_ratio"), (BLUE, "modified_ratio")):
        np.testing.assert_allclose(read_off(figure.charts[0].svg(), colour, "y"), [r[column] for r in rows], atol=0.003)
