"""Quotes from a stored GLM."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import pyarrow.compute as pc

from app.estimators.arrays import Codes, Mask, Vector
from app.estimators.glm.families import named_family
from app.estimators.glm.predictor import Prediction
from app.kinds.glm import stored
from app.kinds.glm.observations import rate_rule, unusable_rates
from app.kinds.glm.replies import GlmParameters
from app.kinds.glm.request import GlmRequest
from app.kinds.glm.tables import rated_columns
from app.kinds.quoting import QuoteColumns, Quoter, QuoteRows
from app.kinds.results import Result
from app.kinds.shared.extrapolation import beyond, outside_data, ranges_of
from app.kinds.shared.layout import Layout
from app.problems import InputError, quoted
from app.tabular.names import fold


@dataclass(frozen=True)
class _Levels:
    """A random factor's levels, by their labels in the columns that identify them."""

    columns: Sequence[str]
    positions: dict[tuple[str | None, ...], int]

    def find(self, rows: QuoteRows) -> tuple[Codes, dict[str, Mask]]:
        """Return each row's level, and where one is unseen, the columns that make it so."""
        labels, unseen = [_labels(rows, column) for column in self.columns], len(self.positions)
        codes = np.array([self.positions.get(path, unseen) for path in zip(*labels, strict=True)])
        if codes.max() < unseen:
            return codes, {}
        new = np.array([[label not in seen for label in own] for own, seen in zip(labels, self._seen, strict=True)])
        new[-1] |= (codes == unseen) & ~new.any(axis=0)  # known labels, in a combination that is not
        return codes, dict(zip(self.columns, new, strict=True))

    @cached_property
    def _seen(self) -> list[set[str | None]]:
        return [set(labels) for labels in zip(*self.positions, strict=True)]


def quoter(request: GlmRequest, result: Result[GlmParameters]) -> Quoter:
    layout, predictor = Layout.from_state(result.state["layout"]), stored.restore(request, result)
    paths = map(tuple, result.tables["random_effects"].column("path").to_pylist() if predictor.counts else [])
    factors = [
        _Levels(factor["columns"], {path: index for index, path in enumerate(islice(paths, factor["count"]))})
        for factor in result.state["random"]
    ]
    # A fit stored by version 0.1.0 kept no ranges, but its classes hold them.
    classes = result.tables["classes"].column("class")
    ranges = layout.ranges or ranges_of({name: pc.struct_field(classes, [name]).to_numpy() for name in layout.centres})
    family = named_family(request.family, request.power)

    def quote(rows: QuoteRows) -> QuoteColumns:
        variables, found = layout.read_rows(rows), [factor.find(rows) for factor in factors]
        levels, rates = [codes for codes, _ in found], _rates(request, rows)
        offset = None if rates is None else predictor.link.predictor(rates)
        prediction = predictor.predict(layout.design(variables), levels, offset)
        valid = (prediction.mean >= family.lowest) & (prediction.mean <= family.highest) & ~prediction.undetermined
        if not valid.all():
            raise _refusal(request, prediction, int(np.argmin(valid)))
        columns, known = rated_columns(predictor, prediction), layout.has_data(variables)
        columns["fully_credible"] &= known
        for codes, count in zip(levels, predictor.counts, strict=True):
            known &= codes < count
        lower, upper = predictor.interval(prediction)
        columns |= {
            "lower": np.maximum(lower, family.lowest),
            "upper": np.minimum(upper, family.highest),
            "known_entity": known,
            "outside_data": outside_data(len(rows), beyond(ranges, variables.numbers), *(new for _, new in found)),
        }
        return columns if rates is None else columns | {"modifier": prediction.mean / rates}

    return quote


def _rates(request: GlmRequest, rows: QuoteRows) -> Vector | None:
    if request.expected is None:
        return None
    rates = rows.numbers(request.expected)
    if (unusable := unusable_rates(request, rates)).any():
        index = int(np.argmax(unusable))
        raise rows.error(index, request.expected, f"has a manual rate of {rates[index]:g}. {rate_rule(request)}")
    return rates


def _labels(rows: QuoteRows, column: str) -> Sequence[str | None]:
    """Null asks for a new level. A column that is left out is more likely a slip, and is an error."""
    labels = rows.optional_labels(column)
    for index, label in enumerate(labels):
        if label is None and fold(column) not in map(fold, rows.rows[index]):
            raise rows.error(index, column, f"has no column {quoted(column)}. Send its level, or null for a new one.")
    return labels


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
