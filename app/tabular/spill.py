"""Tables kept in a temporary file, so that a large upload does not fill the memory."""

import mmap
from itertools import pairwise
from typing import IO

import pyarrow as pa


class Spill:
    """Tables are added, and then read in place. What is read counts as the process's memory until `release`."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._ends = file, [0]
        self._map: mmap.mmap | None = None

    def add(self, table: pa.Table) -> None:
        with pa.ipc.new_stream(self._file, table.schema) as writer:
            writer.write_table(table)
        self._ends.append(self._file.tell())

    def tables(self) -> list[pa.Table]:
        """The tables outlive the file's closing."""
        self._file.flush()
        self._map = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        whole, tables = pa.py_buffer(self._map), []
        for start, end in pairwise(self._ends):
            tables.append(pa.ipc.open_stream(whole[start:end]).read_all())
            self.release()
        return tables

    def release(self) -> None:
        if self._map is not None and hasattr(mmap, "MADV_DONTNEED"):
            self._map.madvise(mmap.MADV_DONTNEED)
