"""How premiums would move if one fit replaced another."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pyarrow as pa
from pydantic import Field, model_validator

from app.estimators.arrays import Vector
from app.kinds.experience import ExperienceRequest, read_experience, read_weights
from app.kinds.kind import Context, Fit
from app.kinds.quoting import Quoter, QuoteRows
from app.kinds.requests import Cell, Column, Source
from app.kinds.results import Reply
from app.kinds.shared.books import present
from app.kinds.shared.table_rows import for_long_table
from app.problems import InputError, TooLargeError
from app.tabular.names import fold
from app.tabular.table import Table

Row = dict[str, Any]
_EDGES = (-0.2, -0.1, -0.05, -0.01, 0.01, 0.05, 0.1, 0.2)
_SHOWN = 10
_BATCH = 5000


class ImpactRequest(Source):
    fit: str = Field(max_length=100, description="The id of the proposed fit, or `latest`.")
    weight: Column | None = Field(
        None, description="The book's column of exposure. By default the proposed fit's own, or 1 in a book of yours."
    )

    @model_validator(mode="after")
    def _at_most_one_table(self) -> Self:
        if self.data is not None:
            self.require_table()
        return self


class ImpactBand(Reply):
    above: float | None = Field(description="The relative change is above this. Null for no bound.")
    up_to: float | None
    rows: int
    weight_share: float


class Move(Reply):
    row: dict[str, Cell]
    weight: float
    current: float
    proposed: float
    change: float | None = Field(description="Relative to the current premium. Null if that is 0.")


class Impact(Reply):
    current_fit: str
    proposed_fit: str
    rows: int = Field(description="The distinct rows that both fits price.")
    current_total: float = Field(description="The sum of premium times weight over those rows.")
    proposed_total: float
    change: float | None = Field(description="The relative change of the total.")
    bands: list[ImpactBand]
    largest_rises: list[Move]
    largest_falls: list[Move]
    unpriced_rows: int = Field(
        description="Distinct rows that one of the fits cannot price. The totals leave them out."
    )
    unpriced_reasons: list[str]


def measure_impact(
    current: tuple[str, Fit], proposed: tuple[str, Fit], request: ImpactRequest, context: Context
) -> Impact:
    quoters = {"current": current[1].quoter(), "proposed": proposed[1].quoter()}
    book, weights = _read_book(proposed[1], request, context)
    columns = _columns_read([current[1], proposed[1]], book)
    rows, weights = _distinct(book, columns, weights, context.limits.max_impact_rows)
    reasons: list[str] = []
    old, new = (_premiums(quoter, rows, f"The {which} fit", reasons) for which, quoter in quoters.items())
    priced = np.flatnonzero(~np.isnan(old + new))
    if not len(priced):
        raise InputError(f"No row can be priced by both fits. Send the book as `data` or `dataset`. {reasons[0]}")
    old, new, weights = old[priced], new[priced], weights[priced]
    with np.errstate(all="ignore"):
        changes = np.where(new == old, 0.0, (new - old) / np.abs(old))
        totals = float(old @ weights), float(new @ weights)
    if not np.isfinite(totals).all():
        raise InputError("The premiums times the weights are too large to add up.", field="weight")

    def moves(order: Iterable[np.intp]) -> list[Move]:
        return [
            Move(row=rows[priced[i]], weight=weights[i], current=old[i], proposed=new[i], change=_ratio(new[i], old[i]))
            for i in order
        ]

    ascending = np.argsort(changes, kind="stable")
    return Impact(
        current_fit=current[0],
        proposed_fit=proposed[0],
        rows=len(priced),
        current_total=totals[0],
        proposed_total=totals[1],
        change=_ratio(totals[1], totals[0]),
        bands=_bands(changes, weights),
        largest_rises=moves(i for i in ascending[::-1][:_SHOWN] if changes[i] > 0),
        largest_falls=moves(i for i in ascending[:_SHOWN] if changes[i] < 0),
        unpriced_rows=len(rows) - len(priced),
        unpriced_reasons=reasons[:_SHOWN],
    )


def _read_book(proposed: Fit, request: ImpactRequest, context: Context) -> tuple[Table, Vector]:
    weight, own = request.weight, proposed.request
    if request.data is not None or request.dataset is not None:
        book = context.table(request)
    elif "" not in own.sources():
        raise InputError("The proposed fit has no book of its own. Send one as `data` or `dataset`.", field="dataset")
    else:
        if isinstance(own, ExperienceRequest):
            # The rows are all that is wanted, and a triangle that `adjust` names may be gone.
            book, own = read_experience(own.model_copy(update={"adjust": None}), context).table, for_long_table(own)
        else:
            book = context.table(own.sources()[""])
        book, weight = book.where(request.where or {}), weight or proposed.kind.weight_column(own)
    if weight is None:
        return book, np.ones(len(book))
    # A fit ignores the rows that have no weight, so its own table may hold some.
    return book, read_weights(book, weight, "weight", needed=np.full(len(book), request.weight is not None))


def _columns_read(fits: Iterable[Fit], book: Table) -> list[str]:
    """Return the columns that premiums depend on, in the book's order."""
    read = present(book, [name for fit in fits for name in fit.quote_columns + fit.optional_columns])
    return [name for name in book.schema.names if name in read] or book.schema.names


