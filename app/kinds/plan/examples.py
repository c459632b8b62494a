"""Plans that need no stored fit."""

from typing import Any

from app.examples import example_columns
from app.kinds.kind import Example

_MOTOR: list[dict[str, Any]] = [
    {"name": "base rate", "factor": 240},
    {"name": "cover", "table": {"column": "cover", "factors": {"basic": 1, "full": 1.45}}},
    {"name": "age", "table": {"column": "age", "breaks": [25, 35, 65], "factors": [1.9, 1.25, 1, 1.1]}},
    {"name": "trend", "trend": {"rate": 0.04, "from": "2024-07-01", "to": "2026-07-01"}},
    {"name": "policy expenses", "add": 35},
    {"name": "commission and profit", "loading": 0.2},
    {"name": "off-balance", "factor": 1},
    {"name": "cap on changes", "limit": {"current": "current", "down": 0.1, "up": 0.15}},
    {"name": "minimum premium", "minimum": 360},
    {"name": "to the cent", "round": 0.01},
]
_BOOK = {
    "cover": ["basic", "basic", "full", "full", "basic", "full", "basic", "full"],
    "age": [22, 41, 29, 57, 70, 45, 33, 68],
    "current": [540, 395, 610, 470, 350, 520, None, 640],
    "exposure": [0.5, 1, 1, 1, 0.75, 1, 0.25, 1],
}
_COVERS: list[dict[str, Any]] = [
    {
        "name": "covers",
        "sum": [
            [
                {"name": "building rate", "table": {"column": "walls", "factors": {"wood": 0.003}, "default": 0.002}},
                {"name": "sum insured", "column": "sum_insured"},
                {"name": "inflation", "trend": {"rate": 0.03, "from": "2025-01-01", "to": {"column": "start"}}},
            ],
            [{"name": "liability", "factor": 45}],
        ],
    },
    {"name": "largest premium", "maximum": 5000},
    {"name": "whole units", "round": 1},
]


def examples() -> list[Example]:
    balance = {"step": "off-balance", "current": "current", "change": 0.03}
    present = [{"name": "present rates", "table": {"data": example_columns("motor_rates")}}]
    return [
        Example(
            "Factors, loadings and capped changes, balanced to a rise of 3%",
            {"steps": _MOTOR, "balance": balance, "weight": "exposure", "data": _BOOK},
            [{"cover": "full", "age": 43, "current": 450}, {"cover": "basic", "age": 19}],
        ),
        Example(
            "Two covers, with no book",
            {"steps": _COVERS},
            [{"walls": "wood", "sum_insured": 250000, "start": "2026-03-01"}],
        ),
        Example(
            "A present rating table, as it would be uploaded",
            {"steps": present},
            [{"cover": "basic", "age": 43, "bonus_malus": 5}],
        ),
    ]
