"""Books with a known truth, and short ways to fit and quote them."""

import numpy as np
import pyarrow as pa

import credence
from app.examples.motor import motor_book

LOCATION = {"area": "area", "latitude": "latitude", "longitude": "longitude"}
FACTORS = ["age", "vehicle_age", "power", "bonus_malus", "cover", "fuel"]
COUNTS = {"claims": "claims", "exposure": "exposure"}
BOTH = {**COUNTS, "amount": "amount"}
AMOUNTS = {"amount": "amount", "exposure": "exposure"}


def motor(policies=1500, seed=1, **more):
    return motor_book(policies, seed) | more


def table(columns):
    return pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()})


def tariff(columns, **fields):
    return credence.fit("tariff", table(columns), **fields)


def records(columns, most=None):
    return table(columns)[:most].to_pylist()


def quoted(fit, columns, field="premium"):
    return fit.quote(table(columns))[field].to_numpy()


def rates(fit, factor, field="relativity"):
    return {row["level"]: row[field] for row in fit.table("rating_table").to_pylist() if row["factor"] == factor}


def codes(fit):
    return [notice.code for notice in fit.result.warnings]


def counted(rates, seed, **columns):
    """Return a book of unit exposures whose claims are Poisson with these rates."""
    return {"claims": np.random.default_rng(seed).poisson(rates), "exposure": np.ones(len(rates)), **columns}


def excess_deviance(truth, premiums):
    """Return the expected Poisson deviance of premiums above that of the true rates, for each row."""
    return 2 * np.mean(truth * np.log(truth / premiums) - truth + premiums)
