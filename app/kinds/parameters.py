"""The parameters of any kind of fit, one value at a time, for workbooks, reports, terminals and simulations."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pydantic import BaseModel

from app.kinds.kind import Fit

_BY_LAG = "error_correlations"


class Position(NamedTuple):
    index_from_0: int
    length: int  # of the list


class ParameterValue(NamedTuple):
    """A value and the way to it. Its spellings differ in how they count, so `lag` stands beside each of them."""

    name: str
    keys: tuple[str | Position, ...]
    value: Any

    @property
    def lag(self) -> int | None:
        last = self.keys[-1] if self.keys else None
        is_correlation = _BY_LAG in (self.name, *self.keys)
        return last.index_from_0 + 1 if is_correlation and isinstance(last, Position) else None

    @property
    def by_position(self) -> str:
        """As a simulation spells it, counting from 0: `between_covariance[0,1]`."""
        keys = [key if isinstance(key, str) else str(key.index_from_0) for key in self.keys]
        return f"{self.name}[{','.join(keys)}]" if keys else self.name

    def by_term(self, terms: Sequence[str] | None = None) -> str:
        """As a workbook spells it, by name or else counting from 1: `between_covariance[Intercept][quarter]`."""
        return self.name + "".join(f"[{key}]" for key in self.named_keys(terms))

    def named_keys(self, terms: Sequence[str] | None) -> list[str]:
        def named(key: Position) -> str:
            by_term = terms and key.length == len(terms) and self.lag is None
            return terms[key.index_from_0] if terms and by_term else str(key.index_from_0 + 1)

        return [key if isinstance(key, str) else named(key) for key in self.keys]


def flattened(values: Mapping[str, Any], *, into_lists: bool = True) -> Iterator[ParameterValue]:
    """Yield each defined value in nested JSON."""

    def walk(name: str, keys: tuple[str | Position, ...], value: Any) -> Iterator[ParameterValue]:
        if isinstance(value, dict):
            for key, item in value.items():
                yield from walk(name, (*keys, str(key)), item)
        elif isinstance(value, list) and (into_lists or not value):
            for index, item in enumerate(value):
                yield from walk(name, (*keys, Position(index, len(value))), item)
        elif value is not None:
            yield ParameterValue(name, keys, value)

    for name, value in values.items():
        yield from walk(name, (), value)


def lag_of(by_position: str) -> int | None:
    """Return the lag of a parameter that a simulation names."""
    name, _, index = by_position.removesuffix("]").partition("[")
    return int(index) + 1 if name == _BY_LAG else None


def structural_numbers(parameters: Mapping[str, Any]) -> dict[str, float]:
    """Return each number by its position. A matrix is a covariance, so only its upper triangle counts."""
    return {
        each.by_position: each.value
        for each in flattened(parameters)
        if isinstance(each.value, int | float) and not _is_below_diagonal(each.keys)
    }


def _is_below_diagonal(keys: Sequence[str | Position]) -> bool:
    positions = [key for key in keys if isinstance(key, Position)]
    return len(positions) == 2 and positions[0] > positions[1]


def given_in(known: BaseModel | None) -> set[str]:
    """Return the names of the numbers in a request's `known`."""
    return set(structural_numbers(known.model_dump(mode="json"))) if known else set()


def structural_parameters(fit: Fit) -> dict[str, Any]:
    structure = fit.kind.structure
    values = {**fit.result.parameters.model_dump(), **structure.from_tables(fit.result)}
    return values if structure.names is None else {name: values[name] for name in structure.names}


def estimated_parameters(fit: Fit) -> dict[str, float]:
    """Return the structural numbers of a fit that its request did not give."""
    given = fit.kind.structure.given(fit.request, fit.result)
    return {name: value for name, value in structural_numbers(structural_parameters(fit)).items() if name not in given}
