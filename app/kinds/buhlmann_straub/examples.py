"""Requests that succeed as they stand."""

from app.examples import example_columns
from app.kinds.kind import Example


def examples() -> list[Example]:
    fields = {"entity": "state", "period": "quarter", "value": "severity", "weight": "claims"}
    request = {**fields, "data": example_columns("hachemeister")}
    adjust = {"development": {"11": 1.05, "12": 1.2}, "trend": {"rate": 0.02, "to": 14}}
    later = [{"state": 1, "quarter": 13}, {"state": 1, "quarter": 16}]
    return [
        Example("Hachemeister's five states", request, [{"state": 1}, {"state": "new"}]),
        Example("The same, with old quarters counting for less", {"decay": "estimate", **request}, later),
        Example("The same, developed and trended first", {"adjust": adjust, **request}, [{"state": 1}]),
        Example(
            "The same, with a bureau's constant and capped losses",
            {"known": {"credibility_constant": 5000}, "large_losses": 2300, **request},
            [{"state": 1}, {"state": "new"}],
        ),
    ]
