"""A fit as one JSON file that quotes the same anywhere. Files are not trusted, and nothing in them is run."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import ValidationError
from pydantic_core import from_json, to_json

from app import __version__
from app.kinds.kind import SHOWN_ROWS, Fit
from app.kinds.packing import damaged, pack_fit, unpack_fit
from app.kinds.plain_columns import arrow_table, plain_table
from app.kinds.quoting import LARGE_BATCH, quote_json
from app.kinds.requests import Strict
from app.kinds.validation import invalid_request
from app.limits import Limits
from app.problems import InputError, ProblemError, TooLargeError, quoted

FORMAT, FORMAT_VERSION = "credence-fit", 1
_TABLE_NAME = re.compile(r"[\w/.-]{1,200}", re.ASCII)
_MOST_TRIAL_ROWS = 500
_SLICE = 2000  # items


class _Warning(Strict):
    code: str
    message: str


class _Exported(Strict):
    version: str  # of the Credence that wrote the file
    origin: dict[str, Any]
    kind: str
    request: dict[str, Any]
    parameters: dict[str, Any]
    diagnostics: dict[str, Any]
    warnings: list[_Warning]
    state: dict[str, Any]
    tables: dict[str, dict[str, Any]]


def export_fit(fit: Fit, origin: Mapping[str, Any] | None = None) -> bytes:
    """Return the file. `origin` tells its reader where the fit comes from, and has no effect."""
    about = from_json(to_json({"version": __version__, "origin": origin or {}, **pack_fit(fit)}))
    text = _canonical({**about, "tables": {name: plain_table(table) for name, table in fit.result.tables.items()}})
    head = _canonical({"format": FORMAT, "format_version": FORMAT_VERSION, "sha256": hashlib.sha256(text).hexdigest()})
    return b'%b,"fit":%b}\n' % (head.removesuffix(b"}"), text)


def import_fit(content: bytes, limits: Limits | None = None) -> Fit:
    """Return the fit in a file, once its checksum, its schema and a trial of its quotes hold."""
    limits = limits or Limits()
    if len(content) > limits.max_json_bytes:
        raise TooLargeError("The file's size in bytes", limits.max_json_bytes, "max_json_bytes")
    with blaming_the_file("its request or its result is not valid"), np.errstate(all="ignore"):
        exported = _Exported.model_validate(_checked_content(content))
        tables = {name: _table(name, columns, limits) for name, columns in exported.tables.items()}
        packed = exported.model_dump(exclude={"tables", "state"}) | {"state": exported.state}
        # As null, NaN is refused wherever a number must exist.
        packed |= orjson.loads(orjson.dumps({name: packed[name] for name in ("parameters", "diagnostics")}))
        fit = unpack_fit(packed, tables, imported=True)
        if any(source.data is not None for source in fit.request.sources().values()):
            raise damaged("its request holds data")
        for name, table in fit.shown_tables.items():
            _require_rows(fit, name, table)
    with blaming_the_file("its parts do not fit together"), np.errstate(all="ignore"):
        fit.kind.finding(fit.request, fit.result)
        fit.kind.reference(fit.request)
        if fit.kind.quoter:
            _try_quotes(fit)
    return fit


@contextmanager
def blaming_the_file(reason: str) -> Iterator[None]:
    try:
        yield
    except ProblemError as error:
        if error.code in ("invalid_export", "too_large"):
            raise
        raise damaged(f"{reason} ({error.detail.removesuffix('.')})") from error
    except ValidationError as error:
        detail = invalid_request(error.errors(include_url=False, include_input=False)).detail.removesuffix(".")
        raise damaged(f"{reason} for Credence {__version__} ({detail})") from error
    except Exception as error:
        raise damaged(reason) from error


def _canonical(value: Any) -> bytes:
    """Return compact JSON, written in slices so that other threads, which may be quoting, get their turn."""
    if type(value) is dict:
        return b"{%b}" % b",".join(b"%b:%b" % (_canonical(key), _canonical(item)) for key, item in value.items())
    if type(value) is list and len(value) > _SLICE:
        return b"[%b]" % b",".join(_canonical(value[at : at + _SLICE])[1:-1] for at in range(0, len(value), _SLICE))
    # The standard library's spelling of numbers, unlike that of the quicker ones, is the same in every version.
    return json.dumps(value, separators=(",", ":")).encode()


def _checked_content(content: bytes) -> Any:
    try:
        file = from_json(content.removeprefix(b"\xef\xbb\xbf"))
    except ValueError:
        is_packed = content.startswith((b"\x1f\x8b", b"PK\x03\x04"))
        raise damaged("it is compressed" if is_packed else "it is not JSON, or is cut short") from None
    if type(file) is not dict or file.get("format") != FORMAT:
        raise damaged("it is JSON, but no export of a fit")
    if (version := file.get("format_version")) != FORMAT_VERSION:
        detail = f"The file has the format {quoted(version)}, and this Credence reads {FORMAT_VERSION}. Upgrade it."
        raise InputError(detail, code="invalid_export")
    if file.get("sha256") != hashlib.sha256(_canonical(file.get("fit"))).hexdigest():
        raise damaged("its checksum does not match, so it was changed or damaged")
    return file["fit"]


def _table(name: str, columns: Mapping[str, Any], limits: Limits) -> pa.Table:
    if not _TABLE_NAME.fullmatch(name):
        raise damaged(f"no table can be called {quoted(name)}")
    if len(columns) > limits.max_columns:
        raise TooLargeError(f"The number of columns in the table {quoted(name)}", limits.max_columns, "max_columns")
    with blaming_the_file(f"the table {quoted(name)} is malformed"):
        table = arrow_table(columns, finite=not name.startswith("_"))
    if len(table) > limits.max_rows:
        raise TooLargeError(f"The number of rows in the table {quoted(name)}", limits.max_rows, "max_rows")
    return table


def _require_rows(fit: Fit, name: str, table: pa.Table) -> None:
    """A column has one type throughout, so its first rows and its first empty cell stand for all."""
    if name not in fit.kind.tables:
        raise damaged(f"a {fit.kind.name} fit has no table {quoted(name)}")
    empty = [table.slice(pc.index(column.is_null(), True).as_py(), 1) for column in table.columns if column.null_count]
    with blaming_the_file(f"the table {quoted(name)} is not valid"):
        for row in pa.concat_tables([table[:SHOWN_ROWS], *empty]).to_pylist():
            fit.kind.tables[name].model_validate(row)


def _try_quotes(fit: Fit) -> None:
    """Quote a made-up row. Where a value is refused, try those that the refusal suggests, such as known levels."""
    quoter = fit.quoter()
    row: dict[str, Any] = dict.fromkeys(fit.quote_columns, 1)
    if not all(type(name) is str for name in [*row, *fit.optional_columns]):
        raise damaged("the columns of its quotes have no names")
    tried: set[tuple[str, str]] = set()
    for _ in range(_MOST_TRIAL_ROWS):
        try:
            for count in (1, LARGE_BATCH):
                quote = orjson.loads(quote_json(quoter, [row] * count))["quotes"][-1]
        except InputError as error:
            if error.code == "invalid_export":
                raise
            column = error.faults[0].column if error.faults else None
            suggested = [*re.findall(r'"([^"]*)"', error.detail), "1", "2025-01-01"]
            if not column or not (fresh := [value for value in suggested if (column, value) not in tried]):
                return
            row[column] = fresh[0]
            tried.add((column, fresh[0]))
        else:
            if fit.kind.quote:
                fit.kind.quote.model_validate(quote)
            return
