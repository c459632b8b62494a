"""A GLM's stated precision against a known truth: `python -m benchmarks.glm_calibration [books] [seed]`."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.kinds.local import fit


class Book(NamedTuple):
    data: dict[str, Any]
    fields: dict[str, Any]
    classes: dict[str, Any]  # the rows to quote
    truth: Vector  # their true means


def six_cells(random: np.random.Generator, variation: float | None) -> Book:
    """Gamma cells of a 3 × 2 tariff, whose coefficient of variation is given, or is drawn between 2% and 30%."""
    cells, truth = {"a": list("ppqqrr"), "b": list("xyxyxy")}, 500 * np.exp([0, 0.3, 0.2, 0.5, 0.4, 0.7])
    shape = (variation or 0.02 * 15 ** random.random()) ** -2
    fields = {"response": "cost", "terms": ["a", "b"], "family": "gamma"}
    return Book(cells | {"cost": random.gamma(shape, truth / shape)}, fields, cells, truth)


def random_levels(random: np.random.Generator, levels: int, claims: str, **fields: Any) -> Book:
    """Levels of six rows with lognormal sizes. Their effects have a standard deviation of 0.15, and slopes of 0.05."""
    codes, years = np.repeat(np.arange(levels), 6), np.tile(np.arange(6) - 2.5, levels)
    slopes = 0.03 + random.normal(0, 0.05, levels) * ("random_slopes" in fields)
    truth = np.exp(random.normal(0, 0.15, levels)[codes] + slopes[codes] * years)
    sizes = np.ceil(random.lognormal(2, 0.7, levels))[codes]
    if claims == "poisson":
        totals = random.poisson(sizes * truth).astype(float)
    elif claims == "tweedie":
        totals, fields = random.gamma(random.poisson(sizes * truth**0.5), truth**0.5), fields | {"power": 1.5}
    else:
        owners = np.repeat(np.arange(len(sizes)), sizes.astype(int))
        each = random.exponential(1, len(owners)) if claims == "gamma" else random.lognormal(-0.98, 1.4, len(owners))
        totals = truth * np.bincount(owners, each)
    classes = {"level": codes, "year": years}
    fields |= {"response": "total", "exposure": "size", "terms": ["year"], "random": ["level"]}
    fields["family"] = "gamma" if claims == "lognormal" else claims
    return Book(classes | {"size": sizes, "total": totals}, fields, classes, truth)


DESIGNS: dict[str, Callable[[np.random.Generator], Book]] = {
    "Six gamma cells, varying by 2% to 30%": partial(six_cells, variation=None),
    "Six gamma cells, varying by 13%": partial(six_cells, variation=0.13),
    "Poisson, 5 random levels": partial(random_levels, levels=5, claims="poisson"),
    "Poisson, 20 random levels": partial(random_levels, levels=20, claims="poisson"),
    "The same by `credibility`": partial(random_levels, levels=20, claims="poisson", method="credibility"),
    "The same with random slopes": partial(random_levels, levels=20, claims="poisson", random_slopes=["year"]),
    "Gamma, 5 random levels": partial(random_levels, levels=5, claims="gamma"),
    "Tweedie, 20 random levels": partial(random_levels, levels=20, claims="tweedie"),
    "Lognormal claims fitted as gamma, 20 random levels": partial(random_levels, levels=20, claims="lognormal"),
    "The same by `pseudo-likelihood`": partial(
        random_levels, levels=20, claims="lognormal", method="pseudo-likelihood"
    ),
}


def scores(book: Book) -> Vector:
    """Return the classes' mean π, both ways, and the shares within 10%, held, credible, and credible but not within."""
    quotes = fit("glm", book.data, **book.fields).quote(pa.table(book.classes).to_pylist())
    names = ("premium", "lower", "upper", "full_credibility_probability", "calibrated_probability", "fully_credible")
    premium, lower, upper, nominal, calibrated, credible = (np.array([q[name] for q in quotes]) for name in names)
    within, held = np.abs(premium / book.truth - 1) <= 0.1, (lower <= book.truth) & (book.truth <= upper)
    return np.asarray(np.mean([nominal, calibrated, within, held, credible, credible & ~within], axis=1))


def main(books: int = 300, seed: int = 0) -> None:
    print("| Design | π | Calibrated π | Within 10% | In the interval | Fully credible | Of those, within 10% |")
    print("|---" * 7 + "|")
    for name, draw in DESIGNS.items():
        random = np.random.default_rng(seed)
        *shares, credible, wrongly = np.mean([scores(draw(random)) for _ in range(books)], axis=0)
        cells = [f"{share:.0%}" for share in (*shares, credible)]
        print("|", " | ".join([name, *cells, f"{1 - wrongly / credible:.0%}" if credible > 0.02 else "–"]), "|")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
