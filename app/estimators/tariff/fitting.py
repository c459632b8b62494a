"""One response under the log link, by penalised quasi-likelihood (Breslow and Clayton, 1993).

Each round forms the working model from the rows once, improves the variances on it, and steps to its coefficients.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from app.estimators.arrays import Matrix, Vector
from app.estimators.groups import Groups
from app.estimators.tariff.design import Design
from app.estimators.tariff.terms import Term
from app.estimators.tariff.variances import Equations, Parameters

_START_VARIANCE = 0.03  # of a level's effect
_VARIANCE_STEPS = 3  # on one working model
_VARIANCE_ROUNDS = 30  # after which the variances are held: with very few claims they can circle for ever
_MOST_ROUNDS = 80
_LONGEST_STEP = 3.0  # in any row's log mean
_SETTLED = 1e-4  # likewise
_MANY_ENTITIES = 100  # from which φ is measured on their totals
_MOST_INFORMATION = 1e9  # which keeps the equations solvable where the rows have no noise at all


@dataclass(frozen=True)
class Response:
    """Rates y with the mean μ = exp(offset + Xθ) and the variance φ·μ^power / weight."""

    rates: Vector
    weights: Vector
    power: float  # 1 for counts, 2 for severities, and between them for pure premiums
    offsets: Vector | float = 0.0
    are_counts: bool = False  # then φ is at least 1
    entities: Groups | None = None  # whose rows are correlated

    def working(self, predictor: Vector) -> "Working":
        means = np.exp(predictor)
        weights = self.weights if self.power == 2 else self.weights * means ** (2 - self.power)
        observed = self.rates / means
        observed *= weights
        if self.power in (1, 2):
            loss = weights.sum() - observed @ predictor if self.power == 1 else observed.sum() + weights @ predictor
        else:
            loss = weights.sum() / (2 - self.power) + observed.sum() / (self.power - 1)
        observed -= weights
        return Working(predictor, weights, observed, 2 * float(loss))

    def dispersion(self, working: "Working", freedom: float) -> float:
        """Return Pearson's φ, in which a row counts for less the less weight it has.

        In the usual form one claim on a day's exposure outweighs hundreds of other rows, though it hardly moves a fit.
        """
        weights, scores = working.weights, working.scores
        if self.entities is not None and self.entities.count >= _MANY_ENTITIES:
            weights, scores = self.entities.sum(weights), self.entities.sum(scores)
        count, total = int(np.count_nonzero(weights)), float(weights.sum())
        damped, left = 1 / (weights + total / count), max(count - freedom, 0.0)
        squares = count * float(scores**2 @ damped / (weights @ damped))
        if self.are_counts:  # Few degrees of freedom cannot tell overdispersion from effects, so they leave φ near 1.
            return max((squares + 5) / (left + 5), 1.0)
        # Where next to none are left, a row with a loss is taken to have a coefficient of variation of 1.
        lacking, guess = max(3 - left, 0.0), total / int(np.count_nonzero(self.rates))
        return max((squares + lacking * guess) / (left + lacking), total / _MOST_INFORMATION)


@dataclass(frozen=True)
class Working:
    """The rows at one set of means."""

    predictor: Vector  # log μ
    weights: Vector  # W, the information in units of 1/φ
    scores: Vector  # W·(y/μ − 1)
    deviance: float  # up to a constant


@dataclass(frozen=True)
class Solution:
    design: Design
    coefficients: Vector
    equations: Equations  # at the final variances
    variances: Vector  # for each of the design's priors, that of the average level's effect
    working: Working
    dispersion: float
    rounds: int
    converged: bool

    def effects(self, index: int) -> Vector:
        """Return a term's effect at each of its levels."""
        term = self.design.terms[index]
        parts = (slot.prior.basis @ self.coefficients[slot.columns] for slot in self.design.slots if slot.term == index)
        return sum(parts, np.zeros(term.levels) if term.given is None else term.given)

    def smooth_effects(self, index: int) -> Vector:
        """Return the part of them that neighbouring levels share."""
        slots = (slot for slot in self.design.slots if slot.term == index and not slot.prior.is_independent)
        parts = (slot.prior.basis @ self.coefficients[slot.columns] for slot in slots)
        return sum(parts, np.zeros(self.design.terms[index].levels))

    def variance(self, index: int | None) -> float:
        """Return the prior variance of the effect of a term's average level."""
        return float(self.variances @ [slot.term == index for slot in self.design.slots])

    def freedom(self, index: int | None) -> float:
        """Return a term's effective degrees of freedom."""
        slots = (slot for slot in self.design.slots if slot.term == index)
        return max(sum(float(self.equations.freedom[slot.columns].sum()) for slot in slots), 0.0)


