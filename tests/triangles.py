"""Small triangles, a simulated book of payments, and a chain ladder written out cell by cell."""

from datetime import date, timedelta
from math import prod

import numpy as np

from app.kinds.local import fit

ROWS = [[100, 200, 250, 275], [100, 180, 230], [200, 420], [150]]
FACTORS = [2, 480 / 380, 1.1]
RESERVES = [0, 23, 420 * (FACTORS[1] * 1.1 - 1), 150 * (2 * FACTORS[1] * 1.1 - 1)]
LONG = {"origin": "origin", "development": "age", "value": "paid"}


def cells(rows=ROWS, origin=lambda i: 2021 + i, age=lambda i, j: j + 1, **more):
    return [
        {"origin": origin(i), "age": age(i, j), "paid": paid, **more}
        for i, row in enumerate(rows)
        for j, paid in enumerate(row)
    ]


def reserve(data, **fields):
    return fit("triangle-reserve", data, **({} if "development_columns" in fields else LONG) | fields).summary(None)


def column(result, table, name):
    return [row[name] for row in result["tables"][table]["items"]]


def codes(result):
    return [warning["code"] for warning in result["warnings"]]


def wide(rows, names, origin=lambda i: 2021 + i):
    """Return a record for each origin, and the fields that read them."""
    padded = [[*row, *[None] * len(names)] for row in rows]
    data = [{"origin": origin(i), **dict(zip(names, row, strict=False))} for i, row in enumerate(padded)]
    return {"data": data, "origin": "origin", "development_columns": names}


def factors_of(rows):
    ages = range(max(map(len, rows)) - 1)
    longer = [[row for row in rows if len(row) > k + 1] for k in ages]
    return [sum(row[k + 1] for row in longer[k]) / sum(row[k] for row in longer[k]) for k in ages]


def reserves_of(rows, factors=None):
    factors = factors or factors_of(rows)
    return [row[-1] * (prod(factors[len(row) - 1 :]) - 1) for row in rows if row]


def month_end(year, months):
    """Return the last day of the month that ends `months` after a year begins."""
    return date(year + months // 12, months % 12 + 1, 1) - timedelta(days=1)


def simulate_payments(seed, count=3000, mean_lag=300, years=5):
    """Return accidents from 2019 on, with every payment however late, as dates and amounts."""
    random, first = np.random.default_rng(seed), np.datetime64("2019-01-01")
    accidents = first + random.integers(0, int(365.25 * years), count)
    paid = accidents + random.exponential(mean_lag, count).astype(int)
    return accidents, paid, random.gamma(2, 500, count).round(2)
