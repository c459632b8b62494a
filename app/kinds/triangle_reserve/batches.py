"""Triangles in batches that share their origins and ages. Most tables are one batch.

A label is read in the light of its whole column, so a stray one in one group would spoil the calendar of all. Where
that may have happened, the groups are halved until each half reads well, and the stray one is alone.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.estimators.arrays import Codes, Mask
from app.estimators.groups import Groups
from app.kinds.kind import Context
from app.kinds.shared.grouping import by_labels
from app.kinds.triangle_reserve.cells import Cells, read_cells
from app.kinds.triangle_reserve.reading import read_sheet
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.kinds.triangle_reserve.sheets import Failures, Sheet
from app.kinds.triangle_reserve.totals import without_totals
from app.kinds.triangle_reserve.transactions import read_transactions
from app.limits import Limits
from app.problems import InputError, TooLargeError, listed, require_memory
from app.tabular.building import list_column
from app.tabular.labels import compact, path_column
from app.tabular.table import Table

_BYTES_A_CELL, _BYTES_A_TRIANGLE = 500, 30_000
_MOST_READINGS, _MOST_IN_VAIN = 2000, 200  # the second ends the search where a whole column is unreadable


@dataclass(frozen=True)
class Batches:
    paths: pa.Array  # (groups,), the `by` values
    sheets: list[Sheet]
    unread: dict[int, InputError]  # by group, for those that are in no sheet
    table: Table
    owners: Codes  # (rows,), each one's group

    @property
    def errors(self) -> dict[int, InputError]:
        """By group, why each has no reserve."""
        failed = ((sheet, at, error) for sheet in self.sheets for at, error in sheet.failures.errors.items())
        return self.unread | {int(sheet.members[at]): error for sheet, at, error in failed}

    def require_one(self) -> None:
        if len(errors := self.errors) == len(self.paths):
            raise errors[0]

    def for_another_method(self) -> "Batches":
        """Return a copy in which a triangle can fail without failing here."""
        copies = [Failures(sheet.failures.count, dict(sheet.failures.errors)) for sheet in self.sheets]
        return replace(self, sheets=[replace(s, failures=copy) for s, copy in zip(self.sheets, copies, strict=True)])

    def row_numbers(self, groups: list[int]) -> Codes:
        return self.table.row_numbers()[np.isin(self.owners, groups)]

    def named(self, groups: list[int]) -> str:
        names = listed(" / ".join(path) for path in self.paths.take(sorted(groups)[:3]).to_pylist())
        return f"{names} and {len(groups) - 3:,} more" if len(groups) > 3 else names


def read_batches(request: TriangleRequest, context: Context) -> Batches:
    """Read every group that can be read, and raise the first group's error if none can."""
    whole, read = context.table(request), read_transactions if request.transactions else read_cells
    all_groups, paths = _read_groups(whole, request.by)
    batches, waiting, size = Batches(paths, [], {}, whole, all_groups.codes), [(whole, all_groups.codes)], 0
    for reading in range(_MOST_READINGS):
        context.progress(0.4 * (1 - sum(len(table) for table, _ in waiting) / len(whole)))
        table, owners = waiting.pop()
        codes, members = compact(owners)
        groups, failures, half = Groups(codes, len(members)), Failures(len(members)), None
        try:
            cells = read(request, table, groups)
            if cells.suit_every_group() or (half := _with_rarer_labels(request, table, groups)) is None:
                size += _require_room(cells, size, all_groups.count, context.limits)
                batches.sheets.append(
                    without_totals(read_sheet(request, cells, members, failures), paths.take(members))
                )
        except InputError as error:
            if not failures.sound.any() or (half := _suspects(request, table, groups, error)) is None:
                batches.unread.update({int(group): failures.errors.get(at, error) for at, group in enumerate(members)})
        if half is not None:
            waiting += [(table.subset(rows), owners[rows]) for rows in (half[codes], ~half[codes])]
        if not waiting or (reading == _MOST_IN_VAIN and not batches.sheets):
            break
    if waiting and not batches.errors:
        raise InputError("Too many groups have origins or ages of their own. Fit them in several calls.", field="by")
    if waiting or not batches.sheets:
        raise batches.errors[min(batches.errors)]
    return batches


def _read_groups(table: Table, names: list[str]) -> tuple[Groups, pa.Array]:
    if not names:
        return Groups(np.zeros(len(table), np.intp), 1), list_column(pa.array([], pa.string()), 1, 0)
    columns = [table.labels(name, "by") for name in names]
    groups = by_labels(len(table), columns)
    member = groups.representatives()
    return groups, path_column([labels.names for labels in columns], [labels.codes[member] for labels in columns])


def _suspects(request: TriangleRequest, table: Table, groups: Groups, error: InputError) -> Mask | None:
    """Return half of the groups of a table that could not be read. None if the error holds for each of them."""
    if groups.count == 1 or error.code == "unknown_column":
        return None
    half = _with_rarer_labels(request, table, groups)
    if half is None and any(fault.row for fault in error.faults):
        return np.arange(groups.count) < groups.count // 2
    return half


def _with_rarer_labels(request: TriangleRequest, table: Table, groups: Groups) -> Mask | None:
    """Part the groups by the origins and ages that they have. None if all have the same."""

    def coded(name: str, field: str) -> Codes:
        encoded = pc.dictionary_encode(table.column(name, field).combine_chunks(), null_encoding="encode")
        return np.asarray(encoded.indices.fill_null(0), dtype=np.intp)

    def filled(name: str, field: str) -> Codes:
        return np.asarray(table.column(name, field).is_valid().to_numpy(), dtype=np.intp)

    columns = [coded(request.origin, "origin")]
    if request.development_columns:
        columns += [filled(name, "development_columns") for name in request.development_columns]
    else:
        columns.append(coded(str(request.development), "development") * 2 + filled(str(request.value), "value"))
    # Random weights make the sum a fingerprint of a group's labels, besides a measure of how rare they are.
    rarity, random = np.zeros(groups.count), np.random.default_rng(0)
    for codes in columns:
        _, holders, labels = groups.split_by(Groups(codes, int(codes.max()) + 1))
        rarity += np.bincount(holders, random.uniform(1, 1.1, labels.max() + 1)[labels] / np.bincount(labels)[labels])
    distinct = np.unique(rarity)
    return None if len(distinct) == 1 else np.asarray(rarity >= distinct[len(distinct) // 2])


def _require_room(cells: Cells, taken: int, triangles: int, limits: Limits) -> int:
    """Return the size of a batch's projection, if it fits beside the cells that other batches have `taken`."""
    count, origins, ages = cells.shape
    size, what = count * origins * (ages + 1), f"{triangles:,} triangles of {origins:,} origins by {ages:,} ages"
    if taken + size > limits.max_rows:
        raise TooLargeError(f"The projection of {what}", limits.max_rows, "max_rows")
    require_memory((taken + size) * _BYTES_A_CELL + triangles * _BYTES_A_TRIANGLE, what, limits.fit_memory_bytes)
    return size
