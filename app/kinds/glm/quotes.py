"""Quotes from a stored GLM."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.glm.links import Link
from app.estimators.glm.predictor import Prediction
from app.kinds.experience import INTERVAL_QUANTILE
from app.kinds.glm import stored
from app.kinds.glm.replies import GlmParameters
from app.kinds.glm.request import GlmRequest
from app.kinds.glm.tables import rated_columns
from app.kinds.quoting import QuoteColumns, Quoter, QuoteRows
from app.kinds.results import Result
from app.kinds.shared.layout import Layout
from app.problems import InputError, quoted
from app.tabular.names import fold

_SIDES = np.array([[-INTERVAL_QUANTILE], [INTERVAL_QUANTILE]])


@dataclass(frozen=True)
class _Levels:
    """A random factor's levels, by their labels in the columns that identify them."""

    columns: Sequence[str]
    positions: dict[tuple[str | None, ...], int]

    def find(self, rows: QuoteRows) -> Codes:
        paths, unseen = zip(*(_labels(rows, column) for column in self.columns), strict=True), len(self.positions)
        return np.array([self.positions.get(path, unseen) for path in paths])


def quoter(request: GlmRequest, result: Result[GlmParameters]) -> Quoter:
    layout, predictor = Layout.from_state(result.state["layout"]), stored.restore(request, result)
    paths = map(tuple, result.tables["random_effects"].column("path").to_pylist() if predictor.counts else [])
    factors = [
        _Levels(factor["columns"], {path: index for index, path in enumerate(islice(paths, factor["count"]))})
        for factor in result.state["random"]
    ]
    lowest, highest = (
        -math.inf if request.family == "normal" else 0.0,
        1.0 if request.family == "binomial" else math.inf,
    )

    def quote(rows: QuoteRows) -> QuoteColumns:
        variables, levels = layout.read_rows(rows), [factor.find(rows) for factor in factors]
        prediction = predictor.predict(layout.design(variables), levels)
        valid = (prediction.mean >= lowest) & (prediction.mean <= highest) & ~prediction.undetermined
        if not valid.all():
            raise _refusal(request, prediction, int(np.argmin(valid)))
        columns, known = rated_columns(predictor, prediction), layout.has_data(variables)
        columns["fully_credible"] &= known
        for codes, count in zip(levels, predictor.counts, strict=True):
            known &= codes < count
        lower, upper = _interval(predictor.link, prediction)
        return columns | {
            "lower": np.maximum(lower, lowest),
            "upper": np.minimum(upper, highest),
            "known_entity": known,
        }

    return quote


def _labels(rows: QuoteRows, column: str) -> Sequence[str | None]:
    """Null asks for a new level. A column that is left out is more likely a slip, and is an error."""
    labels = rows.optional_labels(column)
    for index, label in enumerate(labels):
        if label is None and fold(column) not in map(fold, rows.rows[index]):
            raise rows.error(index, column, f"has no column {quoted(column)}. Send its level, or null for a new one.")
    return labels


def _interval(link: Link, prediction: Prediction) -> tuple[Vector, Vector]:
    """Return the interval for η, as means. An end at which the link has no mean is NaN."""
    ends = link.mean(prediction.predictor + _SIDES * np.sqrt(prediction.variance))
    return (ends[1], ends[0]) if link.name.startswith("inverse") else (ends[0], ends[1])


def _refusal(request: GlmRequest, prediction: Prediction, index: int) -> InputError:
    if prediction.undetermined[index]:
        detail = (
            f"Row {index + 1} lies in a class that had no claims, or that the terms separate perfectly, so the fit "
            "has no usable premium for it. Its warnings name the levels. Group them, or make the factor random."
        )
    else:
        detail = (
            f"Row {index + 1} has no premium: under the {request.link} link its mean falls outside the range of the "
            f"{request.family} family. Check its values, or fit with the log link (logit for a binomial)."
        )
    return InputError(detail, code="invalid_quote", field="rows", row=index + 1)
