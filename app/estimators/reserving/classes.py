"""Coefficients over the risk classes, estimated from those classes that have data."""

from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Codes, Mask, Matrix, Vector
from app.estimators.glm.design import Design, Term
from app.estimators.glm.linear import independent_columns


@dataclass(frozen=True)
class Estimates:
    """The coefficients of the classes' design, and after them any parameters of the model's own."""

    values: Vector  # 0 for a coefficient that the data says nothing about
    covariance: Matrix
    known: Mask  # those that were estimated
    converged: bool = True
    iterations: int = 0

    @classmethod
    def padded(cls, values: Vector, covariance: Matrix, known: Mask, converged: bool, iterations: int) -> "Estimates":
        all_values, all_covariance = np.zeros(len(known)), np.zeros((len(known), len(known)))
        all_values[known], all_covariance[np.ix_(known, known)] = values, covariance
        return cls(all_values, all_covariance, known, converged, iterations)

    def variance(self, gradient: Vector) -> float:
        """Return the variance of a function of the estimates, from its gradient."""
        return float(gradient @ self.covariance @ gradient)


def identified(design: Design, rows: Codes) -> tuple[Design, Mask]:
    """Return the design of some rows without the columns that they cannot tell apart, and which columns remain."""
    part = design.take(rows)
    kept = independent_columns(part.gram(np.ones(part.rows)))
    if kept.all():
        return part, kept
    terms = []
    for term, keep in zip(part.terms, np.split(kept, part.starts[1:-1]), strict=True):
        if width := int(keep.sum()):
            codes = np.append(np.where(keep, np.cumsum(keep) - 1, width), width)
            terms.append(Term(width, None if term.codes is None else codes[term.codes], term.values))
    return Design(part.rows, terms), kept
