"""One response under the log link, by penalised quasi-likelihood (Breslow and Clayton, 1993).

Each round forms the working model from the rows once, improves the variances on it, and steps to its coefficients.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.tariff.design import Design, Gram
from app.estimators.tariff.monotone import constrained_mode, constraints
from app.estimators.tariff.response import Response, Working
from app.estimators.tariff.terms import Term
from app.estimators.tariff.variances import Equations, Parameters

_START_VARIANCE = 0.03  # of a level's effect
_VARIANCE_STEPS = 3  # on one working model
_DAMPED_ROUNDS, _VARIANCE_ROUNDS, _MOST_ROUNDS = 8, 40, 100
_LONGEST_STEP, _NEAR, _SETTLED = 3.0, 0.05, 1e-4  # changes in any row's log mean
_MOST_OUTLIERS = 3
_OUTLYING = 10  # an outlier is so many times its mean, and so many times the usual loss
_OUTLYING_SHARE = 0.05  # and so much of the sum of squares
Tick = Callable[[], None]


@dataclass(frozen=True)
class Solution:
    design: Design
    coefficients: Vector
    equations: Equations  # at the final variances
    working: Working
    dispersion: float
    rounds: int
    converged: bool

    def effects(self, index: int) -> Vector:
        """Return a term's effect at each of its levels."""
        term = self.design.terms[index]
        parts = (slot.prior.basis @ self.coefficients[slot.columns] for slot in self.design.slots if slot.term == index)
        effects = sum(parts, np.zeros(term.levels) if term.given is None else term.given)
        if term.rises is not None:  # The solution keeps to them only up to rounding.
            direction, ordered = term.rises[0, 1], effects[: len(term.rises) + 1]
            ordered[:] = direction * np.maximum.accumulate(direction * ordered)
        return effects

    def smooth_effects(self, index: int) -> Vector:
        """Return the part of them that neighbouring levels share."""
        slots = (slot for slot in self.design.slots if slot.term == index and not slot.prior.is_independent)
        parts = (slot.prior.basis @ self.coefficients[slot.columns] for slot in slots)
        return sum(parts, np.zeros(self.design.terms[index].levels))

    def variance(self, index: int | None) -> float:
        """Return the prior variance of the effect of a term's average level."""
        slots = (slot for slot in self.design.slots if slot.term == index)
        return sum(float(slot.prior.sizes @ self.equations.variances[slot.columns]) for slot in slots)

    def freedom(self, index: int | None) -> float:
        """Return a term's effective degrees of freedom."""
        slots = (slot for slot in self.design.slots if slot.term == index)
        return max(sum(float(self.equations.freedom[slot.columns].sum()) for slot in slots), 0.0)


def fit_response(
    response: Response, terms: Sequence[Term], start: Solution | None = None, tick: Tick = lambda: None
) -> Solution:
    """Fit a response that is not all 0. `start` is a fit of the same rows to the first of the terms.

    A fit that follows one huge amount makes it look ordinary, so φ falls, the variances rise and the fit follows it
    further. So the variances come from a fit without such outliers, and φ from all the rows against that fit. The
    coefficients then see every amount in full.
    """
    design = Design(len(response.rates), terms)
    offsets = sum((term.in_rows(term.given) for term in terms if term.given is not None), response.offsets)
    calm = response = replace(response, offsets=offsets)
    without = None
    for _ in range(0 if response.are_counts else _MOST_OUTLIERS):
        if (suspect := _suspect(calm)) is None:
            break
        row, trial = suspect[0], Scoring(suspect[1], design, start).with_variances(tick)
        if response.rates[row] < _OUTLYING * math.exp(trial.working.predictor[row]):  # Other rows bear it out.
            break
        calm, without = suspect[1], trial
    if without is None:
        return Scoring(response, design, start).with_variances(tick)
    scoring = Scoring(response, design, without)
    scoring.dispersion = response.dispersion(scoring.working, float(without.equations.freedom.sum()))
    return scoring.at_variances(without.equations.variances, tick)


def _suspect(response: Response) -> tuple[int, Response] | None:
    """Return a row of ordinary weight whose loss dwarfs the others, and the response with a usual loss in its place."""
    predictor = np.zeros(len(response.rates)) + response.offsets
    flat = response.working(predictor + response.level(predictor))
    row, losses = int(np.argmax(flat.scores)), flat.scores + flat.weights
    usual, is_light = float(np.median(losses[response.rates > 0])), flat.weights[row] < _OUTLYING * flat.weights.mean()
    is_noisy = flat.scores[row] ** 2 > _OUTLYING_SHARE * (flat.scores @ flat.scores)
    if not (is_light and is_noisy and losses[row] > _OUTLYING * max(usual, flat.weights[row])):
        return None
    rates = response.rates.copy()
    rates[row] *= usual / losses[row]
    return row, replace(response, rates=rates)


