"""`adjust`: the development, trend and on-level factor of each period, applied before credibility."""

import re
from calendar import monthrange
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Annotated, Any, Self

import numpy as np
import pyarrow as pa
from pydantic import Discriminator, Field, Tag, model_validator

from app.estimators.adjustment import PeriodFactors
from app.estimators.arrays import Vector
from app.estimators.groups import Groups
from app.kinds.kind import Context
from app.kinds.requests import Scalar, Strict
from app.kinds.results import Reply
from app.problems import InputError, Notice, listed, quoted
from app.tabular.building import build_table
from app.tabular.calendar_labels import first_day
from app.tabular.labels import label_of
from app.tabular.periods import Periods, TimeAxis, read_periods
from app.tabular.table import Table

_SMALLEST, _LARGEST = 1e-6, 1e6
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_DECIMAL_YEAR = re.compile(r"\d{4}\.\d+")

Factors = Annotated[
    dict[str, Annotated[float, Field(ge=_SMALLEST, le=_LARGEST, strict=True)]], Field(min_length=1, max_length=5000)
]


class StoredTriangle(Strict):
    fit: str = Field(max_length=100, description="A reserve whose origins are the periods. Its `to_ultimate` is used.")
    group: list[Scalar] | None = Field(None, description="Where it has several triangles: the values of its `by`.")


def _development_form(given: Any) -> str:
    is_triangle = isinstance(given, StoredTriangle) or (isinstance(given, Mapping) and "fit" in given)
    return "[triangle]" if is_triangle else "[factors]"  # In brackets, these names stay out of error messages.


Development = Annotated[
    Annotated[StoredTriangle, Tag("[triangle]")] | Annotated[Factors, Tag("[factors]")],
    Discriminator(_development_form),
]


class LossTrend(Strict):
    rate: float = Field(gt=-1, le=100, strict=True, description="A year, or a period where periods are plain numbers.")
    to: Annotated[str, Field(max_length=100)] | float = Field(
        description="A date, or a period, which stands for its middle. Each period is trended from its own middle."
    )


class Adjust(Strict):
    development: Development | None = Field(
        None, description="`{period: factor to ultimate}`, or a stored triangle. An immature period weighs less."
    )
    trend: LossTrend | None = Field(None, description="The growth of losses per unit of weight.")
    on_level: Factors | None = Field(None, description="`{period: factor}` that puts its weights at current rates.")

    @model_validator(mode="after")
    def _adjusts_something(self) -> Self:
        if not (self.development or self.trend or self.on_level):
            raise ValueError("Give `development`, `trend` or `on_level`")
        return self

    def fits_used(self) -> list[str]:
        return [self.development.fit] if isinstance(self.development, StoredTriangle) else []


class AdjustedPeriod(Reply):
    period: str
    weight: float = Field(description="As in the data.")
    losses: float = Field(description="As in the data: the ratios times the weights.")
    mean: float
    development: float
    trend: float
    on_level: float
    adjusted_losses: float = Field(description="Developed and trended.")
    adjusted_mean: float = Field(description="Those over the weight on level.")
    adjusted_weight: float = Field(description="What the period counts for: its weight on level, over its development.")


ADJUSTMENT_TABLES = {"adjustments": AdjustedPeriod}


@dataclass(frozen=True)
class Adjusted:
    values: Vector
    weights: Vector
    tables: dict[str, pa.Table]
    notices: list[Notice]


def adjusted(adjust: Adjust, table: Table, period: str, values: Vector, weights: Vector, context: Context) -> Adjusted:
    periods, notices = read_periods(table, period, "period"), list[Notice]()
    codes, ones, development = periods.labels.codes, np.ones(periods.labels.count), adjust.development
    if isinstance(development, StoredTriangle):
        development = _to_ultimate(development, context)
    factors = PeriodFactors(
        _by_period(development, periods, "development", notices) if development else ones,
        _trend(adjust.trend, periods) if adjust.trend else ones,
        _by_period(adjust.on_level, periods, "on_level", notices) if adjust.on_level else ones,
    )
    weight, losses = (Groups(codes, len(ones)).sum(each) for each in (weights, weights * values))
    mean, counted = factors.adjust(np.arange(len(ones)), losses / weight, weight)
    exhibit = build_table(
        period=periods.labels.names,
        weight=weight,
        losses=losses,
        mean=losses / weight,
        **vars(factors),
        adjusted_losses=losses * factors.development * factors.trend,
        adjusted_mean=mean,
        adjusted_weight=counted,
    )
    return Adjusted(*factors.adjust(codes, values, weights), {"adjustments": exhibit}, notices)


def _to_ultimate(asked: StoredTriangle, context: Context) -> dict[str, float]:
    fit, field = context.load_fit(asked.fit), "adjust.development"
    if fit.kind.to_ultimate is None:
        raise InputError(f"A {fit.kind.name} fit has no factors to ultimate. Give a triangle's id.", field=field)
    groups: dict[tuple[str, ...], dict[str, float]] = {}
    for row in fit.kind.to_ultimate(fit.request, fit.result).to_pylist():
        groups.setdefault(tuple(row["group"]), {})[row["origin"]] = row["to_ultimate"]
    wanted = tuple(map(label_of, asked.group)) if asked.group else next(iter(groups)) if len(groups) == 1 else None
    if wanted not in groups:
        known = listed(", ".join(group) for group in groups if group)
        cure = f"Choose one in `group`, from {known}." if known else "It has no groups, so leave `group` out."
        cause = f"no triangle for {listed(wanted)}" if wanted else "several triangles"
        raise InputError(f"The fit has {cause}. {cure}", field=f"{field}.group")
    for origin, factor in groups[wanted].items():
        if not _SMALLEST <= (factor or 0) <= _LARGEST:
            detail = f"The triangle has no usable factor to ultimate for {quoted(origin)}. Give the factors by period."
            raise InputError(detail, field=field)
    return groups[wanted]


