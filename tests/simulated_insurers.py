"""Whole squares of paid and reported amounts, added up from simulated claims, so that no reserving model is true."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from app.kinds.local import fit


@dataclass(frozen=True)
class Market:
    paid: np.ndarray  # (insurers, origins, ages), cumulative
    reported: np.ndarray
    premiums: np.ndarray  # (insurers, origins)
    periods_a_year: int = 1

    @property
    def known(self):
        count = self.paid.shape[1]
        return np.broadcast_to(np.add.outer(range(count), range(count)) < count, self.paid.shape)

    @property
    def outcomes(self):
        """What each insurer pays after the valuation, up to the oldest age."""
        return (np.diff(self.paid, axis=2, prepend=0) * ~self.known).sum(axis=(1, 2))

    def table(self, cells=None, unit=1.0):
        insurer, origin, age = at = np.nonzero(self.known if cells is None else cells)
        years, quarters = np.divmod(origin, self.periods_a_year)
        labels = [f"{2010 + year}Q{quarter + 1}" for year, quarter in zip(years, quarters, strict=True)]
        return pa.table(
            {
                "insurer": insurer,
                "origin": labels if self.periods_a_year == 4 else 2010 + origin,
                "age": age + 1,
                "paid": self.paid[at] * unit,
                "reported": self.reported[at] * unit,
                "premium": self.premiums[insurer, origin] * unit,
            }
        )


POOLED = {
    "origin": "origin",
    "development": "age",
    "value": "paid",
    "by": ["insurer"],
    "method": "pooled",
    "reported": "reported",
    "premium": "premium",
}


def fit_pooled(table, **fields):
    return fit("triangle-reserve", table, **POOLED | fields).result


def simulate_market(
    seed,
    insurers=30,
    years=10,
    periods_a_year=1,
    claims=150,
    mean_lag=2.5,
    differences=1.0,
    shocks=0.0,
    speeding=0.0,
    spread=1.0,
):
    """Insurers differ in size, loss ratio, speed and the adequacy of their case reserves, and share a cycle.

    `claims` is the median insurer's in a year. `shocks` is the deviation of a year's inflation, half of whose variance
    is common to all. `speeding` is that of the yearly change in an insurer's speed of settlement, and
    `spread` that of the logarithm of a claim.
    """
    random, count = np.random.default_rng(seed), years * periods_a_year
    starts = np.arange(count) / periods_a_year

    def own(deviation):
        return random.normal(0, deviation, (insurers, 1))

    volumes = claims / periods_a_year * np.exp(own(0.8) + own(0.06) * (starts - years / 2))
    cycle = 0.15 * np.sin(starts * 0.7 + random.uniform(0, 7))
    ratios = np.exp(own(0.2) + cycle + random.normal(0, 0.06, (insurers, years)).repeat(periods_a_year, axis=1))
    cell = np.repeat(np.arange(volumes.size), random.poisson(volumes * ratios).ravel())
    insurer = cell // count
    amounts = random.lognormal(-(spread**2) / 2, spread, len(cell))
    speeds = np.exp(own(0.2 * differences) + own(speeding) * (starts - years / 2)).ravel()[cell]
    lags = random.gamma(1.5, mean_lag / 1.5, len(cell)) * amounts**0.2 * speeds
    within = random.random(len(cell))
    settled, seen = (
        (within + wait * periods_a_year).astype(int) for wait in (lags, lags * random.beta(1, 4, len(cell)))
    )
    estimates = amounts * np.exp(own(0.2 * differences)[insurer, 0] + random.normal(-0.2, 0.4, len(cell)))
    steps = random.normal(size=2 * count) + random.normal(size=(insurers, 2 * count))
    prices = np.exp(steps.cumsum(axis=1) * shocks / np.sqrt(2 * periods_a_year))[
        :, np.add.outer(range(count), range(count))
    ]

    def by_age(ages, values):
        cells = cell * (count + 1) + np.minimum(ages, count)
        return np.bincount(cells, values, volumes.size * (count + 1)).reshape(insurers, count, -1)[:, :, :-1]

    paid = (by_age(settled, amounts) * prices).cumsum(axis=2)
    case_reserves = (
        np.maximum((by_age(seen, estimates) - by_age(settled, estimates)).cumsum(axis=2).round(9), 0) * prices
    )
    return Market(1000 * paid, 1000 * (paid + case_reserves), 1400 * volumes, periods_a_year)
