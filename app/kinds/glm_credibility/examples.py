"""Requests for partial credibility that succeed as they stand."""

from typing import Any

from app.examples import example_columns
from app.kinds.kind import Example


def examples() -> list[Example]:
    fields = {"entity": "state", "response": "severity", "terms": ["quarter"], "weight": "claims"}
    request = {**fields, "data": example_columns("hachemeister")}
    rows: list[dict[str, Any]] = [{"state": 1, "quarter": 13}, {"state": "new", "quarter": 13}]
    return [
        Example("Exponential trends in Hachemeister's states", request, rows),
        Example("The same with gamma severities", {**request, "family": "gamma"}, rows),
    ]
