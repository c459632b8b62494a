"""What a model of variance components gives to the search."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from app.estimators.arrays import Matrix, Vector
from app.problems import InputError

SMALLEST_SHARE = 1e-13  # of the values' variance: the floor under σ², which keeps a perfect fit's likelihood finite


@dataclass(frozen=True)
class Terms:
    """The parts of a deviance, as `gaussian.deviance` takes them. Slopes are by the ratios γ and then the shape."""

    log_determinant: float
    squares: float
    determinant_slopes: Vector
    squares_slopes: Vector


@dataclass(frozen=True)
class Sample:
    """What the search needs to know of the rows."""

    rows: int
    log_weights: float  # Σ log w
    lightest: float
    spread: float  # the variance of the values, unweighted
    mean_is_known: bool
    restricted: bool  # REML. With a known mean there is nothing to restrict, and it is ML
    pure_error: float  # squares that no variance component can explain

    @classmethod
    def of(cls, values: Vector, weights: Vector, collective: float | None, reml: bool, pure_error: float) -> "Sample":
        mean = float(values.mean())
        spread = float(values.var()) + (0.0 if collective is None else (mean - collective) ** 2)
        spread = max(spread, SMALLEST_SHARE * mean**2) or 1.0
        known, log_weights = collective is not None, float(np.log(weights).sum())
        return cls(len(values), log_weights, float(weights.min()), spread, known, reml and not known, pure_error)

    @property
    def degrees(self) -> int:
        return self.rows - self.restricted

    @property
    def floor(self) -> float:
        return 0.0 if self.pure_error > 0 else SMALLEST_SHARE * self.spread * self.lightest


@dataclass(frozen=True)
class Model:
    """k variance components, and q further parameters (the shape), such as correlations."""

    terms: Callable[[Vector, Vector], Terms]  # from the ratios and the shape; −Σ log w is added here
    sample: Sample
    heaviest: Vector  # (k,), the weight of each component's heaviest group: a ratio matters from about its inverse
    groups: int  # in the finest component
    lower: Vector = field(default_factory=lambda: np.empty(0))  # (q,)
    upper: Vector = field(default_factory=lambda: np.empty(0))
    shape_jacobian: Callable[[Vector], Matrix] = np.diag  # of the shape as it is reported, for standard errors


@dataclass(frozen=True)
class Components:
    """Values of the parameters, or their standard errors. NaN marks one that is not known, or has no error."""

    within: float
    variances: Vector  # (k,)
    shape: Vector = field(default_factory=lambda: np.empty(0))  # (q,)
    are_ratios: bool = False  # `variances` are given as multiples of σ², as a credibility constant gives one

    @classmethod
    def given(cls, within: float | None, variances: Vector, shape: Vector | None = None) -> "Components":
        if within == 0:
            raise InputError(
                "A within variance of 0 has no likelihood. Give one above 0, leave it out, or use a moment estimator.",
                field="known.within_variance",
            )
        return cls(math.nan if within is None else within, variances, np.empty(0) if shape is None else shape)

    @property
    def leave_scale_free(self) -> bool:
        """Whether, with these given, all variances can grow in proportion, so that σ² can be profiled out."""
        return math.isnan(self.within) and (self.are_ratios or not (self.variances > 0).any())
