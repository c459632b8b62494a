"""A long or wide table into a stack of triangles. What is wrong with one triangle is kept for its row."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Codes, Mask, Matrix, Vector
from app.estimators.groups import Groups
from app.estimators.reserving.triangles import Triangles
from app.kinds.triangle_reserve.ages import Ages, read_ages
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.limits import Limits
from app.problems import InputError, TooLargeError, quoted
from app.tabular.building import list_column
from app.tabular.labels import Labels, compact, path_column
from app.tabular.periods import Periods, TimeAxis, read_periods
from app.tabular.table import Table

_BYTES_A_CELL = 250


@dataclass(frozen=True)
class Failures:
    """The first thing that is wrong with each triangle."""

    count: int
    errors: dict[int, InputError] = field(default_factory=dict)

    @property
    def sound(self) -> Mask:
        return ~np.isin(np.arange(self.count), list(self.errors))

    def add(self, groups: Codes, describe: Callable[[int], InputError]) -> None:
        """Record faults, given the group of each. `describe` takes a position in `groups`."""
        for group, first in zip(*np.unique(groups, return_index=True), strict=True):
            if group not in self.errors:
                self.errors[int(group)] = describe(int(first))
        if len(self.errors) == self.count:
            raise self.errors[0]


@dataclass(frozen=True)
class Sheet:
    """A user's triangles, with all that is needed to name a cell."""

    table: Table
    triangles: Triangles
    groups: Groups  # of the table's rows
    paths: pa.Array  # (G,), the `by` values
    origins: Periods
    ages: Ages
    columns: Codes  # (J,), the development period of each column
    cells: int
    failures: Failures

    @property
    def calendar(self) -> Codes:
        """(I, J), the period that each cell ends."""
        return self.origins.distinct[:, None] * self.ages.clock.stride + self.columns

    def origin_name(self, origin: int | np.integer) -> str:
        return quoted(self.origins.labels.names[origin].as_py())


@dataclass(frozen=True)
class _Cells:
    """The cells that hold a value."""

    rows: Codes
    values: Vector
    development: Periods


def read_sheet(request: TriangleRequest, table: Table, limits: Limits) -> Sheet:
    origins = read_periods(table, request.origin, "origin")
    groups, paths = _read_groups(table, request.by)
    cells = (
        _read_wide(table, request.development_columns) if request.development_columns else _read_long(table, request)
    )
    group, origin = groups.codes[cells.rows], origins.labels.codes[cells.rows]
    ages, failures = read_ages(origins, origin, cells.development, request.development_grain), Failures(groups.count)
    column, columns = compact(np.where(ages.periods < 0, ages.periods.max(), ages.periods))
    shape = (groups.count, origins.labels.count, len(columns))
    _require_room(shape, limits)

    def fault(cell: int, what: str, cure: str) -> InputError:
        labels, row = cells.development.labels, table.row_number(cells.rows[cell])
        age, name = labels.names[labels.codes[cell]].as_py(), origins.labels.names[origin[cell]].as_py()
        detail = f"Row {row} (origin {quoted(name)}, development {quoted(age)}) {what}. {cure}"
        if request.development_columns:
            return InputError(detail, field="development_columns", row=row, column=age)
        return InputError(detail, field="development", row=row, column=request.development)

    early = np.flatnonzero(ages.periods < 0)
    failures.add(group[early], lambda at: fault(early[at], "is valued before its origin", "Correct one of the two."))

    keys, order = np.ravel_multi_index((group, origin, column), shape), np.arange(len(group))
    owner = np.full(shape, -1)
    owner.ravel()[keys[::-1]] = order[::-1]
    again = np.flatnonzero(owner.ravel()[keys] != order)

    def duplicate(at: int) -> InputError:
        first = table.row_number(cells.rows[owner.ravel()[keys[again[at]]]])
        cure = "Keep one row for each cell, or name the columns that tell the triangles apart in `by`."
        return fault(again[at], f"is a duplicate of the cell in row {first}", cure)

    failures.add(group[again], duplicate)

    known = owner >= 0
    after_hole = np.argwhere(_follows_hole(known, request.cumulative))

    def hole(at: int) -> InputError:
        index, row, age = after_hole[at]
        missing = f"{ages.shown(columns[age - 1]):g}"
        cure = "Add the missing cell" + (", with the amount to date." if request.cumulative else ", as 0 if it is nil.")
        return fault(owner[index, row, age], f"follows a hole: its origin has no value at age {missing}", cure)

    failures.add(after_hole[:, 0], hole)
    empty = np.flatnonzero(~known.any(axis=(1, 2)))
    failures.add(empty, lambda at: InputError("This triangle has no values. Fill them in, or remove its rows."))

    amounts = np.where(known, cells.values[owner], 0.0)
    triangles = Triangles(amounts if request.cumulative else np.cumsum(amounts, axis=2) * known, known)
    return Sheet(table, triangles, groups, paths, origins, ages, columns, len(keys), failures)


