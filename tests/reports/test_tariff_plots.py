"""What the plots of a tariff show, read off the drawing."""

import numpy as np
import pytest

from app.reports.chart import BLUE, GREEN, ORANGE
from app.reports.plots import tariff as plots
from tests.kinds.tariff.books import COUNTS, LOCATION, tariff
from tests.reports.drawing import Drawing

USES, AGES = {"home": 1, "taxi": 2, "work": 1.5}, np.arange(20, 70, 5)


@pytest.fixture(scope="module")
def fit():
    """A book with next to no noise, in which the north costs double, and young taxi drivers half as much again."""
    uses, ages, areas = (part.ravel() for part in np.meshgrid(list(USES), AGES, np.arange(8)))
    exposures = np.where(uses == "home", 4e5, 1e5)
    by_use = np.vectorize(USES.get, otypes=[float])(uses)
    truth = (
        0.1 * by_use * np.exp((20 - ages) / 50) * 2 ** (areas // 4) * np.where((uses == "taxi") & (ages < 30), 1.5, 1)
    )
    book = {"use": uses, "age": ages, "area": areas, "latitude": 50.0 + areas // 4, "longitude": 4.0 + areas % 4}
    book |= {"exposure": exposures, "claims": np.round(truth * exposures), "now": 0.1 * by_use}
    fields = COUNTS | {"factors": ["use", "age"], "location": LOCATION, "interactions": [["use", "age"]]}
    return tariff(book, **fields), tariff(book, **fields, expected="now")


def test_levels_stand_at_their_relativities_over_their_exposure(fit):
    (figure,) = plots.relativities(fit[0])
    plot = Drawing(figure, [chart.title for chart in figure.charts].index("use"))
    drawn = {plot.band("x", x): plot.values("y", y) for x, y in plot.dots(BLUE)}
    assert drawn == pytest.approx({"home": 1, "taxi": 2 * 1.5 ** (2 / 10), "work": 1.5}, abs=0.05)
    heights = {plot.band("x", (a + c) / 2): b - d for a, b, c, d in plot.boxes(plot.keys["Exposure"])}
    assert heights["home"] / heights["work"] == pytest.approx(4, abs=0.1)


def test_a_curve_falls_with_age_within_its_interval(fit):
    (figure,) = plots.relativities(fit[0])
    plot = Drawing(figure, [chart.title for chart in figure.charts].index("age"))
    start, lower, _, upper = plot.boxes(plot.keys["95% interval"]).T
    ages = plot.values("x", start)
    for end in (lower, upper):
        assert plot.values("y", end)[ages > 30] == pytest.approx(np.exp((40 - ages[ages > 30]) / 50), abs=0.03)


def test_the_dear_north_is_orange_and_at_the_top(fit):
    plot = Drawing(next(plots.areas(fit[0])))
    (cheap, blue), *_, (dear, orange) = plot.keys.items()
    assert (float(cheap), float(dear)) == pytest.approx((0.5**0.5, 2**0.5), abs=0.02)
    assert int(blue[5:], 16) > int(blue[1:3], 16)
    assert plot.values("y", plot.dots(orange)[:, 1]) == pytest.approx([51] * 4, abs=0.01)
    assert plot.values("y", plot.dots(blue)[:, 1]) == pytest.approx([50] * 4, abs=0.01)


def test_the_interaction_is_highest_for_young_taxi_drivers(fit):
    plot = Drawing(next(plots.interactions(fit[0])))
    cells = sorted((x, plot.band("y", y), float(text.text)) for x, y, text in plot.texts if text.get("style"))
    assert [(at // 3, use) for at, (_, use, value) in enumerate(cells) if value > 1.2] == [(0, "taxi"), (1, "taxi")]


def test_lift_rises_and_double_lift_sides_with_the_tariff(fit):
    lift, double = map(Drawing, plots.lift(fit[1]))
    observed = lift.values("y", lift.dots(ORANGE)[:, 1])
    assert observed == pytest.approx(fit[1].table("lift")["observed"].to_pylist()[: len(observed)], abs=0.002)
    ratios = double.values("y", double.dots(ORANGE)[:, 1])
    assert ((np.diff(ratios) > 0).all(), ratios[0] < 0.6, ratios[-1] > 1.6) == (True,) * 3
    assert (double.keys["Tariff"], double.keys["Current rates"]) == (BLUE, GREEN)


def test_actual_against_expected_marks_a_level_that_the_tariff_misses():
    book = {"use": ["home", "work", "taxi"], "exposure": [1e6, 1e3, 1e3], "claims": [1e5, 100, 150]}
    fit = tariff(book, **COUNTS, factors=[{"column": "use", "fixed": {"home": 1, "work": 1, "taxi": 1}}])
    plot = Drawing(next(plots.actual_expected(fit)))
    drawn = {plot.band("x", x): plot.values("y", y) for colour in (BLUE, ORANGE) for x, y in plot.dots(colour)}
    assert drawn == pytest.approx({"home": 1, "work": 1, "taxi": 1.5}, abs=0.01)


def test_the_finding_names_what_drives_the_price(fit):
    assert 'depends most on "area"' in str(fit[0])
    assert 'at "taxi" it is 2.2 times as high as at "home"' in " ".join(str(fit[0]).split())
