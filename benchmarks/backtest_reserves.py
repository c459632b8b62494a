"""Value the Australian injury claims at the end of 1996, and compare each projection with the payments that followed.

python -m benchmarks.backtest_reserves
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from app.kinds.kind import Fit
from app.kinds.local import fit
from app.problems import InputError
from benchmarks.harness import public_data

# Quarters count from 1989Q3, that of the first accidents.
FIRST_SETTLED, VALUED, LAST = 16, 29, 38  # 1993Q3, 1996Q4 and 1999Q1
GLM_RESERVES: dict[str, dict[str, Any]] = {
    "GLM reserve, Weibull lag": {"development": "weibull"},
    "GLM reserve, Weibull lag, by legal representation": {"development": "weibull", "terms": ["Legal"]},
    "GLM reserve, Weibull lag, inflation estimated": {"development": "weibull", "inflation": "estimate"},
    "GLM reserve, Weibull lag, severity free of the lag": {"development": "weibull", "severity_by_lag": False},
    "GLM reserve, exponential lag": {},
    "GLM reserve, exponential lag, severity free of the lag": {"severity_by_lag": False},
}
ORIGIN, AGE = np.indices((VALUED + 1, LAST + 1))
PAID_IN = ORIGIN + AGE


def quarters(dates: pa.ChunkedArray) -> np.ndarray:
    return (dates.to_numpy().astype("datetime64[M]") - np.datetime64("1989-07")).astype(int) // 3


def label(quarter: int) -> str:
    return f"{1989 + (quarter + 2) // 4}Q{(quarter + 2) % 4 + 1}"


def projected(fitted: Fit) -> np.ndarray:
    """Return a fit's future payments by origin and age."""
    cells, origins = np.zeros(ORIGIN.shape), {label(quarter): quarter for quarter in range(VALUED + 1)}
    for row in fitted.result.tables["projection"].to_pylist():
        if not row["observed"] and not row["tail"] and row["development"] <= LAST + 1:
            cells[origins[row["origin"]], row["development"] - 1] += row["incremental"]
    return cells


def glm_reserves(claims: pa.Table, accidents_from: str | None) -> Iterator[tuple[str, np.ndarray | None]]:
    columns = {"data": claims, "accident_date": "AccDate", "settlement_date": "FinDate", "amount": "AggClaim"}
    dates = {"valuation_date": "1996-12-31", "settlements_from": "1993-07-01", "accidents_from": accidents_from}
    for name, fields in GLM_RESERVES.items():
        try:
            yield name, projected(fit("glm-reserve", claims=columns, **dates, **fields))
        except InputError as error:
            if error.code != "not_identified":
                raise
            yield name, None


def chain_ladder(paid: np.ndarray) -> np.ndarray:
    """Develop the origins whose payments are all in the file."""
    known = (ORIGIN >= FIRST_SETTLED) & (PAID_IN <= VALUED)
    cells = {"origin": list(map(label, ORIGIN[known].tolist())), "age": AGE[known] + 1, "paid": paid[known]}
    fields = {"origin": "origin", "development": "age", "value": "paid", "cumulative": False}
    return projected(fit("triangle-reserve", pa.table(cells), **fields))


def poisson_chain_ladder(paid: np.ndarray) -> np.ndarray:
    """Fit origin × age by Poisson likelihood: the chain ladder, in the form that allows a row to begin late."""
    known = (PAID_IN >= FIRST_SETTLED) & (PAID_IN <= VALUED)
    totals, by_origin = paid * known, np.ones(len(paid))
    for _ in range(5000):
        by_age = totals.sum(axis=0) / np.maximum(by_origin @ known, 1e-300)
        by_origin = totals.sum(axis=1) / np.maximum(known @ by_age, 1e-300)
    return np.outer(by_origin, by_age)


def compare(path: Path) -> Iterator[str]:
    """Yield the lines of two Markdown tables."""
    claims, paid = csv.read_csv(path), np.zeros((LAST + 1, LAST + 1))
    origins = quarters(claims["AccDate"])
    np.add.at(paid, (origins, quarters(claims["FinDate"]) - origins), claims["AggClaim"].to_numpy())
    paid, later = paid[: VALUED + 1], (PAID_IN > VALUED) & (PAID_IN <= LAST)
    everything = [*glm_reserves(claims, None), ("Chain ladder, as a Poisson model", poisson_chain_ladder(paid))]
    recent = [*glm_reserves(claims, "1993-07-01"), ("Chain ladder", chain_ladder(paid))]
    for title, scored, projections in (
        ("All accidents", later, everything),
        ("Accidents from July 1993", later & (ORIGIN >= FIRST_SETTLED) & (AGE <= VALUED - FIRST_SETTLED), recent),
    ):
        actual = (paid * scored).sum(axis=1)
        yield f"| {title} | Millions | Error in total | Errors by quarter |"
        yield "|---|--:|--:|--:|"
        yield f"| Really paid | {actual.sum() / 1e6:.1f} | | |"
        for name, cells in projections:
            if cells is None:
                yield f"| {name} | refused | | |"
                continue
            ours = (cells * scored).sum(axis=1)
            errors = f"{ours.sum() / actual.sum() - 1:+.0%} | {np.abs(ours - actual).sum() / actual.sum():.0%}"
            yield f"| {name} | {ours.sum() / 1e6:.1f} | {errors} |"
        yield ""


if __name__ == "__main__":
    print("\n".join(compare(public_data("australian_bi_claims.csv.gz"))))
