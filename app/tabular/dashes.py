"""Dashes among numbers: an accountant's 0, or an empty cell."""

import re
from collections.abc import Mapping
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.tabular.cells import Cells
from app.tabular.headers import are_periods
from app.tabular.labels import label_of
from app.tabular.notes import Notes
from app.tabular.number_text import holds, matches
from app.tabular.sums import Mask

DASHES = pa.array(["-", "--", "–", "—", "−"])
_NO_AMOUNT = re.compile(
    r"(?i)(?<![a-z])(?:age|year|month|quarter|period|lag|dev|id|code|class|zone|zip|band|score|rate|ratio|factor)(?![a-z])"
)
# "Accident year losses" and "Claims in year" are amounts all the same, and "Loss year" and "Loss ratio" are not.
_AMOUNT = re.compile(
    r"(?i)(?<![a-z])(?:loss(?:es)?|claims|paid|payments|incurred|amounts?|premiums?|reserves?)"
    r"(?:[ _](?:in|of|for|per|this)[ _](?:the[ _])?(?:year|month|quarter|period))?[\W\d_]*$"
)


def with_zeros(table: pa.Table, dashed: Mapping[str, Cells], option: str | None, notes: Notes) -> pa.Table:
    """`dashed` holds the numeric columns in which dashes were read as empty. `option` is the option `dashes`."""
    if not dashed:
        return table
    has_data = reduce(pc.or_, (column.is_valid() for column in table.columns)).to_numpy()
    dashes = {name: pc.is_in(pc.utf8_trim_whitespace(cells.texts), DASHES).to_numpy() for name, cells in dashed.items()}
    ages = [
        field.name
        for field in table.schema
        if field.type in (pa.int64(), pa.float64()) and re.search(r"\d", field.name)
    ]
    future = _future(table, ages, dashes) if option is None and len(ages) > 2 else {}
    for name, cells in dashed.items():
        column = table.column(name)
        is_amount = option == "zero" or (
            option is None and _holds_amounts(cells, column, len(ages) > 2 and name in ages)
        )
        zeros = dashes[name] & has_data & ~future.get(name, np.False_) & is_amount
        if zeros.any():
            table = table.set_column(table.column_names.index(name), name, pc.if_else(zeros, 0, column))
            notes.column("dashes_as_zeros", name, "a dash was read as 0. If it is no value, set `dashes=empty`")
        elif not is_amount:
            notes.column("missing_values", name, "a dash was read as an empty cell. If it is 0, set `dashes=zero`")
    if any(mask.any() for mask in future.values()):
        notes.add("missing_values", "Dashes outside the triangle were read as empty cells.")
    return table


def _holds_amounts(cells: Cells, column: pa.ChunkedArray, is_an_age: bool) -> bool:
    head, texts = column[:2000].drop_null(), cells.written()[:2000]
    if holds(matches(texts, r"- {2}")):  # as the accounting format pads it
        return True
    if not len(head):
        return is_an_age
    low, high = (bound.as_py() for bound in pc.min_max(head).values())
    are_ratios = holds(matches(texts, "%")) or (column.type == pa.float64() and -10 < low <= high < 10)
    are_years = column.type == pa.int64() and 1950 <= low <= high <= 2050
    is_named_otherwise = _NO_AMOUNT.search(cells.name) and not _AMOUNT.search(cells.name)
    return not are_ratios and (is_an_age or not (are_years or is_named_otherwise))


def _future(table: pa.Table, ages: list[str], dashes: Mapping[str, Mask]) -> dict[str, Mask]:
    """Return the dashes that fill the corner of a triangle, beyond its latest diagonal or before its origins."""
    labels = [name for name in table.column_names[: table.column_names.index(ages[0])] if name not in dashes]
    origins = next((found for name in labels[::-1] if (found := _origins(table.column(name))) is not None), None)
    if origins is None or len(table) > 100_000:
        return {}
    valued = np.column_stack([table.column(name).is_valid().to_numpy() for name in ages])
    dashed = np.column_stack([dashes.get(name, np.zeros(len(table), dtype=bool)) for name in ages])
    outside = np.zeros_like(dashed)
    for side in (slice(None), slice(None, None, -1)):
        corner = _beyond_the_diagonal(valued[:, side], origins)[:, side]
        # Where the corner is blank, a dash says something else.
        if corner.any() and dashed[corner].mean() > 0.5:
            outside |= corner & dashed
    return dict(zip(ages, outside.T, strict=True))


def _origins(column: pa.ChunkedArray) -> np.ndarray | None:
    """Return each row's origin, counted in the order in which they first appear."""
    encoded = pc.dictionary_encode(column, "encode").combine_chunks()
    names = [label_of(name) for name in encoded.dictionary[:3].to_pylist()]
    are_counted = all(re.search(r"\d$", name) for name in names)
    return encoded.indices.to_numpy() if len(names) == 3 and (are_counted or are_periods(names)) else None


def _beyond_the_diagonal(valued: Mask, origins: np.ndarray) -> Mask:
    places = np.arange(valued.shape[1])
    latest = np.full(origins.max() + 1, -1)
    np.maximum.at(latest, origins, np.where(valued, places, -1).max(axis=1))
    known = np.flatnonzero(latest >= 0)
    open_ = known[latest[known] < places[-1]]
    if len(open_) < 2:
        return np.zeros_like(valued)
    first, second = np.triu_indices(len(open_ := open_[-200:]), 1)
    slope = np.median((latest[open_[second]] - latest[open_[first]]) / (open_[second] - open_[first]))
    stride = min((1, 2, 3, 4, 6, 12), key=lambda stride: abs(stride - abs(slope))) * np.sign(slope)
    diagonal = (latest[known] - stride * known).max() + stride * origins
    return np.asarray((places > diagonal[:, None]) & (abs(slope) >= 0.5))