def fit_response(
    response: Response, terms: Sequence[Term], start: Solution | None = None, tick: Callable[[], None] = lambda: None
) -> Solution:
    """Fit a response that is not all 0. `start` is a fit of the same rows to the first of the terms."""
    design = Design(len(response.rates), terms)
    offsets = sum((term.in_rows(term.given) for term in terms if term.given is not None), response.offsets)
    coefficients, rises = _starting_coefficients(design, response, offsets, start), _rises(design)
    working = response.working(design.times(coefficients) + offsets)
    dispersion = 1.0 if response.are_counts and start is None else response.dispersion(working, 1)
    gram = design.gram(working.weights)
    parameters = Parameters(design.slots, gram.diagonal / dispersion)
    point, are_settled, rounds, step = parameters.at_level_variance(_START_VARIANCE), False, 0, math.inf
    while True:
        rounds += 1
        information = gram.scaled(1 / dispersion)
        right = design.transposed_times(working.scores + working.weights * (working.predictor - offsets)) / dispersion
        # The working model of a flat rate is too poor a guide to the variances.
        is_searching = not are_settled and (rounds > 1 or start is not None)
        if is_searching:
            found, equations = parameters.improve(information, right, point, _VARIANCE_STEPS, tick)
            point, are_settled = found.point, (found.iterations == 0 and step < 0.05) or rounds == _VARIANCE_ROUNDS
        else:
            tick()
            equations = Equations(information, right, parameters.expand(point, 0.0)[0])
        target = _constrained(equations, rises)
        coefficients, working, step = _line_search(
            response, design, coefficients, target, working, equations.variances / dispersion
        )
        if (step < _SETTLED and are_settled and not is_searching) or rounds == _MOST_ROUNDS:
            variances = parameters.level_variances(equations.variances)
            return Solution(design, coefficients, equations, variances, working, dispersion, rounds, step < _SETTLED)
        if not are_settled:
            dispersion = response.dispersion(working, float(equations.freedom.sum()))
        if response.power != 2:
            gram = design.gram(working.weights)


def _starting_coefficients(
    design: Design, response: Response, offsets: Vector | float, start: Solution | None
) -> Vector:
    coefficients = np.zeros(design.width)
    if start is None:
        flat = response.working(np.zeros(design.rows) + offsets)
        coefficients[0] = math.log(float(response.rates @ (flat.weights / np.exp(flat.predictor)) / flat.weights.sum()))
        return coefficients
    coefficients[0] = start.coefficients[0]
    earlier = {id(slot.prior): slot.columns for slot in start.design.slots}
    for slot in design.slots:
        if id(slot.prior) in earlier:
            coefficients[slot.columns] = start.coefficients[earlier[id(slot.prior)]]
    return coefficients


def _rises(design: Design) -> Matrix:
    """Return the A for which monotone terms need Aθ ≥ 0."""
    parts = {at: np.zeros((len(t.rises), design.width)) for at, t in enumerate(design.terms) if t.rises is not None}
    for slot in design.slots:
        if slot.term in parts:
            parts[slot.term][:, slot.columns] = design.terms[slot.term].rises @ slot.prior.basis
    return np.vstack([np.empty((0, design.width)), *parts.values()])


def _constrained(equations: Equations, rises: Matrix) -> Vector:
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


def _line_search(
    response: Response, design: Design, start: Vector, target: Vector, working: Working, variances: Vector
) -> tuple[Vector, Working, float]:
    """Go towards `target` as far as the penalised deviance falls. Also return the whole way's length in log means."""
    change = design.times(target - start)
    length = float(max(change.max(), -change.min()))
    precisions = np.append(0, 1 / np.maximum(variances[1:], 1e-200))
    before, share = working.deviance + float(start**2 @ precisions), min(_LONGEST_STEP / (length or 1.0), 1.0)
    for _ in range(20):
        coefficients = target - (1 - share) * (target - start)
        moved = response.working(working.predictor + share * change)
        if length < _SETTLED or moved.deviance + float(coefficients**2 @ precisions) <= before + 1e-13 * abs(before):
            break
        share /= 2
    return coefficients, moved, length
