"""The arithmetic of a rating plan: its operations on a running premium, and the factor that balances a book.

Each operation has a form for one row in plain Python and a form for arrays. Both give the same digits, and neither
ever falls as its premium rises, which is what lets a book be balanced.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from app.estimators.arrays import Vector

# A decimal half such as 1.005 has no exact binary form, and each operation adds to the error. A premium that is this
# close to a half, relative to its size, is one: about 250 times the error of one operation.
_NOISE = 2.0**-45
_MOST_NOISE = 2.0**-10  # of a unit
_LARGEST_FACTOR = 1e30
_REACHED = 1e-12  # a total this close to its target, relatively, has met it


@dataclass(frozen=True)
class Operation:
    """The premium after a step, from the premium before it and the step's number for the row."""

    one: Callable[[float, float], float]
    many: Callable[[Vector, Any], Vector]


MULTIPLY = Operation(operator.mul, np.multiply)
DIVIDE = Operation(operator.truediv, np.divide)
ADD = Operation(operator.add, np.add)
AT_LEAST = Operation(max, np.maximum)
AT_MOST = Operation(min, np.minimum)


def as_written(number: float) -> Fraction:
    """Return the decimal that a number was written as: 1/20 for 0.05."""
    return Fraction(repr(number))


def limiting(down: float | None, up: float | None) -> Operation:
    """Hold premiums within these shares of the current premium, which is NaN for a row that has none."""
    low = -math.inf if down is None else float(1 - as_written(down))
    high = math.inf if up is None else float(1 + as_written(up))

    def one(premium: float, current: float) -> float:
        if premium < current * low:
            return current * low
        return current * high if premium > current * high else premium

    return Operation(one, lambda premiums, current: np.fmin(np.fmax(premiums, current * low), current * high))


def rounding(unit: Fraction) -> Operation:
    """Round to the nearest multiple of `unit`, halves up. The result is the float that the decimal would be read as."""
    top, bottom = float(unit.numerator), float(unit.denominator)

    def one(premium: float, _: float) -> float:
        units = premium * bottom / top
        noise = units * _NOISE
        return (units + (noise if noise < _MOST_NOISE else _MOST_NOISE) + 0.5) // 1 * top / bottom

    def many(premiums: Vector, _: Any) -> Vector:
        units = premiums * bottom / top
        rounded: Vector = np.floor(units + np.minimum(units * _NOISE, _MOST_NOISE) + 0.5) * top / bottom
        return rounded

    return Operation(one, many)


def exactly(operation: Operation, denominator: int) -> Operation:
    """For an operation whose result is a multiple of 1/`denominator`: 0.1 + 0.2 is then 0.3."""
    tidy = rounding(Fraction(1, denominator))
    return Operation(
        lambda premium, number: tidy.one(operation.one(premium, number), 0),
        lambda premiums, numbers: tidy.many(operation.many(premiums, numbers), 0),
    )


class Step(NamedTuple):
    name: str
    operation: Operation
    number: float | None = None  # None where each row has its own
    # Each cover goes on from the premium so far, and `operation` adds up their results.
    covers: Sequence[Sequence["Step"]] = ()


class PremiumError(ArithmeticError):
    """A step has made a row's premium negative, or too large for a float."""

    def __init__(self, step: str, row: int, premium: float) -> None:
        super().__init__(step, row, premium)
        self.step, self.row, self.premium = step, row, premium


def price_row(
    steps: Sequence[Step], numbers: Mapping[str, Sequence[float]], row: int, premium: float = 1.0
) -> list[dict[str, Any]]:
    """Return the `name` of each step and the `premium` after it. `numbers` holds the rows' own, by step."""
    breakdown: list[dict[str, Any]] = []
    for name, operation, number, covers in steps:
        if covers:
            parts = [price_row(cover, numbers, row, premium) for cover in covers]
            premium = reduce(operation.one, [part[-1]["premium"] for part in parts])
            breakdown.append({"name": name, "premium": premium, "sum": parts})
        else:
            premium = operation.one(premium, numbers[name][row] if number is None else number)
            breakdown.append({"name": name, "premium": premium})
        if not 0 <= premium < math.inf:
            raise PremiumError(name, row, premium)
    return breakdown


