"""The one reader of users' tables, for uploads, inline data and the command line."""

from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
from pyarrow import csv
from pydantic import BaseModel, ConfigDict

from app.limits import Limits
from app.problems import InputError, Notice


class ReadOptions(BaseModel):
    """What a user can say about a file. Each field is a query parameter of the upload and a flag of `credence fit`."""

    model_config = ConfigDict(extra="forbid", frozen=True)


@dataclass(frozen=True)
class Reading:
    table: pa.Table  # columns of int64, float64, string, bool or date32
    notices: list[Notice] = field(default_factory=list)  # what was inferred


def read_file(content: bytes, options: ReadOptions, limits: Limits) -> Reading:
    """Read a file, recognised by its content."""
    try:
        source = pa.input_stream(pa.py_buffer(content), "gzip" if content[:2] == b"\x1f\x8b" else None)
        return Reading(csv.read_csv(source))
    except pa.ArrowInvalid as error:
        raise InputError(f"The file is not a table: {error}") from error


def read_inline(data: list[dict[str, Any]] | dict[str, list[Any]], limits: Limits) -> Reading:
    """Read a list of records, or an object of equally long columns."""
    return Reading(pa.table(data) if isinstance(data, dict) else pa.Table.from_pylist(data))


def read_frame(frame: Any, limits: Limits) -> Reading:
    """Read a pandas, Polars or Arrow table, or a mapping of arrays."""
    return Reading(pa.table(frame))
