"""Development as people give it (ages, months, lags, valuation dates) placed on one calendar with the origins."""

from dataclasses import replace

import numpy as np

from app.estimators.arrays import Codes
from app.estimators.reserving.discounting import YieldCurve
from app.kinds.shared.reserves import GRAIN_MONTHS
from app.kinds.triangle_reserve.calendar import Calendar
from app.kinds.triangle_reserve.labelled import Labelled, named_month, period_length, too_coarse, whole_periods
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.kinds.triangle_reserve.strides import STRIDES, named_unit, read_stride
from app.kinds.triangle_reserve.valuations import from_valuations, with_part_age
from app.problems import InputError, quoted

_LONGEST = 100_000  # periods that origins or ages may span


def read_ages(request: TriangleRequest, cells: Labelled) -> tuple[Codes, Calendar]:
    """Return the development period that each cell ends, from 0 and negative before its origin, and the calendar."""
    origins, development = cells.origins, cells.development
    for column, field in ((origins, "origin"), (development, "development")):
        if column.distinct[-1] > _LONGEST:
            ends = " to ".join(quoted(column.labels.names[index].as_py()) for index in (0, -1))
            raise InputError(f"The {field} runs from {ends}, over {_LONGEST:,} periods. Check those two.", field=field)
    is_part_of_a_year = origins.axis.step in (3, 6) and origins.spans and origins.spans[-1].year != "calendar"
    if request.year_end and not (origins.axis.step == 12 or is_part_of_a_year or named_month(origins) is not None):
        detail = "`year_end` places origins in a fiscal year, and these are not years or fiscal quarters."
        raise InputError(f"{detail} Leave it out.", field="year_end")
    if development.spans:
        return from_valuations(request, cells, development.spans)
    return _from_counted_valuations(request, cells) or with_part_age(request, cells) or _from_ages(request, cells)


def _from_ages(request: TriangleRequest, cells: Labelled) -> tuple[Codes, Calendar]:
    development, axis = cells.development, cells.development.axis
    gap = int(np.gcd.reduce(development.distinct)) * axis.step
    # Two ages alone, such as 12 and 24, have no step of their own yet.
    step = gap if gap in (3, 6, 12) or (axis.first in (3, 6, 12) and gap) else axis.step
    periods = development.positions * axis.step // step
    in_months = round(step * 12 / axis.scale) if axis.scale > 1 else step if step > 1 else None
    months = GRAIN_MONTHS.get(request.development_grain or "") or (in_months if in_months in (1, 3, 6, 12) else None)
    stride, is_sure = read_stride(request, cells, periods)
    if months is None and not is_sure and cells.origins.axis.unit == "month":
        months = named_unit(request, cells)
    calendar = whole_periods(request, cells.origins, months, stride if cells.origins.axis.unit != "day" else 1)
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
    return periods, replace(calendar, first_age=first_age, first_shown=shown[0], step_shown=shown[1], has_own_ages=True)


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
        is_staircase = len(begins) > 2 and 2 * counts.max() > counts.sum() and slopes[counts.argmax()] in STRIDES
        if is_same_count and not is_staircase and slopes[0] < 1:
            raise too_coarse()
        if is_same_count or (is_staircase and _end_together(cells)):
            periods = positions - cells.positions * stride - (begins - origins * stride).min()
            months = GRAIN_MONTHS.get(request.development_grain or "") if ours.unit == "number" else None
            return periods, whole_periods(request, cells.origins, months, stride)
    return None


def _end_together(cells: Labelled) -> bool:
    latest = np.full(cells.origins.labels.count, -1)
    np.maximum.at(latest, cells.origin, cells.development.positions)
    return bool((np.diff(latest[latest >= 0]) >= 0).all())
