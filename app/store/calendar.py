"""Which version of a model prices which dates, worked out from its history alone.

Each entry of the history changes the calendar that the one before it left:

- A version takes effect on its `effective_from`, and holds until the next later `effective_from`.
- A version without one takes effect on the day it is published. As a name's first, it covers all earlier dates too.
- A rollback brings back the calendar that the restored version left, and a retirement leaves an empty one.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, tzinfo
from typing import Literal

from app.problems import ProblemError
from app.store.rows import Record

Status = Literal["in_force", "scheduled", "expired", "replaced", "retired"]


@dataclass(frozen=True, eq=False)
class Period:
    """The dates from `start` that one version prices. Periods link back in time, so that calendars share their past."""

    start: date
    entry: Record
    earlier: "Period | None"

    def __iter__(self) -> Iterator["Period"]:
        period: Period | None = self
        while period:
            yield period
            period = period.earlier


class History:
    """A model's entries, oldest first and at least one, with the calendar that each left."""

    def __init__(self, entries: Sequence[Record], zone: tzinfo) -> None:
        self.entries, self.zone = entries, zone
        self.has_dates = any(entry["effective_from"] for entry in entries)
        self._times = [entry["published_at"] for entry in entries]
        self._calendars: list[Period | None] = []
        for entry in entries:
            self._calendars.append(self._after(entry))

    @property
    def latest(self) -> Record:
        return self.entries[-1]

    def periods(self, version: int | None = None) -> list[Period]:
        """Return the calendar that a version left, by default the latest, from its last period to its first."""
        return list(self._calendars[(version or len(self.entries)) - 1] or ())

    def today(self) -> date:
        # A clock that lags the database's must not hide a version that was published just after midnight.
        today: date = max(datetime.now(self.zone), self._times[-1].astimezone(self.zone)).date()
        return today

    def version_at(self, as_of: datetime | None) -> int:
        """Return the latest version at a time."""
        if not (version := len(self._times) if as_of is None else bisect_right(self._times, as_of)):
            detail = "The model had not been published by that time. Its history shows when it was."
            raise ProblemError(404, "not_found", detail)
        return version

    def day_of(self, as_of: datetime | None) -> date:
        """Return the date that was today at a time. A future time counts as now."""
        if as_of is None or as_of >= datetime.now(self.zone):
            return self.today()
        return max(as_of, self._times[0]).astimezone(self.zone).date()  # The year 1 may not exist in this zone.

    def covering(self, day: date, version: int | None = None) -> Record | None:
        period = self._calendars[(version or len(self.entries)) - 1]
        while period and period.start > day:
            period = period.earlier
        return period.entry if period else None

    def in_force(self, as_of: datetime | None = None, day: date | None = None) -> Record:
        """Return the entry that prices `day`, as the model stood at the time `as_of`. Each defaults to the present."""
        version = self.version_at(as_of)
        day = day or self.day_of(as_of)
        if entry := self.covering(day, version):
            return entry
        self.require_unretired(version)
        first = self.periods(version)[-1].start
        detail = f"The model has no rates for {day}: its first take effect on {first}. Check `effective_date`."
        raise ProblemError(404, "not_in_force", detail)

    def current(self, as_of: datetime | None = None) -> Record:
        """Return the entry that stands for the model: the one in force, else its first to come, else its retirement."""
        version = self.version_at(as_of)
        if self.entries[version - 1]["retired"]:
            return self.entries[version - 1]
        return self.covering(self.day_of(as_of), version) or self.periods(version)[-1].entry

    def require_unretired(self, version: int | None = None) -> None:
        if (entry := self.entries[(version or len(self.entries)) - 1])["retired"]:
            detail = (
                f"The model was retired on {entry['published_at'].astimezone(self.zone).date()}. "
                "An earlier `as_of` still quotes from it, and publishing or a rollback brings the name back."
            )
            raise ProblemError(404, "model_retired", detail)

    def described(self, entries: Sequence[Record], as_of: datetime | None = None) -> list[Record]:
        """Return entries as replies show them, with what had become of each by a time."""
        version, today = self.version_at(as_of), self.day_of(as_of)
        statuses: dict[int, Status] = {
            period.entry["version"]: "scheduled" if period.start > today else "expired"
            for period in self.periods(version)
        }
        if current := self.covering(today, version):
            statuses[current["version"]] = "in_force"
        return [
            {name: value for name, value in entry.items() if name != "retired"}
            | {"status": "retired" if entry["retired"] else statuses.get(entry["version"], "replaced")}
            | {"latest_version": version}
            for entry in entries
        ]

    def _after(self, entry: Record) -> Period | None:
        if entry["retired"]:
            return None
        later: list[Period] = []
        if entry["restores"]:
            rest = self._calendars[entry["restores"] - 1]
            while rest and rest.entry["version"] != entry["restores"]:
                later.append(rest)
                rest = rest.earlier
            return _chained(later, replace(rest, entry=entry) if rest else None)
        rest = self._calendars[-1] if self._calendars else None
        start = entry["effective_from"] or (entry["published_at"].astimezone(self.zone).date() if rest else date.min)
        while rest and rest.start >= start:
            later.append(rest)
            rest = rest.earlier
        while later and not (later[-1].start > start and later[-1].entry["effective_from"]):
            later.pop()
        return _chained(later, Period(start, entry, rest))


def _chained(later: list[Period], rest: Period | None) -> Period | None:
    for period in reversed(later):
        rest = replace(period, earlier=rest)
    return rest
