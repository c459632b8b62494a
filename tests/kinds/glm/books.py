"""Small books of policies for the GLM tests."""

import numpy as np
import pyarrow as pa
from scipy import special, stats

from app.kinds.kind import Context
from app.kinds.local import fit
from app.tabular.table import Table


def scattered(count, stream):
    """Return numbers that pass for uniform, and that no release of NumPy can change: references rest on them."""
    state, numbers = 12345 + 7919 * stream, []
    for _ in range(count + 5):
        state = (state * 6364136223846793005 + 1442695040888963407) % 2**64
        numbers.append(((state >> 12) + 0.5) / 2**52)
    return np.array(numbers[5:])


def book(rows=360):
    """Return a book with a response for each family. Towns lie within regions, and brokers cross both."""
    car, town, broker = ((scattered(rows, stream) * count).astype(int) for stream, count in enumerate((3, 24, 7)))
    age, years = np.round(20 + 50 * scattered(rows, 3)), np.round(0.5 + 2 * scattered(rows, 4), 2)
    trials = (1 + 6 * scattered(rows, 5)).astype(int)
    effect = 0.3 * car - 0.01 * (age - 45)
    for stream, (codes, deviation) in enumerate([(town, 0.35), (town // 4, 0.4), (broker, 0.25)], 6):
        effect = effect + deviation * special.ndtri(scattered(24, stream))[codes]
    chance, mean = scattered(rows, 9), np.exp(effect)
    claims = stats.poisson.ppf(chance, 1.5 * years * mean)
    lapses = stats.binom.ppf(chance, trials, special.expit(effect - 0.5))
    return {
        "car": np.array(["large", "medium", "small"])[car],
        "age": age,
        "town": town,
        "region": town // 4,
        "broker": broker,
        "years": years,
        "trials": trials,
        "claims": claims,
        "clustered": stats.nbinom.ppf(chance, 2, 2 / (2 + 1.5 * years * mean)),
        "lapses": lapses,
        "lapsed_twice": (lapses > 1).astype(int),
        "cost": np.round(100 * mean * stats.gamma.ppf(chance, 4) / 4, 2),
        "paid": np.round(np.nan_to_num(5 * stats.gamma.ppf(scattered(rows, 10), 2 * (claims // 2))), 2),
    }


def sloped_book():
    """Return the book with responses whose towns differ in their slopes too, and with manual rates."""
    rows = book()
    first, second, third = (special.ndtri(scattered(24, stream))[rows["town"]] for stream in (30, 31, 32))
    power = np.round(40 + 80 * scattered(360, 33))
    effect = 0.4 * first + (0.01 * first + 0.02 * second) * (rows["age"] - 45) + 0.012 * third * (power - 80)
    mean, chance = np.exp(effect + 0.1 * rows["broker"] + 0.3 * (rows["car"] == "small")), scattered(360, 34)
    return rows | {
        "power": power,
        "manual": np.round(0.2 + 0.5 * scattered(360, 35), 3),
        "claims": stats.poisson.ppf(chance, 2 * rows["years"] * mean),
        "clustered": stats.nbinom.ppf(chance, 3, 3 / (3 + 2 * rows["years"] * mean)),
        "lapses": stats.binom.ppf(chance, rows["trials"], mean / (1 + mean)),
        "cost": np.round(100 * mean * stats.gamma.ppf(chance, 8) / 8, 2),
    }


def column(fitted, table, name):
    return np.array(fitted.result.tables[table].column(name).to_pylist(), dtype=float)


def by_term(fitted, name="estimate"):
    table = fitted.result.tables["coefficients"]
    return dict(zip(table.column("term").to_pylist(), table.column(name).to_pylist(), strict=True))


def warnings(fitted):
    """Return the messages under each code."""
    notices = fitted.result.warnings
    return {notice.code: " ".join(n.message for n in notices if n.code == notice.code) for notice in notices}


def residuals(data, **fields):
    fitted = fit("glm", data, **fields)
    context = Context(load_dataset=lambda _: Table.of(pa.table(data)))
    return fitted, fitted.kind.derived_tables["residuals"](fitted.request, fitted.result, context).to_pydict()
