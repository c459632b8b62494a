"""The search for the lowest deviance, from as many starts as it may have valleys."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, product

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.components.model import SMALLEST_SHARE, Components, Model, Terms
from app.estimators.likelihood.gaussian import deviance
from app.estimators.likelihood.optimiser import Optimum, hessian_by_differences, minimise
from app.estimators.likelihood.uncertainty import standard_errors

_HIGHEST = 80.0  # of a logarithmic coordinate
_FEW_GROUPS = 60
_MOST_CORNERS = 16


class Search:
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
        least = sample.floor or sample.pure_error / sample.rows * SMALLEST_SHARE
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
        ratios = self.known.variances / (1.0 if self.profiled or self.known.are_ratios else within)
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
            held = 0.0 if self.known.are_ratios else slopes[: len(ratios)][~self.free] @ ratios[~self.free]
            gradient = np.append(gradient, sample.degrees - terms.squares / within - held)
        return (value if math.isfinite(value) else math.inf), gradient

    def best_from(self, start: Vector) -> tuple[Optimum, int]:
        best = self._descend(start)
        iterations = best.iterations
        for other in self._other_starts(best):
            found = self._descend(other)
            iterations += found.iterations
            if found.value < best.value - (1e-7 if best.converged or not found.converged else -1e-5):
                best = found
        return best, iterations

    def _descend(self, start: Vector) -> Optimum:
        """Return the nearest minimum, by SciPy's L-BFGS-B where groups are few and only variances move.

        Our Newton method is quicker on large books, and along the ridges that a correlation makes. It also takes over
        where L-BFGS-B gives up or meets an infinite deviance, from which its line search does not back away.
        """
        if len(start) and self.model.groups <= _FEW_GROUPS and not self.free_shape.any():
            from scipy.optimize import Bounds, minimize

            def finite(point: Vector) -> tuple[float, Vector]:
                value, gradient = self(point)
                if not math.isfinite(value + gradient.sum()):
                    raise FloatingPointError
                return value, gradient

            with suppress(FloatingPointError):
                bounds, options = Bounds(self.lower, self.upper), {"ftol": 1e-15, "gtol": 1e-7, "maxiter": 200}
                found = minimize(finite, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
                start = found.x
                if found.success:
                    return Optimum(start, found.fun, True, found.nit, (start <= self.lower) | (start >= self.upper))
        return minimise(self, start, self.lower, self.upper)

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
        full = Search(self.model, self.known, profiled=False)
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
