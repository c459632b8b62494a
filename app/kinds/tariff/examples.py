"""Requests on the synthetic motor book, cut to a size that Swagger UI can show."""

from collections.abc import Sequence
from typing import Any

from app.examples import example_columns
from app.kinds.kind import Example

_LOCATION = {"area": "area", "latitude": "latitude", "longitude": "longitude"}


def examples() -> list[Example]:
    book = example_columns("motor")

    def data(rows: int, columns: Sequence[str]) -> dict[str, list[Any]]:
        return {name: book[name][:rows] for name in ["exposure", *columns]}

    both = {"claims": "claims", "amount": "amount", "exposure": "exposure"}
    rated = ["age", "cover", "bonus_malus", "vehicle_age"]
    driver = {"age": 43, "cover": "full", "bonus_malus": 2, "vehicle_age": 6}
    return [
        Example(
            "Frequency × severity on a map (synthetic data)",
            {
                **both,
                "factors": [
                    "age",
                    "cover",
                    {"column": "bonus_malus", "monotone": "increasing"},
                    {"column": "vehicle_age", "breaks": [2, 5, 12]},
                ],
                "location": _LOCATION,
                "large_claims": 10000,
                "data": data(600, ["claims", "amount", *rated, *_LOCATION]),
            },
            [{**driver, "area": "A14"}, {**driver, "age": 19, "area": "new", "latitude": 51.0, "longitude": 4.4}],
        ),
        Example(
            "A pure premium against current rates, validated (synthetic data)",
            {
                "amount": "amount",
                "exposure": "exposure",
                "expected": "current_rate",
                "factors": ["age", {"column": "cover", "order": ["basic", "standard", "full"], "base": "basic"}],
                "interactions": [["age", "cover"]],
                "validation": {"share": 0.25},
                "data": data(400, ["amount", "current_rate", "age", "cover"]),
            },
            [{"age": 43, "cover": "full", "current_rate": 496}],
        ),
        Example(
            "A frequency with each policy's own experience (synthetic data)",
            {
                "claims": "claims",
                "exposure": "exposure",
                "factors": ["age", {"column": "fuel", "fixed": {"petrol": 1, "electric": 0.9}}],
                "entity": "policy",
                "period": "year",
                "data": data(400, ["claims", "policy", "year", "age", "fuel"]),
            },
            [{"policy": "P1001", "age": 45, "fuel": "petrol"}, {"policy": "new", "age": 45, "fuel": "electric"}],
        ),
    ]
