"""Tables, requests and results to and from their stored form: JSON and Parquet, never pickles."""

import hashlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from functools import cache, partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import sqlalchemy as sa
from pydantic_core import from_json, to_json

from app.kinds import packing
from app.kinds.kind import Context, Fit
from app.kinds.requests import FitRequest
from app.store import datasets, fits
from app.store.database import Database
from app.store.datasets import NewDataset
from app.store.rows import Record
from app.tabular.reading import Reading
from app.tabular.table import Table

_PREVIEW_ROWS = 10
_STATE = ""  # the name under which a result's state is stored beside its tables
_SCHEMA = ""  # the name under which a dataset's schema is stored beside its columns
_TYPE_NAMES = {"int64": "integer", "double": "number", "bool": "boolean", "date32[day]": "date"}


def _to_parquet(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    # Dictionaries and statistics triple the time to write, and nothing here filters by them.
    pq.write_table(table, sink, compression="lz4", use_dictionary=False, write_statistics=False, data_page_size=2**16)
    content: bytes = sink.getvalue().to_pybytes()
    return content


def _from_parquet(content: bytes) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(content)).read()


def pack_dataset(reading: Reading, sent: bytes, name: str | None = None, *, inline: bool = False) -> NewDataset:
    table = reading.table
    # A file for each column lets them be written at once, and a fit fetch only those that it reads.
    parts = {_SCHEMA: table.slice(0, 0)} | {str(at): table.select([at]) for at in range(table.num_columns)}
    with ThreadPoolExecutor(min(4, 1 + table.nbytes // 2**20)) as threads:
        digest = threads.submit(hashlib.sha256, sent)
        contents = dict(zip(parts, threads.map(_to_parquet, parts.values()), strict=True))
    return NewDataset(
        name=name,
        sha256=digest.result().hexdigest(),
        inline=inline,
        rows=table.num_rows,
        columns=[{"name": field.name, "type": _TYPE_NAMES.get(str(field.type), "text")} for field in table.schema],
        preview=table.slice(0, _PREVIEW_ROWS).to_pylist(),
        warnings=[asdict(notice) for notice in reading.notices],
        contents=contents,
    )


def load_dataset(database: Database, workspace: str, identifier: str) -> Table:
    """Return a table that fetches a column when it is first asked for."""
    if identifier == packing.ABSENT_DATASET:
        raise packing.without_data()
    with database.read() as connection:
        dataset = datasets.get(connection, workspace, identifier)

    @cache
    def fetch(name: str) -> bytes:
        with database.read() as connection:
            return datasets.content(connection, dataset["id"], name)

    schema = _from_parquet(fetch(_SCHEMA)).schema
    return Table(schema, lambda name: _from_parquet(fetch(str(schema.names.index(name)))).column(0), dataset["rows"])


def pack_result(fit: Fit) -> tuple[Record, dict[str, bytes]]:
    """Return the result that replies show, and the contents that quotes, tables and reports are made from."""
    contents = {name: _to_parquet(table) for name, table in fit.result.tables.items()}
    return fit.summary(), {**contents, _STATE: to_json(fit.result.state)}


def unpack_request(record: Record) -> FitRequest:
    return packing.unpack_request(record["kind"], record["request"], record["dataset"])


def unpack_stored(record: Record, contents: Mapping[str, bytes]) -> Fit:
    shown = record["result"]
    tables = {name: _from_parquet(file) for name, file in contents.items() if name != _STATE}
    in_order = {name: tables[name] for name in [*shown["tables"], *tables] if name in tables}
    return packing.unpack_fit({**record, **shown, "state": from_json(contents[_STATE])}, in_order, record["dataset"])


def load_fit(connection: sa.Connection, workspace: str, fit_id: str) -> Fit:
    fit_id = fits.succeeded(connection, workspace, fit_id)["id"]
    return unpack_stored(fits.get(connection, workspace, fit_id), fits.contents(connection, fit_id))


def stored_context(database: Database, workspace: str, **options: Any) -> Context:
    """Return a context that reaches one workspace's datasets and fits."""

    def load_stored_fit(identifier: str) -> Fit:
        with database.read() as connection:
            return load_fit(connection, workspace, identifier)

    return Context(partial(load_dataset, database, workspace), load_stored_fit, **options)
