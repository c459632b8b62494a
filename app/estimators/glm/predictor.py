"""Premiums and their full credibility, for classes and for quotes, from a fit's effects and covariance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Mask, Matrix, Vector
from app.estimators.glm import student
from app.estimators.glm.bias import corrected_means
from app.estimators.glm.covariance import Covariance, block_forms
from app.estimators.glm.design import Design, Entries, Term
from app.estimators.glm.full_credibility import Standard, volume_multiple
from app.estimators.glm.links import Link
from app.estimators.glm.separation import UNDETERMINED
from app.estimators.glm.solution import PosteriorErrors
from app.estimators.groups import ratio_or_zero

_FEW_ROWS = 500  # below this, setting up a `Design` costs more than it saves
_CHUNK_ROWS = 200_000


@dataclass(frozen=True)
class Prediction:
    """For each row: its premium, and how far that can be trusted."""

    predictor: Vector  # η, with no correction of bias
    mean: Vector
    variance: Vector  # s², with the variances of random effects taken as known
    probability: Vector  # π, with φ taken as known
    multiple: Vector  # of the portfolio's volume, at which the calibrated π would be p
    undetermined: Mask  # the row rests on a coefficient that has no finite estimate
    squared_error: Vector = field(default_factory=lambda: np.empty(0))  # of η, allowing for those variances
    calibrated: Vector = field(default_factory=lambda: np.empty(0))  # π, allowing for φ as well


@dataclass(frozen=True)
class Predictor:
    """All of a fit that premiums need."""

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
    freedom: float = math.inf  # the degrees of freedom of φ, or of θ
    posterior: PosteriorErrors | None = None
    slopes: Matrix | None = None  # (p, k): the design times this gives the covariates of the last factor's effects
    between: Matrix | None = None  # (k, k), the covariance of those effects
    inflation: float = 1.0  # of s² in a GLM with no random effects: see `Solution.theta_inflation`

    def predict(self, design: Design, levels: Sequence[Codes] = (), offset: Vector | None = None) -> Prediction:
        if not levels:
            # A fitted design has its blocks already.
            return self._predict_fixed(design if design.rows > _FEW_ROWS else _rows(design.rows, design.terms), offset)
        if design.rows <= _CHUNK_ROWS:
            return self._predict_mixed(design, levels, offset)
        parts = [
            self._predict_mixed(design.take(rows), [c[rows] for c in levels], None if offset is None else offset[rows])
            for rows in np.array_split(np.arange(design.rows), design.rows // _CHUNK_ROWS + 1)
        ]
        return Prediction(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Prediction)))

    def interval(self, prediction: Prediction) -> tuple[Vector, Vector]:
        """Return the 95% interval for η, as means. An end at which the link has no mean is NaN."""
        ends = self.link.mean(prediction.predictor + self._sides * np.sqrt(prediction.squared_error))
        return (ends[1], ends[0]) if self.link.name.startswith("inverse") else (ends[0], ends[1])

    def _predict_fixed(self, rows: Design | Entries, offset: Vector | None) -> Prediction:
        predictor = rows.times(self.effects) if offset is None else rows.times(self.effects) + offset
        variance = self.dispersion * np.maximum(rows.quadratic_forms(self.unit_covariance.head), 0.0)
        mean, error = self.link.mean(predictor), variance if self.inflation == 1 else variance * self.inflation
        probability, calibrated, target = self._assess(predictor, mean, variance, error)
        if self.bias is not None:
            mean = corrected_means(self.link, predictor, rows.times(self.bias), variance)
        undetermined = self._undetermined(rows, mean)
        return Prediction(predictor, mean, variance, probability, error / target, undetermined, error, calibrated)

    def _predict_mixed(self, design: Design, levels: Sequence[Codes], offset: Vector | None) -> Prediction:
        others = [Term(count, codes) for count, codes in zip(self.counts[:-1], levels, strict=False)]
        fixed = _rows(design.rows, design.terms)
        head = _rows(design.rows, [*design.terms, *others]) if others else fixed
        covariates = None if self.slopes is None else np.column_stack([fixed.times(s) for s in self.slopes.T])
        rows = _MixedRows(head, levels, self.counts, covariates)
        predictor = rows.times(self.effects) if offset is None else rows.times(self.effects) + offset
        mean, errors = self.link.mean(predictor), self._plug_in
        variance = rows.separate_variances(fixed, errors) if self.separate else rows.variances(errors)
        squared_error = variance
        if self.posterior is not None and not self.separate:
            errors = self.posterior
            squared_error = rows.variances(errors)
        probability, calibrated, target = self._assess(predictor, mean, squared_error, squared_error)

        priors, own = rows.priors(errors), rows.of_level(errors.covariance.own)
        # However large the portfolio grows, the average of a factor's effects stays mixed up with the intercept.
        shares = 1 - rows.seen + (1 + (rows.seen if self.separate else -rows.seen)) / rows.counts
        lasting = np.minimum((shares * priors).sum(axis=0), squared_error - own)
        credibility = np.maximum(1 - ratio_or_zero(own, priors[-1]), 0.0)
        multiple = volume_multiple(target - lasting, squared_error - own - lasting, own, credibility)
        undetermined = self._undetermined(fixed, mean)
        return Prediction(predictor, mean, variance, probability, multiple, undetermined, squared_error, calibrated)

    def _assess(
        self, predictor: Vector, mean: Vector, variance: Vector, error: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """Return π for a known variance and for an estimated squared error, and the errors that would make that p."""
        calibrated, target = self.standard.assess(self.link, predictor, mean, error, self.freedom)
        if self.freedom == math.inf:
            return calibrated, calibrated, target
        return self.standard.assess(self.link, predictor, mean, variance)[0], calibrated, target

    def _undetermined(self, rows: Design | Entries, like: Vector) -> Mask:
        return np.zeros(len(like), bool) if self.probe is None else np.abs(rows.times(self.probe)) > UNDETERMINED

    @cached_property
    def _sides(self) -> Matrix:
        quantile = student.quantile(0.975, self.freedom)
        return np.array([[-quantile], [quantile]])

    @cached_property
    def _plug_in(self) -> PosteriorErrors:
        """The errors if the posterior of the variances were a point at their estimates."""
        return PosteriorErrors(self.unit_covariance.scaled(self.dispersion), np.array(self.variances), self.between)


def _rows(count: int, terms: Sequence[Term]) -> Design | Entries:
    return Design(count, terms) if count > _FEW_ROWS else Entries.of(count, terms)


class _MixedRows:
    """Rows of [X Z], of which the last factor's part is kept apart from the head. Arrays by factor are (factors, n)."""

    def __init__(
        self, head: Design | Entries, levels: Sequence[Codes], counts: Sequence[int], covariates: Matrix | None
    ) -> None:
        self.head, self.levels, self.covariates = head, np.array(levels), covariates
        self.counts = np.array(counts)[:, None]
        self.seen = (self.levels < self.counts).astype(float)
        self.last = np.minimum(levels[-1], counts[-1] - 1)

    def times(self, effects: Vector) -> Vector:
        size = 1 if self.covariates is None else self.covariates.shape[1]
        width = len(effects) - size * int(self.counts[-1, 0])
        last = effects[width:].reshape(size, -1)[:, self.last]
        own = last[0] if self.covariates is None else np.einsum("kn,nk->n", last, self.covariates)
        return np.asarray(self.head.times(effects[:width]) + self.seen[-1] * own)

    def of_level(self, variances: Vector) -> Vector:
        """Return what the variances of the last factor's levels come to in each row, or 0 if its level is unseen."""
        picked = variances[self.last] if self.covariates is None else block_forms(variances, self.last, self.covariates)
        return np.asarray(picked * self.seen[-1])

    def priors(self, errors: PosteriorErrors) -> Matrix:
        """Return the variance of each factor's part of η among its levels."""
        priors = errors.variances[:, None]
        if self.covariates is None or errors.between is None:
            return priors
        priors = np.repeat(priors, len(self.last), axis=1)
        priors[-1] = np.einsum("nk,nk->n", self.covariates @ errors.between, self.covariates)
        return priors

    def variances(self, errors: PosteriorErrors) -> Vector:
        forms = errors.covariance.quadratic_forms(self.head, self.levels[-1], self.covariates)
        return np.maximum(forms, 0.0) + self._unseen(errors)

    def separate_variances(self, fixed: Design | Entries, errors: PosteriorErrors) -> Vector:
        """Return the sum of the variances of the fixed part and of each random factor's."""
        covariance, others = errors.covariance, int(self.counts[:-1].sum())
        width = len(covariance.head) - others
        drawn = self.head.times(np.append(np.zeros(width), covariance.head.diagonal()[width:]))
        drawn += self.of_level(covariance.level_variances) + self._unseen(errors)
        return np.asarray(fixed.quadratic_forms(covariance.head[:width, :width]) + drawn)

    def _unseen(self, errors: PosteriorErrors) -> Vector:
        return np.asarray(((1 - self.seen) * self.priors(errors)).sum(axis=0))
