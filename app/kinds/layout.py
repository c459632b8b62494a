"""What each column of a design means. It is stored with a fit as plain data, and codes the rows of quotes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from app.estimators.arrays import Codes, Mask, Matrix, Vector
from app.estimators.glm.design import Design, Entries, Term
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
        # Narrow codes stay in the processor's cache while they are picked in no order.
        narrow = {name: values.astype(np.min_scalar_type(values.max(initial=0))) for name, values in self.codes.items()}
        codes = {name: values.take(rows).astype(np.intp) for name, values in narrow.items()}
        return Variables(len(rows), codes, {name: values[rows] for name, values in self.numbers.items()})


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
    centre: float  # of the product of the term's numbers

    @property
    def name(self) -> str:
        return ":".join(self.columns) or "Intercept"


@dataclass(frozen=True)
class _Coder:
    factors: list[str]
    numbers: list[str]
    cells: Codes  # the term's, and then a number that is no cell
    codes: Codes  # the column of each of those within the term, or its width for none
    centres: Vector  # of each column, and then 0


@dataclass(frozen=True)
class Layout:
    factors: dict[str, Factor]
    terms: list[TermLayout]  # the intercept first

    def to_state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Layout":
        factors = {name: Factor(**factor) for name, factor in state["factors"].items()}
        return cls(factors, [TermLayout(**term) for term in state["terms"]])

    @cached_property
    def names(self) -> list[str]:
        """The name of each coefficient: `Intercept`, `bm`, `car[medium]` or `car[medium]:bm`."""
        return [self.cell_name(term, cell) for term, cell in self._columns()]

    @cached_property
    def uncentring(self) -> Matrix:
        """The matrix T that gives coefficients in the user's units: Tβ, with the covariance TΣT'."""
        matrix = np.eye(len(self._parents))
        for column, ((term, _), parent) in enumerate(zip(self._columns(), self._parents, strict=True)):
            if parent is not None:
                matrix[parent, column] = -term.centre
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
        for name in dict.fromkeys(name for term in self.terms for name in term.columns):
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
        codes = coder.codes[self._cell_positions(coder, variables)] if coder.factors else None
        if not coder.numbers:
            return Term(len(term.coded), codes)
        values = variables.numbers[coder.numbers[0]]
        for name in coder.numbers[1:]:
            values = values * variables.numbers[name]
        return Term(len(term.coded), codes, values - coder.centres[0 if codes is None else codes])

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
    def _parents(self) -> list[int | None]:
        """For each numeric column, the column with the same levels and no number. Only with one can it be centred."""
        keys = [(frozenset(self.cell_levels(term, cell).items()), term) for term, cell in self._columns()]
        plain = {levels: column for column, (levels, term) in enumerate(keys) if len(levels) == len(term.columns)}
        return [plain.get(levels) if len(levels) < len(term.columns) else None for levels, term in keys]

    @cached_property
    def _coders(self) -> list[_Coder]:
        coders, parents = [], iter(self._parents)
        for term in self.terms:
            cells = np.array([*term.cells, np.iinfo(np.intp).max])
            codes = np.full(len(cells), len(term.coded))
            codes[np.searchsorted(cells, term.coded)] = np.arange(len(term.coded))
            centres = np.array([*(0.0 if next(parents) is None else term.centre for _ in term.coded), 0.0])
            numbers = [name for name in term.columns if name not in self.factors]
            coders.append(_Coder(self.factors_of(term), numbers, cells, codes, centres))
        return coders


def cell_keys(names: Sequence[str], factors: Mapping[str, Factor], variables: Variables) -> Codes:
    """Return each row's cell in the interaction of some factors."""
    keys = variables.codes[names[0]]
    for name in names[1:]:
        keys = keys * len(factors[name].levels) + variables.codes[name]
    return keys
