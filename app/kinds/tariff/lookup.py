"""A rating table as the relativities of rows. It serves a tariff's own quotes, and a plan's uploaded table."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.estimators.arrays import Codes, Mask, Matrix, Vector
from app.estimators.tariff import geography
from app.kinds.quoting import QuoteRows
from app.kinds.shared.extrapolation import outside_data
from app.kinds.tariff.axes import LevelAxis, NumberAxis, number
from app.kinds.tariff.replies import FactorType
from app.problems import listed, quoted
from app.tabular.labels import label_of
from app.tabular.table import Table

FEW_ROWS = 16  # up to which plain Python is quicker than arrays
_MAP_CELLS = 2**20


class Map:
    """Prices an area that has no row from the `neighbourhood` of those that have."""

    def __init__(self, part: Table) -> None:
        self.columns = [str(_texts(part, f"{name}_column", name)[0]) for name in ("latitude", "longitude")]
        north, east, near = (_numbers(part, name) for name in ("latitude", "longitude", "neighbourhood"))
        self.placed = np.flatnonzero(~np.isnan(north + east) & (near > 0))
        self.effects, self._in_degrees = np.log(near[self.placed]), geography.are_degrees(north, east)
        self._points = geography.points_of(north[self.placed], east[self.placed], self._in_degrees)

    def blend(self, rows: QuoteRows, indices: Sequence[int], values: Matrix) -> Matrix:
        """Return the average of the placed areas' `values` around each of some rows. NaN without coordinates."""
        found = [(name, rows.values(name)) for name in self.columns]
        north, east = (np.array([number(cells[at], rows, at, name) for at in indices]) for name, cells in found)
        limits = (90, 360) if self._in_degrees else (1e12, 1e12)
        for name, given, limit in zip(self.columns, (north, east), limits, strict=True):
            if (is_wrong := np.abs(given) > limit).any():
                what = f"has {given[np.argmax(is_wrong)]:g} for {quoted(name)}, which is not on the map. Correct it."
                raise rows.error(indices[int(np.argmax(is_wrong))], name, what)
        points, size = geography.points_of(north, east, self._in_degrees), _MAP_CELLS // len(self.placed) + 1
        parts = [
            geography.nearness(points[at : at + size], self._points) @ values for at in range(0, len(points), size)
        ]
        return np.concatenate(parts)


class Lookup:
    """One factor. Its positions are its rows, in order along a number, and then `count` for the default."""

    def __init__(self, name: str, part: Table, extent: Sequence[float]) -> None:
        self.name, self.count, self.type = name, len(part), _texts(part, "type", "levels")[0]
        if self.type not in get_args(FactorType):
            raise part.error(0, "type", None, quoted(self.type), f"A type is one of {listed(get_args(FactorType))}.")
        self.axis, keys = self._axis(part, "", extent)
        self.second: LevelAxis | NumberAxis | None = None
        if _texts(part, "column_2", None)[0] is not None:
            self.second, inner = self._axis(part, "_2", ())
            keys = keys * (self.second.count + 1) + inner
        order = np.argsort(keys, kind="stable")
        if len(twice := np.flatnonzero(np.diff(keys[order]) == 0)):
            raise part.error(order[twice[0] + 1], "level", None, f"a level of {quoted(name)} again", "Remove one.")
        order = np.arange(self.count) if self.second else order
        self._cells = dict(zip(keys.tolist(), range(self.count), strict=True)) if self.second else {}
        relativities = np.append(part.numbers("relativity")[order], _numbers(part, "default")[0])
        if (relativities <= 0).any():
            row = order[np.argmax(relativities <= 0) % self.count]
            raise part.error(row, "relativity", None, "a relativity or default of 0 or less", "They must be above 0.")
        with np.errstate(over="ignore"):  # A quote that is not finite is refused.
            self.relativities, self.steps = relativities, np.append(relativities[1:] / relativities[:-1], 1)
        # A band or an ordered level may have a row and no data. A combination in an interaction is no column's fault.
        self.is_unseen = np.append(_numbers(part, "exposure")[order] == 0, True) & (self.type != "interaction")
        self._by_position = list(zip(relativities.tolist(), self.steps.tolist(), self.is_unseen.tolist(), strict=True))
        self.map = found if self.type == "area" and len((found := Map(part)).placed) else None

    def _axis(self, part: Table, suffix: str, extent: Sequence[float]) -> tuple[LevelAxis | NumberAxis, Codes]:
        column, values = str(_texts(part, f"column{suffix}", self.name)[0]), _numbers(part, f"value{suffix}")
        if np.isnan(values).all() and self.type in ("curve", "bands") and not suffix:
            values = part.numbers("level", missing_ok=True)
        if np.isnan(values).all():
            levels = _texts(part, f"level{suffix}", None)
            positions = {level: at for at, level in enumerate(dict.fromkeys(levels))}
            axis = LevelAxis(column, list(positions), is_optional=self.type == "entity")
            return axis, np.array([positions[level] for level in levels])
        if (
            not suffix
            and (is_loose := np.isnan(values) & [level is not None for level in _texts(part, "level", None)]).any()
        ):
            raise part.error(np.argmax(is_loose), "value", None, "no value", "Give the knot, or where the band starts.")
        starts, positions_of_rows = np.unique(values, return_inverse=True)
        has_empty, is_curve = bool(np.isnan(starts[-1])), self.type == "curve" and not suffix
        starts = starts[: len(starts) - has_empty]
        return NumberAxis(column, starts, has_empty=has_empty, is_curve=is_curve, extent=extent), positions_of_rows

    def one(self, row: Mapping[str, Any], rows: QuoteRows, index: int) -> tuple[int, float, float, bool]:
        """Return a row's position, its share of the way to the next, its relativity and whether it is outside."""
        axis, second = self.axis, self.second
        position, share, is_outside = axis.one(row.get(axis.column), rows, index)
        if second is not None:
            inner = second.one(row.get(second.column), rows, index)[0]
            position, share, is_outside = self._cells.get(position * (second.count + 1) + inner, self.count), 0.0, False
        relativity, step, is_unseen = self._by_position[position]
        if position == self.count and (self.map or math.isnan(relativity)):
            relativity = float(self._unlisted(rows, [index])[0])
        return position, share, relativity * step**share if share else relativity, is_outside or is_unseen

    def many(self, rows: QuoteRows) -> tuple[Codes, Vector | None, Vector, Mask]:
        positions, shares, is_outside = self.axis.many(rows)
        if self.second is not None:
            keys, inverse = np.unique(
                positions * (self.second.count + 1) + self.second.many(rows)[0], return_inverse=True
            )
            positions = np.array([self._cells.get(key, self.count) for key in keys.tolist()])[inverse]
            shares, is_outside = None, np.zeros(len(rows), bool)
        relativities = self.relativities[positions]
        if shares is not None:
            relativities *= self.steps[positions] ** shares
        if len(unlisted := np.flatnonzero(positions == self.count)):
            relativities[unlisted] = self._unlisted(rows, unlisted.tolist())
        return positions, shares, relativities, is_outside | self.is_unseen[positions]

    def _unlisted(self, rows: QuoteRows, indices: list[int]) -> Vector:
        near = np.exp(self.map.blend(rows, indices, self.map.effects)) if self.map else np.full(len(indices), np.nan)
        relativities = np.where(np.isnan(near), self.relativities[-1], near)
        if np.isnan(relativities).any():
            index, column = indices[int(np.argmax(np.isnan(relativities)))], self.axis.column
            value = rows.values(column)[index]
            what = f"has {'no value' if value is None else quoted(value)} for {quoted(column)}, which has no row in"
            raise rows.error(index, column, f"{what} the table's factor {quoted(self.name)}. Add one, or a `default`.")
        return relativities


