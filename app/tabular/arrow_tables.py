"""Parquet files and data frames, whose columns have types already."""

import pyarrow as pa
import pyarrow.compute as pc

from app.limits import Limits
from app.problems import InputError, quoted
from app.tabular.cells import Cells, check_size, check_unpacked
from app.tabular.notes import Notes
from app.tabular.number_text import try_cast
from app.tabular.pandas_tables import with_pandas_meanings
from app.tabular.unpacking import unreadable

_CELLS_IN_A_BATCH = 1_000_000


def read_parquet(content: bytes, limits: Limits, notes: Notes) -> list[Cells]:
    import pyarrow.parquet as pq

    try:
        metadata = pq.read_metadata(pa.BufferReader(content))
        check_size(metadata.num_rows, metadata.num_columns, limits)
        groups = [metadata.row_group(at) for at in range(metadata.num_row_groups)]
        check_unpacked(sum(group.total_byte_size for group in groups), limits)
        fields = metadata.schema.to_arrow_schema()
        flat = [field.name for field in fields if not pa.types.is_nested(field.type)]
        # Repeated text stays a dictionary until its full size is known. Text stored as differences cannot, so it is
        # read a few rows at a time: no cell of it is longer than its whole column as stored.
        chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
        deltas = [chunk for chunk in chunks if any(name.startswith("DELTA_") for name in chunk.encodings)]
        coded = sorted(set(flat) - {chunk.path_in_schema for chunk in deltas})
        longest = max((c.total_uncompressed_size for c in deltas if "DELTA_BYTE_ARRAY" in c.encodings), default=1)
        at_once = min(_CELLS_IN_A_BATCH // max(len(flat), 1), limits.max_decompressed_bytes // max(longest, 1) // 4)
        file = pq.ParquetFile(pa.BufferReader(content), metadata=metadata, read_dictionary=coded)
        batches, rows, size = [], 0, 0
        for batch in file.iter_batches(max(at_once, 1), columns=flat):
            batch.validate(full=True)
            rows, size = rows + batch.num_rows, size + sum(map(_decoded_size, batch.columns))
            check_size(rows, len(flat), limits)
            check_unpacked(size, limits)
            batches.append(batch)
        table = pa.Table.from_batches(batches) if batches else fields.empty_table()
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise unreadable("The Parquet file is damaged, incomplete or encrypted. Save and send it again.") from error
    for name in [name for name in fields.names if name not in flat]:
        notes.column("columns_skipped", name, "each cell holds several values, so the column was left out")
    whole = table.combine_chunks() if len(batches) > 1000 else table
    return columns_of_table(whole.replace_schema_metadata(metadata.metadata), notes)


def columns_of_table(table: pa.Table, notes: Notes) -> list[Cells]:
    columns = []
    for name, column in with_pandas_meanings(table, notes):
        if pa.types.is_nested(column.type):
            notes.column("columns_skipped", name, "each cell holds several values, so the column was left out")
        else:
            try:
                plain = _in_plain_type(column)
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
                detail = f"Column {quoted(name)} has the type {column.type}. Make it numbers, text or dates."
                raise InputError(detail, column=name) from error
            columns.append(Cells(name, plain) if plain.type == pa.string() else Cells(name, None, plain))
    return columns


def _decoded_size(column: pa.Array) -> int:
    if pa.types.is_dictionary(column.type) and not pa.types.is_primitive(column.type.value_type):
        return int(pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0) + 4 * len(column)
    return max(int(column.nbytes), 8 * len(column))


def _in_plain_type(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _in_plain_type(column.cast(kind.value_type))
    if kind in (pa.int64(), pa.float64(), pa.bool_(), pa.string()):
        return column
    if pa.types.is_integer(kind) or pa.types.is_null(kind) or (pa.types.is_decimal(kind) and kind.scale == 0):
        whole = try_cast(column, pa.int64())
        return column.cast(pa.string()) if whole is None else whole
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return column.cast(pa.string()).cast(pa.float64())  # through its digits, a float32 0.1 stays 0.1
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        days = column.cast(pa.date32(), safe=False)
        low, high = (bound.as_py() or 0 for bound in pc.min_max(days.cast(pa.int32())).values())
        if low < -719_162 or high > 2_932_896:
            raise pa.ArrowInvalid("outside the years 1 to 9999")
        return days
    return column.cast(pa.string())
