"""The 95% intervals of the experience kinds, in their tables and their quotes."""

from typing import Literal, TypeAlias

import numpy as np
from pydantic import Field

from app.estimators.arrays import Vector
from app.estimators.intervals import gamma_bounds, normal_bounds
from app.kinds.results import Reply

# A fit keeps its law in its state. One that has none was stored by 0.1.0 or made for its premiums alone, and its
# bounds are the premium ± 1.96 standard errors.
Law: TypeAlias = Literal["normal", "gamma"]

INTERVAL_ERROR = "The error that `lower` and `upper` rest on: it allows for the variances being estimates, too."
LOWER = "The lower end of a 95% interval for the true mean. Null where the data and `known` leave no error at all."
UPPER = "The upper end of that interval."

_BLOCK = 1 << 13  # premiums whose intermediate results stay in the processor's cache


class IntervalColumns(Reply):
    interval_error: float | None = Field(None, description=INTERVAL_ERROR)
    lower: float | None = Field(None, description=LOWER)
    upper: float | None = Field(None, description=UPPER)


def law_of(values: Vector) -> Law:
    return "gamma" if values.min() >= 0 else "normal"


def bounds(premiums: Vector, errors: Vector, law: Law | None) -> tuple[Vector, Vector]:
    """`errors` are root mean squared. An error of 0 says that the data show none, not that there is none."""
    if law is not None and not errors.all():
        errors = np.where(errors > 0, errors, np.nan)
    of_law = gamma_bounds if law == "gamma" else normal_bounds
    if len(premiums) <= _BLOCK:
        return of_law(premiums, errors)
    ends = np.empty((2, len(premiums)))
    for start in range(0, len(premiums), _BLOCK):
        block = slice(start, start + _BLOCK)
        ends[0, block], ends[1, block] = of_law(premiums[block], errors[block])
    return ends[0], ends[1]


def interval_columns(premiums: Vector, errors: Vector | None, law: Law) -> dict[str, Vector]:
    """Return the fields of `IntervalColumns` from root mean squared errors, or nothing for a fit without intervals."""
    if errors is None:
        return {}
    lower, upper = bounds(premiums, errors, law)
    return {"interval_error": errors, "lower": lower, "upper": upper}
