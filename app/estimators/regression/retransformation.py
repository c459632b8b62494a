"""From a fit of logarithms back to means.

The mean of a row's logarithm falls short of the logarithm of its mean by about σ²/2w, so e to the fitted line is lower
for thin entities than for heavy ones. Observed over fitted totals measure that under any law, as in Duan (1983).
"""

from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.regression.estimate import Estimate
from app.estimators.sizes import SizeCurve

MATERIAL = 0.03  # a difference in the logarithm's bias that is worth the noise of correcting it


@dataclass(frozen=True)
class Retransformation:
    overall: float  # the observed total over the fitted total
    by_size: Vector | None  # each entity's factor over `overall`, and last a new one's. None where all are alike
    drifts: Vector  # by term: the slope that changes of weight within the entities add to the logarithm's


def retransform(fitted: Estimate, observed: Vector) -> Retransformation:
    """`observed` are the values whose logarithms were fitted."""
    panel = fitted.problem.panel
    entities, weights, terms = panel.entities, panel.weights, (*panel.terms, *panel.fixed_terms)
    totals, expected = entities.sum(weights * observed), entities.sum(weights * np.exp(fitted.rating.fitted()))
    overall, sizes, by_size = float(totals.sum() / expected.sum()), entities.sum(weights) / entities.sizes, None
    # A premium takes on its entity's shortfall as far as its level is credible.
    shortfalls, credibility = fitted.within / (2 * sizes), fitted.rating.pulls[0, 0]
    passed_on = credibility * (shortfalls - credibility @ shortfalls / (credibility.sum() or 1.0))
    if np.ptp(passed_on) > MATERIAL and (curve := SizeCurve(sizes, expected)).count > 1:
        factors = curve.rates(totals)
        if factors.min() <= 0:  # a line through very unlike entities can pass 0 at one end
            factors = np.maximum(factors, (totals / expected).min())
            factors *= totals.sum() / (factors @ expected)
        slopes = [*fitted.collective[1:], *fitted.fixed]
        line = fitted.collective[0] + sum(slope * term for slope, term in zip(slopes, terms, strict=True))
        # A new entity is of no known size, so it gets what the entities get on average, over the collective line.
        of_new = np.mean(factors * expected / entities.sum(weights * np.exp(line)))
        by_size = np.append(factors, of_new) / overall

    drifts = np.zeros(len(terms))
    for index, term in enumerate(terms):
        deviations = term - entities.weighted_means(term, weights)[1][entities.codes]
        if (squares := weights @ deviations**2) > 1e-12 * weights.sum() * np.ptp(term) ** 2:
            drifts[index] = -fitted.within / 2 * deviations.sum() / squares
    return Retransformation(overall, by_size, drifts)
