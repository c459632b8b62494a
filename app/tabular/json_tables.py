"""JSON and JSON Lines into columns."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import orjson

from app.limits import MIB, Limits
from app.problems import InputError, TooLargeError, quoted
from app.tabular.cells import Cells, cells_of, check_size, check_unpacked, joined
from app.tabular.json_text import check_json_size
from app.tabular.unpacking import unreadable

_START = re.compile(rb'\s*(?:\{\s*["}]|\[\s*[\[\]{"0-9-])')
_SECOND_RECORD = re.compile(rb"\s*\{[^\r\n]*\}[ \t]*[\r\n]\s*\{")
_SHAPES = "Send a list of records, or an object of equally long columns."


def is_json(content: bytes) -> bool:
    return _START.match(content) is not None


def read_json(content: bytes, limits: Limits) -> list[Cells]:
    if _SECOND_RECORD.match(content[:MIB]):
        return _read_lines(content, limits)
    if len(content) > limits.max_json_bytes:
        raise TooLargeError("The size of a JSON file that is not JSON Lines", limits.max_json_bytes, "max_json_bytes")
    check_json_size(content, limits)
    return columns_of(_table_within(_parsed(content, 1)), limits)


def columns_of(data: Any, limits: Limits, rows_before: int = 0) -> list[Cells]:
    """Return the columns of a list of records, or of an object of equally long columns."""
    if isinstance(data, Mapping):
        lengths = {name: len(items) for name, items in data.items()}
        check_size(max(lengths.values(), default=0), len(lengths), limits)
        if len(set(lengths.values())) > 1:
            short, long = min(lengths, key=lengths.__getitem__), max(lengths, key=lengths.__getitem__)
            sizes = f"Column {quoted(short)} has {lengths[short]:,} values, but {quoted(long)} has {lengths[long]:,}."
            raise InputError(f"{sizes} Columns must be equally long.", column=quoted(short)[1:-1])
        return [cells_of(_name(name), items) for name, items in data.items()]
    if set(map(type, data)) - {dict}:
        for row, record in enumerate(data, rows_before + 1):
            if not isinstance(record, Mapping):
                raise InputError(f"Row {row} is not a record. {_SHAPES}", row=row)
    names = dict.fromkeys(chain.from_iterable(data))
    check_size(rows_before + len(data), len(names), limits)
    check_unpacked(8 * len(data) * len(names), limits)
    return [cells_of(_name(name), [record.get(name) for record in data], rows_before + 1) for name in names]


def _name(key: object) -> str:
    return str(key).encode(errors="replace").decode()


def _parsed(text: bytes, first_line: int) -> Any:
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        pass  # Python and R write NaN, which the slower parser lets through to an error that names its row
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        line = first_line + getattr(error, "lineno", 1) - 1
        detail = f"The JSON is not valid in line {line}: {getattr(error, 'msg', 'a value is too large')}. Correct it."
        raise unreadable(detail) from error


def _table_within(document: Any) -> Sequence[Any] | Mapping[str, Sequence[Any]]:
    """Find the table in the layouts that programs write."""
    if isinstance(document, list):
        if document and all(isinstance(row, list) for row in document):
            return _records(document[0], document[1:])
        return document
    if isinstance(document.get("columns"), list) and isinstance(rows := document.get("data"), list):
        return _indexed(_records(document["columns"], rows), document.get("index"))
    parts = list(document.values())
    tables = [part for part in parts if isinstance(part, list) and part and isinstance(part[0], dict)]
    if len(tables) == 1:
        return tables[0]
    if all(isinstance(part, list) for part in parts):
        return dict(document)
    if isinstance(document.get("data"), dict) and not all(isinstance(part, dict) for part in parts[1:] or [0]):
        return _table_within(document["data"])
    if all(isinstance(part, dict) and part.keys() == parts[0].keys() for part in parts):
        if all(map(str.isdecimal, document)) and not any(map(str.isdecimal, parts[0])):
            return _indexed(parts, list(document))  # records under their row numbers
        return _indexed([{name: part[key] for name, part in document.items()} for key in parts[0]], list(parts[0]))
    if any(isinstance(part, list | dict) for part in parts):
        raise unreadable(f"The JSON is not a table. {_SHAPES}")
    return [document]


def _indexed(records: list[dict[str, Any]], index: object) -> list[dict[str, Any]]:
    """Add the index of a pandas table as a column, unless it only numbers the rows."""
    if not isinstance(index, list) or len(index) != len(records) or not records or "index" in records[0]:
        return records
    if any(isinstance(key, list | dict) or str(key) != str(at) for at, key in enumerate(index)):
        keys = [int(key) if re.fullmatch(r"0|[1-9][0-9]{0,14}", str(key)) else str(key) for key in index]
        return [{"index": key, **record} for key, record in zip(keys, records, strict=True)]
    return records


def _records(names: list[Any], rows: list[Any]) -> list[dict[str, Any]]:
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise unreadable(f"The JSON's lists do not begin with distinct column names. {_SHAPES}")
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(names):
            raise InputError(f"Row {number} is not a list of {len(names)} values, one for each column.", row=number)
    return [dict(zip(names, row, strict=True)) for row in rows]


def _read_lines(content: bytes, limits: Limits) -> list[Cells]:
    blocks: list[dict[str, Cells]] = []
    sizes: list[int] = []
    names: dict[str, None] = {}
    for records in _blocks_of_records(content, limits):
        blocks.append({cells.name: cells for cells in columns_of(records, limits, sum(sizes))})
        sizes.append(len(records))
        names |= dict.fromkeys(blocks[-1])
        check_size(sum(sizes), len(names), limits)
    sized = list(zip(blocks, sizes, strict=True))
    return [joined(name, [block.get(name) or cells_of(name, [None] * size) for block, size in sized]) for name in names]


def _blocks_of_records(content: bytes, limits: Limits) -> Iterator[list[Any]]:
    start, first_line = 0, 1
    while start < len(content):
        end = content.find(b"\n", start + 4 * MIB) + 1 or len(content)
        if end - start > limits.max_json_bytes:
            raise TooLargeError("The size of a line of JSON", limits.max_json_bytes, "max_json_bytes")
        check_json_size(block := content[start:end], limits)
        lines = block.splitlines()
        yield [_parsed(line, number) for number, line in enumerate(lines, first_line) if line.strip()]
        start, first_line = end, first_line + len(lines)
