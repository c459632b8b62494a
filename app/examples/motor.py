"""A synthetic motor book. No row is a real policy. `python -m app.examples.motor` writes it to motor.csv."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv

from app.examples import example_path

_YEARS, _AREAS = (2023, 2024, 2025), 60
_COVERS, _FUELS = np.array(["basic", "standard", "full"]), np.array(["petrol", "diesel", "electric"])
_CITIES = ((51.0, 4.4, 0.7), (50.4, 5.5, 0.45))  # latitude, longitude and log relativity


def motor_book(policies: int = 2500, seed: int = 2025) -> dict[str, NDArray[Any]]:
    """Return a row for each policy and year, with the `true_frequency` and `true_severity` that the file leaves out.

    Frequency depends on age, bonus-malus, power, vehicle age and nearness to a city, and young drivers of powerful cars
    claim more than the two factors imply. Severity depends on cover and power. Fuel matters to neither. The true rates
    leave out each policy's own level, which has the mean 1. The current rates know only three age bands, cover and
    bonus-malus.
    """
    random = np.random.default_rng(seed)
    latitudes, longitudes = random.uniform(50, 51.4, _AREAS).round(3), random.uniform(3.4, 6, _AREAS).round(3)
    urban = sum(
        size * np.exp(-((latitudes - north) ** 2 + 0.4 * (longitudes - east) ** 2) / 0.12)
        for north, east, size in _CITIES
    )
    homes = np.exp(1.5 * urban + random.normal(0, 0.5, _AREAS))
    policy, passed = np.nonzero(random.random((policies, len(_YEARS))) < 0.8)
    area = random.choice(_AREAS, policies, p=homes / homes.sum())[policy]
    first_age = 18 + np.floor(68 * random.beta(1.4, 2.2, policies)).astype(int)
    bonus_malus = random.binomial(12, random.beta(1 + 3 * np.exp((18 - first_age) / 10), 3))[policy]
    age, vehicle_age = first_age[policy] + passed, random.negative_binomial(3, 0.3, policies)[policy] + passed
    power = np.round(random.lognormal(np.log(80), 0.33, policies)).astype(int)[policy]
    cover = random.choice(3, policies, p=[0.35, 0.4, 0.25])[policy]
    fuel = random.choice(3, policies, p=[0.55, 0.35, 0.1])[policy]
    exposure = np.where(random.random(len(policy)) < 0.75, 1.0, random.uniform(0.05, 1, len(policy)).round(2))

    by_age = 0.9 * np.exp((18 - age) / 8) + 0.02 * np.maximum(age - 65, 0) + 0.5 * (age < 28) * (power > 100)
    by_car = 0.35 * np.log(power / 80) - 0.02 * vehicle_age
    frequency = 0.11 * np.exp(by_age + by_car + 0.07 * bonus_malus + np.asarray(urban)[area])
    severity = np.array([1400, 1900, 2600])[cover] * (power / 80) ** 0.4 * 1.04**passed
    claims = random.poisson(exposure * frequency * random.gamma(3, 1 / 3, policies)[policy])
    rows = np.repeat(np.arange(len(policy)), claims)
    amount = np.bincount(rows, severity[rows] * random.lognormal(-0.405, 0.9, len(rows)), len(policy))
    current = np.array([280, 360, 450])[cover] * np.select([age < 25, age < 65], [1.5, 1.0], 0.9) * 1.05**bonus_malus
    return {
        "policy": np.char.add("P", (1001 + policy).astype(str)),
        "year": np.array(_YEARS)[passed],
        "exposure": exposure,
        "age": age,
        "vehicle_age": vehicle_age,
        "power": power,
        "bonus_malus": bonus_malus,
        "cover": _COVERS[cover],
        "fuel": _FUELS[fuel],
        "area": np.char.add("A", (10 + area).astype(str)),
        "latitude": latitudes[area],
        "longitude": longitudes[area],
        "current_rate": current.round(),
        "current_premium": np.round((current.round() + 30) / 0.8, 2),  # with expenses of 30 and a loading of 20%
        "claims": claims,
        "amount": amount.round(),
        "true_frequency": frequency,
        "true_severity": severity,
    }


if __name__ == "__main__":
    book = pa.table(motor_book()).drop_columns(["true_frequency", "true_severity"])
    csv.write_csv(book, example_path("motor"), csv.WriteOptions(quoting_style="none", quoting_header="none"))
