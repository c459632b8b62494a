"""Uploaded tables of factors: a whole rating table, or a row for each level of one column."""

import math
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.estimators.arrays import Mask, Vector
from app.kinds.plan.request import FactorTable
from app.kinds.quoting import QuoteColumns, Quoter, QuoteRows
from app.kinds.tariff.lookup import RatingTable
from app.problems import InputError, figure, quoted
from app.tabular.building import build_table
from app.tabular.cells import as_text
from app.tabular.names import fold
from app.tabular.table import Table

_BASE_RATE = ("base", "base_rate", "base rate")  # a factor of this name, with no level, applies to every row


def read_upload(request: FactorTable, table: Table) -> pa.Table:
    """Return what the plan keeps of an upload."""
    if request.factor_column:
        return _read_levels(table, str(request.column), request.level_column, request.factor_column)
    if not {"factor", "level", "relativity"} <= set(map(fold, table.schema.names)):
        raise InputError(
            "A rating table needs the columns factor, level and relativity. For a table with a row for each level of "
            "one column, give `column` and `factor_column`.",
            code="unknown_column",
        )
    if request.column:
        table = table.where({"factor": request.column})
    table.labels("factor")
    relativities, others = _factors(table, "relativity"), ~_is_base_rate(table)
    if others.any():
        RatingTable(table.subset(others))  # Its errors name the rows of the upload.
    columns = {fold(name): _plain(table.column(name)) for name in table.schema.names}
    columns["relativity"] = relativities
    if request.default is not None:
        given = table.numbers("default", missing_ok=True) if "default" in columns else np.full(len(table), np.nan)
        columns["default"] = np.where(np.isnan(given), request.default, given)
    return build_table(**columns)


def _read_levels(table: Table, column: str, level_column: str | None, factor_column: str) -> pa.Table:
    levels, factors = table.labels(level_column or column), _factors(table, factor_column)
    first = factors[np.unique(levels.codes, return_index=True)[1]]
    if (differs := factors != first[levels.codes]).any():
        index = np.argmax(differs)
        what = f"a second factor for {quoted(levels.names[levels.codes[index]].as_py())}"
        raise table.error(index, factor_column, None, what, "Keep one row for each level, with `where` if need be.")
    return build_table(factor=[column] * levels.count, level=levels.names, relativity=first)


def _factors(table: Table, column: str) -> Vector:
    factors = table.numbers(column)
    if factors.min() < 0:
        index = np.argmax(factors < 0)
        raise table.error(index, column, None, f"a negative factor ({figure(factors[index])})", "It must be 0 or more.")
    return factors


def _is_base_rate(table: Table) -> Mask:
    is_named = pc.is_in(pc.utf8_lower(as_text(table.column("factor"))), pa.array(_BASE_RATE))
    is_base: Mask = pc.and_(is_named, table.column("level").is_null()).to_numpy()
    return is_base


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return column if pa.types.is_floating(column.type) or pa.types.is_integer(column.type) else as_text(column)


def factors_by_level(kept: pa.Table) -> dict[str, float]:
    return dict(zip(kept.column("level").to_pylist(), kept.column("relativity").to_pylist(), strict=True))


def rating_table_quoter(kept: pa.Table) -> tuple[Quoter, Sequence[str], Sequence[str]]:
    """Return what multiplies a row's relativities, and the columns that it needs and that it may read."""
    is_base = _is_base_rate(Table.of(kept))
    bases, others = kept.filter(is_base).column("relativity").to_pylist(), kept.filter(~is_base)
    if len(bases) > 1:
        raise InputError(f"The rating table has {len(bases)} base rates. Keep one, with `where` if need be.")
    base = math.prod(bases, start=1.0)
    if not len(others):
        return lambda rows: {"premium": [base] * len(rows)}, (), ()
    table = RatingTable(others)

    def quote(rows: QuoteRows) -> QuoteColumns:
        if len(rows) == 1:
            placing = table.one(rows, 0)
            return {
                "premium": [math.prod(placing.relativities.values(), start=base)],
                "outside_data": [placing.outside],
            }
        relativities, outside = table.relativities(rows)
        premiums = math.prod(map(np.asarray, relativities.values()), start=np.full(len(rows), base))
        return {"premium": premiums, "outside_data": outside}

    return quote, table.columns, table.optional_columns
