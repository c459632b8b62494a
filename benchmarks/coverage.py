"""How often the experience kinds' 95% intervals hold the true mean, on portfolios drawn from a known truth.

    python -m benchmarks.coverage [REPLICATES [SEED [WORDS]]]

WORDS picks the designs whose name holds them.
"""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import credence

PERIODS = 5
SPREAD = 20.0  # of the entities' true means around 100, and of a row of weight 1 around those


class Book(NamedTuple):
    """Rows to fit, and rows to quote with their true means. Some of those are of risks that have no rows."""

    data: dict[str, np.ndarray]
    quoted: dict[str, np.ndarray]
    truth: np.ndarray


def book(
    random: np.random.Generator,
    entities: int,
    credibility: float,
    *,
    groups: tuple[float, float] = (0, 0),
    levels: tuple[int, int] = (5, 4),
    slopes: float = 0,
    decay: float = 1,
    carried: float = 0,
    skewed: bool = False,
    manual: bool = False,
    shocks: bool = False,
) -> Book:
    """Sizes are lognormal, and an entity of the median size has the given credibility.

    `groups` and `slopes` are the standard deviations of two factors' effects and of the trends. A share of each error
    is `carried` to the next period. `skewed` claims are gamma, and `shocks` add a rare large loss.
    """
    count, times = entities + max(entities // 5, 2), np.arange(1, PERIODS + 2)
    codes = np.arange(count)
    # Of the risks with no rows, every other one has a new level of the first factor too.
    first = np.where((codes >= entities) & (codes % 2 == 0), codes, codes % levels[0])
    second = codes % levels[1]
    own = np.repeat(100 * random.gamma(25, 1 / 25, (count, 1)) - 100, len(times), axis=1)
    for time in times[:-1] if decay < 1 else []:
        own[:, time] = decay * own[:, time - 1] + random.normal(0, SPREAD * (1 - decay**2) ** 0.5, count)
    if groups[1]:  # two factors leave no room for a new cell among known levels
        first = np.where(codes >= entities, codes, first)
    effects = random.normal(0, groups[0], count)[first] + random.normal(0, groups[1], count)[second]
    means = 100 + own + effects[:, None] + random.normal(3 * (slopes > 0), slopes, (count, 1)) * (times - 3)
    sizes = random.lognormal(0, 1, (count, 1)) * credibility / (1 - credibility) / PERIODS
    weights = sizes * random.uniform(0.8, 1.2, means.shape)
    if skewed:
        means, shapes = np.maximum(means, 5), weights * (100 / SPREAD) ** 2
        values = means * random.gamma(shapes, 1 / shapes)
    else:
        noise = random.normal(0, SPREAD / (1 + carried**2) ** 0.5, (count, len(times) + 1))
        values = means + (noise[:, 1:] + carried * noise[:, :-1]) / np.sqrt(weights)
    if shocks:
        values, means = values + random.gamma(random.poisson(0.02 * weights), 500) / weights, means + 10
    rates = random.lognormal(0, 0.5 * manual, (count, 1)) * np.ones(len(times))
    keys = np.broadcast_arrays(codes[:, None], first[:, None], second[:, None], times)
    columns = dict(zip("eabt", keys, strict=True)) | {"m": rates, "w": weights / rates, "y": values * rates}
    columns["x"] = random.standard_normal(means.shape)  # a covariate with no effect
    return Book(
        {name: column[:entities, :-1].ravel() for name, column in columns.items()},
        {name: columns[name][:, -1] for name in "eabtmx"},
        (means * rates)[:, -1],
    )


def motor(random: np.random.Generator, policies: int, *, amounts: bool = False, lognormal: bool = False) -> Book:
    """Policies with a claim every ten years, whose true frequencies vary by 80%. Claim sizes vary by 150%."""
    count = policies + policies // 5
    risks = random.lognormal(-0.247, 0.703, count) if lognormal else random.gamma(1 / 0.64, 0.64, count)
    codes = np.repeat(np.arange(policies), random.integers(1, 2 * PERIODS, policies))
    years = np.minimum(random.uniform(0.2, 3, len(codes)), 1)
    claims = random.poisson(0.1 * risks[codes] * years)
    losses = random.gamma(claims / 2.25, 2.25 * 2000) if amounts else claims
    return Book(
        {"e": codes, "w": years, "y": losses / years}, {"e": np.arange(count)}, risks * (200 if amounts else 0.1)
    )


@dataclass(frozen=True)
class Design:
    name: str
    kind: str
    draw: Callable[[np.random.Generator], Book]
    fields: Mapping[str, Any] = field(default_factory=dict)


class Coverage(NamedTuple):
    seen: float
    error: float  # the Monte Carlo error of `seen`
    unseen: float
    plug_in: float  # of the premium ± 1.96 standard errors, for the risks that were seen
    negative: float  # the share of lower bounds below 0, in books with no negative value


_COLUMNS: dict[str, dict[str, Any]] = {
    "buhlmann-straub": {"entity": "e"},
    "hierarchical": {"levels": ["a", "e"]},
    "regression": {"entity": "e", "terms": ["t"]},
    "crossed": {"factors": ["a", "b"]},
}
_tree, _trends = partial(book, groups=(15, 0), levels=(3, 1)), partial(book, slopes=5)
_grid, _MA = partial(book, groups=(15, 10)), {"period": "t", "errors": {"structure": "ma"}}


def _design(kind: str, name: str, draw: Callable[..., Book], *sizes: float, fields: Any = None, **truth: Any) -> Design:
    return Design(name, kind, lambda random: draw(random, *sizes, **truth), fields or {})


_one, _nested, _lines, _two = (partial(_design, kind) for kind in _COLUMNS)
DESIGNS = [
    _one("6 entities", book, 6, 0.5),
    _one("6 entities, skewed", book, 6, 0.5, skewed=True),
    _one("5 very credible entities", book, 5, 0.95),
    _one("30 entities, `reml`", book, 30, 0.2, fields={"method": "reml"}),
    _one("30 entities, skewed", book, 30, 0.2, skewed=True),
    _one("10 entities, known collective", book, 10, 0.25, fields={"known": {"collective_mean": 100}}),
    _one("4 entities, known constant", book, 4, 0.5, fields={"known": {"credibility_constant": 1}}),
    _one("4 entities, known between variance", book, 4, 0.5, fields={"known": {"between_variance": 400}}),
    _one("10 entities, manual rates", book, 10, 0.5, fields={"expected": "m"}, manual=True),
    _one("12 entities, estimated decay", book, 12, 0.8, fields={"period": "t", "decay": "estimate"}, decay=0.8),
    _one("12 entities, given decay", book, 12, 0.8, fields={"period": "t", "decay": 0.8}, decay=0.8),
    _one("100 entities, large losses", book, 100, 0.8, fields={"large_losses": "estimate"}, shocks=True),
    _one("2,000 motor policies, counts", motor, 2000),
    _one("2,000 motor policies, lognormal risks, `poisson`", motor, 2000, fields={"method": "poisson"}, lognormal=True),
    _one("2,000 motor policies, amounts", motor, 2000, amounts=True),
    _nested("9 entities in 3 groups", _tree, 9, 0.5),
    _nested("9 entities in 3 groups, skewed", _tree, 9, 0.5, skewed=True),
    _nested("1,500 entities in 3 groups, `reml`", _tree, 1500, 0.8, fields={"method": "reml"}),
    _lines("10 entities", _trends, 10, 0.5),
    _lines("10 entities, skewed", _trends, 10, 0.5, skewed=True),
    _lines("100 entities", _trends, 100, 0.5),
    _lines("100 entities, skewed", _trends, 100, 0.5, skewed=True),
    _lines("10 entities, `hachemeister`", _trends, 10, 0.5, fields={"method": "hachemeister"}),
    _lines("10 entities, own intercepts", _trends, 10, 0.8, fields={"intercept": "own"}),
    _lines("10 entities, exponential", _trends, 10, 0.9, fields={"trend": "exponential"}, skewed=True),
    _lines("10 entities, MA(1) errors", _trends, 10, 0.5, fields=_MA, carried=0.4),
    _lines("15 entities, two terms", _trends, 15, 0.8, fields={"terms": ["t", "x"]}),
    _two("5 × 4 cells", _grid, 20, 0.35),
    _two("5 × 4 cells, skewed", _grid, 20, 0.35, skewed=True),
    _two("5 × 4 cells, `dannenburg`", _grid, 20, 0.35, fields={"method": "dannenburg"}),
    _two("5 × 4 cells, MA(1) errors", _grid, 20, 0.35, fields=_MA, carried=0.4),
]


def measure(design: Design, replicates: int, seed: int = 0) -> Coverage:
    shares = []
    for replicate in range(replicates):
        data, quoted, truth = design.draw(np.random.default_rng([seed, replicate]))
        fit = credence.fit(design.kind, data, value="y", weight="w", **(_COLUMNS[design.kind] | dict(design.fields)))
        quotes = fit.quote(
            [dict(zip(quoted, row, strict=True)) for row in zip(*(c.tolist() for c in quoted.values()), strict=True)]
        )
        premium, error, lower, upper, known = np.array(
            [
                [quote[name] for quote in quotes]
                for name in ("premium", "standard_error", "lower", "upper", "known_entity")
            ],
            dtype=float,
        )
        held, seen = (lower <= truth) & (truth <= upper), known == 1
        plug_in = np.abs(premium - truth) <= 1.96 * error
        shares.append(
            [held[seen].mean(), held[~seen].mean(), plug_in[seen].mean(), (lower < 0).mean() * (data["y"].min() >= 0)]
        )
    seen_share, *others = np.mean(shares, axis=0).tolist()
    return Coverage(seen_share, float(np.std(shares, axis=0)[0]) / replicates**0.5, *others)


def main(replicates: str = "500", seed: str = "0", words: str = "") -> None:
    print("| Kind | Portfolio | ± 1.96 `standard_error` | `lower` to `upper` | For new risks | Bounds below 0 |")
    print("|---|---|--:|--:|--:|--:|")
    for design in DESIGNS:
        if words in f"{design.kind} {design.name}":
            found = measure(design, int(replicates), int(seed))
            seen = f"{found.seen:.1%} ± {100 * found.error:.1f}"
            cells = [
                design.kind,
                design.name,
                f"{found.plug_in:.1%}",
                seen,
                f"{found.unseen:.1%}",
                f"{found.negative:.1%}",
            ]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
