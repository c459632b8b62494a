"""A request's steps, with the fits and tables that the plan keeps, made ready to price."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import pyarrow as pa

from app.estimators import plan
from app.estimators.arrays import Vector
from app.estimators.plan import Operation, PremiumError, Step, as_written
from app.kinds.plan import lookups, uploads
from app.kinds.plan.request import FactorTable, PlanRequest, PlanStep
from app.kinds.quoting import Quoter
from app.kinds.shared.kept import restore
from app.problems import Fault, ProblemError, figure, quoted
from app.tabular.labels import label_of
from app.tabular.table import Table

_FINEST = 10**9  # the largest denominator of an amount of money


@dataclass(frozen=True)
class Reader:
    """What gives one or more steps their number for each row."""

    quoter: Quoter
    columns: Sequence[str]
    optional_columns: Sequence[str] = ()
    bounds: tuple[float, float] = (0.0, math.inf)  # of its numbers
    of_book: Callable[[Table], Vector] | None = None  # quicker than the quoter, where most rows differ
    uses: dict[str, str] = field(default_factory=dict)  # by step: which field of its quotes


class ReadyPlan:
    def __init__(
        self, request: PlanRequest, state: Mapping[str, Any], tables: Mapping[str, pa.Table], balance: float | None
    ) -> None:
        self._state, self._tables = state, tables
        self._solved = {request.balance.step: balance} if request.balance and balance is not None else {}
        self._readers: dict[tuple[str, str], Reader] = {}
        self._fit_keys = {identifier: fit_key(index) for index, identifier in enumerate(request.fits_used())}
        self.fields = {step.name: field for field, step in request.all_steps().items()}
        self.steps = self._sequence(request.steps, 1)[0]
        self.readers = list(self._readers.values())

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for reader in self.readers for name in reader.columns))

    @property
    def optional_columns(self) -> list[str]:
        names = (name for reader in self.readers for name in reader.optional_columns)
        return [name for name in dict.fromkeys(names) if name not in self.columns]

    def _sequence(self, steps: Sequence[PlanStep], denominator: int | None) -> tuple[list[Step], int | None]:
        """While every premium is a multiple of 1/`denominator`, as after rounding, sums are kept so."""
        ready = []
        for step in steps:
            if step.sum:
                covers, parts = zip(*(self._sequence(cover, denominator) for cover in step.sum), strict=True)
                denominator = _common(*parts)
                ready.append(Step(step.name, _adding(denominator), covers=covers))
                continue
            with naming(step.name, self.fields[step.name]):
                operation, number = self._operation(step)
            amount = next((each for each in (step.add, step.minimum, step.maximum) if each is not None), None)
            if step.round is not None:
                denominator = _common(as_written(step.round).denominator)
            else:
                denominator = None if amount is None else _common(denominator, as_written(amount).denominator)
            ready.append(Step(step.name, operation if step.add is None else _adding(denominator), number))
        return ready, denominator

    def _operation(self, step: PlanStep) -> tuple[Operation, float | None]:
        constants = (
            (plan.MULTIPLY, self._solved.get(step.name, step.factor)),
            (plan.ADD, step.add),
            (plan.DIVIDE, None if step.loading is None else float(1 - as_written(step.loading))),
            (plan.AT_LEAST, step.minimum),
            (plan.AT_MOST, step.maximum),
        )
        for operation, number in constants:
            if number is not None:
                return operation, number
        if step.round is not None:
            return plan.rounding(as_written(step.round)), 0.0
        if step.trend and isinstance(step.trend.to, date):
            return plan.MULTIPLY, lookups.trend_factor(step.trend, step.trend.to)
        key = ("step", step.name) if step.fit is None else ("fit", step.fit)  # A fit is asked once for all its steps.
        if key not in self._readers:
            self._readers[key] = self._reader(step)
        self._readers[key].uses[step.name] = step.use or "premium"
        return (plan.limiting(step.limit.down, step.limit.up) if step.limit else plan.MULTIPLY), None

    def _reader(self, step: PlanStep) -> Reader:
        if step.fit is not None:
            key = self._fit_keys[step.fit]
            fit = restore(self._state[key], self._tables, key)
            return Reader(fit.quoter(), fit.quote_columns, fit.optional_columns)
        if step.table:
            return self._table_reader(step.table, upload_key(self.fields[step.name]))
        if step.limit:
            name = step.limit.current
            currents = lookups.current_premiums(name)
            return Reader(currents, (), [name], of_book=lambda book: lookups.book_currents(book, name))
        if step.trend and not isinstance(step.trend.to, date):
            return Reader(lookups.trend_to(step.trend.to.column, step.trend), [step.trend.to.column])
        name = str(step.column)
        return Reader(lookups.values_of(name), [name], of_book=lambda book: lookups.book_values(book, name))

    def _table_reader(self, table: FactorTable, key: str) -> Reader:
        column, factors = str(table.column), table.factors
        if table.is_upload and not table.factor_column:
            return Reader(*uploads.rating_table_quoter(self._tables[key]))
        factors = factors or uploads.factors_by_level(self._tables[key])
        numbers = [*(factors.values() if isinstance(factors, dict) else factors)]
        if table.breaks:
            quoter = lookups.by_band(column, table.breaks, band_factors(table), table.default)
        else:
            quoter = lookups.by_level(column, dict(factors), table.default)  # type: ignore[arg-type]
        numbers += [] if table.default is None else [table.default]
        return Reader(quoter, [column], bounds=(min(numbers), max(numbers)))


def band_factors(table: FactorTable) -> list[float]:
    if isinstance(table.factors, dict):
        by_break = {label_of(start): factor for start, factor in table.factors.items()}
        return [by_break[label_of(start)] for start in table.breaks or ()]
    return table.factors or []


def fit_key(index: int) -> str:
    return f"fit{index}"


def upload_key(step_field: str) -> str:
    return f"_{step_field}"


def _common(*denominators: int | None) -> int | None:
    common = math.lcm(*(each or 0 for each in denominators))
    return common if 0 < common <= _FINEST else None


def _adding(denominator: int | None) -> Operation:
    return plan.ADD if denominator is None else plan.exactly(plan.ADD, denominator)


def in_step(name: str, error: ProblemError, step_field: str | None = None) -> ProblemError:
    """Return the error with the step's name added. Its beginning, which names the row, stays as it is."""
    detail = f"{error.detail} This is in step {quoted(name)}."
    places = error.faults or [Fault("")] * bool(step_field)
    error.detail, error.args = detail, (detail,)
    error.faults = [Fault(detail, step_field or place.field, place.row, place.column) for place in places]
    return error


@contextmanager
def naming(name: str, step_field: str) -> Iterator[None]:
    try:
        yield
    except ProblemError as error:
        raise in_step(name, error, step_field) from None


def bad_premium(error: PremiumError) -> str:
    """Return the rest of a sentence about a row."""
    if error.premium < 0:
        cure = "Correct the step, or put a `minimum` before it."
        return f"has a negative premium ({figure(error.premium)}) after step {quoted(error.step)}. {cure}"
    return f"has no finite premium after step {quoted(error.step)}. Check the row's values and the step's numbers."
