"""Requests that succeed as they stand."""

from typing import Any

from app.examples import example_columns
from app.kinds.kind import Example


def examples() -> list[Example]:
    request = {"factors": ["state", "quarter"], "value": "severity", "weight": "claims", "interaction": False}
    rows: list[dict[str, Any]] = [{"state": 1, "quarter": 12}, {"state": "new", "quarter": 12}]
    return [Example("Hachemeister's states by quarter", {**request, "data": example_columns("hachemeister")}, rows)]
