"""The days of accident that a reserve covers, and the steps in which lags are counted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from app.estimators.arrays import Codes

DAYS_A_YEAR = 365.25


def months_of(days: Any) -> Codes:
    """Days and months both count from the start of 1970."""
    return np.asarray(days, dtype=np.int64).astype("datetime64[D]").astype("datetime64[M]").astype(np.intp)


def first_days(months: Any) -> Codes:
    return np.asarray(months, dtype=np.int64).astype("datetime64[M]").astype("datetime64[D]").astype(np.intp)


@dataclass(frozen=True)
class Timeline:
    """A step is a day, or some months where the file dates claims no more finely. A lag is a difference of steps."""

    first: int  # the first day of accidents
    valuation: int  # the day at whose end the reserve is taken; the last of a step
    grain: int  # months in an origin period
    step_months: int = 0  # 0 for a day

    @property
    def days(self) -> int:
        return self.valuation - self.first + 1

    @property
    def step(self) -> float:
        """In years."""
        return self.step_months / 12 or 1 / DAYS_A_YEAR

    def steps_before(self, days: Any) -> Codes:
        """Return how many steps lie between some days and the valuation. Later days give negative numbers."""
        if self.step_months:
            return np.asarray(months_of(self.valuation) // self.step_months - months_of(days) // self.step_months)
        return self.valuation - np.asarray(days, dtype=np.intp)

    @cached_property
    def ages(self) -> Codes:
        """(days,), the steps since each day of accident."""
        return self.steps_before(np.arange(self.first, self.valuation + 1))

    @cached_property
    def first_period(self) -> int:
        """The first origin, in periods from the start of 1970."""
        return int(months_of(self.first)) // self.grain

    @cached_property
    def origins(self) -> Codes:
        """(days,), the origin of each day."""
        return months_of(np.arange(self.first, self.valuation + 1)) // self.grain - self.first_period

    @cached_property
    def periods_by_age(self) -> Codes:
        """The period, numbered as origins are, of the step that ended so many steps ago."""
        periods = np.empty(self.ages[0] + 1, np.intp)
        periods[self.ages] = self.origins
        return periods

    @property
    def origin_count(self) -> int:
        return int(self.origins[-1]) + 1

    @cached_property
    def block_starts(self) -> Codes:
        """The days, from `first`, that begin a block: an origin, or each quarter of an origin year."""
        blocks = months_of(np.arange(self.first, self.valuation + 1)) // max(min(self.grain, 3), self.step_months)
        return np.flatnonzero(np.diff(blocks, prepend=blocks[0] - 1))

    def future_periods(self, years: float) -> tuple[Codes, Codes]:
        """Return the calendar periods after the valuation, numbered as origins are, and the steps to their ends."""
        periods = months_of(self.valuation + 1) // self.grain + np.arange(int(years * 12 / self.grain) + 1)
        return periods - self.first_period, -self.steps_before(first_days((periods + 1) * self.grain) - 1)
