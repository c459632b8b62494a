"""Axes: from the data's units to a share of a chart's length, with round ticks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from app.estimators.arrays import Vector
from app.reports.formatting import number

_SUFFIXES = ((1e9, "bn"), (1e6, "m"), (1e3, "k"))


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]
    title: str = ""
    is_log: bool = False
    is_bands: bool = False

    def shares(self, values: Any) -> Vector:
        """Return where values lie, from 0 at `low` to 1 at `high`. NaN where a value has no place."""
        points = np.atleast_1d(np.asarray(values, dtype=float))
        with np.errstate(all="ignore"):
            low, high = np.log([self.low, self.high]) if self.is_log else (self.low, self.high)
            shares: Vector = ((np.log(points) if self.is_log else points) - low) / (high - low)
        return shares


def linear(title: str, *values: Any, plain: bool = False, percent: bool = False) -> Scale:
    """Return a scale that holds all the values. `plain` is for years and ages: whole ticks and no separators."""
    points = _finite(values)
    low, high = (float(points.min()), float(points.max())) if len(points) else (0.0, 1.0)
    if high - low <= 1e-9 * abs(high) or high - low < 1e-290:
        margin = max(abs(high) / 10, 1e-280) if high else 1.0
        low, high = low - margin, high + margin
    rough = (high - low) / 6
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(size * power for size in (1, 2, 5, 10) if size * power >= rough)
    if plain and high - low >= 2:
        step = max(step, 1)
    margin = (high - low) / 25
    low, high = low - (margin if low else 0), high + margin
    places = [step * at for at in range(math.ceil(low / step), math.floor(high / step) + 1)]
    labels = _labels([100 * place for place in places], 100 * step) if percent else _labels(places, step, plain)
    return Scale(low, high, list(zip(places, [label + "%" * percent for label in labels], strict=True)), title)


def logarithmic(title: str, *values: Any) -> Scale:
    points = _finite(values)
    points = np.clip(points[points > 0], 1e-280, 1e280)
    if not len(points):
        return linear(title, *values)
    margin = max(math.log(points.max() / 1e3) - math.log(points.min() / 1e3), 0.5) / 25
    low, high = float(points.min()) / math.exp(margin), float(points.max()) * math.exp(margin)
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    if high < 4 * low:
        return Scale(low, high, [tick for tick in linear("", low, high).ticks if low <= tick[0] <= high], title, True)
    sizes = (1, 2, 3, 5) if high < 20 * low else (1, 2, 5) if high < 200 * low else (1,)
    places = [size * 10.0**power for power in range(first, last + 1, (last - first) // 8 + 1) for size in sizes]
    return Scale(low, high, [(at, _labels([at], at)[0]) for at in places if low <= at <= high], title, True)


def suited(title: str, *values: Any) -> Scale:
    """Return a logarithmic scale for positive values of very different sizes, and otherwise a linear one."""
    points = _finite(values)
    is_spread = len(points) and points.min() > 0 and points.max() / 30 > points.min()
    return logarithmic(f"{title} (log scale)", points) if is_spread else linear(title, points)


def bands(labels: Sequence[str], title: str = "", *, downward: bool = False) -> Scale:
    """Return a scale with label i at i."""
    ends = (-0.5, max(len(labels), 1) - 0.5)
    low, high = ends[::-1] if downward else ends
    return Scale(low, high, [(float(at), label) for at, label in enumerate(labels)], title, is_bands=True)


def _finite(values: Sequence[Any]) -> Vector:
    points = np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in values])
    finite: Vector = points[np.abs(points) < 1e300]
    return finite


def _labels(places: list[float], step: float, plain: bool = False) -> list[str]:
    largest = max(map(abs, places), default=0)
    if largest >= 1e13 or step < 1e-8:
        return [number(place) for place in places]
    unit, suffix = next((pair for pair in _SUFFIXES if largest >= max(pair[0], 1e4) and step >= pair[0] / 10), (1, ""))
    if plain:
        unit, suffix = 1, ""
    decimals, comma = max(-math.floor(math.log10(step / unit) + 1e-9), 0), "" if plain else ","
    return [f"{at / unit:z{comma}.{decimals}f}{suffix if at else ''}".replace("-", "−") for at in places]
