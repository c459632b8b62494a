"""Development as people give it (ages, months, lags, valuation dates) placed on one calendar with the origins."""

import re
from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Codes, Mask, Vector
from app.estimators.reserving.discounting import YieldCurve
from app.estimators.reserving.timeline import DAYS_A_YEAR, months_of
from app.kinds.shared.reserves import GRAIN_MONTHS
from app.kinds.triangle_reserve.calendar import JANUARY_1970, Calendar, PartPeriod
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.problems import InputError, quoted
from app.tabular.calendar_labels import Span
from app.tabular.date_text import EPOCH
from app.tabular.periods import Periods

_LONGEST = 100_000  # periods that origins or ages may span
_STRIDES = (1, 2, 3, 4, 6, 12)
_WEEKEND = 4  # a date this early in a month stands for the turn of the month
_UNITS = {1: "m|mo|mos|mth|mths|months?", 3: "q|qtrs?|quarters?", 12: "y|dy|yrs?|years?"}


@dataclass(frozen=True)
class Labelled:
    """The cells of a table, each with its labels."""

    origins: Periods
    origin: Codes  # (cells,), the code of each one's origin
    development: Periods  # of the cells
    values: Vector

    @property
    def positions(self) -> Codes:
        return self.origins.distinct[self.origin]

    @property
    def telling(self) -> Mask:
        """The cells that show where an origin begins. A 0 may only fill the space before it."""
        return self.values != 0 if self.values.any() else np.ones(len(self.values), dtype=bool)


def read_ages(request: TriangleRequest, cells: Labelled) -> tuple[Codes, Calendar]:
    """Return the development period that each cell ends, from 0 and negative before its origin, and the calendar."""
    origins, development = cells.origins, cells.development
    for column, field in ((origins, "origin"), (development, "development")):
        if column.distinct[-1] > _LONGEST:
            ends = " to ".join(quoted(column.labels.names[index].as_py()) for index in (0, -1))
            raise InputError(f"The {field} runs from {ends}, over {_LONGEST:,} periods. Check those two.", field=field)
    if request.year_end and origins.axis.step != 12:
        detail = "`year_end` places origins that are fiscal years, and these are not years. Leave it out."
        raise InputError(detail, field="year_end")
    if development.spans:
        return _from_valuations(request, cells, development.spans)
    return _from_counted_valuations(request, cells) or _with_part_age(request, cells) or _from_ages(request, cells)


