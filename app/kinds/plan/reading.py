"""A book of policies into the numbers that the steps need, and through the steps."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.plan import PremiumError, Step, price_book, require_premiums
from app.kinds.experience import read_weights
from app.kinds.plan.lookups import book_currents
from app.kinds.plan.request import PlanRequest
from app.kinds.plan.steps import Reader, ReadyPlan, bad_premium, in_step
from app.kinds.shared.books import book_quotes
from app.problems import InputError, ProblemError, quoted
from app.tabular.table import Table


@dataclass(frozen=True)
class Book:
    table: Table
    weights: Vector
    current: Vector  # NaN for a row that has no current premium
    numbers: dict[str, Vector]  # by step, for the steps whose number differs by row

    def total(self, premiums: Vector) -> float:
        return float(self.weights @ premiums)

    @property
    def renewal_weights(self) -> Vector:
        return np.where(np.isnan(self.current), 0.0, self.weights)

    @property
    def current_total(self) -> float:
        return self.total(np.nan_to_num(self.current))


@dataclass(frozen=True)
class Holding:
    """The rows that a limit, minimum or maximum moved one way."""

    step: str
    direction: str
    rows: int
    weight: float
    amount: float


@dataclass
class PricedBook:
    book: Book
    premiums: Vector
    unlimited: Vector
    held_by: Codes  # each row's last holding step, as a position in `limits`; -1 for none
    limits: list[str]  # the steps that can hold a premium
    holdings: list[Holding] = field(default_factory=list)
    totals: dict[str, tuple[float, float]] = field(default_factory=dict)  # before and after each step


def read_book(request: PlanRequest, plan: ReadyPlan, table: Table, progress: Callable[[float], None]) -> Book:
    weights = read_weights(table, request.weight, "weight") if request.weight else np.ones(len(table))
    if not 0 < weights.sum() < np.inf:
        raise InputError("The weights of the book must add up to a finite number above 0.", field="weight")
    numbers: dict[str, Vector] = {}
    for done, reader in enumerate(plan.readers, 1):
        name = next(iter(reader.uses))
        try:
            numbers |= _numbers(reader, table)
        except ProblemError as error:
            raise in_step(name, error, plan.fields[name]) from None
        progress(0.6 * done / len(plan.readers))
    column = request.current_column
    book = Book(table, weights, book_currents(table, column) if column else np.full(len(table), np.nan), numbers)
    if book.current_total == np.inf:
        raise too_large_to_add("at current premiums")
    return book


def _numbers(reader: Reader, table: Table) -> dict[str, Vector]:
    if reader.of_book:
        return dict.fromkeys(reader.uses, reader.of_book(table))
    for column in reader.columns:
        table.resolve(column)
    quotes = book_quotes(reader.quoter, [*reader.columns, *reader.optional_columns], table, [*reader.uses.values()])
    return {name: quotes[use] for name, use in reader.uses.items()}


def price(request: PlanRequest, plan: ReadyPlan, book: Book) -> PricedBook:
    steps = request.all_steps().values()
    limits = [step.name for step in steps if step.limit or step.minimum is not None or step.maximum is not None]
    ones = np.ones(len(book.weights))
    priced = PricedBook(book, ones, ones, np.full(len(ones), -1), limits)

    def watch(step: Step, before: Vector, after: Vector) -> None:
        require_premiums(step, before, after)
        priced.totals[step.name] = book.total(before), book.total(after)
        if priced.totals[step.name][1] == np.inf:
            raise too_large_to_add(f"after step {quoted(step.name)}")
        if step.name in limits:
            for direction, moved in (("raised", after > before), ("lowered", after < before)):
                weights = book.weights[moved]
                amount = float(weights @ (after - before)[moved])
                priced.holdings.append(Holding(step.name, direction, len(weights), float(weights.sum()), amount))
                priced.held_by[moved] = limits.index(step.name)

    with refusing_bad_premiums(plan, book):
        priced.premiums = priced.unlimited = price_book(plan.steps, book.numbers, ones, watch)
    if limits:
        priced.unlimited = price_book(_without(plan.steps, limits), book.numbers, ones, None)
    return priced


def too_large_to_add(when: str) -> InputError:
    return InputError(f"The book's total {when} is too large to add up. Check its units.", code="not_finite")


def _without(steps: Sequence[Step], names: list[str]) -> list[Step]:
    kept = (step for step in steps if step.name not in names)
    return [step._replace(covers=[_without(cover, names) for cover in step.covers]) for step in kept]


@contextmanager
def refusing_bad_premiums(plan: ReadyPlan, book: Book) -> Iterator[None]:
    try:
        yield
    except PremiumError as error:
        row = book.table.row_number(error.row)
        raise InputError(f"Row {row} {bad_premium(error)}", field=plan.fields[error.step], row=row) from None
