"""Arrow tables as JSON values and back, with their types and every digit.

Parquet and Arrow's own format let a few bytes stand for billions of values. Here each value is written out, so a table
that is read never takes more than a small multiple of its text.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_TYPES = {
    name: pa.type_for_alias(name)
    for name in ("null", "bool", "float", "double", "string", "large_string", "date32[day]", *_INTEGERS)
}
_DEEPEST = 4


def plain_table(table: pa.Table) -> dict[str, Any]:
    return {name: _plain(table.column(name).combine_chunks()) for name in table.column_names}


def arrow_table(columns: Mapping[str, Any], *, finite: bool) -> pa.Table:
    """Undo `plain_table`, or raise. With `finite`, NaN and infinity become null."""
    table = pa.table({name: _arrow(column, finite, _DEEPEST) for name, column in columns.items()})
    table.validate(full=True)
    return table


def _plain(column: pa.Array) -> dict[str, Any]:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_struct(column.type):
        fields = {field.name: _plain(child) for field, child in zip(column.type, column.flatten(), strict=True)}
        return {"type": "struct", "valid": column.is_valid().to_pylist(), "fields": fields}
    if pa.types.is_nested(column.type):
        return {"type": "list", "lengths": pc.list_value_length(column).to_pylist(), "items": _plain(column.flatten())}
    values = column.cast(pa.string()) if pa.types.is_date(column.type) else column
    return {"type": str(column.type), "values": values.to_pylist()}


def _arrow(plain: Mapping[str, Any], finite: bool, depth: int) -> pa.Array:
    if depth < 0:
        raise ValueError("The column nests too deeply")
    if plain["type"] == "struct":
        fields = {name: _arrow(field, finite, depth - 1) for name, field in plain["fields"].items()}
        absent = pc.invert(pa.array(plain["valid"], pa.bool_()))
        return pa.StructArray.from_arrays(list(fields.values()), list(fields), mask=absent)
    if plain["type"] == "list":
        lengths, items = pa.array(plain["lengths"], pa.uint32()), _arrow(plain["items"], finite, depth - 1)
        ends = np.cumsum([0, *lengths.fill_null(0).to_pylist()])
        if ends[-1] != len(items):
            raise ValueError("The lists' lengths do not add up to their items")
        return pa.ListArray.from_arrays(pa.array(ends, pa.int32()), items, mask=lengths.is_null())
    kind, values = _TYPES[plain["type"]], plain["values"]
    if type(values) is not list:
        raise ValueError("The values are not a list")
    column = pa.array(values, pa.string()).cast(kind) if pa.types.is_date(kind) else pa.array(values, kind)
    return pc.if_else(pc.is_finite(column), column, None) if finite and pa.types.is_floating(kind) else column
