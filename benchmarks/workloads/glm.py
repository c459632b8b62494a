"""GLMs against glum, GLMMs against glmmTMB, and the memory of a wide tariff."""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
from pyarrow import csv

from app.kinds.kind import Fit
from app.kinds.local import fit
from benchmarks.harness import Measurement, Scalable, largest_difference, median_time, public_data, run_peer
from benchmarks.memory import peak_megabytes

FREQUENCY = {"response": "nclaims", "exposure": "expo"}


def belgian_policies(columns: list[str]) -> pa.Table:
    return csv.read_csv(public_data("belgian_mtpl.csv.gz")).select([*FREQUENCY.values(), *columns])


def first_premiums(fitted: Fit, policies: pa.Table) -> list[float]:
    return [quote["premium"] for quote in fitted.quote(policies[:1000].to_pylist())]


def poisson_glm() -> Iterator[Measurement]:
    factors, numbers = ["coverage", "sex", "fuel", "use", "bm"], ["ageph", "power", "agec"]
    policies = belgian_policies(factors + numbers)
    seconds, fitted = median_time(
        lambda: fit("glm", policies, **FREQUENCY, terms=factors + numbers, categorical=["bm"])
    )
    peer = run_peer("glum_poisson.py", policies, ",".join(factors), ",".join(numbers))
    errors = fitted.result.tables["coefficients"].column("standard_error").to_pylist()
    difference = max(
        largest_difference(first_premiums(fitted, policies), peer["premiums"]),
        largest_difference(errors[-len(numbers) :], peer["errors"]),
    )
    workload = f"Poisson GLM with standard errors, belgian_mtpl, {len(errors)} coefficients"
    yield Measurement(workload, "glum", seconds, peer["seconds"], 4, difference=difference, tolerance=1e-5)


def poisson_glmm() -> Iterator[Measurement]:
    terms = ["coverage", "fuel", "bm", "ageph"]
    policies = belgian_policies([*terms, "postcode"])
    seconds, fitted = median_time(lambda: fit("glm", policies, **FREQUENCY, terms=terms, random=["postcode"]), runs=5)
    peer = run_peer("glmmtmb_poisson.R", policies)
    ours = [*first_premiums(fitted, policies), fitted.result.parameters.random_variances["postcode"]]
    difference = largest_difference(ours, [*peer["premiums"], peer["variance"]])
    workload = "Poisson GLMM, Laplace, belgian_mtpl, by postcode"
    yield Measurement(workload, "glmmTMB", seconds, peer["seconds"], 25, difference=difference, tolerance=1e-3)


def simulated_tariff(rows: int, levels: list[int], postcodes: int = 0) -> Callable[[], Fit]:
    """Return the fit of a book with a numeric age, text factors of so many levels, and random postcodes if any."""
    generator = np.random.default_rng(1)
    columns = {"expo": generator.uniform(0.1, 1, rows), "age": generator.uniform(18, 80, rows)}
    predictor = -1.5 - 0.01 * columns["age"]
    for index, count in enumerate(levels):
        codes = generator.integers(count, size=rows)
        predictor += generator.normal(0, 0.15, count)[codes]
        columns[f"factor{index}"] = pa.array([f"L{level}" for level in range(count)]).take(codes)
    terms = list(columns)[1:]
    if postcodes:
        columns["postcode"] = generator.integers(postcodes, size=rows)
        predictor += generator.normal(0, 0.2, postcodes)[columns["postcode"]]
    policies = pa.table({**columns, "nclaims": generator.poisson(np.exp(predictor) * columns["expo"])})
    return lambda: fit("glm", policies, **FREQUENCY, terms=terms, random=["postcode"] if postcodes else [])


def _fit_wide_tariff() -> int:
    """Return the number of coefficients."""
    return len(simulated_tariff(1_000_000, [51, 41, 31, 21, 21, 13, 11, 9, 6, 4])().result.tables["coefficients"])


def wide_tariff_memory() -> Iterator[Measurement]:
    peak, coefficients = peak_megabytes(_fit_wide_tariff)
    workload = f"Peak memory of a Poisson GLM, 1,000,000 rows, {coefficients} coefficients"
    yield Measurement(workload, "1 GB", peak, 1000, 1, rule="at most", unit="MB")


BENCHMARKS = [poisson_glm, poisson_glmm, wide_tariff_memory]
SCALABLE = [
    Scalable("glm", lambda multiple: simulated_tariff(160_000 * multiple, [23, 4, 3, 2, 2])),
    Scalable("glm, random postcodes", lambda multiple: simulated_tariff(160_000 * multiple, [3, 2], 600 * multiple)),
]
