"""The tables of claims and policies as arrays of days, checked row by row."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from app.estimators.arrays import Codes, Mask, Vector
from app.estimators.reserving.timeline import first_days, months_of
from app.kinds.glm_reserve.request import ClaimsTable, PoliciesTable
from app.problems import InputError, figure
from app.tabular.table import Table

NEVER = 2**40  # the settlement day of an open claim
LONGEST_YEARS = 60
_FEWEST_FOR_A_PATTERN = 12


def day_number(day: date) -> int:
    return (day - date(1970, 1, 1)).days


def day_text(day: int | np.integer) -> str:
    return str(np.datetime64(int(day), "D"))


def year_later(days: Codes) -> Codes:
    """Return each day's anniversary. That of 29 February is 1 March."""
    low, high = int(days.min()), int(days.max())
    distinct = np.arange(low, high + 1) if high - low < len(days) else days
    months = months_of(distinct)
    later = distinct + first_days(months + 12) - first_days(months)
    return later if distinct is days else later[days - low]


@contextmanager
def within(part: str) -> Iterator[None]:
    """Say in any error which of the two tables it is about."""
    try:
        yield
    except InputError as error:
        error.detail = f"In `{part}`: {error.detail}"
        error.args, error.faults = (error.detail,), [replace(fault, message=error.detail) for fault in error.faults]
        raise


@dataclass(frozen=True)
class ClaimRecords:
    table: Table
    columns: ClaimsTable
    accidents: Codes
    settlements: Codes
    reports: Codes  # the day of the accident where the file has none
    amounts: Vector
    labelled_months: int = 0  # the longest period that stands for a date, such as 1 for 2021-03

    @classmethod
    def read(cls, table: Table, columns: ClaimsTable) -> "ClaimRecords":
        accidents, last = _days(table, columns.accident_date, "claims.accident_date")
        lengths = [_months_spanned(accidents, last)]

        def after_accidents(name: str, field: str, event: str, missing_ok: bool) -> Codes:
            first, last = _days(table, name, field, missing_ok=missing_ok)
            _require_order(table, accidents, last, name, field, event)
            lengths.append(_months_spanned(first, last))
            return np.maximum(first, accidents)

        settlements = after_accidents(columns.settlement_date, "claims.settlement_date", "a settlement", True)
        reports = accidents
        if columns.report_date is not None:
            reports = after_accidents(columns.report_date, "claims.report_date", "a report", False)
            reports = np.minimum(reports, settlements)  # a claim is known once it is paid, whenever it was booked
        amounts = table.numbers(columns.amount, "claims.amount", missing_ok=True)
        if (wrong := (settlements < NEVER) & ~(amounts >= 0)).any():
            index = np.argmax(wrong)
            what, cure = "no value for a settled claim", "Write what was paid, which may be 0."
            if amounts[index] < 0:
                what, cure = f"a negative amount ({figure(amounts[index])})", "Net a recovery off its own claim."
            raise table.error(index, columns.amount, "claims.amount", what, cure)
        return cls(table, columns, accidents, settlements, reports, amounts, max(lengths))

    def take(self, keep: Mask) -> "ClaimRecords":
        if keep.all():
            return self
        arrays = (self.accidents[keep], self.settlements[keep], self.reports[keep], self.amounts[keep])
        return ClaimRecords(self.table.subset(keep), self.columns, *arrays, self.labelled_months)

    def accident_error(self, index: int | np.integer, what: str, cure: str) -> InputError:
        what = f"an accident on {day_text(self.accidents[index])}, {what},"
        return self.table.error(index, self.columns.accident_date, "claims.accident_date", what, cure)

    def step_months(self) -> int:
        """Return the months in the period that each date stands for, and 0 if the dates are days."""
        return max(self.labelled_months, self._patterned_months())

    def _patterned_months(self) -> int:
        columns = (self.accidents, self.settlements[self.settlements < NEVER])
        if len(columns[1]) < _FEWEST_FOR_A_PATTERN or not all(_is_monthly(days[:200]) for days in columns):
            return 0
        if not all(_is_monthly(days) for days in columns):
            return 0
        gaps = [int(np.gcd.reduce(np.diff(np.unique(months_of(days))))) for days in columns]
        return next(months for months in (12, 3, 1) if all(gap % months == 0 for gap in gaps)) if all(gaps) else 0


@dataclass(frozen=True)
class PolicyRecords:
    table: Table
    starts: Codes
    ends: Codes  # the day after the last of cover
    units: Vector

    @classmethod
    def read(cls, table: Table, columns: PoliciesTable) -> "PolicyRecords":
        starts = _days(table, columns.start_date, "policies.start_date")[0]
        if columns.end_date is None:
            ends = year_later(starts)
        else:
            ends = _days(table, columns.end_date, "policies.end_date", missing_ok=True)[1]
            _require_order(table, starts, ends, columns.end_date, "policies.end_date", "an end", "its start")
            ends = ends + 1 if ends.max() < NEVER else np.where(ends < NEVER, ends + 1, year_later(starts))
        if columns.exposure is None:
            return cls(table, starts, ends, np.ones(len(starts)))
        units = table.numbers(columns.exposure, "policies.exposure")
        if units[index := np.argmax(units < 0)] < 0:
            what = f"a negative exposure ({figure(units[index])})"
            raise table.error(index, columns.exposure, "policies.exposure", what, "Exposure must be 0 or more.")
        return cls(table, starts, ends, units)

    def take(self, keep: Mask) -> "PolicyRecords":
        if keep.all():
            return self
        return PolicyRecords(self.table.subset(keep), self.starts[keep], self.ends[keep], self.units[keep])

    def earned_days(self, first: int, end: int) -> Vector:
        """Return each policy's unit-days from `first` to the day before `end`."""
        days: Codes = np.maximum(np.minimum(self.ends, end) - np.maximum(self.starts, first), 0)
        return self.units * days


def _days(table: Table, name: str, field: str, *, missing_ok: bool = False) -> tuple[Codes, Codes]:
    """Return the first and last day that each row stands for. They are one array if the rows are days."""

    def numbered(dates: np.ndarray) -> Codes:
        return np.where(np.isnat(dates), NEVER, dates.view(np.int64)) if missing_ok else dates.view(np.int64)

    first, last = table.date_spans(name, field, missing_ok=missing_ok)
    days = numbered(first)
    return days, days if last is first else numbered(last)


def _months_spanned(first: Codes, last: Codes) -> int:
    days = 0 if first is last else int((last - first).max())
    return next((months for months in (12, 6, 3, 1) if days >= 27 * months), 0)


def _require_order(
    table: Table, earlier: Codes, later: Codes, name: str, field: str, event: str, first: str = "its accident"
) -> None:
    if (wrong := later < earlier).any():
        index = np.argmax(wrong)
        what = f"{event} on {day_text(later[index])}, before {first} on {day_text(earlier[index])},"
        raise table.error(index, name, field, what, "Correct one of the two dates.")


def _is_monthly(days: Codes) -> bool:
    months = months_of(days)
    return bool(np.ptp(days - first_days(months)) == 0 or (first_days(months + 1) - days == 1).all())