def _distinct(book: Table, names: list[str], weights: Vector, most: int) -> tuple[list[Row], Vector]:
    keys = [str(position) for position in range(len(names))]  # Arrow would read a dot in a name as a path.
    table = pa.table([*map(book.column, names), weights], names=[*keys, "weight"])
    pooled = table.group_by(keys, use_threads=False).aggregate([("weight", "sum")])
    if len(pooled) > most:
        raise TooLargeError("The number of distinct rows in the book", most, "max_impact_rows")
    return pooled.select(keys).rename_columns(names).to_pylist(), pooled.column("weight_sum").to_numpy()


def _premiums(quoter: Quoter, rows: list[Row], who: str, reasons: list[str]) -> Vector:
    """Return NaN for the rows that cannot be priced, such as those with a level that the fit has never seen."""
    premiums = np.full(len(rows), np.nan)
    batches = [list(range(start, min(start + _BATCH, len(rows)))) for start in range(0, len(rows), _BATCH)][::-1]
    while batches:
        batch = batches.pop()
        asked = QuoteRows([rows[i] for i in batch])
        asked.brief = True
        try:
            premiums[batch] = asked.priced(quoter)["premium"]
        except InputError as error:
            if not (error.faults and (number := error.faults[0].row)):
                raise
            reason = f"{who}: a row{error.detail.removeprefix(f'Row {number}')}"
            if len(reasons) < _SHOWN and reason not in reasons:
                reasons.append(reason)
            # In halves, or a batch would be priced again for each of its bad rows.
            left = _without_like(rows, batch, batch[number - 1], error.faults[0].column)
            batches += filter(None, (left[len(left) // 2 :], left[: len(left) // 2]))
    return premiums


def _without_like(rows: list[Row], left: list[int], bad: int, column: str | None) -> list[int]:
    if column is None:
        return [i for i in left if i != bad]
    name = next((name for name in rows[bad] if fold(name) == fold(column)), column)
    return [i for i in left if i != bad and rows[i].get(name) != rows[bad].get(name)]


def _ratio(new: float, old: float) -> float | None:
    return (new - old) / abs(old) if old else None


def _bands(changes: Vector, weights: Vector) -> list[ImpactBand]:
    # Rounded, since a premium that is held at a rise of 10% may come out at 10.000000000000009%.
    band, size = np.searchsorted(_EDGES, changes.round(9)), len(_EDGES) + 1
    counts, shares = np.bincount(band, minlength=size), np.bincount(band, weights, size) / (weights.sum() or 1)
    bounds = [None, *_EDGES, None]
    return [
        ImpactBand(above=bounds[i], up_to=bounds[i + 1], rows=counts[i], weight_share=shares[i]) for i in range(size)
    ]
