"""What each column of a design means. It is stored with a fit as plain data, and codes the rows of quotes."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property, reduce
from itertools import compress, product
from math import prod
from typing import Any

import numpy as np

from app.estimators.arrays import Codes, Mask, Matrix, Vector
from app.estimators.glm.design import Design, Entries, Term
from app.estimators.threads import background
from app.kinds.quoting import QuoteRows
from app.problems import listed, quoted
from app.tabular.table import Table


@dataclass(frozen=True)
class Variables:
    """The columns that the terms read: factors as positions in their levels, and numbers."""

    rows: int
    codes: dict[str, Codes]
    numbers: dict[str, Vector]

    def take(self, rows: Codes) -> "Variables":
        with background(len(rows)) as start:
            numbers = start(lambda: {name: values.take(rows) for name, values in self.numbers.items()})
            # Narrow codes stay in the processor's cache while they are picked in no order.
            narrow = {
                name: codes.astype(np.min_scalar_type(codes.max(initial=0))) for name, codes in self.codes.items()
            }
            return Variables(
                len(rows), {name: codes.take(rows).astype(np.intp) for name, codes in narrow.items()}, numbers()
            )


@dataclass(frozen=True)
class Factor:
    levels: list[str]
    base: int  # a position in `levels`

    @cached_property
    def positions(self) -> dict[str, int]:
        return {level: index for index, level in enumerate(self.levels)}


@dataclass(frozen=True)
class TermLayout:
    """A cell is a combination of the levels of the term's factors, numbered with the last factor running fastest."""

    columns: list[str]  # of the table; none for the intercept
    cells: list[int]  # those with data, ascending
    coded: list[int]  # those with a coefficient, ascending

    @property
    def name(self) -> str:
        return ":".join(self.columns) or "Intercept"


@dataclass(frozen=True)
class _Coder:
    factors: list[str]
    numbers: list[str]
    cells: Codes  # the term's, and then a number that is no cell
    codes: Codes  # the column of each of those within the term, or its width for none
    centres: Matrix  # of each number: in each column, and then 0


