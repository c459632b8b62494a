"""What the plots of reserves show, read off the drawing."""

import numpy as np
import pytest

from app.kinds.local import fit
from app.reports.chart import BLUE, GREEN, GREY, INK, ORANGE, PALE, SERIES
from app.reports.plots import reserves
from tests.reports.drawing import Drawing
from tests.triangles import FACTORS, LONG, RESERVES, ROWS, cells


def drawn(plot, data, **fields):
    return [Drawing(figure) for figure in plot(fit("triangle-reserve", data, **LONG, **fields))]


def test_link_ratios_stand_at_their_origin_and_age_with_outliers_and_exclusions_marked():
    rows = [[100, 200, 220], [100, 203, 225], [100, 350, 380], [100, 198, 219], [100, 201], [100]]
    (plot,) = drawn(reserves.link_ratios, cells(rows), exclude=[[2022, 2]])
    written = {(plot.band("y", y), plot.band("x", x)): t for x, y, t in plot.texts if t.get("style")}
    assert len(written) == 9
    assert (written["2023", "1"].text, written["2024", "2"].text) == ("3.500", "1.106")
    assert (written["2022", "2"].text, GREY in written["2022", "2"].get("style")) == ("(1.108)", True)

    def marked(key):
        return {(plot.band("y", (b + d) / 2), plot.band("x", (a + c) / 2)) for a, b, c, d in plot.boxes(plot.keys[key])}

    assert marked("Outlier") == {("2023", "1")}
    assert marked("In the factor") == set(written) - {("2022", "2")}


def test_the_link_ratios_come_with_the_verdicts_of_macks_tests():
    # Every other calendar year is a fast one, so that a high ratio is followed by a low one.
    rows = [np.cumprod([100, *(1.2 + 0.1 * (-1) ** (i + j) + 0.001 * i for j in range(9 - i))]) for i in range(10)]
    caption = next(reserves.link_ratios(fit("triangle-reserve", cells([row.tolist() for row in rows]), **LONG))).caption
    assert "finds calendar effects" in caption
    plain = next(reserves.link_ratios(fit("triangle-reserve", cells(), **LONG))).caption
    assert "finds no correlated factors" in plain


def test_each_method_is_drawn_with_its_own_miss():
    data = cells([[100, 200, 250, 250], [100, 180, 230], [200, 420], [150]], premium=500)
    misses, diagonals = drawn(reserves.methods, data, valuation=2023, premium="premium", loss_ratio=0.4)
    # By 2023 the factors are 1.9 and 1.25, and 50 and 220 were paid in 2024.
    expected = {"chain-ladder": (45, 180), "bornhuetter-ferguson": (200 * 0.2, 200 * (0.8 - 0.8 / 1.9))}
    bars = {misses.band("y", (b + d) / 2): misses.values("x", c) for _, b, c, d in misses.boxes(PALE)}
    dots = {misses.band("y", y): misses.values("x", x) for x, y in misses.dots(INK)}
    for method, (older, younger) in expected.items():
        assert bars[method] == pytest.approx((older + younger) / 270 - 1, abs=0.005)
        assert dots[method] == pytest.approx((abs(older - 50) + abs(younger - 220)) / 270, abs=0.005)
        assert diagonals.values("y", diagonals.dots(diagonals.keys[method])[0, 1]) == pytest.approx(
            older + younger, abs=1
        )
    assert diagonals.values("y", diagonals.boxes(diagonals.keys["Actual"])[:, 3]) == pytest.approx([270], abs=1)
    assert len({diagonals.keys[method] for method in bars} & set(SERIES)) == len(bars)


def test_held_out_payments_are_dots_against_the_bars_of_what_was_expected():
    plot = drawn(reserves.origins, cells(), valuation=2023)[2]
    assert (plot.keys["Actual"], plot.keys["Expected"]) == (ORANGE, PALE)
    assert plot.values("y", plot.dots(ORANGE)[:, 1]) == pytest.approx([25, 50, 220], abs=1)
    assert plot.values("y", plot.boxes(PALE)[:, 3]) == pytest.approx([0, 45, 180], abs=1)


def test_development_is_solid_as_far_as_it_is_known_and_dashed_to_the_ultimate():
    (plot,) = drawn(reserves.development, cells())
    for origin, (row, reserve) in enumerate(zip(ROWS, RESERVES, strict=True)):
        solid, dashed = (path for path in plot.root.iter("path") if path.get("stroke") == plot.keys[str(2021 + origin)])
        ends = [float(path.get("d").split()[-1]) for path in (solid, dashed)]
        assert plot.values("y", ends) == pytest.approx([row[-1], row[-1] + reserve], abs=2)
        assert (solid.get("stroke-dasharray"), bool(dashed.get("stroke-dasharray"))) == (None, True)


def test_payments_to_come_are_undiscounted_and_stand_at_their_periods():
    (plot,) = drawn(reserves.cash_flows, cells(), force_of_interest=0.2)
    bars = {plot.band("x", (a + c) / 2): plot.values("y", d) for a, _, c, d in plot.boxes(GREEN)}
    assert (bars["2025"], bars["2027"]) == pytest.approx((173 + 420 * (FACTORS[1] - 1), 30 * FACTORS[1]), abs=1)


def test_each_group_has_the_bar_of_its_own_reserve_and_the_largest_is_the_one_shown():
    data = [*cells(line="small"), *cells([[2 * paid for paid in row] for row in ROWS], line="large")]
    (plot,) = drawn(reserves.groups, data, by=["line"])
    bars = {plot.band("y", (b + d) / 2): plot.values("x", c) for _, b, c, d in plot.boxes(BLUE)}
    assert bars == pytest.approx({"small": sum(RESERVES), "large": 2 * sum(RESERVES)}, abs=3)
    by_origin = drawn(reserves.origins, data, by=["line"])[0]
    assert by_origin.values("y", by_origin.boxes(BLUE)[:, 3]) == pytest.approx(2 * np.array(RESERVES), abs=3)