class Scoring:
    """Fisher scoring under way: the coefficients so far, and the rows at them."""

    def __init__(self, response: Response, design: Design, start: Solution | None = None) -> None:
        self.response, self.design, self.rounds, self._is_cold = response, design, 0, start is None
        self.coefficients: Vector = np.zeros(design.width)
        earlier = {id(slot.prior): start.coefficients[slot.columns] for slot in start.design.slots} if start else {}
        for slot in design.slots:
            self.coefficients[slot.columns] = earlier.get(id(slot.prior), 0)
        predictor = design.times(self.coefficients) + response.offsets
        self.coefficients[0] = response.level(predictor)
        self.working = response.working(predictor + self.coefficients[0])
        self.dispersion = 1.0 if response.are_counts and start is None else response.dispersion(self.working, 1)
        self._constraints, self._step = constraints(design), math.inf
        self._gram: Gram | None = None

    def with_variances(self, tick: Tick) -> Solution:
        """Improve the variances, the coefficients and φ in turn, until they settle."""
        gram, right = self._working_model()
        parameters = Parameters(self.design.slots, gram.diagonal)
        point = parameters.at_level_variance(_START_VARIANCE)
        while self.rounds < _VARIANCE_ROUNDS:
            if self._is_cold and not self.rounds:  # The working model of a flat rate is a poor guide to the variances.
                equations = Equations(gram, right, parameters.expand(point)[0])
            else:
                found, equations = parameters.improve(gram, right, point, _VARIANCE_STEPS, tick)
                if found.iterations == 0 and self._step < _NEAR:
                    break
                # With few or wild claims the variances can swing between two values for ever, so their steps shorten.
                share = 1 / math.sqrt(max(self.rounds - _DAMPED_ROUNDS, 1))
                point = found.point + (1 - share) * (point - found.point)
                equations = equations if share == 1 else Equations(gram, right, parameters.expand(point)[0])
            self._advance(equations)
            self.dispersion = self.response.dispersion(self.working, float(equations.freedom.sum()))
            gram, right = self._working_model()
        return self.at_variances(parameters.expand(point, 0.0)[0], tick)

    def at_variances(self, variances: Vector, tick: Tick = lambda: None) -> Solution:
        """Finish the fit for this V and the present φ."""
        while True:
            tick()
            self._advance(equations := Equations(*self._working_model(), variances))
            if (has_settled := self._step < _SETTLED) or self.rounds >= _MOST_ROUNDS:
                found = self.design, self.coefficients, equations, self.working
                return Solution(*found, self.dispersion, self.rounds, has_settled)

    def _working_model(self) -> tuple[Gram, Vector]:
        """Return X′WX / φ and X′Wz / φ."""
        working = self.working
        self._gram = self._gram or self.design.gram(working.weights)
        weighted = working.scores + working.weights * (working.predictor - self.response.offsets)
        return self._gram.scaled(1 / self.dispersion), self.design.transposed_times(weighted) / self.dispersion

    def _advance(self, equations: Equations) -> None:
        """Step towards the equations' solution, as far as the penalised deviance falls."""
        target, working = constrained_mode(equations, self._constraints), self.working
        direction = target - self.coefficients
        change = self.design.times(direction)
        self._step, self.rounds = float(max(change.max(), -change.min())), self.rounds + 1
        precisions = np.append(0, self.dispersion / np.maximum(equations.variances[1:], 1e-100))

        def judged(rows: Working, coefficients: Vector) -> tuple[float, float]:
            """Return the penalised deviance and half its slope."""
            pull = coefficients * precisions
            return rows.deviance + float(pull @ coefficients), float(pull @ direction - rows.scores @ change)

        before, downhill = judged(working, self.coefficients)
        share = min(_LONGEST_STEP / (self._step or 1.0), 1.0)
        for attempt in range(20):
            self.coefficients = target - (1 - share) * direction
            self.working = self.response.working(working.predictor + share * change)
            after, uphill = judged(self.working, self.coefficients)
            # Large amounts curve the deviance more than scoring expects, so a whole step can end far up the other side.
            is_beyond = not attempt and self.response.power > 1 and uphill > -0.3 * downhill > 0
            if self._step < _SETTLED or (after <= before + 1e-13 * abs(before) and not is_beyond):
                break
            share *= max(downhill / (downhill - uphill), 0.1) if is_beyond else 0.5
        if self.response.power != 2:  # The gamma's weights do not depend on its means.
            self._gram = None
