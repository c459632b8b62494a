"""Requests for a GLM reserve that succeed as they stand."""

import numpy as np

from app.kinds.kind import Example


def examples() -> list[Example]:
    assumed = {"exposure": 1000, "frequency": 0.1, "severity": 5000, "mean_lag": 0.5, "start_date": "2025-01-01"}
    valued = {"valuation_date": "2025-12-31", "force_of_interest": 0.04}
    return [
        Example("A small simulated book: its policies, and the claims settled so far", {**_book(), **valued}),
        Example(
            "The same book, with 5% inflation and an estimated trend and seasons in its frequency",
            {**_book(), **valued, "inflation": 0.05, "frequency_trend": "estimate", "seasonality": "estimate"},
        ),
        Example("One class from its assumptions", {"classes": [assumed], "severity_cv": 1.5, **valued}),
    ]


def _book() -> dict[str, object]:
    random, count, first = np.random.default_rng(1), 150, np.datetime64("2023-01-01")
    is_injury, days = random.random(count) < 0.4, random.integers(0, 1096, count)
    settled = days + random.exponential(np.where(is_injury, 220, 70)).astype(int)
    amounts, seen = random.gamma(2, np.where(is_injury, 4500, 1000)).round(), settled < 1096
    claims = {
        "accident": (first + days[seen]).astype(str).tolist(),
        "settled": (first + settled[seen]).astype(str).tolist(),
        "paid": amounts[seen].tolist(),
        "cover": np.where(is_injury[seen], "injury", "damage").tolist(),
    }
    policies = [
        {"start": f"{year}-01-01", "cover": cover, "vehicles": 400}
        for year in (2023, 2024, 2025)
        for cover in ("damage", "injury")
    ]
    return {
        "claims": {"accident_date": "accident", "settlement_date": "settled", "amount": "paid", "data": claims},
        "policies": {"start_date": "start", "exposure": "vehicles", "data": policies},
        "terms": ["cover"],
    }
