"""The quotes of the experience kinds."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pydantic import Field

from app.estimators.arrays import Matrix, Vector
from app.kinds.quoting import LARGE_BATCH, QuoteRows
from app.kinds.results import Reply
from app.kinds.shared.intervals import INTERVAL_ERROR, LOWER, UPPER, Law, bounds
from app.tabular.building import column_array

_QUOTED = ("premium", "standard_error", "interval_error", "lower", "upper", "own", "collective", "credibility")


class ExperienceQuote(Reply):
    premium: float = Field(description="The credibility premium per unit of weight.")
    standard_error: float | None = Field(
        description="Its root mean squared error, the collective's included, with the variances taken as exact."
    )
    interval_error: float | None = Field(description=INTERVAL_ERROR)
    lower: float | None = Field(description=LOWER)
    upper: float | None = Field(description=UPPER)
    known_entity: bool
    own: float | None = Field(description="What the entity's own experience gives. Null if it has none.")
    collective: float = Field(description="What the entity would be charged with no experience of its own.")
    credibility: float | None = Field(description="The weight that the premium gives to `own`.")


class RatedQuote(ExperienceQuote):
    modifier: float | None = Field(None, description="With manual rates: the premium over the row's manual rate.")


class Premiums(NamedTuple):
    """Premiums on the model's scale, with their mean squared errors."""

    premiums: Vector
    errors: Vector
    interval_errors: Vector

    @classmethod
    def of(cls, table: pa.Table) -> "Premiums":
        """Undo `node_columns`."""
        widened = "interval_error" if "interval_error" in table.column_names else "standard_error"
        premiums, errors, interval_errors = (
            on_model_scale(table, name) for name in ("premium", "standard_error", widened)
        )
        return cls(premiums, errors**2, interval_errors**2)

    def followed_by(self, premium: float, error: float, interval_error: float) -> "Premiums":
        return Premiums(*map(np.append, self, (premium, error, interval_error)))

    def matrix(self, own: Vector, collective: Vector, credibility: Vector, law: Law | None) -> Matrix:
        """Return the numbers of a quote, one row for each premium."""
        errors, widened = np.sqrt(self.errors), np.sqrt(self.interval_errors)
        lower, upper = bounds(self.premiums, widened, law)
        return np.column_stack([self.premiums, errors, widened, lower, upper, own, collective, credibility])

    def unseen_matrix(self, law: Law | None) -> Matrix:
        """The same for risks with no experience of their own."""
        none = np.zeros(len(self.premiums))
        return self.matrix(none + np.nan, self.premiums, none, law)


def quote_columns(matrix: Matrix, rows: QuoteRows, expected: str | None) -> dict[str, Any]:
    """Name the columns of a fresh `Premiums.matrix` of these rows, after applying the rows' manual rates to it."""
    if expected is None:
        return dict(zip(_QUOTED, matrix.T.tolist() if len(matrix) < LARGE_BATCH else matrix.T, strict=True))
    manual = rows.numbers(expected)
    if manual.min() <= 0:
        index = int(np.argmax(manual <= 0))
        raise rows.error(index, expected, f"has a manual rate of {manual[index]:g}. Manual rates must be above 0.")
    modifiers = matrix[:, 0].tolist()
    matrix[:, :-1] *= manual[:, None]
    return quote_columns(matrix, rows, None) | {"modifier": modifiers}


def on_model_scale(table: pa.Table, name: str) -> Vector:
    """Return a column of amounts, as ratios to the manual rates where there are any."""
    amounts: Vector = column_array(table, name)
    return amounts / column_array(table, "expected") if "expected" in table.column_names else amounts
