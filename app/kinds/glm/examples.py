"""Requests for GLMs that succeed as they stand."""

from typing import Any

from app.examples import example_columns
from app.kinds.kind import Example


def examples() -> list[Example]:
    cars = example_columns("car_insurance")
    request = {"response": "claims", "exposure": "risks", "terms": ["car", "age"], "categorical": ["age"], "data": cars}
    rows: list[dict[str, Any]] = [{"car": "small", "age": 2}, {"car": "large", "age": 1}]
    mixed = {**request, "random": ["territory"], "method": "pseudo-likelihood"}
    territories = [{**rows[0], "territory": "urban"}, {**rows[0], "territory": "coastal"}]
    manual = {**cars, "manual": [0.05 if age == 1 else 0.18 for age in cars["age"]]}
    on_manual = {**request, "terms": ["car"], "categorical": [], "expected": "manual", "data": manual}
    severity = {"response": "severity", "weight": "claims", "family": "gamma", "terms": ["quarter"]}
    sloped = {**severity, "random": ["state"], "random_slopes": ["quarter"], "data": example_columns("hachemeister")}
    return [
        Example("Claim frequency by car and age", {**request, "compare_links": ["log", "sqrt", "identity"]}, rows),
        Example("The same with a random territory", mixed, territories),
        Example("Relativities to manual rates", on_manual, [{"car": "small", "manual": 0.18}]),
        Example("A level and a trend for each state", sloped, [{"state": 4, "quarter": 13}]),
    ]
