"""Score reserves and their ranges on the run-offs of US insurers, and print the tables of docs/pooled-reserves.md
and docs/ranges.md.

python -m benchmarks.backtest_pooled
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from app.kinds.kind import Fit
from app.kinds.local import fit
from benchmarks.harness import public_data

LINES = {
    "comauto": "Commercial auto",
    "medmal": "Medical malpractice",
    "othliab": "Other liability",
    "ppauto": "Private auto",
    "prodliab": "Product liability",
    "wkcomp": "Workers' compensation",
}
COLUMNS = {"origin": "origin", "development": "development", "value": "paid", "by": ["line", "company"]}
POOLED = {"method": "pooled", "pool": ["line"], "reported": "reported", "premium": "premium"}
PAID_ALONE = POOLED | {"reported": None}


@dataclass(frozen=True)
class RunOffs:
    """Whole squares. Those are scored that have positive premiums and first payments, and 1,000 or more to pay."""

    lines: np.ndarray  # (G,)
    companies: np.ndarray
    amounts: dict[str, np.ndarray]  # paid, reported and premium, each (G, origins, ages)
    first: int = 1988

    @classmethod
    def read(cls, path: Path) -> "RunOffs":
        table = csv.read_csv(path).sort_by(
            [(name, "ascending") for name in ("line", "company", "origin", "development")]
        )
        squares = {name: np.array(table[name]).reshape(-1, 10, 10) for name in table.column_names}
        amounts = {name: squares[name].astype(float) for name in ("paid", "reported", "premium")}
        return cls(squares["line"][:, 0, 0].astype(str), squares["company"][:, 0, 0], amounts)

    def window(self, first: int, size: int) -> "RunOffs":
        rows = slice(first - self.first, first - self.first + size)
        return replace(self, amounts={name: v[:, rows, :size] for name, v in self.amounts.items()}, first=first)

    def only(self, kept: np.ndarray) -> "RunOffs":
        amounts = {name: values[kept] for name, values in self.amounts.items()}
        return RunOffs(self.lines[kept], self.companies[kept], amounts, self.first)

    @cached_property
    def known(self) -> np.ndarray:
        size = self.amounts["paid"].shape[1]
        return np.broadcast_to(np.add.outer(range(size), range(size)) < size, self.amounts["paid"].shape)

    @cached_property
    def outcomes(self) -> np.ndarray:
        return np.asarray((np.diff(self.amounts["paid"], prepend=0) * ~self.known).sum(axis=(1, 2)))

    @cached_property
    def scored(self) -> np.ndarray:
        is_active = (self.amounts["paid"][:, :, 0] > 0) & (self.amounts["premium"][:, :, 0] > 0)
        return np.asarray(is_active.all(axis=1) & (self.outcomes >= 1000))

    def fit(self, fields: dict[str, Any], **labels: np.ndarray) -> Fit:
        group, origin, age = cells = np.nonzero(self.known)
        columns = {
            name: values[group] for name, values in ({"line": self.lines, "company": self.companies} | labels).items()
        }
        columns |= {"origin": self.first + origin, "development": age + 1}
        return fit(
            "triangle-reserve", pa.table(columns | {n: v[cells] for n, v in self.amounts.items()}), **COLUMNS | fields
        )

    def score(self, *fits: Fit) -> "Scores":
        found: dict[tuple[str, ...], list[float]] = {}
        for name in ("groups", "percentiles"):
            for row in (row for each in fits for row in each.result.tables[name].to_pylist() if row["group"]):
                found.setdefault(tuple(row["group"][:2]), []).append(row["reserve"])
        keys = zip(self.lines[self.scored], self.companies[self.scored].astype(str), strict=True)
        values = np.array([(found[key] + [np.nan] * 6)[:7] for key in keys], dtype=float)
        return Scores(self.outcomes[self.scored], np.nan_to_num(values[:, 0]), values[:, 1:])


@dataclass(frozen=True)
class Scores:
    outcomes: np.ndarray
    reserves: np.ndarray
    percentiles: np.ndarray  # at the default probabilities

    def only(self, kept: np.ndarray) -> "Scores":
        return Scores(self.outcomes[kept], self.reserves[kept], self.percentiles[kept])

    @property
    def misses(self) -> np.ndarray:
        return np.asarray(np.abs(self.reserves / self.outcomes - 1))

    @property
    def error(self) -> str:
        return f"{np.median(self.misses):.1%}"

    @property
    def total(self) -> str:
        return f"{self.reserves.sum() / self.outcomes.sum() - 1:+.0%}"

    @property
    def held(self) -> str:
        return f"{np.mean((self.percentiles[:, 0] <= self.outcomes) & (self.outcomes <= self.percentiles[:, 4])):.0%}"


def table(headings: list[str], rows: list[list[Any]]) -> str:
    lines = [f"| {' | '.join(map(str, cells))} |" for cells in (headings, *rows)]
    return "\n".join([lines[0], "|---|" + "--:|" * (len(headings) - 1), *lines[1:]])


def by_line(market: RunOffs, ladder: Scores, pooled: Scores, paid_alone: Scores) -> str:
    rows = []
    for line, name in (*LINES.items(), (None, "All")):
        kept = (market.lines[market.scored] == line) | (line is None)
        old, new, paid = (scores.only(kept) for scores in (ladder, pooled, paid_alone))
        wins = f"{np.sum(new.misses < old.misses)} to {np.sum(new.misses > old.misses)}"
        rows.append([name, kept.sum(), old.error, paid.error, new.error, wins, old.total, new.total, new.held])
    headings = ["Line", "Triangles", "Chain ladder", "Pooled, paid alone", "Pooled", "Wins to losses"]
    return table([*headings, "Total, chain ladder", "Total, pooled", "In the 90% range"], rows)


def by_setting(market: RunOffs, ladder: Scores, pooled: Scores) -> str:
    active, halves = market.only(market.scored), [market.only(market.companies % 2 == half) for half in (0, 1)]
    fives = np.zeros(len(active.lines), dtype=int)
    for line in LINES:
        members = np.random.default_rng(0).permutation(np.flatnonzero(active.lines == line))
        fives[members] = np.arange(len(members)) % (len(members) // 5)
    small = POOLED | {"by": ["line", "company", "five"], "pool": ["line", "five"]}
    alone = POOLED | {"pool": ["line", "company"]}
    benchmarks = [half.fit(POOLED) for half in halves]
    singles = [
        active.only(np.arange(len(fives)) == at).fit(POOLED | {"benchmark": benchmarks[1 - company % 2]})
        for at, company in enumerate(active.companies)
    ]
    settings = [
        ("Without premiums", ladder, market.score(market.fit(POOLED | {"premium": None}))),
        ("Pools of five", ladder, active.score(active.fit(small, five=fives))),
        ("One triangle, with half of the other companies as `benchmark`", ladder, active.score(*singles)),
        ("One triangle, with nothing to borrow from", ladder, active.score(active.fit(alone))),
    ]
    for half, name in enumerate(("even", "odd")):
        kept = active.companies % 2 == half
        settings.append((f"Companies with an {name} code", ladder.only(kept), pooled.only(kept)))
    for first, size in ((1988, 7), (1988, 8), (1991, 7)):
        part = market.window(first, size)
        name = f"Origins {first} to {first + size - 1}, to the age of {size}"
        settings.append((name, part.score(part.fit({})), part.score(part.fit(POOLED))))
    rows = [[name, len(new.outcomes), old.error, new.error, new.held] for name, old, new in settings]
    return table(["Setting", "Triangles", "Chain ladder", "Pooled", "In the 90% range"], rows)


def by_method(market: RunOffs, ladder: Scores, pooled: Scores, paid_alone: Scores) -> str:
    active, premium = market.only(market.scored), {"premium": "premium"}
    others = {
        "Chain ladder, bootstrap": {"distribution": "bootstrap", "draws": 2000},
        "Bornhuetter–Ferguson, with a loss ratio of 70% for all": {
            "method": "bornhuetter-ferguson",
            "loss_ratio": 0.7,
            **premium,
        },
        "Benktander, with the same": {"method": "benktander", "loss_ratio": 0.7, **premium},
        "Cape Cod": {"method": "cape-cod", **premium},
        "Credibility": {"method": "credibility", **premium},
    }
    methods = {"Chain ladder, lognormal on Mack's error": ladder}
    methods |= {name: active.score(active.fit(fields)) for name, fields in others.items()}
    rows = []
    for name, scores in (methods | {"Pooled, paid alone": paid_alone, "Pooled, with case reserves": pooled}).items():
        low, high, extreme = scores.percentiles[:, [0, 4, 5]].T
        width = np.nanmedian((high - low) / scores.outcomes)
        rows.append([name, scores.error, scores.held, f"{np.mean(scores.outcomes > extreme):.1%}", f"{width:.2f}"])
    return table(["Method", "Median error", "In the 90% range", "Above the 99.5th percentile", "Width"], rows)


def compare(path: Path) -> Iterator[str]:
    market = RunOffs.read(path)
    ladder, pooled, paid_alone = (market.score(market.fit(fields)) for fields in ({}, POOLED, PAID_ALONE))
    yield by_line(market, ladder, pooled, paid_alone)
    yield by_setting(market, ladder, pooled)
    yield by_method(market, ladder, pooled, paid_alone)


if __name__ == "__main__":
    print("\n\n".join(compare(public_data("schedule_p_1988.csv.gz"))))
