"""The risk classes: each distinct combination of the values of the terms."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Codes, Vector
from app.estimators.glm.design import Design
from app.kinds.glm_reserve.requests import GlmReserveRequest
from app.kinds.shared.design import read_layout, without_aliases
from app.kinds.shared.layout import Layout, Variables
from app.limits import Limits
from app.problems import InputError, Notice, quoted
from app.tabular.labels import compact, label_of
from app.tabular.table import Table


@dataclass(frozen=True)
class RiskClasses:
    layout: Layout
    design: Design  # one row for each class
    variables: Variables
    codes: Codes  # the class of each row of the table that they were read from
    notices: list[Notice]

    def column(self) -> pa.Array:
        """Return each class as an object. Parquet has no object without fields, so a lone class gets a name."""
        codes, factors = self.variables.codes, self.layout.factors
        parts = {name: pa.array(factors[name].levels, pa.string()).take(codes[name]) for name in codes}
        parts |= {name: pa.array(values) for name, values in self.variables.numbers.items()}
        parts = parts or {"portfolio": pa.array(["all"])}
        return pa.StructArray.from_arrays(list(parts.values()), list(parts))

    def of_claims(self, claims: Table) -> Codes:
        """Return the class of each claim, which the policies must have."""
        count, columns = self.design.rows, []
        for name, codes in self.variables.codes.items():
            labels, positions = claims.labels(name, "terms"), self.layout.factors[name].positions
            found = np.array([positions.get(label, len(positions)) for label in labels.names.to_pylist()], np.intp)
            columns.append(np.append(codes, found[labels.codes]))
        for name, values in self.variables.numbers.items():
            columns.append(_ranks(np.append(values, claims.numbers(name, "terms"))))
        keys = _combined(columns, count + len(claims))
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
    codes = _combined([*variables.codes.values(), *map(_ranks, variables.numbers.values())], len(table))
    member = np.empty(codes.max() + 1, np.intp)
    member[codes] = np.arange(len(codes))
    coded = without_aliases(layout, variables.take(member))
    return RiskClasses(coded.layout, coded.design, coded.variables, codes, coded.notices)


def _ranks(values: Vector) -> Codes:
    whole = values.astype(np.int64) if np.abs(values).max() < 2**53 else None
    if whole is not None and (whole == values).all():
        return compact(whole)[0]
    return np.unique(values, return_inverse=True)[1]


def _combined(columns: list[Codes], rows: int) -> Codes:
    """Return each row's rank among the distinct combinations of some codes."""
    keys, size = np.zeros(rows, np.intp), 1
    for codes in columns:
        if size * (count := int(codes.max()) + 1) > 2**62:
            keys, distinct = compact(keys)
            size = len(distinct)
        keys *= count
        keys += codes
        size *= count
    return compact(keys)[0] if size <= 4 * rows else np.unique(keys, return_inverse=True)[1]
