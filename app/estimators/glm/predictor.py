"""Premiums and their full credibility, for classes and for quotes, from a fit's effects and covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Mask, Vector
from app.estimators.glm.bias import corrected_means
from app.estimators.glm.covariance import Covariance
from app.estimators.glm.design import Design, Entries, Term
from app.estimators.glm.full_credibility import Standard, volume_multiple
from app.estimators.glm.links import Link
from app.estimators.glm.separation import UNDETERMINED

_FEW_ROWS = 500  # below this, setting up a `Design` costs more than it saves
_CHUNK_ROWS = 50_000


@dataclass(frozen=True)
class Prediction:
    predictor: Vector  # η, with no correction of bias
    mean: Vector
    variance: Vector  # s²
    probability: Vector  # π
    multiple: Vector  # of the portfolio's volume, at which π would be p
    undetermined: Mask  # the row rests on a coefficient that has no finite estimate


@dataclass(frozen=True)
class Predictor:
    link: Link
    standard: Standard
    effects: Vector  # β, and then each random factor's effects
    unit_covariance: Covariance
    dispersion: float
    counts: Sequence[int] = ()  # of each random factor's levels. A row with this as its code has an unseen level
    variances: Sequence[float] = ()  # τ² of each random factor
    separate: bool = False  # leave out the covariance between coefficients and random effects
    bias: Vector | None = None
    probe: Vector | None = None  # see `Separation.probe`

    def predict(self, design: Design, levels: Sequence[Codes] = ()) -> Prediction:
        if not levels:
            return self._predict_fixed(design if design.rows > _FEW_ROWS else Entries.of(design.rows, design.terms))
        if design.rows <= _CHUNK_ROWS:
            return self._predict_mixed(design, levels)
        chunks = np.array_split(np.arange(design.rows), design.rows // _CHUNK_ROWS + 1)
        parts = [self._predict_mixed(design.take(rows), [codes[rows] for codes in levels]) for rows in chunks]
        return Prediction(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Prediction)))

    def _predict_fixed(self, rows: Design | Entries) -> Prediction:
        predictor = rows.times(self.effects)
        variance = self.dispersion * np.maximum(rows.quadratic_forms(self.unit_covariance.head), 0.0)
        mean = self.link.mean(predictor)
        probability, target = self.standard.assess(self.link, predictor, mean, variance)
        if self.bias is not None:
            mean = corrected_means(self.link, predictor, rows.times(self.bias), variance)
        return Prediction(predictor, mean, variance, probability, variance / target, self._undetermined(rows, mean))

    def _predict_mixed(self, design: Design, levels: Sequence[Codes]) -> Prediction:
        random = [Term(count, codes) for count, codes in zip(self.counts, levels, strict=True)]
        whole, covariance = Entries.of(design.rows, [*design.terms, *random]), self._covariance
        fixed, drawn = whole.part(slice(len(design.terms))), whole.part(slice(len(design.terms), None))
        seen = drawn.values
        variances, of_average = self._variances
        unseen = (1 - seen) @ variances
        # However large the portfolio grows, the average of a factor's effects stays mixed up with the intercept.
        lasting = unseen + (1 + (seen if self.separate else -seen)) @ of_average
        if self.separate:
            variance = fixed.quadratic_forms(covariance.head) + drawn.times(covariance.diagonal) + unseen
        else:
            variance = np.maximum(covariance.quadratic_forms(whole.part(slice(-1)), levels[-1]), 0.0) + unseen
        predictor = whole.times(self.effects)
        mean = self.link.mean(predictor)
        probability, target = self.standard.assess(self.link, predictor, mean, variance)

        own = covariance.own.take(levels[-1], mode="clip") * seen[:, -1]
        credibility = 1 - own / (variances[-1] or 1.0)
        lasting = np.minimum(lasting, variance - own)
        multiple = volume_multiple(target - lasting, variance - own - lasting, own, credibility)
        return Prediction(predictor, mean, variance, probability, multiple, self._undetermined(fixed, mean))

    def _undetermined(self, rows: Design | Entries, like: Vector) -> Mask:
        return np.zeros(len(like), bool) if self.probe is None else np.abs(rows.times(self.probe)) > UNDETERMINED

    @cached_property
    def _covariance(self) -> Covariance:
        return self.unit_covariance.scaled(self.dispersion)

    @cached_property
    def _variances(self) -> tuple[Vector, Vector]:
        """Each factor's τ², and the variance of the average of its effects."""
        return np.array(self.variances), np.array(self.variances) / np.array(self.counts)