Watcher = Callable[[Step, Vector, Vector], None]  # is shown each step, with the premiums before and after it


def require_premiums(step: Step, before: Vector, after: Vector) -> None:
    if not (after.min() >= 0 and after.max() < math.inf):
        row = int(np.argmin((after >= 0) & (after < math.inf)))
        raise PremiumError(step.name, row, float(after[row]))


def price_book(
    steps: Sequence[Step], numbers: Mapping[str, Any], premiums: Vector, watch: Watcher | None = require_premiums
) -> Vector:
    """Return the premiums after the steps. An entry in `numbers` goes before a step's own number."""
    for step in steps:
        before = premiums
        if step.covers:
            premiums = reduce(step.operation.many, (price_book(each, numbers, before, watch) for each in step.covers))
        else:
            premiums = step.operation.many(before, numbers.get(step.name, step.number))
        if watch:
            watch(step, before, premiums)
    return premiums


def balance(
    steps: Sequence[Step], numbers: Mapping[str, Any], weights: Vector, name: str, target: float, start: float
) -> float:
    """Return the number for the step `name` at which the weighted premiums add up to the target."""

    def holds(step: Step) -> bool:
        return step.name == name or any(holds(each) for cover in step.covers for each in cover)

    first = next(index for index, step in enumerate(steps) if holds(step))
    before = price_book(steps[:first], numbers, np.ones(len(weights)))

    def total(factor: float) -> float:
        found = float(weights @ price_book(steps[first:], {**numbers, name: factor}, before, None))
        return math.inf if math.isnan(found) else found

    return balancing_factor(total, target, start)


class UnreachableError(ValueError):
    """No factor gives the target. Totals run from `lowest` to `highest`, which may be infinite."""

    def __init__(self, lowest: float, highest: float) -> None:
        super().__init__(lowest, highest)
        self.lowest, self.highest = lowest, highest


def balancing_factor(total: Callable[[float], float], target: float, start: float) -> float:
    """Return the factor at which `total`, which never falls as the factor rises, comes closest to the target.

    Limits give the total flat stretches and rounding gives it jumps, so the search keeps the answer in a bracket.
    """
    from scipy.optimize import brentq  # Slow to import, and quotes do not need it.

    slack = _REACHED * abs(target)
    lowest, highest = total(0.0), total(_LARGEST_FACTOR)
    if not lowest - slack <= target <= highest + slack:
        raise UnreachableError(lowest, highest if total(2 * _LARGEST_FACTOR) == highest else math.inf)
    seen: dict[float, float] = {0.0: lowest, _LARGEST_FACTOR: highest}

    def gap(factor: float) -> float:
        if factor not in seen:
            seen[factor] = total(factor)
        return 0.0 if abs(seen[factor] - target) <= slack / 100 else seen[factor] - min(max(target, lowest), highest)

    low = high = min(start, _LARGEST_FACTOR) or 1.0
    while gap(high) < 0:
        low, high = high, min(4 * high, _LARGEST_FACTOR)
    while gap(low) > 0:
        low, high = (low / 4 if low > 1 / _LARGEST_FACTOR else 0.0), low
    if not gap(low) or not gap(high):
        return high if gap(low) else low
    brentq(gap, low, high, xtol=1e-300, rtol=1e-13, maxiter=200, disp=False)
    best = min(seen, key=lambda factor: abs(gap(factor)))
    return best if abs(gap(best)) <= slack else _clear_of_jumps(total, best)


def _clear_of_jumps(total: Callable[[float], float], factor: float) -> float:
    """Move a factor off the edge of its flat stretch, where one row's rounding would hang on the last digits."""
    reached = total(factor)
    for power in range(4, 13):
        for shift in (10.0**-power, -(10.0**-power)):
            if total(factor * (1 + shift)) == reached:
                return factor * (1 + shift / 2)
    return factor