@dataclass(frozen=True)
class Layout:
    factors: dict[str, Factor]
    terms: list[TermLayout]  # the intercept first
    centres: dict[str, float]  # of the numbers. Calendar years and their powers would otherwise look aliased
    ranges: dict[str, list[float]] = field(default_factory=dict)  # of the numbers, as fitted

    def to_state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Layout":
        factors = {name: Factor(**factor) for name, factor in state["factors"].items()}
        layout = cls(factors, [TermLayout(**t) for t in state["terms"]], state["centres"], state.get("ranges", {}))
        _ = layout._coders  # An imported state is vetted while its quoter is built, so all work on it is done by then.
        return layout

    @property
    def table_columns(self) -> list[str]:
        """The columns that the terms read, each once."""
        return list(dict.fromkeys(name for term in self.terms for name in term.columns))

    @cached_property
    def names(self) -> list[str]:
        """The name of each coefficient: `Intercept`, `bm`, `car[medium]` or `car[medium]:bm`."""
        return [self.cell_name(term, cell) for term, cell in self._columns()]

    @cached_property
    def uncentring(self) -> Matrix:
        """The matrix T that gives coefficients in the user's units: Tβ, with the covariance TΣT'."""
        matrix = np.eye(len(self._expansions))
        for column, multiples in enumerate(self._expansions):
            for row, multiple in multiples.items():
                matrix[row, column] = multiple
        return matrix

    def factors_of(self, term: TermLayout) -> list[str]:
        return [name for name in term.columns if name in self.factors]

    def cell_levels(self, term: TermLayout, cell: int) -> dict[str, str]:
        levels = {}
        for name in reversed(self.factors_of(term)):
            cell, position = divmod(cell, len(self.factors[name].levels))
            levels[name] = self.factors[name].levels[position]
        return dict(reversed(levels.items()))

    def cell_name(self, term: TermLayout, cell: int) -> str:
        levels = self.cell_levels(term, cell)
        return ":".join(f"{name}[{levels[name]}]" if name in levels else name for name in term.columns) or term.name

    def read_rows(self, rows: QuoteRows) -> Variables:
        """Read the rows of a request for quotes. A level that the fit did not see is an error."""
        variables = Variables(len(rows), {}, {})
        for name in self._needed:
            if (factor := self.factors.get(name)) is None:
                variables.numbers[name] = rows.numbers(name)
                continue
            labels, positions = rows.labels(name), factor.positions
            try:
                variables.codes[name] = np.array([positions[label] for label in labels])
            except KeyError as error:
                what = f"has {quoted(error.args[0])} for {quoted(name)}, a level that the fit did not see."
                cure = f"The known levels are {listed(factor.levels, 200)}."
                raise rows.error(labels.index(error.args[0]), name, f"{what} {cure}") from None
        return variables

    def read_table(self, table: Table) -> Variables:
        """Read another table with the same columns. A level that the fit did not see is an error."""
        variables = Variables(len(table), {}, {})
        for name in self.table_columns:
            if (factor := self.factors.get(name)) is None:
                variables.numbers[name] = table.numbers(name, "terms")
                continue
            labels = table.labels(name, "terms")
            names = labels.names.to_pylist()
            codes = np.array([factor.positions.get(label, -1) for label in names], np.intp)[labels.codes]
            if (codes < 0).any():
                index = np.argmax(codes < 0)
                what = f"the unknown level {quoted(names[labels.codes[index]])}"
                raise table.error(index, name, "terms", what, f"The known levels are {listed(factor.levels, 200)}.")
            variables.codes[name] = codes
        return variables

    def design(self, variables: Variables) -> Design:
        return Design(variables.rows, self.coded_terms(variables))

    def entries(self, variables: Variables) -> Entries:
        return Entries.of(variables.rows, self.coded_terms(variables))

    def coded_terms(self, variables: Variables) -> list[Term]:
        return [self._code(term, coder, variables) for term, coder in zip(self.terms, self._coders, strict=True)]

    def has_data(self, variables: Variables) -> Mask:
        """Return whether the fit saw each row's combination of levels in every interaction."""
        seen = np.ones(variables.rows, dtype=bool)
        for coder in self._coders:
            if len(coder.factors) > 1:
                seen &= self._cell_positions(coder, variables) < len(coder.cells) - 1
        return seen

    def _code(self, term: TermLayout, coder: _Coder, variables: Variables) -> Term:
        if not term.coded:
            return Term(0)
        codes = coder.codes.take(self._cell_positions(coder, variables)) if coder.factors else None
        if not coder.numbers:
            return Term(len(term.coded), codes)
        centres = coder.centres[:, 0] if codes is None else coder.centres[:, codes]
        parts = (variables.numbers[name] - centre for name, centre in zip(coder.numbers, centres, strict=True))
        return Term(len(term.coded), codes, reduce(np.multiply, parts))

    def _cell_positions(self, coder: _Coder, variables: Variables) -> Codes:
        keys = cell_keys(coder.factors, self.factors, variables)
        if len(coder.factors) == 1:
            return keys
        positions = np.searchsorted(coder.cells, keys)
        return np.where(coder.cells[positions] == keys, positions, len(coder.cells) - 1)

    def _columns(self) -> Iterator[tuple[TermLayout, int]]:
        return ((term, cell) for term in self.terms for cell in term.coded)

    @cached_property
    def _needed(self) -> list[str]:
        """The columns that a quote must give. A number whose terms were all dropped is not among them."""
        return list(dict.fromkeys(c for t in self.terms for c in t.columns if t.coded or c in self.factors))

    @cached_property
    def _expansions(self) -> list[dict[int, float]]:
        """For each column, the multiples of uncentred columns that add up to it.

        A product of centred numbers expands into all its lower products, at the same levels. If the design lacks one
        of them, centring would change the model, so the column is left as it is and has no entry here.
        """
        keys = [
            (frozenset(self.cell_levels(term, cell).items()), tuple(sorted(self._numbers_of(term))))
            for term, cell in self._columns()
        ]
        positions, expansions = {key: column for column, key in enumerate(keys)}, []
        for levels, numbers in keys:
            multiples: dict[tuple[str, ...], float] = defaultdict(float)
            for kept in product((True, False), repeat=len(numbers)):
                shifts = (-self.centres[name] for name, keep in zip(numbers, kept, strict=True) if not keep)
                multiples[tuple(compress(numbers, kept))] += prod(shifts)
            complete = all((levels, lower) in positions for lower in multiples)
            expansions.append({positions[levels, lower]: size for lower, size in multiples.items()} if complete else {})
        return expansions

    def _numbers_of(self, term: TermLayout) -> list[str]:
        return [name for name in term.columns if name not in self.factors]

    @cached_property
    def _coders(self) -> list[_Coder]:
        coders, expansions = [], iter(self._expansions)
        for term in self.terms:
            cells = np.array([*term.cells, np.iinfo(np.intp).max])
            codes = np.full(len(cells), len(term.coded))
            codes[np.searchsorted(cells, term.coded)] = np.arange(len(term.coded))
            numbers, centred = self._numbers_of(term), [bool(next(expansions)) for _ in term.coded]
            centres = np.outer([self.centres[name] for name in numbers], [*centred, False])
            coders.append(_Coder(self.factors_of(term), numbers, cells, codes, centres))
        return coders


def cell_keys(names: Sequence[str], factors: Mapping[str, Factor], variables: Variables) -> Codes:
    """Return each row's cell in the interaction of some factors."""
    keys = variables.codes[names[0]]
    for name in names[1:]:
        keys = keys * len(factors[name].levels) + variables.codes[name]
    return keys
