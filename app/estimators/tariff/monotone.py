"""Effects that may only rise or only fall: the mixed model equations under linear constraints."""

import numpy as np
from scipy import optimize

from app.estimators.arrays import Matrix, Vector
from app.estimators.tariff.design import Design
from app.estimators.tariff.variances import Equations


def constraints(design: Design) -> Matrix:
    """Return the A for which monotone terms need Aθ ≥ 0."""
    parts = {at: np.zeros((len(t.rises), design.width)) for at, t in enumerate(design.terms) if t.rises is not None}
    for slot in design.slots:
        if slot.term in parts:
            parts[slot.term][:, slot.columns] = design.terms[slot.term].rises @ slot.prior.basis
    return np.vstack([np.empty((0, design.width)), *parts.values()])


def constrained_mode(equations: Equations, rises: Matrix) -> Vector:
    """Return the posterior mode among the coefficients with Aθ ≥ 0, from the dual problem's multipliers."""
    if not (rises @ equations.coefficients < 0).any():
        return equations.coefficients
    pushes = np.array([equations.solve(row) for row in rises])
    covariance = pushes @ rises.T
    is_free = covariance.diagonal() > 0
    scale = covariance.diagonal()[is_free] ** -0.5
    lower = np.linalg.cholesky(
        covariance[np.ix_(is_free, is_free)] * scale * scale[:, None] + 1e-12 * np.eye(len(scale))
    )
    shortfalls = -np.linalg.solve(lower, scale * (rises[is_free] @ equations.coefficients))
    multipliers = optimize.nnls(lower.T, shortfalls, maxiter=100 * len(scale))[0]
    return np.asarray(equations.coefficients + (scale * multipliers) @ pushes[is_free])
