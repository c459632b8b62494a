"""The cells of a long or wide table that hold a value, each with its group, origin and age."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Codes, Vector
from app.estimators.groups import Groups
from app.kinds.triangle_reserve.ages import read_ages
from app.kinds.triangle_reserve.calendar import Calendar
from app.kinds.triangle_reserve.labelled import Labelled, doubting_named_months, placed_origins
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.problems import InputError, quoted
from app.tabular.labels import Labels, compact
from app.tabular.periods import Periods, TimeAxis, read_periods
from app.tabular.table import Table


@dataclass(frozen=True)
class Cells:
    """The amounts in a table, each with its place. With transactions, many may share one."""

    table: Table
    groups: Groups  # of the table's rows
    origins: Periods  # of the table's rows
    rows: Codes  # (cells,), as are the next four
    values: Vector
    periods: Codes  # of development, and negative before the origin
    column: Codes
    development: Labels | None  # as written; None for transactions
    columns: Codes  # (J,), the development period of each column
    calendar: Calendar
    last: int | None  # the last diagonal that the fit may use; None for all
    end: int | None = None  # for transactions, the diagonal up to which a cell with no row is 0

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.groups.count, self.origins.labels.count, len(self.columns)

    def suit_every_group(self) -> bool:
        """Whether each group steps through the shared origins and ages one by one, and so would read them alike."""
        if self.groups.count == 1 or self.end is not None:
            return True
        own = Groups(self.groups.codes[self.rows], self.groups.count)
        if part := self.calendar.part:
            is_part = self.origins.positions[self.rows] * self.calendar.stride + self.periods == part.diagonal
            if not own.sum(is_part * 1.0).all():
                return False
        _, holders, columns = own.split_by(Groups(self.column, len(self.columns)))
        periods, begins = self.columns[columns], np.diff(holders, prepend=-1) > 0
        # A few groups may begin late. Where most do, the first age is the stray one.
        if (np.diff(periods)[~begins[1:]] > 1).any() or (periods[begins] > self.columns[0]).mean() >= 0.5:
            return False
        _, holders, origins = self.groups.split_by(Groups(self.origins.labels.codes, self.origins.labels.count))
        within = np.diff(holders) == 0
        holders, skips = holders[1:][within], np.diff(self.origins.distinct[origins])[within] > 1
        # A missing origin is ordinary, but plain numbers with gaps may be months that one stray label has disguised.
        return not skips.any() if self.origins.axis.unit == "number" else bool(np.isin(holders, holders[~skips]).all())


def read_cells(request: TriangleRequest, table: Table, groups: Groups) -> Cells:
    origins = placed_origins(request, read_periods(table, request.origin, "origin"))
    names = request.development_columns
    rows, values, development = _read_wide(table, names) if names else _read_long(table, request)
    periods, calendar = read_ages(request, Labelled(origins, origins.labels.codes[rows], development, values))
    labels, last = development.labels, None
    if (is_filler := (periods < 0) & (values == 0)).any() and not is_filler.all():
        rows, values, periods = rows[~is_filler], values[~is_filler], periods[~is_filler]
        labels = Labels(labels.codes[~is_filler], labels.names)
    if request.valuation is not None:
        calendar = calendar if development.spans else doubting_named_months(request, origins, calendar)
        calendar, last = calendar.valued(request.valuation)
    column, columns = compact(np.where(periods < 0, periods.max(), periods))
    return Cells(table, groups, origins, rows, values, periods, column, labels, columns, calendar, last)


def _read_long(table: Table, request: TriangleRequest) -> tuple[Codes, Vector, Periods]:
    values = table.numbers(str(request.value), "value", missing_ok=True)
    filled = ~np.isnan(values)
    if not filled.any():
        raise InputError(f"Column {quoted(request.value)} has no values. Fill them in.", field="value")
    development = read_periods(table.subset(filled), str(request.development), "development")
    return np.flatnonzero(filled), values[filled], development


def _read_wide(table: Table, names: list[str]) -> tuple[Codes, Vector, Periods]:
    values = np.column_stack([table.numbers(name, "development_columns", missing_ok=True) for name in names])
    rows, columns = np.nonzero(~np.isnan(values))
    if not len(rows):
        raise InputError("The development columns have no values. Fill them in.", field="development_columns")
    headings = _read_headings(names)
    codes = headings.labels.codes[columns]
    return rows, values[rows, columns], replace(headings, labels=Labels(codes, headings.labels.names))


def _read_headings(names: list[str]) -> Periods:
    """Read the names of columns as ages or valuations. Names that are neither are ages in the order given."""
    try:
        headings = read_periods(Table.of(pa.table({"name": names})), "name")
        if headings.labels.count == len(names) and headings.axis.spelling != "month name":
            return headings
    except InputError as error:
        if isinstance(error.__cause__, InputError):  # dates whose day and month are in doubt are not ages
            raise InputError(error.__cause__.detail, field="development_columns") from error
    order = np.arange(len(names))
    return Periods(TimeAxis("number", 1, 1), Labels(order, pa.array(names)), order)
