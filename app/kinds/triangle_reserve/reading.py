"""Cells into a stack of triangles. What is wrong with one triangle is kept for its row."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from app.estimators.arrays import Codes, Mask, Matrix
from app.estimators.groups import Groups
from app.estimators.reserving.triangles import Triangles
from app.kinds.triangle_reserve.ages import Ages
from app.kinds.triangle_reserve.cells import Cells
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.problems import InputError, figure, quoted
from app.tabular.periods import Periods
from app.tabular.table import Table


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
    origins: Periods
    ages: Ages
    columns: Codes  # (J,), the development period of each column
    failures: Failures

    @property
    def calendar(self) -> Codes:
        """(I, J), the period that each cell ends."""
        return self.origins.distinct[:, None] * self.ages.clock.stride + self.columns

    def origin_name(self, origin: int | np.integer) -> str:
        return quoted(self.origins.labels.names[origin].as_py())


def read_sheet(request: TriangleRequest, cells: Cells, failures: Failures) -> Sheet:
    table, origins, ages, columns, shape = cells.table, cells.origins, cells.ages, cells.columns, cells.shape
    group, origin = cells.groups.codes[cells.rows], origins.labels.codes[cells.rows]

    def fault(cell: int, what: str, cure: str) -> InputError:
        labels, row = cells.development.labels, table.row_number(cells.rows[cell])
        age, name = labels.names[labels.codes[cell]].as_py(), origins.labels.names[origin[cell]].as_py()
        detail = f"Row {row} (origin {quoted(name)}, development {quoted(age)}) {what}. {cure}"
        if request.development_columns:
            return InputError(detail, field="development_columns", row=row, column=age)
        return InputError(detail, field="development", row=row, column=request.development)

    early = np.flatnonzero(ages.periods < 0)
    failures.add(group[early], lambda at: fault(early[at], "is valued before its origin", "Correct one of the two."))

    keys, order = np.ravel_multi_index((group, origin, cells.column), shape), np.arange(len(group))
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
        if len(others := np.flatnonzero(known[index, :, age - 1])) == 1:
            missing += f", which only row {table.row_number(cells.rows[owner[index, others[0], age - 1]])} has"
        cure = "Add the missing cell" + (", with the amount to date." if request.cumulative else ", as 0 if it is nil.")
        return fault(owner[index, row, age], f"follows a hole: its origin has no value at age {missing}", cure)

    failures.add(after_hole[:, 0], hole)
    empty = np.flatnonzero(~known.any(axis=(1, 2)))
    failures.add(empty, lambda at: InputError("This triangle has no values. Fill them in, or remove its rows."))

    amounts = np.where(known, cells.values[owner], 0.0)
    triangles = Triangles(amounts if request.cumulative else np.cumsum(amounts, axis=2) * known, known)
    return Sheet(table, triangles, cells.groups, origins, ages, columns, failures)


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
    refuse(values < 0, lambda row: f"a negative value ({figure(values[row])})", "It must be 0 or more.")
    refuse(
        np.abs(values - own) > 1e-9 * np.abs(own),
        lambda row: (
            f"a second value for origin {sheet.origin_name(origin[row])} "
            f"({figure(values[row], 12)} after {figure(own[row], 12)})"
        ),
        "Give each origin one value, in any or all of its rows.",
    )
    return np.where(needed & (volumes > 0), volumes, 0.0)


def _follows_hole(known: Mask, cumulative: bool) -> Mask:
    """Cumulative amounts may begin late. Increments can be added up only from the first age."""
    begun = np.logical_or.accumulate(known if cumulative else known.any(axis=1, keepdims=True), axis=2)
    follows = np.zeros_like(known)
    follows[:, :, 1:] = known[:, :, 1:] & ~known[:, :, :-1] & begun[:, :, :-1]
    return follows