def _by_period(given: Mapping[str, float], periods: Periods, name: str, notices: list[Notice]) -> Vector:
    """Old periods may go without a development factor, and recent ones without an on-level factor. No others may."""
    field, names = f"adjust.{name}", periods.labels.names.to_pylist()
    factors = _matched(given, periods, field)
    if not len(found := np.flatnonzero(~np.isnan(factors))):
        detail = f"`{field}` has factors for {listed(given, 10)}, and the periods are {listed(names, 10)}."
        raise InputError(f"{detail} Write them alike.", field=field)
    implied = slice(found[0]) if name == "development" else slice(found[-1] + 1, None)
    if names[implied]:
        factors[implied], state = 1.0, "fully developed" if name == "development" else "at current rates"
        message = f"`{field}` has no factor for {listed(names[implied], 10)}, taken to be {state}."
        notices.append(Notice("factor_assumed", message))
    if missing := [names[index] for index in np.flatnonzero(np.isnan(factors))]:
        cure = "Give each a factor, 1 for no change, or leave the periods out with `where`."
        raise InputError(f"`{field}` has no factor for {listed(missing, 10)}. {cure}", field=field)
    return factors


def _matched(given: Mapping[str, float], periods: Periods, field: str) -> Vector:
    """Return each period's factor, NaN for none. A year's factor holds for its quarters, unless they have their own."""
    axis, names = periods.axis, periods.labels.names.to_pylist()
    positions = {name: index for index, name in enumerate(names)}
    starts = axis.first + periods.distinct * axis.step
    ends = starts + (0 if axis.unit == "number" else axis.step - 1)
    factors, lengths = np.full(len(names), np.nan), np.full(len(names), np.inf)
    for key, factor in given.items():
        if (label := label_of(key)) in positions:
            covered, length = np.array([positions[label]]), 0
        elif span := axis.span(label):
            # A date stands for the period that it falls in. Any other label must cover the whole of a period.
            first, last = (ends, starts) if _DATE.fullmatch(label) else (starts, ends)
            covered, length = np.flatnonzero((span[0] <= first) & (last <= span[1])), span[1] - span[0]
        else:
            detail = f"`{field}` has {quoted(key)}, which is not a period. Write it like {quoted(names[0])}."
            raise InputError(detail, field=field)
        if len(twice := covered[(lengths[covered] == length) & (factors[covered] != factor)]):
            raise InputError(f"`{field}` has two factors for {quoted(names[twice[0]])}. Keep one.", field=field)
        closer = covered[length < lengths[covered]]
        factors[closer], lengths[closer] = factor, length
    return factors


def _trend(trend: LossTrend, periods: Periods) -> Vector:
    axis, label, field = periods.axis, label_of(trend.to), "adjust.trend.to"
    names = periods.labels.names.to_pylist()
    example = quoted(names[-1])
    # Beside whole years, 2026.5 may be the middle of 2026, or half a year after it.
    is_unclear = axis.unit != "number" and _DECIMAL_YEAR.fullmatch(label) and not any("." in name for name in names)
    if is_unclear or (span := axis.span(label)) is None:
        also = "" if axis.unit == "number" else ", or a date such as 2026-07-01"
        raise InputError(f"`{field}` is {quoted(label)}. Give a period such as {example}{also}.", field=field)
    starts = axis.first + periods.distinct * axis.step
    if axis.unit == "number":
        lengths = (span[0] - starts) / axis.scale
    else:
        spans = periods.spans or []
        middles = np.array([_middle(axis.unit, start, start + axis.step - 1) for start in starts.tolist()])
        for index, own in enumerate(spans):
            if own.first < own.last:  # It knows better than the axis if a year is missing, or is not over.
                middles[index] = (_in_years(own.first) + _in_years(own.last + timedelta(1))) / 2
        day = _one_day(label, axis)
        if day and any(own.year != "calendar" for own in spans):
            detail = f"Periods such as {example} do not say in which month they begin. Give `{field}` as such a period."
            raise InputError(detail, field=field)
        lengths = (_in_years(day) if day else _middle(axis.unit, *span)) - middles
    factors: Vector = (1 + trend.rate) ** lengths
    if not _SMALLEST <= factors.min() <= factors.max() <= _LARGEST:
        detail = f"A trend of {trend.rate:.1%} to {quoted(label)} changes losses over a million times. Check both."
        raise InputError(detail, field="adjust.trend")
    return factors


def _one_day(label: str, axis: TimeAxis) -> date | None:
    """Return the date that a label names, however it is written. None if it names a longer period."""
    span = replace(axis, unit="day").span(label)
    return first_day("day", span[0]) if span and span[0] == span[1] else None


def _middle(unit: str, first: int, last: int) -> float:
    """Return the middle, in years, of a run of months from the year 0 or of days from 1970."""
    if unit == "month":
        return (first + last + 1) / 24
    return sum(_in_years(date(1970, 1, 1) + timedelta(days)) for days in (first, last + 1)) / 2


def _in_years(day: date) -> float:
    """Each month is a twelfth, so that 1 July is the middle of a year."""
    return day.year + (day.month - 1 + (day.day - 1) / monthrange(day.year, day.month)[1]) / 12
