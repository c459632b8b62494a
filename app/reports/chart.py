"""Charts as inline SVG. Labels are escaped text that the browser sets, so any script shows and none is interpreted."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from markupsafe import Markup, escape

from app.estimators.arrays import Vector
from app.reports.formatting import shortened, text, width
from app.reports.scales import Scale

BLUE, ORANGE, GREEN, GREY, PALE, INK = "#1f5fa8", "#d9730d", "#2a8a63", "#7b8794", "#b9cfe8", "#1c2530"
SERIES = (BLUE, ORANGE, GREEN, "#8a4fb0", "#c23b52", "#18919e", "#8c6d31", GREY)
FULL, HALF, THIRD = 740, 360, 236  # the widths of a chart on the page
_LETTER, _BAND = 6.4, 19  # the width of an average letter, and the height of a labelled row
Mark = Literal["dot", "ring", "line", "dash", "box"]


@dataclass(frozen=True)
class Key:
    label: str
    colour: str
    mark: Mark


@dataclass(frozen=True)
class Figure:
    title: str
    caption: str  # how to read it
    charts: list["Chart"]

    @property
    def keys(self) -> list[Key]:
        return list(dict.fromkeys(key for chart in self.charts for key in chart.keys))

    @property
    def is_half(self) -> bool:
        return len(self.charts) == 1 and self.charts[0].width <= HALF


class Chart:
    """Marks take arrays or single numbers in the data's units. Those with an undefined coordinate are left out."""

    def __init__(self, x: Scale, y: Scale, width: int = HALF, height: int | None = None, title: str = "") -> None:
        self.x, self.y, self.width, self.title = x, y, width, text(title)
        self.keys: list[Key] = []
        self._marks: list[str] = []
        self._y_labels = [shortened(text(label), min(width * 0.36, 240) / _LETTER) for _, label in y.ticks]
        self._left = _widest(self._y_labels) + 10 + (18 if y.title else 0)
        self._right, self._top = width - 14.0, 24.0 if title else 8.0
        self._x_labels = [shortened(text(label), 18) for _, label in x.ticks]
        room = (self._right - self._left) / max(len(x.ticks), 1)
        self._is_slanted = x.is_bands and _widest(self._x_labels) + 4 > room
        self._x_every = math.ceil(
            (15 if self._is_slanted else _widest(self._x_labels) + (4 if x.is_bands else 8)) / room
        )
        below = (_widest(self._x_labels) * 0.7 + 20 if self._is_slanted else 22) + (17 if x.title else 0)
        if self._is_slanted:
            self._left = max(self._left, _widest(self._x_labels[:1]) * 0.7)
        self._bottom = self._top + (height or (_BAND * max(len(y.ticks), 2) if y.is_bands else 200))
        self.height = round(self._bottom + below)

    def dots(self, x: Any, y: Any, colour: str, label: str = "", *, hollow: bool = False, crowd: bool = False) -> None:
        """`crowd` is for clouds of many points, which are drawn small and translucent."""
        radius = 2 if crowd else 3.6
        circles = "".join(f'<circle cx="{a:.1f}" cy="{b:.1f}" r="{radius}"/>' for a, b in self._points(x, y))
        paint = f'fill="#fff" stroke="{colour}" stroke-width="1.5"' if hollow else f'fill="{colour}"'
        self._add(
            f'<g {paint} fill-opacity="{0.4 if crowd else 1}">{circles}</g>', label, colour, "ring" if hollow else "dot"
        )

    def line(self, x: Any, y: Any, colour: str, label: str = "", *, dashed: bool = False, weight: float = 1.8) -> None:
        path = "L".join(f"{a:.1f} {b:.1f}" for a, b in self._points(x, y))
        self._stroke(path and f"M{path}", colour, label, dashed, weight)

    def segments(
        self, x: tuple[Any, Any], y: tuple[Any, Any], colour: str, label: str = "", weight: float = 1.4
    ) -> None:
        path = "".join(f"M{a:.1f} {b:.1f}L{c:.1f} {d:.1f}" for a, b, c, d in self._points(x[0], y[0], x[1], y[1]))
        self._stroke(path, colour, label, False, weight)

    def boxes(self, x: tuple[Any, Any], y: tuple[Any, Any], colour: str, label: str = "") -> None:
        corners = self._points(x[0], y[0], x[1], y[1])
        path = "".join(f"M{a:.1f} {b:.1f}H{c:.1f}V{d:.1f}H{a:.1f}Z" for a, b, c, d in corners)
        self._add(f'<path d="{path}" fill="{colour}"/>', label, colour, "box")

    def rule(self, *, x: float | None = None, y: float | None = None, label: str = "", colour: str = GREY) -> None:
        """Draw a dashed line across the chart."""
        across, up = (self.x.low, self.x.high) if x is None else x, (self.y.low, self.y.high) if y is None else y
        self.line(across, up, colour, label, dashed=True, weight=1.2)

    def label(self, x: float, y: float, label: str, colour: str = INK) -> None:
        for across, down in self._points(x, y):
            self._marks.append(_text(across, down + 3.5, label, "middle", f' style="fill:{colour};font-size:10px"'))

    def svg(self) -> Markup:
        name = escape(self.title or f"{text(self.y.title)} by {text(self.x.title)}")
        opening = f'<svg viewBox="0 0 {self.width} {self.height}" width="{self.width}" role="img" aria-label="{name}">'
        return Markup("".join([opening, *self._axes(), *self._marks, "</svg>"]))

    def _points(self, *coordinates: Any) -> list[list[float]]:
        placed = [self._down(part) if at % 2 else self._across(part) for at, part in enumerate(coordinates)]
        points = np.column_stack(np.broadcast_arrays(*placed))
        found: list[list[float]] = points[~np.isnan(points).any(axis=1)].tolist()
        return found

    def _across(self, values: Any) -> Vector:
        return self._left + np.clip(self.x.shares(values), 0, 1) * (self._right - self._left)

    def _down(self, values: Any) -> Vector:
        return self._bottom - np.clip(self.y.shares(values), 0, 1) * (self._bottom - self._top)

    def _stroke(self, path: str, colour: str, label: str, dashed: bool, weight: float) -> None:
        paint = f'fill="none" stroke="{colour}" stroke-width="{weight}"' + ' stroke-dasharray="5 3"' * dashed
        if path:
            self._add(
                f'<path d="{path}" {paint}/>', label, colour, "dash" if dashed else "box" if weight > 5 else "line"
            )

    def _add(self, mark: str, label: str, colour: str, kind: Mark) -> None:
        if "<circle" in mark or 'd="M' in mark:
            self._marks.append(mark)
            if label:
                self.keys.append(Key(shortened(text(label), 60), colour, kind))

    def _axes(self) -> list[str]:
        left, right, top, bottom = self._left, self._right, self._top, self._bottom
        parts, grid = [], ""
        every = math.ceil(12 * len(self.y.ticks) / (bottom - top)) or 1
        for (value, _), label in list(zip(self.y.ticks, self._y_labels, strict=True))[::every]:
            down = self._down(value)[0]
            parts.append(_text(left - 6, down + 3.5, label, "end"))
            grid += "" if self.y.is_bands else f"M{left:.1f} {down:.1f}H{right}"
        for (value, _), label in list(zip(self.x.ticks, self._x_labels, strict=True))[:: self._x_every]:
            across = self._across(value)[0]
            if self._is_slanted:
                turn = f' transform="rotate(-42 {across + 3:.1f} {bottom + 11:.1f})"'
                parts.append(_text(across + 3, bottom + 11, label, "end", turn))
            else:
                half = _widest([label]) / 2
                parts.append(_text(min(max(across, half), self.width - half), bottom + 15, label, "middle"))
            grid += "" if self.x.is_bands else f"M{across:.1f} {top}V{bottom:.1f}"
        parts.append(f'<path class="grid" d="{grid}"/><path class="axis" d="M{left:.1f} {bottom:.1f}H{right}"/>')
        most = (right - left) / _LETTER
        parts.append(_text((left + right) / 2, self.height - 5, shortened(text(self.x.title), most), "middle"))
        y_title = shortened(text(self.y.title), max((bottom - top + 16) / _LETTER, 8))
        parts.append(_text(-(top + bottom) / 2, 11, y_title, "middle", ' transform="rotate(-90)"'))
        return [*parts, _text(left, 13, shortened(self.title, most * 0.9), "start", ' class="name"')]


def _widest(labels: list[str]) -> float:
    return _LETTER * max(map(width, labels), default=0)


def _text(x: float, y: float, label: str, anchor: str, more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{more}>{escape(label)}</text>' if label else ""
