"""A request's terms as a design matrix: read from a table, checked for size, and freed of aliased columns."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Annotated, TypeAlias

import numpy as np
from pydantic import Field

from app.estimators.arrays import Codes, Vector
from app.estimators.glm.design import Design
from app.estimators.glm.linear import independent_columns
from app.estimators.groups import Groups
from app.estimators.threads import background
from app.kinds.requests import Column, Scalar
from app.kinds.shared.extrapolation import ranges_of
from app.kinds.shared.layout import Factor, Layout, TermLayout, Variables, cell_keys
from app.kinds.shared.packed_periods import periods_as_slopes
from app.limits import Limits
from app.problems import InputError, Notice, listed, quoted
from app.tabular.labels import compact, label_of
from app.tabular.table import Table

TermSpec: TypeAlias = Column | Annotated[list[Column], Field(min_length=1, max_length=5)]
Terms: TypeAlias = Annotated[
    list[TermSpec],
    Field(max_length=200, description="Each is a column, or a list of columns for their interaction."),
]
Categorical: TypeAlias = Annotated[
    list[Column], Field(max_length=200, description="Numeric columns to read as levels. Text always is.")
]
BaseLevels: TypeAlias = Annotated[
    dict[Column, Scalar],
    Field(max_length=200, description="The level that a factor's others are set against. By default, its largest."),
]
_NUMBER = re.compile(r"[-+]?[0-9]*\.?[0-9]+")
_MOST_CODES, _HIGHEST_CODE = 12, 20


@dataclass(frozen=True)
class TableDesign:
    layout: Layout
    design: Design  # its first column is the intercept, and its columns are independent
    variables: Variables
    notices: list[Notice]


def read_design(
    table: Table,
    terms: Sequence[str | list[str]],
    categorical: Sequence[str],
    base_levels: Mapping[str, Scalar],
    weights: Vector,
    limits: Limits,
) -> TableDesign:
    """Code the terms with an intercept and treatment contrasts. `weights` choose the default base levels.

    Numeric columns are centred, and `layout.uncentring` turns coefficients into the user's units.
    """
    coded = without_aliases(*read_layout(table, terms, categorical, base_levels, weights, limits))
    misread = [*periods_as_slopes(table, coded.layout.centres), *mistyped_numbers(coded.layout, table, categorical)]
    return replace(coded, notices=[*misread, *coded.notices])


def read_layout(
    table: Table,
    terms: Sequence[str | list[str]],
    categorical: Sequence[str],
    base_levels: Mapping[str, Scalar],
    weights: Vector,
    limits: Limits,
) -> tuple[Layout, Variables]:
    """The first half of `read_design`: the layout still has its aliased columns."""
    spelled: dict[str, str] = {}  # each stored column under the first spelling that a term gave it
    named = [
        [spelled.setdefault(table.resolve(name, "terms"), name) for name in ([term] if isinstance(term, str) else term)]
        for term in terms
    ]
    as_levels = {table.resolve(name, "categorical") for name in categorical}
    bases = {table.resolve(name, "base_levels"): label_of(level) for name, level in base_levels.items()}
    factors, variables = {}, Variables(len(table), {}, {})
    with background(len(table), threads=2) as start:
        levels = {
            name: start(_read_factor, table, name, bases.pop(stored, None), weights, limits)
            for stored, name in spelled.items()
            if stored in as_levels or not table.is_numeric(name)
        }
        for name in spelled.values():
            if name in levels:
                factors[name], variables.codes[name] = levels[name]()
            else:
                variables.numbers[name] = table.numbers(name, "terms")
    if bases:
        cure = "Name it in `terms`, and in `categorical` if it holds numbers."
        raise InputError(f"{listed(bases)} has a base level but is not a factor. {cure}", field="base_levels")

    # Main effects come first, so that it is the interaction that gives way when columns are aliased.
    distinct = {_signature(term, factors): term for term in reversed(named)}
    ordered = sorted((term for term in named if distinct[_signature(term, factors)] is term), key=len)
    present = {(), *distinct}
    # The clip makes the centre of a constant exact.
    ranges = ranges_of(variables.numbers)
    centres = {
        name: float(np.clip(x.mean(), ranges[name][0], ranges[name][1])) for name, x in variables.numbers.items()
    }
    layout = Layout(factors, [_lay_out(term, factors, variables, present) for term in [[], *ordered]], centres, ranges)
    _require_room(layout, len(table), limits)
    return layout, variables


def mistyped_numbers(layout: Layout, table: Table, categorical: Sequence[str]) -> Iterator[Notice]:
    """Warn of factors that nobody asked for and that look like numbers, which a stray cell of text would cause."""
    asked = {table.resolve(name) for name in categorical}
    for name, factor in layout.factors.items():
        texts = [level for level in factor.levels if not _NUMBER.fullmatch(level)]
        if table.resolve(name) not in asked and 0 < 4 * len(texts) < len(factor.levels):
            message = (
                f"Column {quoted(name)} is mostly numbers, but was read as {len(factor.levels):,} levels because it"
            )
            cure = "Correct those cells to use it as a number, or name it in `categorical`."
            yield Notice("read_as_levels", f"{message} holds {listed(texts, 5)}. {cure}")


def codes_as_slopes(layout: Layout, variables: Variables, meant: Collection[str] = ()) -> Iterator[Notice]:
    """Warn of numbers that look like codes. A column with a power, or one that is `meant` as a number, is not one."""
    powered = {name for term in layout.terms for name in term.columns if term.columns.count(name) > 1}
    for name, (low, high) in layout.ranges.items():
        if name in powered or name in meant or low < 0 or high > _HIGHEST_CODE:
            continue
        values = variables.numbers[name]
        whole = values.astype(np.uint8)
        if np.array_equal(whole, values) and 2 < (count := np.count_nonzero(np.bincount(whole))) <= _MOST_CODES:
            message = (
                f"Column {quoted(name)} holds just {count} whole numbers, from {low:g} to {high:g}, and was fitted as "
                "one slope. If they are codes, such as zones or makes, the premiums are wrong: put it in `categorical`."
            )
            yield Notice("read_as_slope", message)


def _signature(term: Sequence[str], factors: Mapping[str, Factor]) -> tuple[str, ...]:
    """Return what identifies a term. A number may repeat in it, as a power; a factor counts once."""
    return tuple(sorted([*{name for name in term if name in factors}, *(name for name in term if name not in factors)]))


def _read_factor(table: Table, name: str, base: str | None, weights: Vector, limits: Limits) -> tuple[Factor, Codes]:
    labels = table.labels(name, "terms")
    if labels.count > limits.max_coefficients:
        raise _too_wide(name, f"{labels.count:,} coefficients, and the limit is {limits.max_coefficients:,}")
    levels = labels.names.to_pylist()
    if base is None:
        totals = Groups(labels.codes, labels.count).sum(weights)
        # Rounding in the sums must not let the order of the rows settle a tie.
        return Factor(levels, int(np.argmax(totals >= totals.max() * (1 - 1e-12)))), labels.codes
    if base not in levels:
        detail = f"The base level {quoted(base)} is not in column {quoted(name)}. Its levels are {listed(levels)}."
        raise InputError(detail, field="base_levels", column=name)
    return Factor(levels, levels.index(base)), labels.codes


def _lay_out(
    term: list[str], factors: Mapping[str, Factor], variables: Variables, present: set[tuple[str, ...]]
) -> TermLayout:
    columns = [name for index, name in enumerate(term) if name not in factors or name not in term[:index]]
    own = [name for name in columns if name in factors]
    sizes = [len(factors[name].levels) for name in own]
    if prod(sizes) >= 2**62:
        raise _too_wide(":".join(columns), f"up to {prod(sizes):,} coefficients")
    cells = np.arange(prod(sizes)) if len(own) < 2 else compact(cell_keys(own, factors, variables))[1]
    coded = np.ones(len(cells), dtype=bool)
    if own:
        at_base = [codes == factors[name].base for name, codes in zip(own, np.unravel_index(cells, sizes), strict=True)]
        for name, is_base in zip(own, at_base, strict=True):
            # A base level needs a column only if the rest of the term is not in the model to stand for it.
            if _signature([other for other in columns if other != name], factors) in present:
                coded &= ~is_base
        if len(own) == len(columns):
            coded &= ~np.all(at_base, axis=0)
    return TermLayout(columns, cells.tolist(), cells[coded].tolist())


def _require_room(layout: Layout, rows: int, limits: Limits) -> None:
    width = sum(len(term.coded) for term in layout.terms)
    widest = max(layout.terms, key=lambda term: len(term.coded)).name
    if width > limits.max_coefficients:
        raise _too_wide(widest, f"{width:,} coefficients, and the limit is {limits.max_coefficients:,}")
    needed = 8 * (8 * width**2 + rows * (3 * len(layout.terms) + 12))
    if needed > limits.fit_memory_bytes:
        allowed = f"CREDENCE_FIT_MEMORY_BYTES allows {limits.fit_memory_bytes / 2**20:,.0f}"
        raise _too_wide(widest, f"{width:,} coefficients on {rows:,} rows, about {needed / 2**20:,.0f} MiB; {allowed}")


def _too_wide(term: str, needs: str) -> InputError:
    detail = (
        f"With the term {quoted(term)} the model needs {needs}. Make a factor with many levels random (in a `glm`, "
        "move it from `terms` to `random`), or group its levels. If it should be a number, remove the text from it."
    )
    return InputError(detail, code="design_too_wide", field="terms", column=term)


def without_aliases(layout: Layout, variables: Variables) -> TableDesign:
    """Drop the columns that earlier ones determine. Rows that repeat others may be left out of `variables`."""
    design, notices = layout.design(variables), []
    kept = independent_columns(design.gram(np.ones(variables.rows)))
    if not kept.all():
        dropped = [name for name, keep in zip(layout.names, kept, strict=True) if not keep]
        message = f"These are aliased with earlier terms and were dropped: {listed(dropped)}. The data cannot tell "
        notices.append(Notice("not_identified", f"{message}them from those terms, which now carry their effect."))
        parts = zip(layout.terms, np.split(kept, design.starts[1:-1]), strict=True)
        layout = replace(layout, terms=[replace(t, coded=np.array(t.coded, int)[keep].tolist()) for t, keep in parts])
        design = layout.design(variables)
    if single := [name for name, factor in layout.factors.items() if len(factor.levels) == 1]:
        message = f"These factors have one level, so they are aliased with the intercept: {listed(single)}."
        notices.append(Notice("not_identified", f"{message} They were dropped."))
    for term in layout.terms:
        if empty := prod(len(layout.factors[name].levels) for name in layout.factors_of(term)) - len(term.cells):
            message = f"The interaction {quoted(term.name)} has no data for {empty:,} of its combinations of levels."
            notices.append(Notice("not_identified", f"{message} A quote for one of them rests on the other terms."))
    return TableDesign(layout, design, variables, notices)
