"""A user's table into its stored form: a Parquet file for each column, so that a fit fetches only those it reads."""

import hashlib
import io
from dataclasses import asdict
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from app.estimators.threads import background
from app.limits import MIB
from app.store.datasets import NewDataset
from app.tabular.reading import Reading

SCHEMA = ""  # the name under which a dataset's schema is stored beside its columns
_PREVIEW_ROWS = 10
_ROWS_IN_A_GROUP = 2**20
_PACKED_IN_MEMORY = 128 * MIB
_TYPE_NAMES = {"int64": "integer", "double": "number", "bool": "boolean", "date32[day]": "date"}
# Dictionaries and statistics triple the time to write, and nothing here filters by them.
_FORMAT = {"compression": "lz4", "use_dictionary": False, "write_statistics": False, "data_page_size": 2**16}


def to_parquet(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, **_FORMAT)
    content: bytes = sink.getvalue().to_pybytes()
    return content


def pack_dataset(
    reading: Reading,
    sent: bytes | IO[bytes],
    name: str | None = None,
    *,
    inline: bool = False,
    spool: IO[bytes] | None = None,
) -> NewDataset:
    """A large table is packed into `spool`, which must stay open until the dataset is stored."""
    table = reading.table
    parts = {SCHEMA: table.slice(0, 0)} | {str(at): _alone(table, at) for at in range(table.num_columns)}
    size = table.get_total_buffer_size()  # unlike `nbytes`, this reads nothing of a table on disk
    contents: dict[str, Any]
    with background(table.num_rows * table.num_columns // 10, threads=4) as start:
        digest = start(_sha256, sent)
        if spool is not None and size > _PACKED_IN_MEMORY:
            contents = {key: _spooled(part, spool, reading) for key, part in parts.items()}
        else:
            packing = {key: start(to_parquet, part) for key, part in parts.items()}
            contents = {key: packed() for key, packed in packing.items()}
        sha256 = digest()
    return NewDataset(
        name=name,
        sha256=sha256,
        inline=inline,
        rows=table.num_rows,
        columns=[{"name": field.name, "type": _TYPE_NAMES.get(str(field.type), "text")} for field in table.schema],
        preview=table.slice(0, _PREVIEW_ROWS).to_pylist(),
        warnings=[asdict(notice) for notice in reading.notices],
        contents=contents,
    )


def _alone(table: pa.Table, at: int) -> pa.Table:
    """A column that is declared full is written a sixth faster."""
    column = table.column(at)
    return pa.Table.from_arrays([column], schema=pa.schema([table.field(at).with_nullable(column.null_count > 0)]))


def _sha256(sent: bytes | IO[bytes]) -> str:
    file, digest = io.BytesIO(sent) if isinstance(sent, bytes) else sent, hashlib.sha256()
    file.seek(0)
    while block := file.read(4 * MIB):
        digest.update(block)
    return digest.hexdigest()


class _Section:
    """A stretch of a file, as a file of its own. One for each column would use up the process's open files."""

    def __init__(self, file: IO[bytes], start: int, end: int) -> None:
        self._file, self._start, self._end, self._position = file, start, end, start

    def seek(self, offset: int) -> None:
        self._position = self._start + offset

    def read(self, size: int) -> bytes:
        self._file.seek(self._position)
        block = self._file.read(min(size, self._end - self._position))
        self._position += len(block)
        return block


def _spooled(column: pa.Table, spool: IO[bytes], reading: Reading) -> _Section:
    start = spool.tell()
    with pq.ParquetWriter(spool, column.schema, **_FORMAT) as writer:
        for first in range(0, len(column), _ROWS_IN_A_GROUP):
            writer.write_table(column.slice(first, _ROWS_IN_A_GROUP))
            reading.release()
    return _Section(spool, start, spool.tell())
