"""Tariffs against a flat rate and LightGBM on held-out rows of public portfolios, as a Markdown table.

`python -m benchmarks.holdout_tariffs [portfolio ...]`. Every fourth row is predicted from the others, four times over.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from app.estimators.arrays import Vector
from app.estimators.glm.families import Poisson, power_family
from app.kinds.local import fit
from benchmarks.harness import public_data, run_peer
from benchmarks.workloads.tariff import FACTORS, LOCATION, NUMBERS, belgian_policies, split

_FOLDS, _DEPTHS = 4, "2,4"


@dataclass(frozen=True)
class Portfolio:
    read: Callable[[], pa.Table]
    columns: dict[str, str]  # its `claims`, `amount` and `exposure`
    numbers: Sequence[str]
    levels: Sequence[str]
    location: dict[str, str] = field(default_factory=dict)


def _file(name: str, positive: str) -> Callable[[], pa.Table]:
    return lambda: csv.read_csv(public_data(name)).filter(pc.field(positive) > 0)


def _injuries() -> pa.Table:
    """Return one row for each claim, with the days until it was settled."""
    claims = csv.read_csv(public_data("australian_bi_claims.csv.gz"))
    claims = claims.append_column("days", pc.days_between(claims["AccDate"], claims["FinDate"]))
    return claims.append_column("claims", pa.repeat(1, len(claims)))


def _roles(claims: str | None, amount: str, exposure: str | None) -> dict[str, str]:
    return {role: name for role, name in (("claims", claims), ("amount", amount), ("exposure", exposure)) if name}


PORTFOLIOS = {
    "belgian_mtpl": Portfolio(belgian_policies, _roles("nclaims", "amount", "expo"), NUMBERS, FACTORS, LOCATION),
    "swedish_motorcycle": Portfolio(
        _file("swedish_motorcycle.csv.gz", "duration"),
        _roles("antskad", "skadkost", "duration"),
        ["agarald", "fordald", "bonuskl"],
        ["kon", "zon", "mcklass"],
    ),
    "australian_car": Portfolio(
        _file("australian_car.csv.gz", "exposure"),
        _roles("numclaims", "claimcst0", "exposure"),
        ["veh_value", "veh_age", "agecat"],
        ["veh_body", "gender", "area"],
    ),
    "swedish_motor": Portfolio(
        _file("swedish_motor.csv", "Insured"),
        _roles("Claims", "Payment", "Insured"),
        ["Kilometres", "Bonus"],
        ["Zone", "Make"],
    ),
    "workers_comp": Portfolio(_file("workers_comp.csv", "PR"), _roles(None, "LOSS", "PR"), ["YR"], ["CL"]),
    "australian_bi_claims": Portfolio(
        _injuries, _roles("claims", "AggClaim", None), ["InjNb", "days"], ["InjType1", "Legal"]
    ),
}


def _ours(portfolio: Portfolio, table: pa.Table, columns: dict[str, str]) -> dict[str, Vector]:
    """Return the held-out quotes of a tariff that has no options."""
    request: dict[str, Any] = {"factors": [*portfolio.numbers, *portfolio.levels], "categorical": portfolio.levels}
    request |= {"location": portfolio.location} if portfolio.location else {}
    quotes = {name: np.empty(len(table)) for name in ("premium", "frequency", "severity")}
    for fold in range(_FOLDS):
        _, learn, test = split(table, fold)
        rows = test.select([*request["factors"], *portfolio.location.values()]).to_pylist()
        found = fit("tariff", learn, **columns, **request).quote(rows)
        for name, values in quotes.items():
            values[fold::_FOLDS] = np.array([quote[name] for quote in found], float)
    return quotes


def _baselines(portfolio: Portfolio, table: pa.Table, total: str, weight: str, power: float) -> tuple[Vector, Vector]:
    """Return the held-out rates of a flat rate and of LightGBM."""
    numbers = [*portfolio.numbers, *list(portfolio.location.values())[1:]]
    arguments = total, weight, f"{power:g}", ",".join(numbers), ",".join(portfolio.levels), _DEPTHS
    flat, boosted = np.empty((2, len(table)))
    for fold in range(_FOLDS):
        marked, learn, _ = split(table, fold)
        flat[fold::_FOLDS] = pc.sum(learn[total]).as_py() / pc.sum(learn[weight]).as_py()
        boosted[fold::_FOLDS] = run_peer("lightgbm_tariff.py", marked, *arguments)["premiums"]
    return flat, boosted


def _cells(totals: Vector, weights: Vector, power: float, rates: Sequence[Vector]) -> list[str]:
    """`rates` are ours, the flat rate's and LightGBM's. The gamma has no deviance for a total of 0."""
    rows, family = totals > 0 if power == 2 else weights > 0, Poisson() if power == 1 else power_family(power)
    ours, flat, boosted = (weights[rows] * family.unit_deviance((totals / weights)[rows], at[rows]) for at in rates)
    gains = 100 * (boosted - ours) / flat.sum()
    explained = [f"{1 - each.sum() / flat.sum():.2%}" for each in (ours, boosted)]
    return [*explained, f"{gains.sum():+.2f} ± {gains.std() * np.sqrt(len(gains)):.2f}"]


def scores(portfolio: Portfolio) -> Iterator[list[str]]:
    table, columns = portfolio.read(), portfolio.columns
    claims, amount, exposure = (columns.get(role, "") for role in ("claims", "amount", "exposure"))
    responses: dict[tuple[str, str, float], dict[str, Vector]] = {}
    if claims:
        both = _ours(portfolio, table, columns)
        responses |= {(claims, exposure, 1): {"frequency": both["frequency"]}} if exposure else {}
        responses[amount, claims, 2] = {"severity": both["severity"]}
    if exposure:
        pure = {"Tweedie": _ours(portfolio, table, {"amount": amount, "exposure": exposure})["premium"]}
        responses[amount, exposure, 1.5] = {"frequency × severity": both["premium"], **pure} if claims else pure
    for (total, weight, power), tariffs in responses.items():
        baselines = _baselines(portfolio, table, total, weight, power)
        totals, weights = (table[name].to_numpy().astype(float) for name in (total, weight))
        for name, rates in tariffs.items():
            with np.errstate(invalid="ignore"):
                yield [name, *_cells(totals, weights, power, [rates, *baselines])]


def main(names: Sequence[str]) -> None:
    print("| Portfolio | Response | Tariff | LightGBM | Difference, in points |\n|---|---|--:|--:|--:|")
    for name in names or PORTFOLIOS:
        for cells in scores(PORTFOLIOS[name]):
            print(f"| {' | '.join([name, *cells])} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
