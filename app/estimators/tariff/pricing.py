"""From a book of policies to a balanced tariff: a frequency, frequency × severity, or a Tweedie pure premium."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.groups import Groups
from app.estimators.tariff.entities import Modifiers, fit_modifiers
from app.estimators.tariff.fitting import Solution, Tick, fit_response
from app.estimators.tariff.interactions import Axis, Pair, interaction_term, screen
from app.estimators.tariff.power import estimate_power
from app.estimators.tariff.response import Response
from app.estimators.tariff.terms import Term

_FIRST_POWER = 1.5
_NOTHING = 0.01  # of the median claim: what a claim that cost nothing counts as in the relativities


@dataclass(frozen=True)
class Book:
    """Rows of positive exposure, with claims, amounts or both. A row with an amount has a claim."""

    exposures: Vector
    claims: Vector | None
    amounts: Vector | None
    terms: Sequence[Term] = ()
    axes: dict[int, Axis] = field(default_factory=dict)  # of the terms that can interact
    expected: Vector | None = None  # current rates, per unit of exposure
    entities: Groups | None = None
    periods: Codes | None = None  # counted from 0

    @property
    def losses(self) -> Vector:
        """What the premium pays for."""
        return np.asarray(self.claims if self.amounts is None else self.amounts)

    @property
    def has_counts(self) -> bool:
        return self.claims is not None and bool((self.claims == np.round(self.claims)).all())

    def with_interactions(self, pairs: Sequence[Pair]) -> list[Term]:
        return [*self.terms, *(interaction_term(self.axes[first], self.axes[second]) for first, second in pairs)]

    def take(self, rows: Codes) -> "Book":
        return Book(
            self.exposures[rows],
            None if self.claims is None else self.claims[rows],
            None if self.amounts is None else self.amounts[rows],
            [term.take(rows) for term in self.terms],
            {index: axis.take(rows) for index, axis in self.axes.items()},
            None if self.expected is None else self.expected[rows],
            None if self.entities is None else Groups(self.entities.codes[rows], self.entities.count),
            None if self.periods is None else self.periods[rows],
        )


@dataclass(frozen=True)
class Choices:
    pairs: Sequence[Pair] | None = None  # the terms that interact. None searches for them
    power: float | None = None  # of a pure premium. None estimates it
    cap: float | None = None  # on a row's average claim


@dataclass(frozen=True)
class Rates:
    """A multiplicative formula. Its terms are the book's, and then the tariff's interactions."""

    level: float  # the log rate where every effect is 0
    effects: list[Vector]

    def in_rows(self, terms: Sequence[Term], rows: int) -> Vector:
        total = np.full(rows, self.level)
        for term, effects in zip(terms, self.effects, strict=True):
            total += term.in_rows(effects)
        return np.asarray(np.exp(total, out=total))


@dataclass(frozen=True)
class Part:
    """The fit of one response. Its terms are the book's, and then its own interactions."""

    solution: Solution
    pairs: list[Pair]

    def place(self, index: int, pairs: Sequence[Pair]) -> int | None:
        """Return where a term of a tariff with these interactions stands here, if it does."""
        count = len(self.solution.design.terms) - len(self.pairs)
        if index < count:
            return index
        return count + self.pairs.index(pairs[index - count]) if pairs[index - count] in self.pairs else None

    def rates(self, terms: Sequence[Term], pairs: Sequence[Pair]) -> Rates:
        places = [(term, self.place(index, pairs)) for index, term in enumerate(terms)]
        effects = [np.zeros(term.levels) if at is None else self.solution.effects(at) for term, at in places]
        return Rates(float(self.solution.coefficients[0]), effects)


@dataclass(frozen=True)
class Tariff:
    pairs: list[Pair]
    premium: Rates  # per unit of exposure, and of `expected`
    severity: Rates | None
    parts: list[Part]  # the frequency or pure premium, and then any severity
    power: float | None  # of a pure premium
    load: float  # for large claims: the excess over the capped amounts
    load_error: float  # its variance, as a share of the premium squared
    rebalancing: float = 1.0  # the further factor that made premiums equal losses
    modifiers: Modifiers | None = None

    @property
    def premium_parts(self) -> list[Part]:
        """Those that the premium is made of. Beside a pure premium, a severity only splits it."""
        return self.parts if self.power is None else self.parts[:1]

    def predict(self, book: Book, *, is_fitted: bool = False) -> tuple[Vector, Vector | None]:
        """Return the premium and severity of a book's rows, each in its own period.

        The rows that were fitted get the modifiers that they would have been charged.
        """
        terms, rows = book.with_interactions(self.pairs), len(book.exposures)
        premiums = self.premium.in_rows(terms, rows)
        if book.expected is not None:
            premiums *= book.expected
        if self.modifiers and book.entities:
            periods = 0 if book.periods is None else book.periods
            premiums *= (
                self.modifiers.charged if is_fitted else self.modifiers.forecast(book.entities.codes, periods)[0]
            )
        return premiums, self.severity.in_rows(terms, rows) if self.severity else None


