"""The steps that read a row, each as a quoter whose `premium` is the step's number for that row."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from functools import lru_cache

import numpy as np

from app.estimators.arrays import Vector
from app.kinds.plan.request import PlanTrend
from app.kinds.quoting import QuoteColumns, Quoter, QuoteRows
from app.problems import figure, listed, quoted
from app.tabular.labels import label_of
from app.tabular.names import fold
from app.tabular.table import Table

_DAYS_A_YEAR = 365.25
_NUMBERS = (float, int)


def _numbers(rows: QuoteRows, column: str, *, missing_ok: bool = False) -> list[float]:
    """As `rows.numbers`, but with no array for the usual row, and with empty text for an empty cell."""
    values = rows.values(column)
    for value in values:
        if type(value) not in _NUMBERS or not -1e300 < value < 1e300:
            if missing_ok and "" in values:
                rows = QuoteRows([{column: None if each == "" else each} for each in values])
            numbers: list[float] = rows.numbers(column, missing_ok=missing_ok).tolist()
            return numbers
    return values


def _require_column(rows: QuoteRows, index: int, column: str) -> None:
    """Null asks for the default. A column that is left out is more likely a slip."""
    if column not in rows.rows[index] and fold(column) not in map(fold, rows.rows[index]):
        raise rows.error(index, column, f"has no column {quoted(column)}. Send its value, or null for the default.")


def values_of(column: str) -> Quoter:
    def quote(rows: QuoteRows) -> QuoteColumns:
        values = _numbers(rows, column)
        if (lowest := min(values)) < 0:
            what = f"has {figure(lowest)} for {quoted(column)}, which would make its premium negative."
            raise rows.error(values.index(lowest), column, what)
        return {"premium": values}

    return quote


def book_values(book: Table, column: str) -> Vector:
    return _not_negative(book, column, book.numbers(column))


def current_premiums(column: str) -> Quoter:
    """NaN stands for none. So does 0, which is how files mark new business, and which no rise could ever leave."""

    def quote(rows: QuoteRows) -> QuoteColumns:
        values = _numbers(rows, column, missing_ok=True)
        for index, value in enumerate(values):
            if value < 0:
                what = f"has a negative current premium ({figure(value)}) in {quoted(column)}. Send null for none."
                raise rows.error(index, column, what)
        return {"premium": [value or math.nan for value in values]}

    return quote


def book_currents(book: Table, column: str) -> Vector:
    values = _not_negative(book, column, book.numbers(column, missing_ok=True))
    return np.where(values == 0, np.nan, values)


def _not_negative(book: Table, column: str, values: Vector) -> Vector:
    if (values < 0).any():
        index = np.argmax(values < 0)
        raise book.error(index, column, None, f"a negative value ({figure(values[index])})", "It must be 0 or more.")
    return values


def by_level(column: str, given: Mapping[str, float], default: float | None) -> Quoter:
    factors = {label_of(level): factor for level, factor in given.items()}

    def look_closer(rows: QuoteRows, index: int, value: object) -> float:
        if value is None or value == "":
            _require_column(rows, index, column)
        elif isinstance(value, list | dict):
            raise rows.error(index, column, f"has {quoted(value)} for {quoted(column)}. Send one level.")
        factor = factors.get("" if value is None else label_of(value), default)
        if factor is None:
            what = f"has {'no value' if value is None else quoted(value)} for {quoted(column)}, which has no factor."
            raise rows.error(index, column, f"{what} The levels are {listed(factors)}, and there is no `default`.")
        return factor

    def quote(rows: QuoteRows) -> QuoteColumns:
        found = [
            factors[value] if type(value) is str and value in factors else look_closer(rows, index, value)
            for index, value in enumerate(rows.values(column))
        ]
        return {"premium": found}

    return quote


def by_band(column: str, breaks: Sequence[float], given: Sequence[float], default: float | None) -> Quoter:
    factors = [*given] if len(given) > len(breaks) else [default, *given]

    def quote(rows: QuoteRows) -> QuoteColumns:
        found = []
        for index, value in enumerate(_numbers(rows, column, missing_ok=default is not None)):
            if math.isnan(value):
                _require_column(rows, index, column)
                found.append(default)
            elif (factor := factors[bisect_right(breaks, value)]) is not None:
                found.append(factor)
            else:
                what = f"has {figure(value)} for {quoted(column)}, below the first break of {figure(breaks[0])}."
                raise rows.error(index, column, f"{what} That band has no factor, and there is no `default`.")
        return {"premium": found}

    return quote


def trend_factor(trend: PlanTrend, to: date) -> float:
    try:
        return math.pow(1 + trend.rate, (to - trend.start).days / _DAYS_A_YEAR)
    except OverflowError:
        return math.inf


def trend_to(column: str, trend: PlanTrend) -> Quoter:
    @lru_cache(4096)
    def factor(day: str) -> float:
        return trend_factor(trend, datetime.fromisoformat(day.strip()).date())

    def quote(rows: QuoteRows) -> QuoteColumns:
        found = []
        for index, value in enumerate(rows.values(column)):
            try:
                found.append(factor(str(value)))
            except ValueError:
                what = f"has {'no value' if value is None else quoted(value)} for {quoted(column)}."
                raise rows.error(index, column, f"{what} Send a date such as 2025-03-31.") from None
        return {"premium": found}

    return quote
