"""What the kinds with a `family` share: its name, and the checks of a request and a response against it."""

from typing import Protocol

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.glm.families import Family, FamilyName, named_family
from app.problems import InputError, quoted
from app.tabular.table import Table


class FamilyRequest(Protocol):
    response: str
    exposure: str | None

    @property
    def family(self) -> FamilyName: ...


def family_by_name(name: FamilyName, power: float | None = None) -> tuple[str, Family]:
    """Return a family under the name that a comparison shows."""
    return f"tweedie, power {power:g}" if name == "tweedie" else name, named_family(name, power)


def check_power(name: FamilyName, power: float | None) -> None:
    if (power is None) == (name == "tweedie"):
        raise ValueError("Give `power` with the tweedie family, and with no other. 1.5 is usual for pure premiums.")


def require_range(request: FamilyRequest, table: Table, family: Family, values: Vector, response: Vector) -> None:
    """Refuse a `response` that the family cannot give. `values` are as the column has them, before any exposure."""
    column = request.response
    if not (allowed := family.allows(response) & np.isfinite(response)).all():
        index = np.argmin(allowed)
        if not np.isfinite(response[index]):
            cure = "Divided by the row's exposure, that is too large to compute with. Check both."
        elif response[index] > family.highest:
            most = "the number of trials in `exposure`" if request.exposure else "1, unless `exposure` names the trials"
            cure = f"A binomial response is at most {most}."
        elif family.allows(np.zeros(1))[0]:
            cure = f"The {request.family} family needs 0 or more. Correct the row, or use the normal family."
        else:
            cure = (
                f"The {request.family} family needs a response above 0. Leave such rows out with `where`, or use the "
                "tweedie family with a `power` between 1 and 2, which allows zeros."
            )
        raise table.error(index, column, "response", f"the value {values[index]:.10g}", cure)
    if response.max() == family.lowest or response.min() == family.highest:
        what = "no claims" if response.max() == 0 else "only successes"
        detail = f"Column {quoted(column)} has {what}, so no rate can be estimated. Check the column and `where`."
        raise InputError(detail, field="response", column=column)
