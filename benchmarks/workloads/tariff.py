"""A tariff against mgcv, superglm and LightGBM, and its memory on five million rows."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from app.estimators.glm.families import Poisson
from app.kinds.kind import Fit
from app.kinds.local import fit
from benchmarks.harness import Measurement, Scalable, median_time, public_data, run_peer
from benchmarks.memory import peak_megabytes

NUMBERS, FACTORS = ["ageph", "bm", "power", "agec"], ["coverage", "sex", "fuel", "use", "fleet"]
LOCATION = {"area": "postcode", "latitude": "lat", "longitude": "long"}
_AS_ACCURATE = 1e-3  # the share by which our held-out deviance may exceed a peer's, about its standard error


def belgian_policies() -> pa.Table:
    """Return the policies with their coordinates."""
    policies, places = (csv.read_csv(public_data(name)) for name in ("belgian_mtpl.csv.gz", "belgian_postcodes.csv"))
    places = places.take(pc.index_in(policies["postcode"], places["postcode"]))
    return policies.append_column("lat", places["lat"]).append_column("long", places["long"]).combine_chunks()


def split(policies: pa.Table, fold: int = 3) -> tuple[pa.Table, pa.Table, pa.Table]:
    """Return the rows with every fourth marked `held_out`, those to learn from, and those to test on."""
    held_out = np.arange(len(policies)) % 4 == fold
    marked = policies.append_column("held_out", pa.array(held_out.astype(int)))
    return marked, policies.filter(~held_out), policies.filter(held_out)


def _against(name: str, peers: Mapping[str, tuple[str, ...]], interactions: str, target: float) -> Measurement:
    """Time ours against the fastest peer. The difference is how far our held-out deviance lies above the lowest."""
    marked, learn, test = split(belgian_policies())
    request = {"claims": "nclaims", "exposure": "expo", "factors": NUMBERS + FACTORS, "location": LOCATION}
    seconds, fitted = median_time(lambda: fit("tariff", learn, **request, interactions=interactions), runs=5)
    answers = {peer: run_peer(script, marked, *arguments) for peer, (script, *arguments) in peers.items()}
    exposures = test["expo"].to_numpy()

    def deviance(premiums: Any) -> float:
        return float(exposures @ Poisson().unit_deviance(test["nclaims"].to_numpy() / exposures, np.array(premiums)))

    ours = deviance([quote["premium"] for quote in fitted.quote(test.to_pylist())])
    excess = max(ours / min(deviance(answer["premiums"]) for answer in answers.values()) - 1, 0.0)
    fastest = min(answers, key=lambda peer: answers[peer]["seconds"])
    reference = answers[fastest]["seconds"]
    return Measurement(name, fastest, seconds, reference, target, difference=excess, tolerance=_AS_ACCURATE)


def main_effects() -> Iterator[Measurement]:
    name = "Frequency tariff, belgian_mtpl: four curves, five factors and a map"
    yield _against(name, {"mgcv bam": ("mgcv_tariff.R",), "superglm": ("superglm_tariff.py",)}, "none", 3)


def with_interactions() -> Iterator[Measurement]:
    boosting = (
        "lightgbm_tariff.py",
        "nclaims",
        "expo",
        "1",
        ",".join([*NUMBERS, "lat", "long"]),
        ",".join(FACTORS),
        "3",
    )
    yield _against("The same tariff with interactions", {"LightGBM, cross-validated": boosting}, "auto", 5)


def simulated_book(rows: int) -> pa.Table:
    """Return a book of 15 factors: three whole numbers, three fractions, and nine texts of 2 to 500 levels."""
    random = np.random.default_rng(1)
    columns: dict[str, Any] = {f"whole{top}": random.integers(top, size=rows) for top in (20, 70, 200)}
    columns |= {f"fraction{index}": random.lognormal(0, 0.5, rows) for index in range(3)}
    predictor = -2.3 + 0.8 * np.exp(-columns["whole70"] / 8) + 0.3 * np.log(columns["fraction0"])
    predictor += 0.3 * (columns["whole20"] > 12) * (columns["fraction1"] > 1.3)
    for count in (2, 3, 4, 5, 8, 12, 20, 50, 500):
        codes = random.integers(count, size=rows)
        predictor += random.normal(0, 0.12, count)[codes]
        columns[f"text{count}"] = pa.array([f"L{level}" for level in range(count)]).take(codes)
    exposures = random.uniform(0.1, 1, rows)
    claims = random.poisson(np.exp(predictor) * exposures)
    return pa.table({**columns, "exposure": exposures, "claims": claims, "amount": random.gamma(claims, 1500)})


def _fitter(book: pa.Table) -> Callable[[], Fit]:
    fields = {name: name for name in ("exposure", "claims", "amount")}
    return lambda: fit("tariff", book, **fields, factors=[name for name in book.column_names if name not in fields])


def _fit_five_million() -> float:
    """Return the megabytes of the columns."""
    _fitter(book := simulated_book(5_000_000))()
    return float(book.nbytes / 1e6)


def memory() -> Iterator[Measurement]:
    peak, columns = peak_megabytes(_fit_five_million)
    name = "Peak memory of a tariff, 5,000,000 rows and 15 factors"
    yield Measurement(name, "its columns", peak, columns, 4, rule="at most", unit="MB")


BENCHMARKS = [main_effects, with_interactions, memory]
SCALABLE = [Scalable("tariff", lambda multiple: _fitter(simulated_book(160_000 * multiple)))]
