"""Requests that succeed as they stand."""

from typing import Any

from app.examples import example_columns
from app.kinds.kind import Example


def examples() -> list[Example]:
    fields = {"entity": "state", "period": "quarter", "terms": ["quarter"], "value": "severity", "weight": "claims"}
    request = {**fields, "data": example_columns("hachemeister")}
    rows: list[dict[str, Any]] = [{"state": 1, "quarter": 13}, {"state": "new", "quarter": 13}]
    return [
        Example("Hachemeister's five states, a trend line each", request, rows),
        Example(
            "Growth rates, with slopes only blended", {"intercept": "own", "trend": "exponential", **request}, rows
        ),
        Example("GEE with moving-average errors", {"method": "gee", "errors": {"structure": "ma"}, **request}, rows),
    ]
