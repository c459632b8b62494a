"""Mack and the bootstrap against chainladder, pooled reserves against Mack, and the GLM reserve against its parts."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from app.estimators.reserving.lag_curves import Weibull
from app.estimators.reserving.lag_regression import fit_lag, truncated
from app.estimators.reserving.timeline import Timeline
from app.kinds.kind import Fit
from app.kinds.local import fit
from app.kinds.shared.design import read_design
from app.limits import Limits
from app.tabular.table import Table
from benchmarks.harness import Measurement, Scalable, largest_difference, median_time, public_data, run_peer

FIRST, DAYS = np.datetime64("2021-01-01"), 1461
TERMS = ["cover", "area", "age"]
KEYS = ["GRNAME", "LOB"]


def mack() -> Iterator[Measurement]:
    sample = csv.read_csv(run_peer("mack_chainladder.py", None, "sample")["path"])
    # A few companies share a name, and chainladder adds their rows up. Both sides get the sums.
    summed = sample.group_by([*KEYS, "AccidentYear", "DevelopmentYear"], use_threads=False)
    table = summed.aggregate([("CumPaidLoss", "sum")]).rename_columns({"CumPaidLoss_sum": "CumPaidLoss"})
    peer = run_peer("mack_chainladder.py", table)
    fields = {"origin": "AccidentYear", "development": "DevelopmentYear", "value": "CumPaidLoss", "by": KEYS}
    seconds, fitted = median_time(lambda: fit("triangle-reserve", table, **fields))

    # chainladder reads 0 as missing, so answers are compared on the triangles whose amounts are all positive.
    lowest = table.group_by(KEYS).aggregate([("CumPaidLoss", "min")]).to_pylist()
    positive = [tuple(row[key] for key in KEYS) for row in lowest if row["CumPaidLoss_min"] > 0]
    ours = {tuple(r["group"]): (r["reserve"], r["standard_error"]) for r in fitted.result.tables["groups"].to_pylist()}
    theirs = dict(zip(map(tuple, peer["groups"]), zip(peer["reserves"], peer["errors"], strict=True), strict=True))
    difference = largest_difference([ours[key] for key in positive], [theirs[key] for key in positive])
    name = f"Mack, {len(ours)} paid triangles of `clrd`"
    yield Measurement(name, "chainladder", seconds, peer["seconds"], 4, difference=difference, tolerance=1e-6)


def pooled() -> Iterator[Measurement]:
    squares = csv.read_csv(public_data("schedule_p_1988.csv.gz"))
    table = squares.filter(pc.field("origin") + pc.field("development") <= 1998)
    fields = {"origin": "origin", "development": "development", "value": "paid", "by": ["line", "company"]}
    more = {"method": "pooled", "pool": ["line"], "reported": "reported", "premium": "premium"}
    ladder, _ = median_time(lambda: fit("triangle-reserve", table, **fields))
    seconds, fitted = median_time(lambda: fit("triangle-reserve", table, **fields, **more), runs=5)
    name = f"Pooled reserves with percentiles, {fitted.result.diagnostics.triangles} triangles of `schedule_p_1988`"
    yield Measurement(name, "our Mack", seconds, ladder, 50, rule="at most")


def bootstrap() -> Iterator[Measurement]:
    cells, draws = csv.read_csv(public_data("taylor_ashe.csv")), 10_000
    origins, ages = cells["origin"].to_numpy() + 2000, cells["development"].to_numpy()
    table = pa.table({"origin": origins, "valued": origins + ages - 1, "paid": cells["cumulative"]})
    peer = run_peer("bootstrap_chainladder.py", table, str(draws))
    fields = {"origin": "origin", "development": "valued", "value": "paid", "distribution": "bootstrap", "draws": draws}
    seconds, fitted = median_time(lambda: fit("triangle-reserve", table, **fields))
    # Both sides are random, so they agree only to the error of so many draws.
    difference = largest_difference(fitted.result.tables["percentiles"]["reserve"][:5], peer["percentiles"])
    name = f"Bootstrap of `taylor_ashe`, {draws:,} draws"
    yield Measurement(name, "chainladder", seconds, peer["seconds"], 10, difference=difference, tolerance=0.02)


def glm_reserve() -> Iterator[Measurement]:
    policies, claims = simulated_book(1_000_000)
    seconds, fitted = median_time(lambda: fit_reserve(policies, claims), runs=5)
    parts, shape = median_time(lambda: three_regressions(policies, claims), runs=5)
    yield Measurement(
        f"GLM reserve, {len(policies):,} policies and {len(claims):,} claims",
        "its three regressions",
        seconds,
        parts,
        2,
        rule="at most",
        difference=largest_difference([fitted.result.parameters.shape], [shape]),
        tolerance=1e-5,
    )


def fit_reserve(policies: pa.Table, claims: pa.Table, terms: list[str] = TERMS) -> Fit:
    return fit(
        "glm-reserve",
        claims={"data": claims, "accident_date": "accident", "settlement_date": "settled", "amount": "amount"},
        policies={"data": policies, "start_date": "start"},
        terms=terms,
        development="weibull",
        valuation_date=str(FIRST + DAYS - 1),
        force_of_interest=0.04,
    )


def three_regressions(policies: pa.Table, claims: pa.Table, terms: list[str] = TERMS) -> float | None:
    """Fit each from its table, with the policies' exposure and claim counts ready made. Return the lag's shape."""
    fit("glm", policies, response="claims", exposure="earned", terms=terms)
    fit("glm", claims, response="amount", family="gamma", terms=terms)
    table, timeline = Table.of(claims), Timeline(0, DAYS - 1, grain=3)
    design = read_design(table, terms, [], {}, np.ones(len(table)), Limits()).design
    accidents, settlements = ((table.dates(name) - FIRST).astype(np.intp) for name in ("accident", "settled"))
    spans = truncated(np.arange(len(table)), settlements - accidents, np.zeros_like(accidents), DAYS - 1 - accidents)
    return fit_lag(Weibull, design, spans, timeline).curve.shape


def simulated_book(count: int) -> tuple[pa.Table, pa.Table]:
    """Return annual policies in 1,800 classes, and a tenth as many settled claims, of which the slow are the large."""
    random = np.random.default_rng(5)
    cover, area, age = random.integers(0, 3, count), random.integers(0, 10, count), random.integers(18, 78, count)
    starts = random.integers(0, DAYS, count)
    owners = np.repeat(np.arange(count), random.poisson(0.16 * np.exp(0.04 * (area - 5) - 0.005 * (age - 48))))
    accidents = starts[owners] + random.uniform(0, 365, len(owners))
    lags = random.weibull(1.3, len(owners)) * 100 * np.exp(0.6 * cover + 0.002 * age)[owners]
    amounts = random.gamma(2, 100, len(owners)) * np.exp(0.5 * cover[owners]) * lags**0.4
    seen = np.flatnonzero(accidents + lags < DAYS)[: count // 10]
    columns = {
        "cover": pa.array(["glass", "damage", "injury"]).take(cover),
        "area": pa.array([f"area {number}" for number in range(10)]).take(area),
        "age": pa.array(age),
    }
    known = {"earned": np.minimum(DAYS - starts, 365) / 365.25, "claims": np.bincount(owners[seen], minlength=count)}
    claims = {
        "accident": FIRST + accidents[seen].astype(int),
        "settled": FIRST + (accidents + lags)[seen].astype(int),
        "amount": amounts[seen],
        **{name: column.take(owners[seen]) for name, column in columns.items()},
    }
    return pa.table({"start": FIRST + starts, **known, **columns}), pa.table(claims)


def _triangles(multiple: int, method: str = "chain-ladder") -> Callable[[], Any]:
    random, count = np.random.default_rng(5), 775 * multiple
    paid = (random.gamma(8, 100, (count, 10, 10)) * 0.7 ** np.arange(10)).cumsum(axis=2)
    company, origin, age = np.nonzero(np.broadcast_to(np.add.outer(range(10), range(10)) < 10, paid.shape))
    table = pa.table({"company": company, "origin": 2015 + origin, "age": age + 1, "paid": paid[company, origin, age]})
    return lambda: fit(
        "triangle-reserve", table, origin="origin", development="age", value="paid", by=["company"], method=method
    )


def _book(multiple: int) -> Callable[[], Any]:
    policies, claims = simulated_book(1_000_000 * multiple)
    return lambda: fit_reserve(policies, claims)


BENCHMARKS = [mack, pooled, bootstrap, glm_reserve]
SCALABLE = [
    Scalable("triangle-reserve", _triangles),
    Scalable("triangle-reserve, pooled", lambda multiple: _triangles(multiple, "pooled")),
    Scalable("glm-reserve", _book),
]
