"""Synthetic workers' compensation classes. `python -m app.examples.classes` writes their two files."""

import numpy as np
import pyarrow as pa
from pyarrow import csv

from app.examples import example_path

_CLASSES, _YEARS = 40, np.arange(2020, 2026)
_REPORTED = np.array([0.45, 0.72, 0.86, 0.94, 0.98, 1.0])  # the share of claims that are known at each age
_TREND, _CLAIM = 1.04, 12_000  # a year; the mean claim in the first year


def class_tables(seed: int = 2026) -> dict[str, pa.Table]:
    """Return each class's payroll (in hundreds) and losses so far by year, and the triangle of all their losses.

    A class's current rate is its true loss cost in the first year, with an error of about 20%, over 0.54.
    """
    random = np.random.default_rng(seed)
    codes, cost = np.sort(random.choice(np.arange(1000, 9999), _CLASSES, False)), random.lognormal(0.4, 0.7, _CLASSES)
    passed = _YEARS - _YEARS[0]
    payroll = np.outer(random.lognormal(11.8, 1.1, _CLASSES), 1.03**passed).round()
    claims = random.poisson((payroll * cost[:, None] / _CLAIM)[..., None] * np.diff(_REPORTED, prepend=0))
    losses = (random.gamma(0.8 * claims, _CLAIM / 0.8) * _TREND ** passed[:, None]).round().cumsum(axis=2)
    current = (cost * random.lognormal(0, 0.2, _CLASSES) / 0.54).round(2)
    year, age = np.nonzero(np.add.outer(passed, passed) < len(_YEARS))
    experience = {
        "class": np.repeat(codes, len(_YEARS)),
        "year": np.tile(_YEARS, _CLASSES),
        "payroll": payroll.ravel().astype(int),
        "losses": losses[:, passed, passed[::-1]].ravel().astype(int),
        "current_rate": np.repeat(current, len(_YEARS)),
    }
    triangle = {"year": _YEARS[year], "months": 12 * (age + 1), "losses": losses.sum(axis=0)[year, age].astype(int)}
    return {"class_losses": pa.table(experience), "class_triangle": pa.table(triangle)}


if __name__ == "__main__":
    for name, table in class_tables().items():
        csv.write_csv(table, example_path(name), csv.WriteOptions(quoting_style="none", quoting_header="none"))
