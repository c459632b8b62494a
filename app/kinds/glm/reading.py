"""A request's data as arrays. Rows that agree in every column of the model form a class, and share one design row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.glm.design import Design
from app.estimators.glm.links import Link
from app.estimators.glm.model import Model
from app.estimators.groups import Groups
from app.kinds.glm.observations import read_observations
from app.kinds.glm.random_factors import RandomFactor, read_random_factors, read_slopes, require_room
from app.kinds.glm.request import GlmRequest
from app.kinds.kind import Context
from app.kinds.shared.design import codes_as_slopes, mistyped_numbers, read_layout, without_aliases
from app.kinds.shared.grouping import by_number, class_objects, combined
from app.kinds.shared.layout import Layout, Variables
from app.kinds.shared.packed_periods import periods_as_slopes
from app.problems import InputError, Notice, quoted
from app.tabular.table import Table


@dataclass(frozen=True)
class Portfolio:
    table: Table
    model: Model  # of the rows
    classes: Groups  # the rows, by class
    layout: Layout
    variables: Variables  # of the classes
    design: Design  # of the classes
    factors: list[RandomFactor]
    levels: list[Codes]  # each class's level of each random factor
    notices: list[Notice]
    expected: dict[str, Vector]  # the classes' manual rates under their column's name, if there are any
    sloped: Codes  # the columns of the design that have random slopes

    def offset(self, link: Link) -> Vector | None:
        """Return the part of each class's η that its manual rate gives."""
        return next(map(link.predictor, self.expected.values()), None)

    @property
    def slope_names(self) -> list[str]:
        return [self.layout.names[column] for column in self.sloped]

    @cached_property
    def to_slopes(self) -> Matrix:
        """What turns the design into a column of ones and the covariates of the slopes, in the user's units."""
        return np.linalg.inv(self.layout.uncentring)[:, [0, *self.sloped]]

    @cached_property
    def observed(self) -> Vector:
        """Each class's mean per unit of exposure."""
        return self.classes.sum(self.model.weights * self.model.response) / self.exposures

    @cached_property
    def exposures(self) -> Vector:
        return self.classes.sum(self.model.weights)

    def class_column(self) -> pa.Array:
        """Return each class as an object of its labels and numbers."""
        columns: dict[str, pa.Array] = {}
        for name in self.layout.table_columns:
            if (factor := self.layout.factors.get(name)) is None:
                columns[name] = pa.array(self.variables.numbers[name])
            else:
                columns[name] = pa.array(factor.levels, pa.string()).take(self.variables.codes[name])
        for random, levels in zip(self.factors, self.levels, strict=True):
            columns |= {name: random.labels(name, levels) for name in random.columns if name not in columns}
        columns |= {name: pa.array(rates) for name, rates in self.expected.items() if name not in columns}
        return class_objects(columns)


def read_portfolio(request: GlmRequest, context: Context) -> Portfolio:
    observations = read_observations(request, context)
    table, model = observations.table, observations.model
    _refuse_response_as_term(request, table)
    layout, variables = read_layout(
        table, request.terms, request.categorical, request.base_levels, model.weights, context.limits
    )
    factors, notices = read_random_factors(request, table)
    expected = {} if observations.expected is None else {str(request.expected): observations.expected}
    classes = combined(
        len(table), chain(_groupings(table, layout, variables, factors), map(by_number, expected.values()))
    )
    members = classes.representatives()
    variables = variables.take(members)
    coded = without_aliases(layout, variables)
    sloped, meant = read_slopes(request, table, coded.layout, coded.design)
    if factors:
        require_room(factors, coded.design, len(sloped), len(table), context.limits)
    levels = [factor.rows.codes[members] for factor in factors]
    misread = [
        *periods_as_slopes(table, layout.centres),
        *mistyped_numbers(layout, table, request.categorical),
        *codes_as_slopes(layout, variables, meant),
    ]
    notices = [*observations.notices, *misread, *coded.notices, *notices]
    expected = {name: rates[members] for name, rates in expected.items()}
    return Portfolio(
        table, model, classes, coded.layout, variables, coded.design, factors, levels, notices, expected, sloped
    )


def _refuse_response_as_term(request: GlmRequest, table: Table) -> None:
    response, expected = table.resolve(request.response, "response"), [request.expected] if request.expected else []
    for field, terms in (("terms", request.terms), ("random", request.random), ("expected", expected)):
        for term in terms:
            if any(table.resolve(name, field) == response for name in ([term] if isinstance(term, str) else term)):
                detail = f"The response {quoted(request.response)} cannot explain itself. Remove it from `{field}`."
                raise InputError(detail, field=field, column=request.response)


def _groupings(table: Table, layout: Layout, variables: Variables, factors: Sequence[RandomFactor]) -> Iterator[Groups]:
    for name in layout.table_columns:
        if name in layout.factors:
            yield Groups(variables.codes[name], len(layout.factors[name].levels))
        elif pa.types.is_signed_integer(table.column(name).type):
            labels = table.labels(name)
            yield Groups(labels.codes, labels.count)
        else:
            yield by_number(variables.numbers[name])
    yield from (factor.rows for factor in factors)
