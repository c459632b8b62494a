"""Where the values of one column lie among the levels or numbers of a rating table.

Each axis finds one value in plain Python, for the usual single quote, and a whole column with arrays. Both return the
position, the share of the way to the next knot, and whether the value lies outside the data. Position `count` is that
of a value with no row. A single value of None is looked for again in the rows, which may spell its column otherwise.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import numpy as np

from app.estimators.arrays import Codes, Mask, Vector
from app.kinds.quoting import QuoteRows
from app.problems import quoted
from app.tabular.labels import label_of
from app.tabular.names import fold


class LevelAxis:
    def __init__(self, column: str, levels: Sequence[str | None], *, is_optional: bool = False) -> None:
        self.column, self.count, self._is_optional = column, len(levels), is_optional
        self._positions: dict[Any, int] = dict(zip(levels, range(len(levels)), strict=True))
        self._empty = self._positions.pop(None, self.count)
        # Whole numbers usually arrive as numbers, and are then found without being spelt.
        wholes = [text for text in self._positions if text.isascii() and text.isdecimal() and len(text) < 16]
        self._positions |= {int(text): self._positions[text] for text in wholes if text == str(int(text))}

    def one(self, value: Any, rows: QuoteRows, index: int) -> tuple[int, float, bool]:
        if (type(value) is str or type(value) is int) and (position := self._positions.get(value)) is not None:
            return position, 0.0, False
        if value is None:
            value = rows.values(self.column)[index]
        if isinstance(value, list | dict):
            raise rows.error(index, self.column, f"has {quoted(value)} for {quoted(self.column)}. Send one level.")
        if is_empty(value):
            if not self._is_optional:
                require_column(rows, index, self.column)
            return self._empty, 0.0, self._empty == self.count
        position = self._positions.get(label_of(value), self.count)
        return position, 0.0, position == self.count

    def many(self, rows: QuoteRows) -> tuple[Codes, Vector | None, Mask]:
        values = rows.values(self.column)
        positions = np.full(len(values), -1)
        if {*map(type, values)} <= {str, int, float, type(None)}:  # True would pass for 1, and a list has no hash
            positions = np.fromiter(map(self._positions.get, values, repeat(-1)), np.intp, len(values))
        for index in np.flatnonzero(positions < 0).tolist():
            positions[index] = self.one(values[index], rows, index)[0]
        return positions, None, positions == self.count


class NumberAxis:
    """Knots or the starts of bands, in order. The empty cell follows them, if it has a row."""

    def __init__(
        self, column: str, starts: Vector, *, has_empty: bool, is_curve: bool, extent: Sequence[float] = ()
    ) -> None:
        self.column, self.count, self._is_curve = column, len(starts) + has_empty, is_curve
        self._starts, self._gaps = (
            starts,
            np.append(np.diff(starts) if is_curve else np.full(len(starts) - 1, np.inf), np.inf),
        )
        self._start_list: list[float] = starts.tolist()
        self._gap_list: list[float] = self._gaps.tolist()
        self._low: float = extent[0] if extent else self._start_list[0]
        self._high: float = extent[1] if extent else self._start_list[-1] if is_curve else math.inf

    def one(self, value: Any, rows: QuoteRows, index: int) -> tuple[int, float, bool]:
        is_plain = (type(value) is int or type(value) is float) and self._low <= value <= self._high and value < 1e300
        if not is_plain:
            value = number(rows.values(self.column)[index] if value is None else value, rows, index, self.column)
            if math.isnan(value):
                require_column(rows, index, self.column)
                return len(self._starts), 0.0, len(self._starts) == self.count
        if (at := bisect_right(self._start_list, value) - 1) < 0:
            return 0, 0.0, value < self._low
        is_outside = not (is_plain or self._low <= value <= self._high)
        return at, (value - self._start_list[at]) / self._gap_list[at], is_outside

    def many(self, rows: QuoteRows) -> tuple[Codes, Vector | None, Mask]:
        values = numbers(rows, self.column)
        positions = np.maximum(np.searchsorted(self._starts, values, "right") - 1, 0)
        shares = np.fmax((values - self._starts[positions]) / self._gaps[positions], 0) if self._is_curve else None
        for index in np.flatnonzero(np.isnan(values)).tolist():
            require_column(rows, index, self.column)
            positions[index] = len(self._starts)
        return positions, shares, (values < self._low) | (values > self._high) | (positions == self.count)


def is_empty(value: Any) -> bool:
    """NaN is how a data frame marks an empty cell."""
    return value is None or value != value or (isinstance(value, str) and not value.strip())


def require_column(rows: QuoteRows, index: int, column: str) -> None:
    """Null is an empty cell. A column that is left out is more likely a slip."""
    if column not in rows.rows[index] and fold(column) not in map(fold, rows.rows[index]):
        raise rows.error(index, column, f"has no column {quoted(column)}. Send its value, or null for an empty cell.")


def number(value: Any, rows: QuoteRows, index: int, column: str) -> float:
    """Return a finite number, or NaN for an empty cell."""
    try:
        if is_empty(value):
            return math.nan
        if math.isfinite(found := float(value)):
            return found
    except (TypeError, ValueError, OverflowError):
        pass
    raise rows.error(index, column, f"has {quoted(value)} for {quoted(column)}. Send a finite number, or null.")


def numbers(rows: QuoteRows, column: str) -> Vector:
    values = rows.values(column)
    try:
        found = np.fromiter(values, float, len(values))
    except (TypeError, ValueError, OverflowError):
        found = np.full(len(values), np.nan)
    for index in np.flatnonzero(~np.isfinite(found)).tolist():
        found[index] = number(values[index], rows, index, column)
    return found
