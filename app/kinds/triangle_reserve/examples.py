"""Requests that succeed as they stand."""

from app.examples import example_columns
from app.kinds.kind import Example

_WIDE = {
    "year": [2021, 2022, 2023, 2024],
    "premium": [1500, 1650, 1800, 2000],
    "12": [410, 480, 455, 590],
    "24": [790, 935, 900, None],
    "36": [985, 1140, None, None],
    "48": [1050, None, None, None],
}
_PAYMENTS = [
    ("2021-03-14", "2021-06-02", 410),
    ("2021-03-14", "2022-02-20", 230),
    ("2021-10-05", "2022-11-08", 150),
    ("2021-10-05", "2023-05-30", 195),
    ("2021-12-19", "2024-04-11", 65),
    ("2022-01-27", "2022-08-15", 480),
    ("2022-07-09", "2023-03-03", 455),
    ("2022-07-09", "2024-10-21", 205),
    ("2023-05-22", "2023-12-12", 455),
    ("2023-11-30", "2024-07-17", 445),
    ("2024-04-08", "2024-12-20", 590),
]


def examples() -> list[Example]:
    benefits = {"origin": "origin", "development": "development", "value": "paid", "cumulative": False}
    wide = {"origin": "year", "development_columns": ["12", "24", "36", "48"]}
    prior = {"method": "bornhuetter-ferguson", "premium": "premium", "loss_ratio": 0.72, "force_of_interest": 0.03}
    choices = {
        "exclude": [{"origin": 2023, "age": 12}],
        "selected_factors": {"36": 1.08},
        "tail": "exponential",
        "tail_from": 24,
        "force_of_interest": {"1": 0.02, "5": 0.035},
    }
    payments = [{"accident": accident, "paid_on": day, "amount": amount} for accident, day, amount in _PAYMENTS]
    dated = {"origin": "accident", "development": "paid_on", "value": "amount", "transactions": True}
    return [
        Example(
            "The chain ladder of Zhou's Table A.2, scored on what was paid later",
            {**benefits, "valuation": "2005Q4", "periods": 3, "data": example_columns("accident_benefits")},
        ),
        Example("Bornhuetter–Ferguson on a wide table, discounted", {**wide, **prior, "data": _WIDE}),
        Example("An excluded ratio, a selected factor, a tail and a yield curve", {**wide, **choices, "data": _WIDE}),
        Example("Single payments, summed into years", {**dated, "origin_grain": "year", "data": payments}),
        Example(
            "The methods side by side on the last diagonal",
            {**wide, "premium": "premium", "loss_ratio": 0.72, "valuation": 2023, "data": _WIDE},
        ),
    ]
