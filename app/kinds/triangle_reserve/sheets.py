"""A user's triangles once they are read, with all that is needed to name a cell or a fault."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Mask
from app.estimators.groups import Groups
from app.estimators.reserving.triangles import Triangles
from app.kinds.triangle_reserve.calendar import Calendar
from app.problems import InputError, quoted
from app.tabular.periods import Periods
from app.tabular.table import Table

Finding = tuple[Mask | np.bool_ | bool, str, str]  # the triangles that a warning concerns, (G,), its code and message


@dataclass(frozen=True)
class Failures:
    """The first thing that is wrong with each triangle."""

    count: int
    errors: dict[int, InputError] = field(default_factory=dict)

    @property
    def sound(self) -> Mask:
        sound = np.ones(self.count, dtype=bool)
        sound[list(self.errors)] = False
        return sound

    def add(self, groups: Codes, describe: Callable[[int], InputError]) -> None:
        """Record faults, given the group of each. `describe` takes a position in `groups`."""
        for group, first in zip(*np.unique(groups, return_index=True), strict=True):
            if group not in self.errors:
                self.errors[int(group)] = describe(int(first))

    def refuse(self, wrong: Mask | np.bool_, detail: str, field: str | None = None) -> None:
        """Record one fault for the triangles that `wrong`, (G,), marks."""
        self.add(np.flatnonzero(wrong), lambda at: InputError(detail, field=field))

    def require_one(self) -> None:
        if len(self.errors) == self.count:
            raise self.errors[0]


@dataclass(frozen=True)
class Sheet:
    """G triangles on one calendar. A fit sees `triangles` and `reported`, which end at the valuation."""

    table: Table
    groups: Groups  # of the table's rows
    members: Codes  # (G,), each triangle's number among all the groups of the request
    origins: Periods  # of the table's rows
    calendar: Calendar
    columns: Codes  # (J,), the development period of each column
    triangles: Triangles
    reported: Triangles | None  # known where `triangles` is and the table has a value
    outcome: Triangles  # with the diagonals after the valuation, for scoring alone
    is_later: Mask  # (rows,), dated after the valuation
    failures: Failures
    findings: tuple[Finding, ...] = ()

    @cached_property
    def diagonals(self) -> Codes:
        """(I, J), the calendar period that each cell ends."""
        return self.origins.distinct[:, None] * self.calendar.stride + self.columns

    @cached_property
    def valued_at(self) -> Codes:
        """(G,), each triangle's latest diagonal."""
        reached = self.diagonals[np.arange(len(self.diagonals)), self.triangles.latest_age]
        return np.asarray(np.where(self.triangles.present, reached, 0).max(axis=1))

    @property
    def ages(self) -> np.ndarray:
        """(J,), as the tables show them."""
        return self.shown(self.columns)

    def shown(self, periods: Codes) -> np.ndarray:
        is_whole = float(self.calendar.first_shown).is_integer() and float(self.calendar.step_shown).is_integer()
        return self.calendar.shown(periods).astype(np.int64 if is_whole else float)

    def origin_name(self, origin: int | np.integer) -> str:
        return quoted(self.origins.labels.names[origin].as_py())

    def noting(self, concerned: Mask | np.bool_ | bool, code: str, message: str) -> "Sheet":
        return replace(self, findings=(*self.findings, (concerned, code, message)))
