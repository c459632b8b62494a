"""Fits with no server and no database, for notebooks and the command line."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from app.kinds.kind import Context, Fit
from app.kinds.registry import get_kind
from app.kinds.validation import validated
from app.limits import Limits
from app.problems import Notice
from app.tabular.reading import Reading, ReadOptions, read_file, read_frame, read_inline
from app.tabular.table import Table


def fit(kind: str, data: Any = None, /, **fields: Any) -> Fit:
    """Fit a path, a data frame, a list of records or a mapping of columns. `fields` are those of the HTTP request.

    A kind with several tables takes each of them as `data` in its own field: `claims={"data": frame, ...}`.
    """
    return fit_tables(kind, fields if data is None else {**fields, "data": data}, _read, Context())


def fit_tables(kind: str, fields: Mapping[str, Any], read: Callable[[Any], Reading], context: Context) -> Fit:
    """Fit a request in which every `data` is something that `read` turns into a table."""
    tables: dict[str, Table] = {}
    notices: list[Notice] = []

    def with_dataset(name: str, part: Any) -> Any:
        if not isinstance(part, Mapping) or part.get("data") is None or part.get("dataset") is not None:
            return part
        reading = read(part["data"])
        tables[name] = Table.of(reading.table)
        notices.extend(reading.notices)
        return {**part, "data": None, "dataset": name}

    chosen = get_kind(kind)
    parts = {name: part if name in ("data", "where") else with_dataset(name, part) for name, part in fields.items()}
    request = validated(chosen.request, with_dataset("data", parts))
    elsewhere = context.load_dataset
    done = chosen.run(request, replace(context, load_dataset=lambda n: tables[n] if n in tables else elsewhere(n)))
    return done.warned(notices)


def _read(data: Any) -> Reading:
    if isinstance(data, str | PathLike):
        return read_file(Path(data).read_bytes(), ReadOptions(), Limits())
    if isinstance(data, list) or (isinstance(data, dict) and all(isinstance(v, list) for v in data.values())):
        return read_inline(data, Limits())
    return read_frame(data, Limits())
