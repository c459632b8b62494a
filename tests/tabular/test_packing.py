import hashlib
import io
import tempfile

import pyarrow.parquet as pq

from app.jobs import dataset_packing
from app.tabular import delimited
from tests.tabular.test_batches import FILES
from tests.tabular.test_reading import read


def test_a_large_table_is_packed_on_disk(monkeypatch):
    content = FILES["dashes"].encode()
    expected = read(content).table
    monkeypatch.setattr(delimited, "BATCH_BYTES", 1000)
    monkeypatch.setattr(dataset_packing, "_PACKED_IN_MEMORY", 0)
    monkeypatch.setattr(dataset_packing, "_ROWS_IN_A_GROUP", 70)
    with tempfile.SpooledTemporaryFile(1) as spool:
        dataset = dataset_packing.pack_dataset(read(file := io.BytesIO(content)), file, spool=spool)
        stored = [pq.read_table(io.BytesIO(part.read(10**6))) for part in dataset.contents.values()]
    assert (stored[0], [part.column(0) for part in stored[1:]]) == (expected.slice(0, 0), expected.columns)
    assert dataset.sha256 == hashlib.sha256(content).hexdigest()
