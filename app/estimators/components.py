"""Maximum likelihood for variance components: y ~ N(μ, σ²V), with V = errors + Σ γₖ ZₖZₖ' and γₖ = aₖ/σ².

A model supplies log|V| and r'V⁻¹r with their derivatives. This module profiles σ² out, holds what is known, searches
the rest with 0 allowed, and finds the standard errors. The nested, crossed and drifting models all go through it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice, product

import numpy as np

from app.estimators.arrays import Mask, Matrix, Vector
from app.estimators.likelihood.gaussian import Criteria, deviance
from app.estimators.likelihood.optimiser import Optimum, hessian_by_differences, minimise, not_converged
from app.estimators.likelihood.uncertainty import standard_errors
from app.problems import InputError, Notice

_SMALLEST_SHARE = 1e-13  # of the values' variance: the floor under σ², which keeps a perfect fit's likelihood finite
_NO_NOISE = 1e-7  # the noise of the lightest row as a share of the variances, below which σ² is reported as 0
_HIGHEST = 80.0  # of a logarithmic coordinate
_FEW_GROUPS = 60
_MOST_CORNERS = 16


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
        spread = max(spread, _SMALLEST_SHARE * mean**2) or 1.0
        known, log_weights = collective is not None, float(np.log(weights).sum())
        return cls(len(values), log_weights, float(weights.min()), spread, known, reml and not known, pure_error)

    @property
    def degrees(self) -> int:
        return self.rows - self.restricted

    @property
    def floor(self) -> float:
        return 0.0 if self.pure_error > 0 else _SMALLEST_SHARE * self.spread * self.lightest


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

    @classmethod
    def given(cls, within: float | None, variances: Vector, shape: Vector | None = None) -> "Components":
        if within == 0:
            raise InputError(
                "A within variance of 0 has no likelihood. Give one above 0, leave it out, or use a moment estimator.",
                field="known.within_variance",
            )
        return cls(math.nan if within is None else within, variances, np.empty(0) if shape is None else shape)


@dataclass(frozen=True)
class Maximum:
    components: Components
    criteria: Criteria | None  # None for a perfect fit, whose likelihood has no bound
    converged: bool
    iterations: int
    vanished: Mask  # (k,), the variances that were estimated as 0
    notices: list[Notice]
    standard_errors: Callable[[], Components]  # from the observed information


def maximise(model: Model, known: Components, start: Components) -> Maximum:
    """Return the highest likelihood found from `start`, and from wherever else there may be a higher peak."""
    search = _Search(model, known, profiled=math.isnan(known.within) and not (known.variances > 0).any())
    best, iterations = search.best_from(search.point_of(start))
    within, ratios, shape = search.unpack(best.point)
    sample, terms = model.sample, model.terms(ratios, shape)
    within = float(search.within(within, terms))
    variances = np.where(np.isnan(known.variances), ratios * within, known.variances)
    estimated = math.isnan(known.within) and sample.pure_error == 0
    perfect = bool(estimated and within <= sample.floor * 1.001 and terms.squares / within < sample.degrees - 0.5)
    slight = estimated and within / sample.lightest < _NO_NOISE * float(variances.sum())
    noiseless = perfect or (slight and not _needs_noise(model, Components(within, variances, shape), best.value))
    count = len(best.point) + search.profiled + (not sample.mean_is_known)
    converged = best.converged or perfect
    return Maximum(
        Components(0.0 if noiseless else within, variances, shape),
        None if perfect else Criteria.of(best.value, count, sample.rows),
        converged,
        iterations,
        np.isnan(known.variances) & (ratios == 0),
        [_NOISELESS] * noiseless + [not_converged(iterations)] * (not converged),
        lambda: search.standard_errors(Components(within, variances, shape), noiseless),
    )


def _needs_noise(model: Model, at: Components, lowest: float) -> bool:
    """Return whether the likelihood falls as σ² shrinks. It does where a slight σ² matches a slight variance."""
    sample, within = model.sample, at.within / 10
    try:
        terms = model.terms(at.variances / within, at.shape)
    except np.linalg.LinAlgError:
        return False
    return deviance(terms.log_determinant - sample.log_weights, terms.squares, sample.degrees, within) > lowest + 1e-4


def vanished(what: str) -> Notice:
    message = (
        f"The likelihood is highest where the variance {what} is 0: they differ no more than chance explains, so "
        "their own experience gets no credibility. If you know that they differ, give the variance in `known`."
    )
    return Notice("boundary_estimate", message)


_NOISELESS = Notice(
    "boundary_estimate",
    "The likelihood is highest where the within variance is 0: the model explains every row with nothing left to "
    "chance, so experience is believed in full. Check that the values are not averages or rates repeated on each row.",
)


class _Search:
    """The deviance as a function of the free parameters.

    A ratio's coordinate is log(1 + γ·heaviest), which reaches 0 and is logarithmic over the many orders of magnitude
    that unequal weights open up. The shape follows, and log σ² comes last unless it is known or profiled out.
    """

    def __init__(self, model: Model, known: Components, profiled: bool) -> None:
        self.model, self.known, self.profiled = model, known, profiled
        self.free, self.free_shape = np.isnan(known.variances), np.isnan(known.shape)
        self.chosen = np.concatenate([self.free, self.free_shape])
        self.heaviest, self.count = model.heaviest[self.free], int(self.free.sum())
        self.moves_within = math.isnan(known.within) and not profiled
        sample = model.sample
        self.unit = sample.spread * sample.lightest
        least = sample.floor or sample.pure_error / sample.rows * _SMALLEST_SHARE
        extra = int(self.moves_within)
        self.lower = np.r_[np.zeros(self.count), model.lower[self.free_shape], np.log([least / self.unit] * extra)]
        self.upper = np.r_[np.full(self.count, _HIGHEST), model.upper[self.free_shape], [_HIGHEST] * extra]

    def point_of(self, values: Components) -> Vector:
        within = max(values.within, self.model.sample.floor) if math.isnan(self.known.within) else self.known.within
        ratios = np.log1p(values.variances[self.free] / within * self.heaviest)
        point = np.r_[ratios, values.shape[self.free_shape], np.log([within / self.unit] * self.moves_within)]
        inside: Vector = np.clip(point, self.lower, self.upper)
        return inside

    def unpack(self, point: Vector) -> tuple[float, Vector, Vector]:
        """Return σ² (NaN where it is profiled out), the ratios and the shape."""
        within = self.unit * math.exp(point[-1]) if self.moves_within else self.known.within
        ratios = self.known.variances / (1.0 if self.profiled else within)
        ratios[self.free] = np.expm1(point[: self.count]) / self.heaviest
        shape = self.known.shape.copy()
        shape[self.free_shape] = point[self.count : len(point) - self.moves_within]
        return within, ratios, shape

    def within(self, given: float, terms: Terms) -> float:
        sample = self.model.sample
        return max(terms.squares / sample.degrees, sample.floor) if self.profiled else given

    def __call__(self, point: Vector) -> tuple[float, Vector]:
        within, ratios, shape = self.unpack(point)
        try:
            terms = self.model.terms(ratios, shape)
        except np.linalg.LinAlgError:
            return math.inf, np.full(len(point), np.nan)
        within, sample = self.within(within, terms), self.model.sample
        value = deviance(terms.log_determinant - sample.log_weights, terms.squares, sample.degrees, within)
        slopes = terms.determinant_slopes + terms.squares_slopes / within
        gradient = slopes[self.chosen]
        gradient[: self.count] *= ratios[self.free] + 1 / self.heaviest
        if self.moves_within:
            held = slopes[: len(ratios)][~self.free] @ ratios[~self.free]
            gradient = np.append(gradient, sample.degrees - terms.squares / within - held)
        return (value if math.isfinite(value) else math.inf), gradient

    def best_from(self, start: Vector) -> tuple[Optimum, int]:
        best = minimise(self, start, self.lower, self.upper)
        iterations = best.iterations
        for other in self._other_starts(best):
            found = minimise(self, other, self.lower, self.upper)
            iterations += found.iterations
            if found.value < best.value - (1e-7 if best.converged or not found.converged else -1e-5):
                best = found
        return best, iterations

    def _other_starts(self, first: Optimum) -> Iterator[Vector]:
        """Yield points that may lie on another peak, which few groups and very unequal weights make possible."""
        within, ratios, shape = self.unpack(first.point)
        sample = self.model.sample
        within = self.within(within, self.model.terms(ratios, shape)) if math.isfinite(first.value) else self.unit
        tops = np.minimum(np.log1p(self.heaviest * sample.spread / within) + 1, _HIGHEST)
        ranges = [*((0.0, top) for top in tops), *zip(self.lower[self.count :], self.upper[self.count :], strict=True)]
        for index, (low, high) in enumerate(ranges):
            yield from self._turning_points(first, index, np.linspace(low, high, int(min(4 + (high - low) / 2, 12))))
        doubtful, reached = self.model.groups <= _FEW_GROUPS or not first.converged, first.point[: self.count]
        if doubtful:
            for corner in islice(product(*((top, 0.0) for top in tops)), _MOST_CORNERS):
                yield np.r_[corner, first.point[self.count :]]
        # A shape that belongs to a variance has no slope while that variance is 0, so no scan could have moved it.
        if self.free_shape.any() and (doubtful or (self.count and not reached.any())):
            lower, upper = self.model.lower[self.free_shape], self.model.upper[self.free_shape]
            for share, ratios in product((0.02, 0.5, 0.8, 0.98), (tops, np.ones(self.count))):
                yield np.r_[ratios, lower + share * (upper - lower), first.point[self.count + len(lower) :]]

    def _turning_points(self, first: Optimum, index: int, grid: Vector) -> Iterator[Vector]:
        """On each side of `first` along one coordinate, yield the best point at which the slope leads away from it."""
        for side in (-1, 1):
            found = []
            for position in grid[side * (grid - first.point[index]) > 0.01]:
                point = first.point.copy()
                point[index] = position
                value, gradient = self(point)
                if side * gradient[index] < 0 or value < first.value:
                    found.append((value, point))
            if found:
                yield min(found, key=lambda pair: pair[0])[1]

    def standard_errors(self, at: Components, noiseless: bool) -> Components:
        full = _Search(self.model, self.known, profiled=False)
        point, components = full.point_of(at), len(at.variances)
        reported = self.model.shape_jacobian(at.shape)
        errors = np.full(1 + components + len(reported), np.nan)
        if len(point) and not noiseless:
            held = (point <= full.lower) | (point >= full.upper)
            jacobian, free = np.zeros((len(errors), len(point))), 1 + np.flatnonzero(full.free)
            jacobian[free, np.arange(full.count)] = at.variances[full.free] + at.within / full.heaviest
            jacobian[1 + components :, full.count : len(point) - full.moves_within] = reported[:, full.free_shape]
            if full.moves_within:
                jacobian[0, -1], jacobian[free, -1] = at.within, at.variances[full.free]
            hessian = hessian_by_differences(lambda near: full(near)[1], point, full.lower, full.upper)
            errors = standard_errors(hessian, held, jacobian)
        return Components(float(errors[0]), errors[1 : 1 + components], errors[1 + components :])