@dataclass(slots=True)
class Placing:
    """Where rows lie in each factor of a table. For one row the items are numbers, and otherwise arrays."""

    relativities: dict[str, Any] = field(default_factory=dict)
    positions: list[Any] = field(default_factory=list)
    shares: list[Any] = field(default_factory=list)  # 0 or None where there is no next knot to go towards
    outside: list[Any] = field(default_factory=list)  # the row's columns, or a list of them for each row


class RatingTable:
    """Only `factor`, `level` and `relativity` are needed. `extents` are the fitted ranges of numbers in bands."""

    def __init__(self, table: pa.Table | Table, extents: Mapping[str, Sequence[float]] | None = None) -> None:
        self.lookups: list[Lookup] = []
        whole = table if isinstance(table, Table) else Table.of(table)
        for name in ("factor", "level", "relativity"):
            whole.resolve(name)
        if not len(whole):
            return
        factors = whole.labels("factor")
        for code in pc.unique(pa.array(factors.codes)).to_pylist():  # in the table's order
            name, part = factors.names[code].as_py(), whole.subset(factors.codes == code)
            if (lookup := Lookup(name, part, (extents or {}).get(name, ()))).type != "period":
                self.lookups.append(lookup)

    @property
    def columns(self) -> list[str]:
        """Those that every row needs."""
        axes = [axis for each in self.lookups if each.type != "entity" for axis in (each.axis, each.second) if axis]
        return list(dict.fromkeys(axis.column for axis in axes))

    @property
    def optional_columns(self) -> list[str]:
        """An entity, and the coordinates of a new area."""
        entities = [each.axis.column for each in self.lookups if each.type == "entity"]
        return [*entities, *(name for each in self.lookups if each.map for name in each.map.columns)]

    def one(self, rows: QuoteRows, index: int) -> Placing:
        row, relativities, positions, shares, outside = rows.rows[index], {}, [], [], []
        for lookup in self.lookups:
            position, share, relativities[lookup.name], is_outside = lookup.one(row, rows, index)
            positions.append(position)
            shares.append(share)
            if is_outside and lookup.axis.column not in outside:
                outside.append(lookup.axis.column)
        return Placing(relativities, positions, shares, outside)

    def many(self, rows: QuoteRows) -> Placing:
        placing, flags = Placing(), []
        for lookup in self.lookups:
            positions, shares, placing.relativities[lookup.name], is_outside = lookup.many(rows)
            placing.positions.append(positions)
            placing.shares.append(shares)
            flags.append({lookup.axis.column: is_outside})
        placing.outside = outside_data(len(rows), *flags)
        return placing

    def relativities(self, rows: QuoteRows) -> tuple[dict[str, Any], list[list[str]]]:
        """Return each factor's relativities, as a list or an array, and the rows' `outside_data`."""
        if len(rows) > FEW_ROWS:
            placing = self.many(rows)
            return placing.relativities, placing.outside
        placings = [self.one(rows, index) for index in range(len(rows))]
        by_factor = {each.name: [placing.relativities[each.name] for placing in placings] for each in self.lookups}
        return by_factor, [placing.outside for placing in placings]


def _numbers(part: Table, name: str) -> Vector:
    return part.numbers(name, missing_ok=True) if name in part.schema.names else np.full(len(part), math.nan)


def _texts(part: Table, name: str, default: str | None) -> list[str | None]:
    """Return a column's cells as labels: all of a column of levels, and the first of any other."""
    is_level = name.startswith("level")
    if name not in part.schema.names and name != "level":
        return [default] * (len(part) if is_level else 1)
    column = part.column(name)
    return [
        default if cell in (None, "") else label_of(cell) for cell in (column if is_level else column[:1]).to_pylist()
    ]
