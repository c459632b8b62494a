"""Periods written as numbers that do not rise evenly with time: 98, 99, 0, or 202312, 202401. No slope suits those."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from app.estimators.arrays import Vector
from app.problems import InputError, Notice, quoted
from app.tabular.labels import label_of
from app.tabular.periods import Periods, read_periods
from app.tabular.table import Table

_TIME_WORD = re.compile(
    r"(?<![a-z])(?:year|yr|ay|uy|cy|quarter|qtr|month|week|period|date|time|"
    r"jahr|quartal|monat|ann[ée]e|mois|yyyy\w*)(?![a-z])"
)
_ROWS_THAT_SHOW_LEAPS = 100_000
_ROUNDING = 0.2  # of a period, as in 2023.08 for February


def is_named_as_time(name: str) -> bool:
    return bool(_TIME_WORD.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def numeric_periods(table: Table, name: str) -> Periods | None:
    """Return a column of numbers as periods, if they are those of a calendar or run across a new year."""
    try:
        periods = read_periods(table, name)
    except InputError:
        return None
    return periods if periods.axis.unit != "number" or periods.axis.cycle else None


def rise_evenly(periods: Periods) -> bool:
    numbers, positions = np.array(periods.labels.names.to_pylist(), float), periods.distinct
    step = (numbers[-1] - numbers[0]) / max(positions[-1], 1)
    return bool(np.abs(numbers - numbers[0] - step * positions).max() <= _ROUNDING * step)


def periods_as_slopes(table: Table, names: Iterable[str]) -> Iterator[Notice]:
    for name in filter(is_named_as_time, names):
        if (periods := numeric_periods(table, name)) is None:
            yield from leaping_codes(name, table.numbers(name))
        elif not rise_evenly(periods):
            first, last = (periods.labels.names[at].as_py() for at in (0, -1))
            yield _uneven(name, first, last, "Or put it in `categorical`.")


def leaping_codes(name: str, values: Vector) -> Iterator[Notice]:
    """Warn of numbers that mostly step evenly and then leap, as dates do in a spelling that is not known."""
    numbers = np.unique(values[:_ROWS_THAT_SHOW_LEAPS])
    if 3 < len(numbers) <= 1000 and numbers[0] >= 10:
        gaps = (np.diff(numbers) / np.diff(numbers).min()).round(3)
        recurs = np.count_nonzero(gaps == gaps.max()) > 1
        if gaps.max() >= (7 if recurs else 40) and np.mean(gaps == 1) >= 0.4:
            yield _uneven(name, label_of(values.min().item()), label_of(values.max().item()), "Or write them as dates.")


def _uneven(name: str, first: str, last: str, other_cure: str) -> Notice:
    message = (
        f"Column {quoted(name)} looks like the periods from {first} to {last}, whose numbers do not rise "
        "evenly, and was fitted as a slope in those numbers. For a trend, number the periods 1, 2, 3."
    )
    return Notice("read_as_slope", f"{message} {other_cure}")
