"""The factors that get random effects: their levels, their order, and whether the data can tell them apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Codes, Matrix
from app.estimators.glm.covariance import DENSE_CELLS, level_forms
from app.estimators.glm.design import Design
from app.estimators.glm.linear import Cholesky
from app.estimators.glm.mixed.system import level_sums
from app.estimators.groups import Groups
from app.kinds.glm.request import MOST_SLOPES, GlmRequest
from app.kinds.shared.layout import Layout
from app.limits import Limits
from app.problems import InputError, Notice, listed, quoted
from app.tabular.labels import Labels
from app.tabular.table import Table


@dataclass(frozen=True)
class RandomFactor:
    name: str
    rows: Groups  # by level
    paths: dict[str, Labels]  # each column that identifies a level, with the levels' codes in it

    @property
    def columns(self) -> list[str]:
        return list(self.paths)

    def labels(self, column: str, levels: Codes | slice = slice(None)) -> pa.Array:
        return self.paths[column].names.take(self.paths[column].codes[levels])


def read_random_factors(request: GlmRequest, table: Table) -> tuple[list[RandomFactor], list[Notice]]:
    """Return the factors from the fewest levels to the most, but one with slopes last."""
    terms = [list(dict.fromkeys([term] if isinstance(term, str) else term)) for term in request.random]
    labels = {name: table.labels(name, "random") for term in terms for name in term}
    factors = [_combine(":".join(term), term, labels) for term in terms]
    ordered = sorted(factors, key=lambda factor: factor.rows.count)
    for first, second in combinations(ordered, 2):
        if first.name == second.name or (first.rows.count == second.rows.count and _holds(first, second)):
            detail = f"The random factors {quoted(first.name)} and {quoted(second.name)} group the rows in the same way"
            raise InputError(f"{detail}, so their variances cannot be told apart. Remove one.", field="random")
    if request.random_slopes:
        return [*(factor for factor in ordered if factor is not factors[0]), factors[0]], []
    if request.method != "credibility" or all(_holds(above, below) for above, below in pairwise(ordered)):
        return ordered, []
    paths = [list(dict.fromkeys(name for term in terms[: depth + 1] for name in term)) for depth in range(len(terms))]
    message = (
        "Under `credibility` the random factors form a hierarchy, top first. Some labels occur under several parents, "
        "and were read as different levels in each. If the factors are crossed, use the method laplace."
    )
    nested = [_combine(factor.name, path, labels) for factor, path in zip(factors, paths, strict=True)]
    return nested, [Notice("read_as_nested", message)]


def read_slopes(request: GlmRequest, table: Table, layout: Layout, design: Design) -> tuple[Codes, set[str]]:
    """Return the columns of the design that get random slopes, and the names of the table's columns behind them."""

    def signature(term: str | Sequence[str]) -> list[str]:
        return sorted(table.resolve(name, "random_slopes") for name in ([term] if isinstance(term, str) else term))

    columns: dict[int, None] = {}
    names: set[str] = set()
    for wanted in request.random_slopes:
        matches = (index for index, term in enumerate(layout.terms) if signature(term.columns) == signature(wanted))
        if (index := next(matches, None)) is None or not layout.terms[index].coded:
            name = quoted(wanted if isinstance(wanted, str) else ":".join(wanted))
            cure = "Add it to `terms`" if index is None else "It is aliased with other terms, so remove it"
            detail = f"A random slope varies around a fixed coefficient, and {name} has none. {cure}."
            raise InputError(detail, field="random_slopes")
        columns |= dict.fromkeys(range(design.starts[index], design.starts[index + 1]))
        names.update(layout.terms[index].columns)
    if len(columns) > MOST_SLOPES:
        detail = f"The `random_slopes` have {len(columns):,} coefficients, and the limit is {MOST_SLOPES}."
        cure = "Use fewer, or give a factor's levels an effect each with a list of both columns in `random`."
        raise InputError(f"{detail} {cure}", code="design_too_wide", field="random_slopes")
    return np.array(list(columns), np.intp), names