def _calendar(request: TriangleRequest, origins: Periods, months: int | None, stride: int | None) -> Calendar:
    """`months` is the development period that the labels imply, and `stride` what the triangle's shape implies."""
    axis = origins.axis
    if axis.unit == "number":
        calendar = Calendar(axis, stride or 1, months / 12 if months else 1 / (stride or 1))
        if months or not YieldCurve.of(request.force_of_interest).discounts:
            return calendar
        return calendar.doubting("period_assumed", f"The origins are not dates. {period_length(calendar)}")
    if axis.unit == "day":
        return Calendar(axis, stride or 1, axis.step / (stride or 1) / DAYS_A_YEAR)
    if months is None:
        months = axis.step // stride if stride and axis.step % stride == 0 else GRAIN_MONTHS[axis.grain]
    if axis.step % months:
        raise too_coarse()
    year = origins.spans[-1].year if origins.spans else "calendar"
    calendar = Calendar(axis, axis.step // months, months / 12, year=year, shift=0 if year == "calendar" else None)
    if request.year_end and axis.spelling != "date":
        return replace(calendar, year="split" if year == "split" else "fiscal").with_year_end(request.year_end)
    return calendar


def period_length(calendar: Calendar) -> str:
    return f"A development period is taken to last {calendar.years * 12:g} months; `development_grain` sets that."


def too_coarse() -> InputError:
    detail = "The development periods are longer than the origin periods, so the origins share no ages."
    cure = "Sum the origins to the length of a development period, as `transactions` with `origin_grain` does."
    return InputError(f"{detail} {cure}", field="development")


def _from_ages(request: TriangleRequest, cells: Labelled) -> tuple[Codes, Calendar]:
    development, axis = cells.development, cells.development.axis
    gap = int(np.gcd.reduce(development.distinct)) * axis.step
    # Two ages alone, such as 12 and 24, have no step of their own yet.
    step = gap if gap in (3, 6, 12) or (axis.first in (3, 6, 12) and gap) else axis.step
    periods = development.positions * axis.step // step
    in_months = round(step * 12 / axis.scale) if axis.scale > 1 else step if step > 1 else None
    months = GRAIN_MONTHS.get(request.development_grain or "") or (in_months if in_months in (1, 3, 6, 12) else None)
    stride, is_sure = _stride(request, cells, periods)
    if months is None and not is_sure and cells.origins.axis.unit == "month":
        months = _named_unit(request, cells)
    calendar = _calendar(request, cells.origins, months, stride if cells.origins.axis.unit != "day" else 1)
    matters = request.valuation is not None or YieldCurve.of(request.force_of_interest).discounts
    if not is_sure and not months and cells.origins.axis.step > 1 and (matters or calendar.stride > 1):
        message = f"Neither the ages nor the triangle's shape show their unit. {period_length(calendar)}"
        calendar = calendar.doubting("development_grain_assumed", message)
    # Lags count from 0, and numbers that lie beyond all the ages that there are can only be names.
    first_age = axis.first / step if axis.first > 0 and (step > 1 or axis.first <= development.labels.count) else 1.0
    if step == 1 and axis.first > 1 and request.valuation is not None:
        message = (
            f"The first age, {axis.first}, is taken to end development period {first_age:g} of each origin. "
            "If that is wrong, so is the diagonal of the valuation: give ages in months, or dates."
        )
        calendar = calendar.doubting("first_age_assumed", message)
    shown = axis.first / axis.scale, step / axis.scale
    return periods, replace(calendar, first_age=first_age, first_shown=shown[0], step_shown=shown[1])


def _stride(request: TriangleRequest, cells: Labelled, periods: Codes) -> tuple[int | None, bool]:
    """Return by how many ages each origin is younger than the one before, and whether the shape leaves no doubt."""
    latest, positions = np.full(cells.origins.labels.count, -1), cells.origins.distinct
    np.maximum.at(latest, cells.origin, periods)
    latest, positions, oldest = latest[latest >= 0], positions[latest >= 0], latest.max()
    young = np.flatnonzero(latest < oldest)
    if len(young) > 1:
        slopes, counts = np.unique(-np.diff(latest[young]) / np.diff(positions[young]), return_counts=True)
        is_straight = 2 * counts.max() > counts.sum() and slopes[counts.argmax()] in _STRIDES
        if is_straight:
            return int(slopes[counts.argmax()]), True
        overall = np.ptp(latest[young]) / np.ptp(positions[young])
        return (int(overall), False) if overall in _STRIDES[1:] else (None, oldest < 2 * len(latest))
    if len(young) == 1 and young[0] == len(latest) - 1:
        # The origin before the open one may have stopped at the oldest age, so the slope is at least this.
        least, ages = (oldest - latest[-1]) / (positions[-1] - positions[-2]), latest[-1] + 1
        step = cells.origins.axis.step if cells.origins.axis.unit == "month" else 12
        strides = [step // months for months in (12, 6, 3, 1) if step % months == 0]
        if least <= 1:
            return None, oldest < 2 * len(latest)
        fitting = [s for s in strides if (s == least or (s > least and len(latest) > 2))]
        return next((s for s in fitting if s >= ages), fitting[0] if fitting else None), False
    if stride := _stride_of_movement(request, cells, periods):
        return stride, True
    return None, oldest < 2 * len(latest) or len(latest) == 1


def _stride_of_movement(request: TriangleRequest, cells: Labelled, periods: Codes) -> int | None:
    """In a rectangle whose future is filled in, the latest diagonal is where the amounts stop moving."""
    count, width = cells.origins.labels.count, int(periods.max()) + 1
    if count * width > len(periods) or count < 3:
        return None
    sums = np.bincount(cells.origin * width + periods, cells.values, count * width).reshape(count, width)
    moves = (sums != 0) & (np.diff(sums, axis=1, prepend=0) != 0 if request.cumulative else True)
    latest = width - 1 - moves[:, ::-1].argmax(axis=1)
    slopes = np.unique(-np.diff(latest[-3:]) / np.diff(cells.origins.distinct[-3:]))
    is_steady = moves[-3:].sum() >= 0.9 * (latest[-3:] + 1).sum()
    return int(slopes[0]) if is_steady and len(slopes) == 1 and latest[-1] < slopes[0] in _STRIDES else None


def _named_unit(request: TriangleRequest, cells: Labelled) -> int | None:
    """Return the months in a unit that the ages or their column name, as in "Q3" or "lag_months"."""
    for text in (cells.development.labels.names[0].as_py(), request.development or ""):
        words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", text)
        for months, names in _UNITS.items():
            if cells.origins.axis.step % months == 0 and any(re.fullmatch(names, word.lower()) for word in words):
                return months
    return None


def _from_counted_valuations(request: TriangleRequest, cells: Labelled) -> tuple[Codes, Calendar] | None:
    """Numbers are calendar periods, not ages, if each origin begins at a later one in step with its own time."""
    ours, theirs, positions = cells.origins.axis, cells.development.axis, cells.development.positions
    for counted in (slice(None), cells.telling):
        first = np.full(cells.origins.labels.count, _LONGEST + 1)
        np.minimum.at(first, cells.origin[counted], positions[counted])
        begins, origins = first[first <= _LONGEST], cells.origins.distinct[first <= _LONGEST]
        if len(begins) < 2:
            return None
        slopes, counts = np.unique(np.diff(begins) / np.diff(origins), return_counts=True)
        stride = int(slopes[counts.argmax()])
        is_same_count = (
            ours.unit == "number"
            and ours.scale == theirs.scale
            and (theirs.first + begins * theirs.step == ours.first + origins * ours.step).all()
        )
        is_staircase = len(begins) > 2 and 2 * counts.max() > counts.sum() and slopes[counts.argmax()] in _STRIDES
        if is_same_count and not is_staircase and slopes[0] < 1:
            raise too_coarse()
        if is_same_count or (is_staircase and _end_together(cells)):
            periods = positions - cells.positions * stride - (begins - origins * stride).min()
            months = GRAIN_MONTHS.get(request.development_grain or "") if ours.unit == "number" else None
            return periods, _calendar(request, cells.origins, months, stride)
    return None


def _end_together(cells: Labelled) -> bool:
    latest = np.full(cells.origins.labels.count, -1)
    np.maximum.at(latest, cells.origin, cells.development.positions)
    return bool((np.diff(latest[latest >= 0]) >= 0).all())


def _with_part_age(request: TriangleRequest, cells: Labelled) -> tuple[Codes, Calendar] | None:
    """Read ages in months whose latest diagonal is off the others' step, as 12, 24 and 30 are."""
    axis, development = cells.origins.axis, cells.development
    if axis.unit != "month" or development.axis.scale > 1 or development.axis.first <= 0 or axis.step == 1:
        return None
    ages = development.axis.first + development.positions * development.axis.step
    ends = cells.positions * axis.step + ages
    is_last = ends == ends.max()
    if is_last.all() or np.ptp(cells.origin[is_last]) == 0 or np.gcd.reduce(ages[~is_last] - ages[~is_last][0]) < 3:
        return None
    step, elapsed = _step(np.unique(ends), axis.step)
    if elapsed == 1 or step not in (3, 6, 12):
        return None
    periods, calendar = _on_diagonals(_calendar(request, cells.origins, step, None), cells, ends, elapsed)
    return periods, replace(calendar, first_shown=calendar.first_age * step, step_shown=step)


def _from_valuations(request: TriangleRequest, cells: Labelled, spans: list[Span]) -> tuple[Codes, Calendar]:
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
    calendar = _calendar(request, cells.origins, step if axis.unit == "month" else None, axis.step // step)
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
