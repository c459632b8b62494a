"""The columns of the terms as numbers, in the data and in quotes, and the values that are fitted."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from app.estimators.arrays import Vector
from app.kinds.experience import Experience
from app.kinds.quoting import QuoteRows
from app.kinds.regression.schema import RegressionRequest
from app.kinds.shared.packed_periods import is_named_as_time, numeric_periods, rise_evenly
from app.limits import Limits
from app.problems import quoted, require_memory
from app.tabular.names import fold
from app.tabular.periods import TimeAxis, read_periods
from app.tabular.table import Table

_LEAST_PACKED_DATE = 10_000  # 20054 and 200512 are a quarter and a month, whose numbers jump at the new year


@dataclass(frozen=True)
class Term:
    name: str
    values: Vector
    axis: TimeAxis | None = None  # where the values count periods from 1

    def description(self) -> dict[str, Any]:
        """Return what quotes and reports need to know of the term, as JSON."""
        axis = None if self.axis is None else asdict(self.axis)
        return {"name": self.name, "low": float(self.values.min()), "high": float(self.values.max()), "axis": axis}


def read_term(table: Table, name: str, field: str, period: str | None) -> Term:
    is_period = period is not None and fold(name) == fold(period)
    if table.is_date(name, field) or (is_period and not table.is_numeric(name)):
        periods = read_periods(table, name, field)
        if periods.axis.spelling is not None:
            return Term(name, periods.positions + 1.0, periods.axis)
    values = table.numbers(name, field)
    if (is_period or is_named_as_time(name)) and (packed := numeric_periods(table, name)):
        will_jump = values[0] >= _LEAST_PACKED_DATE or str(packed.axis.spelling).startswith("dotted month")
        if not rise_evenly(packed) or (is_period and will_jump):
            return Term(name, packed.positions + 1.0, packed.axis)
    return Term(name, values)


class QuotedTerm:
    def __init__(self, description: Mapping[str, Any]) -> None:
        self.name: str = description["name"]
        self.axis = TimeAxis(**description["axis"]) if description["axis"] else None

    def read(self, rows: QuoteRows) -> Vector:
        if self.axis is None:
            return rows.numbers(self.name)
        labels = rows.labels(self.name)
        places = {label: self._place(self.axis, label) for label in set(labels)}
        values = np.array([places[label] for label in labels])
        if np.isnan(values).any():
            index = int(np.isnan(values).argmax())
            cure = f"Send a period such as {quoted(self.axis.label(0))}."
            raise rows.error(index, self.name, f"has {quoted(labels[index])} for {quoted(self.name)}. {cure}")
        return values

    @staticmethod
    def _place(axis: TimeAxis, label: str) -> float:
        """A label that covers several periods, such as a year among quarters, stands for their middle."""
        first, last = axis.place(label), axis.place(label, last=True)
        return np.nan if first is None or last is None else 1 + (first + last) / 2


def logarithms(request: RegressionRequest, experience: Experience) -> Vector:
    if experience.values.min() <= 0:
        index, column = np.argmax(experience.values <= 0), request.value or request.total or "value"
        cure = 'An exponential trend needs values above 0. Use `"trend": "linear"`, or the kind `glm-credibility`.'
        raise experience.table.error(index, column, "trend", "a value that is not positive", cure)
    return np.log(experience.values)


def require_room(request: RegressionRequest, rows: int, entities: int, limits: Limits) -> None:
    size = 1 + len(request.terms)
    columns = size + len(request.fixed_terms) + 1
    copies = 3 + request.errors.correlated * (5 + 3 * request.errors.order)
    needed = 8 * (rows * columns * copies + entities * size * (12 * size + 9 * columns))
    require_memory(needed, f"{rows:,} rows with {columns - 1} coefficients", limits.fit_memory_bytes)
