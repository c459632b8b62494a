"""How many development periods an origin has, where the ages are bare numbers."""

import re

import numpy as np

from app.estimators.arrays import Codes
from app.kinds.triangle_reserve.labelled import Labelled
from app.kinds.triangle_reserve.schema import TriangleRequest

STRIDES = (1, 2, 3, 4, 6, 12)
_UNITS = {1: "m|mo|mos|mth|mths|months?", 3: "q|qtrs?|quarters?", 12: "y|dy|yrs?|years?"}


def read_stride(request: TriangleRequest, cells: Labelled, periods: Codes) -> tuple[int | None, bool]:
    """Return by how many ages each origin is younger than the one before, and whether the shape leaves no doubt."""
    latest, positions = np.full(cells.origins.labels.count, -1), cells.origins.distinct
    np.maximum.at(latest, cells.origin, periods)
    latest, positions, oldest = latest[latest >= 0], positions[latest >= 0], latest.max()
    young = np.flatnonzero(latest < oldest)
    if len(young) > 1:
        slopes, counts = np.unique(-np.diff(latest[young]) / np.diff(positions[young]), return_counts=True)
        is_straight = 2 * counts.max() > counts.sum() and slopes[counts.argmax()] in STRIDES
        if is_straight:
            return int(slopes[counts.argmax()]), True
        overall = np.ptp(latest[young]) / np.ptp(positions[young])
        return (int(overall), False) if overall in STRIDES[1:] else (None, oldest < 2 * len(latest))
    if len(young) == 1 and young[0] == len(latest) - 1:
        # The origin before the open one may have stopped at the oldest age, so the slope is at least this.
        least, ages = (oldest - latest[-1]) / (positions[-1] - positions[-2]), latest[-1] + 1
        step = cells.origins.axis.step if cells.origins.axis.unit == "month" else 12
        strides = [step // months for months in (12, 6, 3, 1) if step % months == 0]
        if least <= 1:
            return None, oldest < 2 * len(latest)
        fitting = [s for s in strides if (s == least or (s > least and len(latest) > 2))]
        return next((s for s in fitting if s >= ages), fitting[0] if fitting else None), False
    if stride := _stride_of_movement(request, cells, periods):
        return stride, True
    return None, oldest < 2 * len(latest) or len(latest) == 1


def _stride_of_movement(request: TriangleRequest, cells: Labelled, periods: Codes) -> int | None:
    """In a rectangle whose future is filled in, the latest diagonal is where the amounts stop moving."""
    count, width = cells.origins.labels.count, int(periods.max()) + 1
    if count * width > len(periods) or count < 3:
        return None
    sums = np.bincount(cells.origin * width + periods, cells.values, count * width).reshape(count, width)
    moves = (sums != 0) & (np.diff(sums, axis=1, prepend=0) != 0 if request.cumulative else True)
    latest = width - 1 - moves[:, ::-1].argmax(axis=1)
    slopes = np.unique(-np.diff(latest[-3:]) / np.diff(cells.origins.distinct[-3:]))
    is_steady = moves[-3:].sum() >= 0.9 * (latest[-3:] + 1).sum()
    return int(slopes[0]) if is_steady and len(slopes) == 1 and latest[-1] < slopes[0] in STRIDES else None


def named_unit(request: TriangleRequest, cells: Labelled) -> int | None:
    """Return the months in a unit that the ages or their column name, as in "Q3" or "lag_months"."""
    for text in (cells.development.labels.names[0].as_py(), request.development or ""):
        words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", text)
        for months, names in _UNITS.items():
            if cells.origins.axis.step % months == 0 and any(re.fullmatch(names, word.lower()) for word in words):
                return months
    return None
