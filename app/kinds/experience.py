"""The value, weight and period columns that the experience-rating kinds read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pyarrow as pa
from pydantic import Field, model_validator

from app.estimators.arrays import Mask, Vector
from app.kinds.kind import Context
from app.kinds.requests import Column, TableRequest
from app.kinds.shared.adjust import Adjust, adjusted
from app.kinds.shared.wide import WEIGHTS, PeriodColumns, lengthen
from app.problems import InputError, Notice, figure, quoted
from app.tabular.table import Table


class ExperienceRequest(TableRequest):
    value: Column | None = Field(None, description="The column of ratios per unit of weight, such as loss ratios.")
    total: Column | None = Field(None, description="In place of `value`: amounts, which are divided by the weight.")
    weight: Column | None = Field(None, description="The column of weights, such as exposure. Without it, all are 1.")
    period: Column | None = Field(None, description="The column of periods. Needed when time matters to the model.")
    value_columns: PeriodColumns | None = Field(
        None,
        description='In place of `value`, for a table with a column for each period: a list, or a pattern ("ratio.*"). '
        "Periods are read from the names, into a new column that `period` names.",
    )
    total_columns: PeriodColumns | None = Field(None, description="Likewise, in place of `total`.")
    weight_columns: PeriodColumns | None = Field(None, description="Likewise, in place of `weight`.")
    adjust: Adjust | None = Field(
        None, description="Develops and trends losses, and puts premiums on level, before credibility. Needs `period`."
    )

    def fits_used(self) -> list[str]:
        return self.adjust.fits_used() if self.adjust else []

    @model_validator(mode="after")
    def _one_response(self) -> Self:
        if [self.value, self.total, self.value_columns, self.total_columns].count(None) != 3:
            raise ValueError(
                "Give exactly one of `value` (a ratio per unit of weight) and `total` (an amount), "
                "or for a table with a column for each period, `value_columns` or `total_columns`."
            )
        is_wide = self.value_columns or self.total_columns
        if self.weight_columns and (self.weight or not is_wide):
            raise ValueError("`weight_columns` goes with `value_columns` or `total_columns`, in place of `weight`.")
        if is_wide and self.period is None:
            self.period = "period"
        if self.adjust and self.period is None:
            raise ValueError("`adjust` needs `period`, the column that says which period each row is of.")
        return self


INTERVAL_QUANTILE = 1.959963984540054  # of the normal distribution, for the 95% intervals of quotes


@dataclass(frozen=True)
class Experience:
    """The rows that carry information. Other columns are read from `table`, which holds just those rows."""

    table: Table
    values: Vector
    weights: Vector  # positive
    notices: list[Notice]
    tables: Mapping[str, pa.Table] = field(default_factory=dict)  # for the result: what `adjust` did


def read_experience(request: ExperienceRequest, context: Context) -> Experience:
    table = context.table(request)
    field, column = ("value", request.value) if request.value else ("total", str(request.total))
    weight, is_total = request.weight, bool(request.total or request.total_columns)
    if wide := request.value_columns or request.total_columns:
        field = column = "total_columns" if is_total else "value_columns"
        table = lengthen(table, field, wide, request.weight_columns, str(request.period))
        weight = WEIGHTS if request.weight_columns else weight
    if request.period:
        table.resolve(request.period, "period")
    values = table.numbers(column, field, missing_ok=True)
    present = ~np.isnan(values)
    weights = read_weights(table, weight, "weight", needed=present) if weight else np.ones(len(table))

    weighted = weights > 0
    keep, notices = weighted & present, []
    if not keep.all():
        if not keep.any():
            raise InputError(f"No row has both a positive weight and a value in {quoted(column)}.", field=field)
        if not weighted.all():
            lost = float(np.nansum(values[~weighted])) if is_total else 0.0
            amount = f" They hold {figure(lost)} of {quoted(column)}, which is in no premium." if lost else ""
            notices.append(rows_ignored(table, ~weighted, "the weight is 0", amount))
        if (weighted & ~present).any():
            notices.append(rows_ignored(table, weighted & ~present, f"{quoted(column)} is empty"))
        table, values, weights = table.subset(keep), values[keep], weights[keep]
    values = values / weights if is_total else values
    if request.adjust is None:
        return Experience(table, values, weights, notices)
    done = adjusted(request.adjust, table, str(request.period), values, weights, context)
    return Experience(table, done.values, done.weights, notices + done.notices, done.tables)


def read_weights(table: Table, column: str, field: str, needed: Mask | None = None) -> Vector:
    """Return weights of 0 or more. An empty cell is an error in a row that is `needed`, and 0 in any other."""
    weights: Vector = table.numbers(column, field, missing_ok=needed is not None)
    if needed is not None and (empty := np.isnan(weights)).any():
        if (empty & needed).any():
            cure = "Fill it in, or write 0 to leave the row out."
            raise table.error(np.argmax(empty & needed), column, field, "no value", cure)
        weights = np.where(empty, 0.0, weights)
    if weights.min() < 0:
        index = np.argmax(weights < 0)
        raise table.error(index, column, field, f"a negative weight ({weights[index]:g})", "Weights must be 0 or more.")
    return weights


def rows_ignored(table: Table, ignored: Mask, reason: str, more: str = "") -> Notice:
    """Return the warning that rows were left out because `reason`, naming the first of them."""
    indices = np.flatnonzero(ignored)
    rows = ", ".join(str(table.row_number(index)) for index in indices[:10]) + (", …" if len(indices) > 10 else "")
    counted = f"1 row was ignored (row {rows})" if len(indices) == 1 else f"{len(indices):,} rows were ignored ({rows})"
    return Notice("rows_ignored", f"{counted} because {reason}.{more}")
