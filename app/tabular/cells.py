"""A column before its type is known."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from app.limits import Limits
from app.problems import InputError, TooLargeError, quoted
from app.tabular.labels import label_of

MISSING = frozenset(("", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "\\n", "-", "--", "–", "—", "−", "."))
_MISSING = pa.array(sorted(MISSING))
_INVISIBLE = r"[\x00\x{200b}\x{feff}]"
_FAMILIES: dict[type, str] = {int: "number", float: "number", bool: "bool", date: "date", datetime: "date", str: "text"}


@dataclass(frozen=True)
class Cells:
    """Each row has a text, or a value that the file itself typed, or neither."""

    name: str
    texts: pa.ChunkedArray | None = None
    values: pa.ChunkedArray | None = None  # int64, float64, bool or date32

    def __len__(self) -> int:
        return len(self.parts[0])

    @property
    def parts(self) -> list[pa.ChunkedArray]:
        return [part for part in (self.texts, self.values) if part is not None]

    def select(self, rows: slice | pa.Array) -> "Cells":
        def selected(part: pa.ChunkedArray | None) -> pa.ChunkedArray | None:
            return None if part is None else part[rows] if isinstance(rows, slice) else part.filter(rows)

        return Cells(self.name, selected(self.texts), selected(self.values))

    def take(self, rows: NDArray[np.intp]) -> "Cells":
        return Cells(self.name, *(None if part is None else part.take(rows) for part in (self.texts, self.values)))

    def written(self) -> pa.ChunkedArray:
        """Return every cell as text."""
        texts = [as_text(part) for part in self.parts]
        return pc.coalesce(*texts) if len(texts) > 1 else texts[0]

    def blank(self) -> pa.ChunkedArray:
        return pc.utf8_is_space(self.written()).fill_null(True)


def check_size(rows: int, columns: int, limits: Limits) -> None:
    if columns > limits.max_columns:
        raise TooLargeError("The number of columns", limits.max_columns, "max_columns")
    if rows > limits.max_rows:
        raise TooLargeError("The number of rows", limits.max_rows, "max_rows")
    check_unpacked(4 * rows * columns, limits)  # even an empty cell takes room, and a sparse file spans many


def check_unpacked(size: int, limits: Limits) -> None:
    if size > limits.max_decompressed_bytes:
        raise TooLargeError("The unpacked size in bytes", limits.max_decompressed_bytes, "max_decompressed_bytes")


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if not pa.types.is_floating(column.type):
        return column.cast(pa.string())
    whole = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**62))
    digits = pc.if_else(whole, column, None).cast(pa.int64(), safe=False).cast(pa.string())
    return pc.coalesce(digits, column.cast(pa.string()))


def tidied(texts: pa.Array) -> pa.Array:
    """Return texts without stray spaces and invisible marks, and with each accent in one spelling."""
    if not pc.all(pc.ascii_is_printable(texts)).as_py():
        texts = pc.utf8_normalize(pc.replace_substring_regex(texts, _INVISIBLE, ""), "NFC")
    if pc.any(pc.starts_with(texts, '="')).as_py():  # how exports make Excel keep leading zeros
        texts = pc.replace_substring_regex(texts, r'^="(\d+)"$', r"\1")
    return pc.utf8_trim_whitespace(texts)


def is_missing(texts: pa.Array) -> pa.Array:
    return pc.is_in(pc.ascii_lower(texts), _MISSING)


def cells_of(name: str, items: Sequence[Any], first_row: int = 1) -> Cells:
    """Sort Python values into texts and typed values. None is an empty cell."""
    kinds = set(map(type, items)) - {type(None)}
    if not kinds <= _FAMILIES.keys():
        items = [_scalar(item, name, row) for row, item in enumerate(items, first_row)]
        kinds = set(map(type, items)) - {type(None)}
    families = {_FAMILIES[kind] for kind in kinds}
    if families <= {"text"}:
        return Cells(name, _texts(name, items))
    if datetime in kinds:
        items = [item.date() if type(item) is datetime else item for item in items]
    if len(families - {"text"}) == 1:
        values, texts = items, None
        if "text" in families:
            values = [None if type(item) is str else item for item in items]
            texts = _texts(name, [item if type(item) is str else None for item in items])
        target = pa.float64() if float in kinds else pa.int64() if int in kinds else None
        try:
            return Cells(name, texts, pa.chunked_array([pa.array(values, target)]))
        except (pa.ArrowInvalid, OverflowError):
            pass  # whole numbers too long for their type stay exact as text
    return Cells(name, _texts(name, [None if item is None else label_of(item) for item in items]))


def joined(name: str, blocks: Sequence[Cells]) -> Cells:
    """Return the blocks of one column, end to end."""
    types = {block.values.type for block in blocks if block.values is not None}
    target = pa.float64() if types == {pa.int64(), pa.float64()} else next(iter(types)) if len(types) == 1 else None

    def chained(parts: list[pa.ChunkedArray | None], kind: pa.DataType) -> pa.ChunkedArray:
        sized = zip(parts, map(len, blocks), strict=True)
        filled = [pa.chunked_array([pa.nulls(size, kind)]) if part is None else part for part, size in sized]
        return pa.chunked_array([chunk for part in filled for chunk in part.cast(kind).chunks], kind)

    if target is not None:
        texts = [block.texts for block in blocks]
        try:
            values = chained([block.values for block in blocks], target)
            return Cells(name, chained(texts, pa.string()) if any(t is not None for t in texts) else None, values)
        except pa.ArrowInvalid:
            pass  # as in cells_of
    return Cells(name, chained([block.written() for block in blocks], pa.string()))


def _texts(name: str, items: Sequence[str | None]) -> pa.ChunkedArray:
    try:
        return pa.chunked_array([items], pa.string())
    except UnicodeError as error:
        detail = f"Column {quoted(name)} holds text that is not valid Unicode. Send it as UTF-8."
        raise InputError(detail, column=name) from error


def _scalar(item: Any, name: str, row: int) -> Any:
    if isinstance(item, np.generic):
        item = item.astype("datetime64[D]").item() if isinstance(item, np.datetime64) else item.item()
    if item is None or type(item) in _FAMILIES:
        return item
    if isinstance(item, datetime):
        return item.date()
    if isinstance(item, Decimal):
        return float(item)
    if isinstance(item, str | time | timedelta):
        return str(item)
    detail = f"Column {quoted(name)} has a {type(item).__name__} in row {row}. A cell holds one number, text or date."
    raise InputError(detail, row=row, column=name)
