"""A request's data as arrays. Rows that agree in every column of the model form a class, and share one design row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from app.estimators.arrays import Codes, Vector
from app.estimators.glm.design import Design
from app.estimators.glm.model import Model
from app.estimators.groups import Groups
from app.kinds.glm.observations import read_observations
from app.kinds.glm.random_factors import RandomFactor, read_random_factors, require_room
from app.kinds.glm.request import GlmRequest
from app.kinds.kind import Context
from app.kinds.shared.design import mistyped_numbers, read_layout, without_aliases
from app.kinds.shared.grouping import by_number, class_objects, combined
from app.kinds.shared.layout import Layout, Variables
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
        return class_objects(columns)


def read_portfolio(request: GlmRequest, context: Context) -> Portfolio:
    observations = read_observations(request, context)
    table, model = observations.table, observations.model
    _refuse_response_as_term(request, table)
    layout, variables = read_layout(
        table, request.terms, request.categorical, request.base_levels, model.weights, context.limits
    )
    factors, notices = read_random_factors(request, table)
    classes = combined(len(table), _groupings(layout, variables, factors))
    members = classes.representatives()
    variables = variables.take(members)
    coded = without_aliases(layout, variables)
    if factors:
        require_room(factors, coded.design, len(table), context.limits)
    levels = [factor.rows.codes[members] for factor in factors]
    notices = [*observations.notices, *mistyped_numbers(layout, table, request.categorical), *coded.notices, *notices]
    return Portfolio(table, model, classes, coded.layout, variables, coded.design, factors, levels, notices)


def _refuse_response_as_term(request: GlmRequest, table: Table) -> None:
    response = table.resolve(request.response, "response")
    for field, terms in (("terms", request.terms), ("random", request.random)):
        for term in terms:
            if any(table.resolve(name, field) == response for name in ([term] if isinstance(term, str) else term)):
                detail = f"The response {quoted(request.response)} cannot explain itself. Remove it from `{field}`."
                raise InputError(detail, field=field, column=request.response)


def _groupings(layout: Layout, variables: Variables, factors: Sequence[RandomFactor]) -> Iterator[Groups]:
    for name in layout.table_columns:
        if name in layout.factors:
            yield Groups(variables.codes[name], len(layout.factors[name].levels))
        else:
            yield by_number(variables.numbers[name])
    yield from (factor.rows for factor in factors)
