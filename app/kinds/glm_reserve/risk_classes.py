"""The risk classes: each distinct combination of the values of the terms."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Codes, Vector
from app.estimators.glm.design import Design
from app.estimators.groups import Groups
from app.kinds.glm_reserve.request import GlmReserveRequest
from app.kinds.shared.design import read_layout, without_aliases
from app.kinds.shared.grouping import by_number, class_objects, combined
from app.kinds.shared.layout import Layout, Variables
from app.limits import Limits
from app.problems import InputError, Notice, quoted
from app.tabular.labels import label_of
from app.tabular.table import Table


@dataclass(frozen=True)
class RiskClasses:
    layout: Layout
    design: Design  # one row for each class
    variables: Variables
    codes: Codes  # the class of each row of the table that they were read from
    notices: list[Notice]

    def column(self) -> pa.Array:
        """Return each class as an object."""
        codes, factors = self.variables.codes, self.layout.factors
        parts = {name: pa.array(factors[name].levels, pa.string()).take(codes[name]) for name in codes}
        parts |= {name: pa.array(values) for name, values in self.variables.numbers.items()}
        return class_objects(parts)

    def of_claims(self, claims: Table) -> Codes:
        """Return the class of each claim, which the policies must have."""
        count, columns = self.design.rows, []
        for name, codes in self.variables.codes.items():
            labels, positions = claims.labels(name, "terms"), self.layout.factors[name].positions
            found = np.array([positions.get(label, len(positions)) for label in labels.names.to_pylist()], np.intp)
            columns.append(Groups(np.append(codes, found[labels.codes]), len(positions) + 1))
        for name, values in self.variables.numbers.items():
            columns.append(by_number(np.append(values, claims.numbers(name, "terms"))))
        keys = combined(count + len(claims), columns).codes
        owners = np.full(keys.max() + 1, -1)
        owners[keys[:count]] = np.arange(count)
        classes: Codes = owners[keys[count:]]
        if classes.min() < 0:
            raise self._no_exposure(claims, int(np.argmin(classes)))
        return classes

    def _no_exposure(self, claims: Table, index: int) -> InputError:
        names, row = [*self.variables.codes, *self.variables.numbers], claims.row_number(index)
        values = ", ".join(f"{name} = {quoted(label_of(claims.column(name)[index].as_py()))}" for name in names)
        detail = f"Row {row} is a claim in a class with no exposure: no policy with {values} was in force."
        return InputError(f"{detail} Add its policies, or correct the claim.", field="terms", row=row)


def read_classes(table: Table, request: GlmReserveRequest, weights: Vector, limits: Limits) -> RiskClasses:
    layout, variables = read_layout(table, request.terms, request.categorical, request.base_levels, weights, limits)
    levels = [Groups(codes, len(layout.factors[name].levels)) for name, codes in variables.codes.items()]
    classes = combined(len(table), [*levels, *map(by_number, variables.numbers.values())])
    coded = without_aliases(layout, variables.take(classes.representatives()))
    return RiskClasses(coded.layout, coded.design, coded.variables, classes.codes, coded.notices)
