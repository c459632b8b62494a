"""Small tables that ship with the package, for Swagger UI and the docs. README.md gives their sources."""

from pathlib import Path
from typing import Any

from pyarrow import csv


def example_path(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.csv")


def example_columns(name: str) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = csv.read_csv(example_path(name)).to_pydict()
    return columns
