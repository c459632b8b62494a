"""Cells placed by the dates on which they are valued, which may end in a part period or close fiscal years."""

from dataclasses import replace

import numpy as np

from app.estimators.arrays import Codes
from app.estimators.reserving.timeline import months_of
from app.kinds.triangle_reserve.calendar import JANUARY_1970, Calendar, PartPeriod
from app.kinds.triangle_reserve.labelled import Labelled, too_coarse, whole_periods
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.problems import InputError, quoted
from app.tabular.calendar_labels import Span
from app.tabular.date_text import EPOCH

_WEEKEND = 4  # a date this early in a month stands for the turn of the month


def from_valuations(request: TriangleRequest, cells: Labelled, spans: list[Span]) -> tuple[Codes, Calendar]:
    axis, codes = cells.origins.axis, cells.development.labels.codes
    if axis.unit == "number":
        name = quoted(cells.development.labels.names[0].as_py())
        detail = f"The development holds valuations such as {name}, but the origins are not dated alike."
        raise InputError(f"{detail} Write both as calendar periods, or give ages.", field="development")
    used = np.flatnonzero(np.bincount(codes, minlength=len(spans)))
    days = np.array([span.last.toordinal() - EPOCH for span in spans])
    ends, names_periods = (days + 1 - axis.first, False) if axis.unit == "day" else _month_ends(cells, spans, days)
    step, elapsed = _step(np.unique(ends[used]), axis.step)
    if elapsed == 1 and len(used) > 2 and np.gcd.reduce(np.diff(ends[used])) > step and np.ptp(cells.origin):
        raise too_coarse()
    ends += (step - 1) * names_periods
    calendar = whole_periods(request, cells.origins, step if axis.unit == "month" else None, axis.step // step)
    is_real = spans[0].year == "calendar"
    if calendar.year != "calendar" and is_real:
        is_whole = cells.telling & (ends[codes] < ends[used].max() + (elapsed == 1))
        ages = ends[codes] - cells.positions * axis.step
        calendar = _fiscal(calendar, int(ages[is_whole if is_whole.any() else slice(None)].min()))
        ends -= calendar.shift or 0
    periods, calendar = _on_diagonals(calendar, cells, ends[codes], elapsed)
    diagonals = -((round(calendar.first_age * step) - ends[used]) // step)
    dated = {int(day): int(diagonal) for day, diagonal in zip(days[used], diagonals, strict=True)}
    if is_real and axis.unit == "month" and any(span.last.day > _WEEKEND for span in spans):
        calendar = replace(calendar, early_ends={d: day for day, d in dated.items() if day < calendar.end_day(d)})
    if spans[used[-1]].partial and elapsed == 1:
        message = (
            f"{quoted(cells.development.labels.names[used[-1]].as_py())} is read as a whole period. If it is only part "
            "of one, the reserve is too low: label it with its date, or end before it with `valuation`."
        )
        calendar = calendar.doubting("part_period", message)
    return periods, replace(calendar, labelled=dated if is_real else {})


def with_part_age(request: TriangleRequest, cells: Labelled) -> tuple[Codes, Calendar] | None:
    """Read ages whose latest diagonal is off the others' step: 12, 24 and 30 months, or 1, 2 and 2.5 years."""
    axis, development = cells.origins.axis, cells.development
    if axis.unit != "month" or development.axis.first <= 0 or axis.step == 1:
        return None
    ages = development.axis.first + development.positions * development.axis.step
    in_years = development.axis.scale > 1
    ages = np.round(ages * 12 / development.axis.scale).astype(np.intp) if in_years else ages
    ends = cells.positions * axis.step + ages
    is_last = ends == ends.max()
    if is_last.all() or np.ptp(cells.origin[is_last]) == 0 or np.gcd.reduce(ages[~is_last] - ages[~is_last][0]) < 3:
        return None
    step, elapsed = _step(np.unique(ends), axis.step)
    if elapsed == 1 or step not in (3, 6, 12):
        return None
    periods, calendar = _on_diagonals(whole_periods(request, cells.origins, step, None), cells, ends, elapsed)
    shown = step / 12 if in_years else step
    return periods, replace(calendar, first_shown=calendar.first_age * shown, step_shown=shown, has_own_ages=True)


def _month_ends(cells: Labelled, spans: list[Span], days: Codes) -> tuple[Codes, bool]:
    """Return the months from the start of the first origin to each valuation, and whether dates name their periods.

    1 January closes the year before, unless origins have a value on the day that they begin: then it names its year.
    """
    axis, codes = cells.origins.axis, cells.development.labels.codes
    ends = months_of(days) + JANUARY_1970 + 1 - axis.first
    is_turn = np.array([span.first == span.last and span.last.day <= _WEEKEND for span in spans])
    if is_turn.all():
        is_fiscal = cells.origins.spans is not None and cells.origins.spans[-1].year != "calendar"
        first_age = (ends[codes] - cells.positions * axis.step)[cells.telling].min()
        if first_age == 1 and not is_fiscal:
            return ends, True
        if axis.step > 1 and all(span.last.month % 3 == 0 for span in spans):  # 1 December stands for December
            return ends, False
    return ends - is_turn, False


def _step(ends: Codes, origin_step: int) -> tuple[int, float]:
    """Return the time from one diagonal to the next, given their distinct ends, and the last one's share of that."""
    gaps = np.diff(ends)
    whole = int(np.gcd.reduce([*gaps[:-1], origin_step]))
    if len(gaps) > 1 and gaps[-1] < whole:
        return whole, float(gaps[-1] / whole)
    return int(np.gcd.reduce([*gaps, origin_step])), 1.0


def _fiscal(calendar: Calendar, first_age: int) -> Calendar:
    """Place fiscal years by the first valuation of each, which is `first_age` months after its label's place."""
    if calendar.shift is None:
        shift = first_age - calendar.step
        return replace(calendar, shift=shift if -12 < shift <= 12 else 0)
    # A year may be numbered by its beginning, as where the first valuation would otherwise come over a year late.
    is_later = calendar.year == "fiscal" and first_age - calendar.shift > 12 + calendar.step - 1
    return replace(calendar, shift=calendar.shift + 12 * is_later)


def _on_diagonals(calendar: Calendar, cells: Labelled, ends: Codes, elapsed: float) -> tuple[Codes, Calendar]:
    """Place cells that end some months or days after the first origin begins."""
    step = calendar.step
    first_age = (int(ends.min()) - 1) % step + 1
    diagonals = -((first_age - ends) // step)
    calendar = replace(calendar, first_age=first_age / step)
    if elapsed < 1:
        calendar = replace(calendar, part=PartPeriod(int(diagonals.max()), elapsed))
    # A part period may end before an origin begins, though the whole of it would not.
    is_early = ends <= cells.positions * calendar.origins.step
    return np.where(is_early, -1, diagonals - cells.positions * calendar.stride), calendar
