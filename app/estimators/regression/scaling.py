"""Standardised units: weights that average 1, a response of unit variance, and terms that are orthonormal."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.estimators.arrays import Mask, Matrix, Vector
from app.estimators.regression.model import Model, Panel
from app.estimators.regression.stacks import invert_upper, triangular_factor
from app.problems import InputError, listed, quoted

COLLINEAR = 1e-9  # the share of a column's length that the columns before it leave unexplained
_ROUNDING = 1e-14  # of a value
_LEAST_NOISE = 1e-8  # of the response's standard deviation


@dataclass(frozen=True)
class Scaling:
    """A standardised row of the design is (x − `centres`) `rotation`, with x starting in the intercept's 1."""

    centres: Vector  # (p,), 0 for the intercept
    rotation: Matrix  # (p, p), upper triangular
    level: float  # the weighted mean of the response
    scale: float  # its standard deviation
    weight: float  # the mean weight
    least_noise: float  # the standardised σ below which a fit counts as perfect
    unexplained: float  # the standardised squares about the portfolio's one line

    @cached_property
    def transform(self) -> Matrix:
        """T, (p, p): deviations of standardised coefficients times this are deviations in the user's units."""
        transform = self.rotation.copy()
        transform[0] -= self.centres @ self.rotation
        return transform * self.scale

    @cached_property
    def inverse(self) -> Matrix:
        return invert_upper(self.transform)

    @property
    def variance_unit(self) -> float:
        """A standardised σ² of 1, in the user's units."""
        return self.scale**2 * self.weight


def standardise(panel: Panel, model: Model) -> tuple[Scaling, Matrix]:
    """Return the scaling, and the standardised design and response times √w, (p + 1, rows)."""
    rows, weight = len(panel.values), float(panel.weights.mean())
    shares = panel.weights / weight
    columns = np.empty((panel.size + len(panel.fixed_terms) + 1, rows))
    columns[0], columns[1:] = 1.0, (*panel.terms, *panel.fixed_terms, panel.values)
    centres = columns @ shares / rows
    centres[0] = 0.0
    columns -= centres[:, None]
    columns *= np.sqrt(shares, out=shares)
    factor = triangular_factor(columns) / math.sqrt(rows)
    spreads = np.sqrt((factor * factor).sum(axis=0))
    if not math.isfinite(spreads.sum()):
        raise OverflowError
    constant = spreads <= _ROUNDING * rows**0.25 * np.abs(centres)
    if constant.any():
        columns[constant], spreads[constant] = 0.0, np.where(centres == 0, 1.0, np.abs(centres))[constant]
        factor = triangular_factor(columns) / math.sqrt(rows)

    design, scale, level = factor[:-1, :-1], float(spreads[-1]), float(centres[-1])
    if (np.abs(design.diagonal()) <= COLLINEAR * spreads[:-1]).any():
        free = free_coefficients(model, len(design))
        free[0] = True
        require_independent(design[:, free] / spreads[:-1][free], free, panel)
        design = np.diag(spreads[:-1])
    mixing = np.zeros(factor.shape)
    mixing[:-1, :-1] = invert_upper(design * np.sign(design.diagonal())[:, None])
    mixing[0, 0], mixing[-1, -1] = 1.0, 1 / scale
    least_noise = max(_LEAST_NOISE, _ROUNDING * abs(level) / scale)
    unexplained = rows * float(factor[-1, -1] / scale) ** 2
    scaling = Scaling(centres[:-1], mixing[:-1, :-1], level, scale, weight, least_noise, unexplained)
    if not 1e-300 < scaling.variance_unit < 1e300:
        raise OverflowError
    return scaling, mixing.T @ columns


def free_coefficients(model: Model, count: int) -> Mask:
    """Return which of the collective coefficients are to be estimated."""
    given = model.known.coefficients
    free = np.ones(count, dtype=bool) if given is None else np.isnan(given)
    free[0] &= not model.own_intercept
    return free


def require_independent(design: Matrix, used: Mask, panel: Panel, where: str = "") -> None:
    """Name the first of the `used` terms that the earlier ones explain. No column of `design` is longer than 1."""
    factor = triangular_factor(design.T)
    dependent = np.flatnonzero(np.abs(factor.diagonal()) <= COLLINEAR)
    if not len(dependent):
        return
    last, positions, names = dependent[0], np.flatnonzero(used), panel.names
    parts = np.linalg.solve(factor[:last, :last], factor[:last, last])
    others = [names[at] for at, part in zip(positions, parts, strict=False) if at and abs(part) > 1e-6]
    name = names[positions[last]]
    cause = f"is collinear with {listed(others)}" if others else "has the same value in every row"
    raise InputError(
        f"The term {quoted(name)} {cause}{where}, so its coefficient cannot be estimated. Remove it.",
        code="collinear_terms",
        field="terms" if positions[last] < panel.size else "fixed_terms",
        column=name,
    )
