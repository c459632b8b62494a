"""The `errors` field of a request, and the period column as the time axis of correlated errors."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from app.estimators.groups import Groups
from app.estimators.likelihood.structures import error_structure
from app.estimators.likelihood.whitening import CorrelatedErrors
from app.kinds.requests import Strict
from app.limits import Limits
from app.problems import InputError, TooLargeError, quoted, require_memory
from app.tabular.labels import label_of
from app.tabular.periods import Periods, read_periods
from app.tabular.table import Table

MOST_LAGS = 12
KnownCorrelations = Annotated[list[Annotated[float, Field(gt=-1, lt=1)]], Field(max_length=MOST_LAGS)]


class Errors(Strict):
    """How the errors of one risk are correlated between periods. Distance counts the periods that are missing too."""

    structure: Literal["independent", "ma", "ar", "exchangeable"] = Field(
        "independent",
        description="`ma`: correlated up to `order` periods apart. `ar`: a correlation that fades with distance. "
        "`exchangeable`: one correlation at every distance.",
    )
    order: int = Field(1, ge=1, le=MOST_LAGS, description="The order of `ma` and `ar`.")

    @model_validator(mode="after")
    def _order_suits(self) -> Self:
        if self.order != 1 and self.structure not in ("ma", "ar"):
            raise ValueError(f"`order` applies to `ma` and `ar` errors only. Leave it out for `{self.structure}`.")
        return self

    @property
    def correlated(self) -> bool:
        return self.structure != "independent"

    @property
    def label(self) -> str:
        """The structure's name in a sentence."""
        return f"{self.structure.upper()}({self.order})" if self.structure in ("ma", "ar") else self.structure

    def check(self, period: str | None, known_correlations: list[float] | None) -> None:
        """For a request's validator: raise `ValueError` unless the other fields suit these errors."""
        if self.correlated and period is None:
            raise ValueError(f"{self.label} errors need `period`, the column that orders the rows in time.")
        count = self.order if self.correlated else 0
        if known_correlations is not None and len(known_correlations) != count:
            given = f"`known.error_correlations` holds {len(known_correlations)}"
            raise ValueError(f"{given}, but {self.label} errors have {count}. Change it, or `errors`.")


def read_errors(
    errors: Errors, table: Table, period: str | None, series: Groups, limits: Limits, member: str = "entity"
) -> CorrelatedErrors | None:
    """Return the errors of each series (one `member`: an entity or a cell), or None if they are independent."""
    structure = error_structure(errors.structure, errors.order)
    if structure is None or period is None:
        return None
    periods = read_periods(table, period, "period")
    _require_distinct(table, period, periods, series, member)
    correlated = CorrelatedErrors(structure, series, periods.positions)
    if correlated.longest > limits.max_coefficients:
        what = f"With correlated errors, the {correlated.longest:,} periods of one {member}"
        raise TooLargeError(what, limits.max_coefficients, "max_coefficients")
    require_memory(correlated.bytes_needed, "correlated errors on these patterns of periods", limits.fit_memory_bytes)
    return correlated


def _require_distinct(table: Table, column: str, periods: Periods, series: Groups, member: str) -> None:
    keys = series.codes * periods.labels.count + periods.labels.codes
    order = np.argsort(keys, kind="stable")
    repeats = np.flatnonzero(np.diff(keys[order]) == 0)
    if len(repeats):
        position = repeats[np.argmin(order[repeats + 1])]
        first, second = table.row_number(order[position]), table.row_number(order[position + 1])
        label = quoted(label_of(periods.labels.names[periods.labels.codes[order[position]]].as_py()))
        raise InputError(
            f"Rows {first} and {second} are both period {label} of the same {member} in column {quoted(column)}. "
            "Correlated errors need one row for each period: combine the rows, or use independent errors.",
            field="period",
            row=second,
            column=column,
        )
