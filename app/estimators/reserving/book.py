"""What an insurer knows at a valuation date."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Mask, Vector
from app.estimators.glm.design import Design
from app.estimators.reserving.cells import Cells, Policies
from app.estimators.reserving.timeline import Timeline

_RECENT_DAYS = (7, 30, 90)
_FEWEST_CLOSED = 20


@dataclass(frozen=True)
class Claims:
    classes: Codes
    days: Codes  # of the accident, counted from the timeline's first
    lags: Codes  # steps to the settlement; −1 for a claim that is open at the valuation
    amounts: Vector  # of no use for an open claim
    delays: Codes | None = None  # steps to the report

    @property
    def is_settled(self) -> Mask:
        return self.lags >= 0

    def take(self, keep: Mask) -> "Claims":
        if keep.all():
            return self
        delays = None if self.delays is None else self.delays[keep]
        return Claims(self.classes[keep], self.days[keep], self.lags[keep], self.amounts[keep], delays)


@dataclass(frozen=True)
class Book:
    timeline: Timeline
    design: Design  # one row for each class
    claims: Claims
    policies: Policies | None
    window: int  # the file has the settlements of this many steps, which end at the valuation

    @cached_property
    def settled(self) -> Claims:
        return self.claims.take(self.claims.is_settled)

    @cached_property
    def policy_cells(self) -> tuple[Cells, bool] | None:
        return None if self.policies is None else Cells.of_policies(self.policies, self.design.rows, self.timeline)

    def ages(self, claims: Claims) -> Codes:
        return self.timeline.ages[claims.days]

    def earliest_lags(self, claims: Claims) -> Codes:
        """Return the shortest lag with which each claim would still be in the file."""
        return np.maximum(self.ages(claims) - self.window + 1, 0)

    def lacks_open_claims(self) -> bool:
        """Whether the open claims are far fewer than those that were open a typical wait ago and have settled since.

        Even in a book that has stopped, the two are about as many.
        """
        settled = self.settled
        waits = settled.lags - (0 if settled.delays is None else settled.delays)
        since, typical = self.ages(settled) - settled.lags, max(int(np.median(waits)), 1)
        closed = np.count_nonzero((since < typical) & (since + waits >= typical))
        return bool(closed >= _FEWEST_CLOSED and len(self.claims.lags) - len(settled.lags) < closed / 4)

    def lacks_recent_claims(self) -> bool:
        """Whether the latest accidents are too few, against the year before them, to be all that happened."""
        timeline, policies = self.timeline, self.policies
        if policies is None:
            in_force = (timeline.ages >= self.ages(self.claims).min()).astype(float)
        else:
            starts, ends = (np.bincount(d, policies.units, timeline.days + 1) for d in (policies.starts, policies.ends))
            in_force = np.cumsum(starts - ends)[:-1]
        last = np.flatnonzero(in_force > 1e-9 * in_force.max())[-1]
        exposure = np.bincount(timeline.ages, in_force)[timeline.ages[last] :]
        counts = np.bincount(self.ages(self.claims), minlength=timeline.ages[0] + 1)[timeline.ages[last] :]
        for days in _RECENT_DAYS:
            recent = max(round(days / 365 / timeline.step), 1)
            before = slice(recent, recent + round(1 / timeline.step))
            if exposure[before].sum() > 0:
                expected = counts[before].sum() * exposure[:recent].sum() / exposure[before].sum()
                if counts[:recent].sum() < min(0.7 * expected, expected - 2.5 * np.sqrt(expected)):
                    return True
        return False
