"""Requests that succeed as they stand."""

from typing import Any

from app.examples import example_columns
from app.kinds.kind import Example


def examples() -> list[Example]:
    request = {"levels": ["cohort", "state"], "value": "severity", "weight": "claims"}
    rows: list[dict[str, Any]] = [
        {"cohort": "A", "state": 1},
        {"cohort": "A", "state": "new"},
        {"cohort": "B"},
    ]
    return [Example("Hachemeister's states in two cohorts", {**request, "data": example_columns("hachemeister")}, rows)]