def fit_tariff(book: Book, choices: Choices, tick: Tick = lambda: None) -> Tariff:
    """Fit a book that has some loss. `tick` is called every few passes over the rows."""
    capped, excess = _capped(book, choices.cap)
    severity = None if book.claims is None or book.amounts is None else _fit_severity(book, capped, choices, tick)
    offsets: Vector | float = 0.0 if book.expected is None else np.log(book.expected)
    # Current rates do not say what they hold for frequency and what for severity, so only amounts can test them.
    if book.claims is None or (severity and book.expected is not None):
        response = Response(capped / book.exposures, book.exposures, _FIRST_POWER, offsets, False, book.entities)
        response, solution = _fit_pure_premium(response, book.terms, choices.power, tick)
    else:
        # Fixed relativities and monotonicity are about the premium. With the severity's effect taken out of its offset,
        # the frequency's term is the effect of both together.
        for index, term in enumerate(book.terms):
            if severity and term.is_constrained:
                offsets = offsets - term.in_rows(severity.solution.effects(index))
        response = Response(book.claims / book.exposures, book.exposures, 1, offsets, book.has_counts, book.entities)
        solution = fit_response(response, book.terms, tick=tick)
    parts = [_with_interactions(book, response, solution, choices.pairs, tick), *([severity] if severity else [])]
    pairs = list(dict.fromkeys(pair for part in parts for pair in part.pairs))
    terms, power = book.with_interactions(pairs), None if response.power == 1 else response.power
    premium, sizes = parts[0].rates(terms, pairs), severity.rates(terms, pairs) if severity else None
    if sizes and power is None:
        both = zip(terms, premium.effects, sizes.effects, strict=True)
        effects = [own if term.is_constrained else own + size for term, own, size in both]
        premium = Rates(premium.level + sizes.level, effects)
    load, load_error = float(excess.sum() / capped.sum()), float(((excess / book.losses.sum()) ** 2).sum())
    tariff = _balanced(Tariff(pairs, premium, sizes, parts, power, load, load_error, 1 / (1 + load)), book)
    if book.entities is None:
        return tariff
    tick()
    return _balanced(replace(tariff, modifiers=_fit_entities(tariff, book, book.entities)), book)


def _capped(book: Book, cap: float | None) -> tuple[Vector, Vector]:
    """Return the losses up to the cap, and the excesses that are not 0."""
    if cap is None:
        return book.losses, np.zeros(0)
    capped = np.minimum(book.losses, cap if book.claims is None else cap * book.claims)
    return capped, (book.losses - capped)[capped < book.losses]


def _fit_severity(book: Book, amounts: Vector, choices: Choices, tick: Tick) -> Part:
    rows = np.flatnonzero(np.asarray(book.claims) > 0)
    some = book.take(rows)
    some = replace(some, terms=[replace(term, given=None, rises=None) for term in some.terms])
    counts = np.asarray(some.claims)
    sizes = amounts[rows] / counts
    # The gamma's deviance has no floor at 0, so a level whose claims all cost nothing would fall for ever.
    sizes[sizes == 0] = _NOTHING * np.median(sizes[sizes > 0])
    response = Response(sizes, counts, 2, entities=some.entities)
    pairs = choices.pairs if book.expected is None else []
    return _with_interactions(some, response, fit_response(response, some.terms, tick=tick), pairs, tick)


def _fit_pure_premium(
    response: Response, terms: Sequence[Term], power: float | None, tick: Tick
) -> tuple[Response, Solution]:
    """The means hardly depend on the power, so one estimate of it between two fits is enough."""
    start = None
    if power is None:
        start = fit_response(response, terms, tick=tick)
        power = estimate_power(response.rates, response.weights, np.exp(start.working.predictor))
    response = replace(response, power=power)
    return response, fit_response(response, terms, start, tick)


def _with_interactions(
    book: Book, response: Response, main: Solution, pairs: Sequence[Pair] | None, tick: Tick
) -> Part:
    if pairs is None:
        pairs = screen(main, book.axes, list(combinations(book.axes, 2)), are_counts=response.are_counts)
    return Part(fit_response(response, book.with_interactions(pairs), main, tick) if pairs else main, list(pairs))


def _fit_entities(tariff: Tariff, book: Book, entities: Groups) -> Modifiers:
    """Experience is counted in claims where there are any, since one large amount says little about a policyholder."""
    if book.claims is None:
        working = tariff.parts[0].solution.working
        claims = np.maximum(working.scores + working.weights, 0)
        return fit_modifiers(entities, book.periods, claims, working.weights, are_counts=False)
    premiums, severities = tariff.predict(book)
    expected = book.exposures * (premiums if severities is None else premiums / severities)
    return fit_modifiers(entities, book.periods, book.claims, expected, book.has_counts)


def _balanced(tariff: Tariff, book: Book) -> Tariff:
    """Scale the premiums to the losses, and the severities so that the frequencies add up to the claims."""
    premiums, severities = tariff.predict(book, is_fitted=True)
    factor, severity = float(book.losses.sum() / (premiums @ book.exposures)), tariff.severity
    if severity and severities is not None and book.claims is not None:
        counted = factor * float(premiums / severities @ book.exposures)
        severity = replace(severity, level=severity.level + math.log(counted / float(book.claims.sum())))
    premium = replace(tariff.premium, level=tariff.premium.level + math.log(factor))
    return replace(tariff, premium=premium, severity=severity, rebalancing=tariff.rebalancing * factor)
