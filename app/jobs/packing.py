"""Tables, requests and results to and from their stored form: JSON and Parquet, never pickles."""

from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import sqlalchemy as sa
from pydantic_core import from_json, to_json

from app.jobs.dataset_packing import SCHEMA, to_parquet
from app.kinds import packing
from app.kinds.kind import Context, Fit
from app.kinds.requests import FitRequest
from app.store import datasets, fits
from app.store.database import Database
from app.store.rows import Record
from app.tabular.table import Table

_STATE = ""  # the name under which a result's state is stored beside its tables


def _from_parquet(content: bytes) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(content)).read()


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

    schema = _from_parquet(fetch(SCHEMA)).schema
    return Table(schema, lambda name: _from_parquet(fetch(str(schema.names.index(name)))).column(0), dataset["rows"])


def pack_result(fit: Fit) -> tuple[Record, dict[str, bytes]]:
    """Return the result that replies show, and the contents that quotes, tables and reports are made from."""
    contents = {name: to_parquet(table) for name, table in fit.result.tables.items()}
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
