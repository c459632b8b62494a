"""What the requests and results of both kinds of reserve share."""

from typing import Annotated

import numpy as np
from pydantic import Field

from app.estimators.arrays import Vector
from app.kinds.results import Reply
from app.problems import figure

GRAIN_MONTHS: dict[str, int] = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}

_Force = Annotated[float, Field(ge=-0.1, le=1)]
ForceOfInterest = Annotated[
    _Force
    | Annotated[dict[Annotated[float, Field(ge=0, le=200)], _Force], Field(min_length=1, max_length=2400)]
    | Annotated[list[_Force], Field(min_length=1, max_length=200)],
    Field(
        description="A year: 0.04 discounts by exp(−0.04 t). Or a curve of spot forces by term in years, "
        '{"1": 0.03, "10": 0.04}, linear between the terms and level outside. A list is for the terms 1, 2, 3, …'
    ),
]


class Scored(Reply):
    """A projection against what was paid after the valuation, as in Table A.5 of Zhou (2011). Null without it."""

    actual: float | None = Field(default=None, description="What the data shows as paid after the valuation.")
    expected: float | None = Field(default=None, description="The part of the reserve that falls in the same time.")
    difference: float | None = Field(default=None, description="Expected less actual.")
    relative_difference: float | None = Field(default=None, description="The difference as a share of the actual.")


class ProjectedCell(Reply):
    origin: str
    development: float = Field(description="The age as the data numbers it, or else counted from 1.")
    incremental: float
    cumulative: float
    observed: bool = Field(description="False for a projected cell.")
    tail: bool = Field(description="True for the cell that holds everything after the last age.")


class CashFlow(Reply):
    period: str = Field(description="The calendar period of payment.")
    amount: float
    discounted: float


def scores(actual: Vector, expected: Vector) -> dict[str, Vector]:
    """Return the columns of `Scored`."""
    difference = expected - actual
    relative = difference / np.where(actual == 0, np.nan, np.abs(actual))
    return {"actual": actual, "expected": expected, "difference": difference, "relative_difference": relative}


def reserve_finding(reserve: float, standard_error: float | None, discounted: float, score: Scored) -> str:
    """Return a reserve in plain words."""
    words = f"The reserve is {figure(reserve, 4)}"
    words += "." if standard_error is None else f", with a standard error of {figure(standard_error, 4)}."
    if figure(discounted, 4) != figure(reserve, 4):
        words += f" Discounted, it is {figure(discounted, 4)}."
    if score.actual is not None and score.expected is not None:
        words += (
            f" After the valuation {figure(score.actual, 4)} was paid, where {figure(score.expected, 4)} was projected."
        )
    return words