def _combine(name: str, columns: list[str], labels: dict[str, Labels]) -> RandomFactor:
    first = labels[columns[0]]
    rows, codes = Groups(first.codes, first.count), [np.arange(first.count)]
    for column in columns[1:]:
        rows, above, own = rows.split_by(Groups(labels[column].codes, labels[column].count))
        codes = [*(earlier[above] for earlier in codes), own]
    paths = {column: Labels(own, labels[column].names) for column, own in zip(columns, codes, strict=True)}
    return RandomFactor(name, rows, paths)


def _holds(above: RandomFactor, below: RandomFactor) -> bool:
    """Whether each level of `below` lies within one level of `above`."""
    return above.rows.split_by(below.rows)[0].count == below.rows.count


def require_room(factors: Sequence[RandomFactor], design: Design, slopes: int, rows: int, limits: Limits) -> None:
    dense = design.width + sum(factor.rows.count for factor in factors[:-1])
    if dense > limits.max_coefficients:
        needs = (
            f"{dense:,} unknowns in one dense system, and CREDENCE_MAX_COEFFICIENTS allows {limits.max_coefficients:,}"
        )
    else:
        terms, cells = len(design.terms) + len(factors) + slopes, dense * factors[-1].rows.count
        cells = (cells + (1 + slopes) * factors[-1].rows.count) * (1 + slopes) if slopes else min(cells, DENSE_CELLS)
        memory = 8 * (12 * dense**2 + rows * (8 * terms + 30) + 12 * cells)
        if memory <= limits.fit_memory_bytes:
            return
        needs = (
            f"about {memory / 2**20:,.0f} MiB, and CREDENCE_FIT_MEMORY_BYTES allows {limits.fit_memory_bytes >> 20:,}"
        )
    which = "the factor with slopes" if slopes else "the largest factor"
    detail = (
        f"The coefficients and the random factors need {needs}. Only {which}, {quoted(factors[-1].name)}, "
        "may have any number of levels. Group the levels of the others, or leave one out."
    )
    raise InputError(detail, code="design_too_wide", field="random")


def require_identified(request: GlmRequest, factors: Sequence[RandomFactor], design: Design) -> None:
    ones = np.ones(design.rows)
    inverse = Cholesky.of(design.gram(ones)).inverse()
    for factor in factors:
        name = quoted(factor.name)
        if factor.rows.count == 1:
            detail = (
                f"The random factor {name} has one level, and a variance needs two or more. Remove it from `random`."
            )
        elif level_forms(level_sums(design, factor.rows, ones), inverse).sum() > design.rows * (1 - 1e-9):
            detail = (
                f"The fixed terms already give each level of {name} its own mean, so it cannot also be random. "
                "Remove it from `random`, or remove it and any finer factor from `terms`."
            )
        elif factor.rows.count == design.rows and request.estimates_spread:
            detail = (
                f"Each level of {name} has one row, so its variance cannot be told from that of the rows. Send several "
                "rows for a level, or for counts use the poisson family with `dispersion` fixed."
            )
        else:
            continue
        raise InputError(detail, field="random", column=factor.name)


def require_identified_slopes(request: GlmRequest, factor: RandomFactor, slopes: Matrix, names: Sequence[str]) -> None:
    """`slopes` holds the rows' covariates, which `names` name."""
    firsts, name = factor.rows.representatives()[factor.rows.codes], quoted(factor.name)
    constant = [term for term, x in zip(names, slopes.T, strict=True) if np.ptp(x - x[firsts]) <= 1e-9 * np.ptp(x)]
    if constant:
        detail = (
            f"Within each level of {name} there is just one value of {listed(constant)}, so no level has a slope of "
            "its own. Remove the term from `random_slopes`."
        )
    elif request.estimates_spread and factor.rows.sizes.max() <= 1 + len(names):
        detail = (
            f"No level of {name} has more rows than its {1 + len(names)} effects, so their variances cannot be told "
            "from that of the rows. Send more rows for a level, or use fewer `random_slopes`."
        )
    else:
        return
    raise InputError(detail, field="random_slopes", column=factor.name)
