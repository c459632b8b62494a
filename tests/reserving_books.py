"""Simulated books of policies and claims, in continuous time, whose later payments are known."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from app.kinds.local import fit

FIRST, DAYS, YEAR = np.datetime64("2021-01-01"), 1461, 365.25
VALUATION = "2024-12-31"


@dataclass(frozen=True)
class SimulatedBook:
    """Times are in days from FIRST. It holds every claim, however late it is reported or settled."""

    policies: dict
    terms: dict  # of each claim
    accidents: np.ndarray
    reports: np.ndarray
    settlements: np.ndarray
    amounts: np.ndarray

    @property
    def outstanding(self):
        return self.amounts[(self.accidents < DAYS) & (self.settlements >= DAYS)].sum()

    def inflated(self, rate, to="settlements"):
        return replace(self, amounts=self.amounts * (1 + rate) ** ((getattr(self, to) - DAYS) / YEAR))

    def thinned(self, chance, seed):
        """Keep each claim with a probability that is a function of the time of its accident."""
        keep = np.random.default_rng([seed, 1]).random(len(self.amounts)) < chance(self.accidents)
        arrays = (values[keep] for values in (self.accidents, self.reports, self.settlements, self.amounts))
        return SimulatedBook(self.policies, {name: values[keep] for name, values in self.terms.items()}, *arrays)

    def claims(self, *, with_open=False, until=DAYS, since=0, unit="D"):
        """Return the file as it is on the day `until`."""
        shown = ((self.reports if with_open else self.settlements) < until) & (self.settlements >= since)

        def dates(times, mask=None):
            days = (FIRST + np.minimum(times[shown], until).astype(int)).astype(f"datetime64[{unit}]")
            return pa.array(days.astype("datetime64[D]"), mask=mask)

        is_open = self.settlements[shown] >= until
        return pa.table(
            {
                "accident": dates(self.accidents),
                "reported": dates(self.reports),
                "settled": dates(self.settlements, is_open),
                "amount": pa.array(self.amounts[shown], mask=is_open),
                **{name: values[shown] for name, values in self.terms.items()},
            }
        )

    def reserve(self, claims=None, *, with_policies=True, report_date=None, **fields):
        """Fit the book, and return the whole result as replies show it."""
        columns = {"accident_date": "accident", "settlement_date": "settled", "amount": "amount"}
        request = {
            "claims": {"data": self.claims() if claims is None else claims, "report_date": report_date, **columns},
            "policies": {"data": self.policies, "start_date": "start", "exposure": "units"} if with_policies else None,
            "terms": list(self.terms),
            "valuation_date": VALUATION,
        }
        return fit("glm-reserve", **request | fields).summary(None)


def simulate_book(seed, claims=4000, curve="exponential", shape=1.0, lag_power=0.0, report_share=0.0, by_age=False):
    """A growing book. Injury claims are half as frequent, four times as large and three times as slow as damage."""
    random, rows = np.random.default_rng(seed), 600
    starts, is_injury = random.integers(0, DAYS, rows), np.arange(rows) % 2 == 1
    ages = random.uniform(20, 70, rows) if by_age else np.full(rows, 45.0)
    units = 1 + starts / DAYS
    units *= claims / (0.075 * units.sum())
    owner = np.repeat(np.arange(rows), random.poisson(units * np.where(is_injury, 0.05, 0.1)))
    count = len(owner)
    draws = {
        "exponential": lambda: random.exponential(size=count),
        "weibull": lambda: random.weibull(shape, count),
        "pareto": lambda: shape * random.pareto(shape, count),
    }
    lags = draws[curve]() * (np.where(is_injury, 0.75, 0.25) * np.exp((ages - 45) / 100))[owner]
    amounts = random.gamma(2, 0.5, count) * np.where(is_injury, 8000, 2000)[owner] * lags**lag_power
    accidents = starts[owner] + random.uniform(0, 365, count)
    terms = {"cover": np.where(is_injury, "injury", "damage")} | ({"age": ages} if by_age else {})
    return SimulatedBook(
        {"start": FIRST + starts, "units": units, **terms},
        {name: values[owner] for name, values in terms.items()},
        accidents,
        accidents + lags * YEAR * random.uniform(0, 2 * report_share, count),
        accidents + lags * YEAR,
        amounts,
    )
