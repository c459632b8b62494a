"""Current rates that come from another fit. The tariff keeps a copy, so deleting the original changes no price."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.kinds.kind import Context, Fit
from app.kinds.results import Result
from app.kinds.shared.books import book_premiums
from app.kinds.shared.kept import keep, restore
from app.kinds.tariff.request import TariffRequest
from app.problems import InputError
from app.tabular.table import Table

_KEY = "expected"


@dataclass(frozen=True)
class Complement:
    fit: Fit
    state: dict[str, Any]  # to add to the tariff's
    tables: dict[str, pa.Table]  # likewise

    @classmethod
    def of(cls, request: TariffRequest, context: Context) -> "Complement | None":
        if not (used := request.fits_used()):
            return None
        state, tables = keep(fit := context.load_fit(used[0]), _KEY)
        return cls(fit, {_KEY: state}, tables)

    def rates(self, table: Table) -> Vector:
        rates = book_premiums(self.fit, table)
        if rates.min() <= 0:
            row = table.row_number(np.argmin(rates > 0))
            detail = f"The fit in `expected` gives row {row} a premium of 0 or less. Current rates must be above 0."
            raise InputError(detail, field="expected", row=row)
        return rates


def kept_complement(result: Result[Any]) -> Fit | None:
    return restore(result.state[_KEY], result.tables, _KEY) if _KEY in result.state else None
