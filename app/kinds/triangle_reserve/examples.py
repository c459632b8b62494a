"""Requests that succeed as they stand."""

import numpy as np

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


def _segments() -> dict[str, list[object]]:
    """Four segments that pay at different speeds, with case reserves of about four fifths of what is to come."""
    random = np.random.default_rng(2)
    shares = np.diff(1 - np.array([0.45, 0.5, 0.55, 0.6])[:, None, None] ** np.arange(7))
    premiums = (np.array([[900], [2500], [400], [1500]]) * 1.05 ** np.arange(6)).round()
    paid = (0.7 * premiums[:, :, None] * shares * random.gamma(25, 1 / 25, (4, 6, 6))).cumsum(axis=2).round()
    reported = paid + (0.8 * (paid[:, :, -1:] - paid) * random.gamma(50, 1 / 50, paid.shape)).round()
    segment, year, age = cells = np.nonzero(np.broadcast_to(np.add.outer(range(6), range(6)) < 6, paid.shape))
    columns = {"segment": np.array(["north", "east", "south", "west"])[segment], "year": 2019 + year, "age": age + 1}
    columns |= {"paid": paid[cells], "reported": reported[cells], "premium": premiums[segment, year]}
    return {name: values.tolist() for name, values in columns.items()}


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
    segments = {"origin": "year", "development": "age", "value": "paid", "by": ["segment"], "data": _segments()}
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
        Example(
            "Four segments that borrow from each other, with case reserves",
            {**segments, "method": "pooled", "reported": "reported", "premium": "premium"},
        ),
        Example(
            "The bootstrap of each segment and of their total",
            {**segments, "distribution": "bootstrap", "draws": 2000, "seed": 1, "percentiles": [0.5, 0.75, 0.995]},
        ),
    ]
