"""How frequency and severity move with time, which (A2) of Zhou (2011), chapter 5, leaves out.

Time is in years from the valuation, so a class's frequency and severity are those of that day.
"""

from dataclasses import dataclass, field

import numpy as np

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.reserving.timeline import Timeline, months_of


@dataclass(frozen=True)
class Trends:
    """What is assumed. None is to be estimated. A trend is a force: 0.08 multiplies by exp(0.08 t)."""

    frequency: float | None = 0.0
    seasons: Vector | None = field(default_factory=lambda: np.ones(12))  # the frequency of each month, with mean 1
    inflation: float | None = 0.0
    by_settlement: bool = True  # prices are those of the day of settlement, and otherwise of the accident

    def given_frequencies(self, timeline: Timeline) -> Vector:
        """Return the relative frequency at each age, as far as it is assumed."""
        trend: Vector = np.exp((self.frequency or 0.0) * accident_times(timeline))
        return (
            trend if self.seasons is None or np.ptp(self.seasons) == 0 else trend * (self.seasons @ seasons(timeline))
        )


NO_TRENDS = Trends()


@dataclass(frozen=True)
class TrendTest:
    """A score test for a trend beyond that of the fit."""

    force: float  # one step of scoring towards the estimate
    standard_error: float


def accident_times(timeline: Timeline) -> Vector:
    """Return the middle of each age's step, which is negative."""
    return -(np.arange(timeline.ages[0] + 1) + 0.5) * timeline.step


def seasons(timeline: Timeline) -> Matrix:
    """Return the share of each age's step that lies in January, February and so on, (12, ages)."""
    count = int(timeline.ages[0]) + 1
    days = np.bincount(_months(timeline) % 12 * count + timeline.ages, minlength=12 * count).reshape(12, count)
    return np.asarray(days / days.sum(axis=0))


def months_by_age(timeline: Timeline) -> Codes:
    """Number the calendar months of the ages from 0, or their steps where those are longer."""
    months = np.empty(timeline.ages[0] + 1, np.intp)
    months[timeline.ages] = _months(timeline) // max(timeline.step_months, 1)
    return np.asarray(months - months.min())


def _months(timeline: Timeline) -> Codes:
    return months_of(np.arange(timeline.first, timeline.valuation + 1))