def read_volumes(sheet: Sheet, name: str, field: str, needed: Mask) -> Matrix:
    """Return the one value, (G, I), that each origin has in a column of premiums or prior ultimates."""
    table, values = sheet.table, sheet.table.numbers(name, field, missing_ok=True)
    group, origin = sheet.groups.codes, sheet.origins.labels.codes
    given = np.flatnonzero(~np.isnan(values))[::-1]
    volumes = np.full(needed.shape, np.nan)
    volumes[group[given], origin[given]] = values[given]
    own, wanted = volumes[group, origin], needed[group, origin]

    def refuse(wrong: Mask, what: Callable[[int], str], cure: str) -> None:
        rows = np.flatnonzero(wrong & wanted)
        sheet.failures.add(group[rows], lambda at: table.error(rows[at], name, field, what(rows[at]), cure))

    refuse(np.isnan(own), lambda row: f"no value for origin {sheet.origin_name(origin[row])}", "Give every origin one.")
    refuse(values < 0, lambda row: f"a negative value ({values[row]:g})", "It must be 0 or more.")
    refuse(
        np.abs(values - own) > 1e-9 * np.abs(own),
        lambda row: f"a second value for origin {sheet.origin_name(origin[row])} ({values[row]:g} after {own[row]:g})",
        "Give each origin one value, in any or all of its rows.",
    )
    return np.where(needed & (volumes > 0), volumes, 0.0)


def _read_groups(table: Table, names: list[str]) -> tuple[Groups, pa.Array]:
    groups = Groups(np.zeros(len(table), np.intp), 1)
    if not names:
        return groups, list_column(pa.array([], pa.string()), 1, 0)
    columns = [table.labels(name, "by") for name in names]
    for labels in columns:
        groups = groups.split_by(Groups(labels.codes, labels.count))[0]
    member = np.empty(groups.count, np.intp)
    member[groups.codes] = np.arange(len(table))
    return groups, path_column([labels.names for labels in columns], [labels.codes[member] for labels in columns])


def _read_long(table: Table, request: TriangleRequest) -> _Cells:
    values = table.numbers(str(request.value), "value", missing_ok=True)
    filled = ~np.isnan(values)
    if not filled.any():
        raise InputError(f"Column {quoted(request.value)} has no values. Fill them in.", field="value")
    development = read_periods(table.subset(filled), str(request.development), "development")
    return _Cells(np.flatnonzero(filled), values[filled], development)


def _read_wide(table: Table, names: list[str]) -> _Cells:
    values = np.column_stack([table.numbers(name, "development_columns", missing_ok=True) for name in names])
    rows, columns = np.nonzero(~np.isnan(values))
    if not len(rows):
        raise InputError("The development columns have no values. Fill them in.", field="development_columns")
    headings = _read_headings(names)
    codes = headings.labels.codes[columns]
    return _Cells(rows, values[rows, columns], replace(headings, labels=Labels(codes, headings.labels.names)))


def _read_headings(names: list[str]) -> Periods:
    """Read the names of columns as ages or valuations. Names that are neither are ages in the order given."""
    try:
        headings = read_periods(Table.of(pa.table({"name": names})), "name")
        if headings.labels.count == len(names) and headings.axis.spelling != "month name":
            return headings
    except InputError:
        pass
    order = np.arange(len(names))
    return Periods(TimeAxis("number", 1, 1), Labels(order, pa.array(names)), order)


def _follows_hole(known: Mask, cumulative: bool) -> Mask:
    """Cumulative amounts may begin late. Increments can be added up only from the first age."""
    begun = np.logical_or.accumulate(known if cumulative else known.any(axis=1, keepdims=True), axis=2)
    follows = np.zeros_like(known)
    follows[:, :, 1:] = known[:, :, 1:] & ~known[:, :, :-1] & begun[:, :, :-1]
    return follows


def _require_room(shape: tuple[int, int, int], limits: Limits) -> None:
    cells = shape[0] * shape[1] * (shape[2] + 1)
    what = f"{shape[0]:,} triangles of {shape[1]:,} origins by {shape[2]:,} ages"
    if cells > limits.max_rows:
        raise TooLargeError(f"The projection of {what}", limits.max_rows, "max_rows")
    if cells * _BYTES_A_CELL + shape[0] * 30_000 > limits.fit_memory_bytes:
        raise TooLargeError(f"The memory for {what}", limits.fit_memory_bytes, "fit_memory_bytes")
