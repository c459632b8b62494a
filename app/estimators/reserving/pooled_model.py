"""Triangles completed age by age, from regressions that they share in pools.

Each origin carries a state: its case reserve, or without case reserves its last payment. The next payment, and the
next change in what is reported, are regressed on that state and on the origin's expected losses.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Mask, Matrix, Stack, Vector
from app.estimators.groups import ratio_or_zero
from app.estimators.reserving.chain_ladder import SquaredErrors
from app.estimators.reserving.expected_losses import expected_losses, rough_factors
from app.estimators.reserving.pooled_regression import Collective, Pools, StepRegression, Steps, fit_steps
from app.estimators.reserving.triangles import Triangles

_MEMORY = 0.7  # the weight of a diagonal, against that of a year later
_SIZE_POWER = 0.7  # a triangle counts in a plain average as its size to this power
_LARGEST = 50  # the multiple of the typical size past which a triangle is no steadier, and counts no more
_PAYMENT_SPREAD, _REPORTED_SPREAD = 0.35, 0.7  # priors for τ
_TREND_SPREAD, _FARTHEST_DRIFT = 0.01, 0.25  # the prior for a yearly trend in speed, and the most that it may add up to


@dataclass(frozen=True)
class Portfolio:
    """G triangles on one grid of I origins by J ages, as known at the valuation."""

    paid: Triangles
    case_reserves: Stack | None  # (G, I, J), none negative
    premiums: Matrix  # (G, I), 0 where there is none
    origin_years: Vector  # (I,)
    age_years: Vector  # (J,)
    usable: Mask  # (G, I, J − 1), the steps that may be fitted
    pools: Codes  # (G,)
    pool_count: int

    @cached_property
    def years_ago(self) -> Stack:
        """(G, I, J), from each cell to its triangle's latest diagonal."""
        times = self.origin_years[:, None] + self.age_years
        return np.asarray(np.where(self.paid.known, times, times.min()).max(axis=(1, 2))[:, None, None] - times)

    def only(self, cells: Mask) -> "Portfolio":
        paid = self.paid.only(cells)
        case_reserves = None if self.case_reserves is None else self.case_reserves * paid.known
        return replace(self, paid=paid, case_reserves=case_reserves, usable=self.usable & paid.links)


@dataclass(frozen=True)
class PoolStructure:
    """All that a later fit needs of Q pools, to take them as its benchmark."""

    factors: Matrix  # (Q, J − 1), of the amounts that the expected losses rest on; NaN at an age that a pool lacks
    regressions: list[Collective]  # of the payment, and with case reserves of the change in what is reported
    trends: Vector  # (Q,), in the speed of payment; 0 with case reserves, and NaN for a pool that is not known
    cycle: Matrix  # (Q, I), the loss ratio of each origin against the usual; NaN without premiums


@dataclass(frozen=True)
class PooledModel:
    """Inside, money is in `units`, so that no floor or prior depends on the user's."""

    portfolio: Portfolio
    units: Vector  # (G,), the typical losses of an origin in the triangle's pool, or more for a very large one
    states: Stack  # (G, I, J), known and projected
    expected: Matrix  # (G, I)
    regressions: list[StepRegression]
    drift: Stack  # (G, I, J − 1), the factor that the trend in speed puts on a payment
    structure: PoolStructure

    @cached_property
    def payments(self) -> Stack:
        """(G, I, J − 1), what is projected for each step that is still to come."""
        return self.regressions[0].means(self._regressors) * self.drift * self.units[:, None, None]

    @property
    def collective_payments(self) -> Stack:
        """What the pool's coefficients give for each of the same steps, from the same state."""
        return self.regressions[0].means(self._regressors, of_pool=True) * self.drift * self.units[:, None, None]

    def squared_errors(self, counted: Mask) -> SquaredErrors:
        """Return the model's own, for the sum of the payments in some steps, (G, I, J − 1), by the delta method."""
        effects = self._effects(counted)
        shocks = [e * r.errors(self._regressors) for e, r in zip(effects, self.regressions, strict=True)]
        process = np.sum(np.square(shocks), axis=(0, 3))
        if len(shocks) == 2:
            process += 2 * self._correlations[:, None] * (shocks[0] * shocks[1]).sum(axis=2)
        origins, totals = process, process.sum(axis=1)
        for effect, regression in zip(effects, self.regressions, strict=True):
            gradients = self._gradients(effect, regression)
            moved = gradients @ regression.covariance
            origins = origins + (moved * gradients).sum(axis=2)
            totals = totals + (moved.sum(axis=1) * gradients.sum(axis=1)).sum(axis=1)
        return SquaredErrors(np.maximum(origins, 0) * self.units[:, None] ** 2, np.maximum(totals, 0) * self.units**2)

    def credibilities(self) -> tuple[Vector, Matrix]:
        """Return the share of the doubt about a triangle's own pattern that its data removes.

        That is Z for its reserve, (G,), and for its payment at each age, (G, J − 1).
        """
        effects, before, after = self._effects(self.portfolio.paid.ahead[:, :, :-1]), 0.0, 0.0
        for effect, regression in zip(effects, self.regressions, strict=True):
            gradient = self._gradients(effect, regression).sum(axis=1)
            before += np.einsum("ga,gab,gb->g", gradient, regression.prior_covariance, gradient)
            after += np.einsum("ga,gab,gb->g", gradient, regression.own_covariance, gradient)
        payment, (count, _, ages) = self.regressions[0], self.payments.shape
        prior, own = (
            np.einsum("gkakb->gk", covariance.reshape(count, ages, 2, ages, 2))
            for covariance in (payment.prior_covariance, payment.own_covariance)
        )
        return np.clip(ratio_or_zero(np.asarray(before - after), np.asarray(before)), 0, 1), np.clip(
            1 - own / prior, 0, 1
        )

    @cached_property
    def _regressors(self) -> Stack:
        """(G, I, J − 1, 2), of the steps that are still to come, and 0 for the others."""
        return _regressors(self.states, self.expected) * self.portfolio.paid.ahead[:, :, :-1, None]

    @cached_property
    def _correlations(self) -> Vector:
        """(G,), in each pool, between the errors of a payment and of what is reported with it."""
        first, second = (np.clip(regression.residuals, -3, 3) for regression in self.regressions)
        both, *each = (
            self.regressions[0].pools.shared(products.sum(axis=(1, 2)))
            for products in (first * second, first**2, second**2)
        )
        return ratio_or_zero(both, np.sqrt(each[0] * each[1]))

    def _effects(self, counted: Mask) -> list[Stack]:
        """Return what a unit more of each response adds to the counted payments, itself and through the state."""
        kept, loadings = _transition(len(self.regressions))
        effects: list[Stack] = [np.zeros(counted.shape) for _ in loadings]
        of_state = np.zeros(counted.shape[:2])
        for age in reversed(range(counted.shape[2])):
            for effect, loading in zip(effects, loadings, strict=True):
                effect[:, :, age] = loading * of_state
            effects[0][:, :, age] += counted[:, :, age]
            through = (e[:, :, age] * r.slopes[:, age, :1] for e, r in zip(effects, self.regressions, strict=True))
            of_state = kept * of_state + sum(through)
        return effects

    def _gradients(self, effect: Stack, regression: StepRegression) -> Stack:
        """(G, I, 2K), of each origin's counted payments in the triangle's γ."""
        return (effect[..., None] * self._regressors * regression.scales[:, None]).reshape(*effect.shape[:2], -1)


def fit_model(portfolio: Portfolio, lends: Mask, benchmark: PoolStructure | None = None) -> PooledModel:
    """`lends`, (G,), are the triangles that others may borrow from."""
    paid, case_reserves = portfolio.paid, portfolio.case_reserves
    amounts = paid if case_reserves is None else Triangles(paid.amounts + case_reserves, paid.known)
    sizes = ratio_or_zero(np.maximum(amounts.latest, 0.0).sum(axis=1), amounts.present.sum(axis=1))
    pools = Pools(portfolio.pools, portfolio.pool_count, lends & (sizes > 0))
    logs = np.log(np.where(sizes > 0, sizes, 1.0))
    has_lenders = pools.shared(np.ones(len(sizes))) > 0
    units = np.exp(np.where(has_lenders, ratio_or_zero(pools.shared(logs), pools.shared(np.ones(len(sizes)))), logs))
    units = np.maximum(units, sizes / _LARGEST)
    voices = ratio_or_zero((sizes / units) ** _SIZE_POWER, sizes / units)

    def in_units(values: Stack) -> Stack:
        return values / units[:, None, None]

    amounts = Triangles(in_units(amounts.amounts), amounts.known)
    collective_factors, factors = rough_factors(
        amounts, portfolio.usable, pools, voices, benchmark.factors if benchmark else None
    )
    given = benchmark.cycle if benchmark else None
    expected, cycle = expected_losses(
        amounts, factors, portfolio.premiums, portfolio.origin_years, pools, voices, given
    )
    payments = in_units(np.diff(paid.amounts, axis=2))
    responses = [payments] if case_reserves is None else [payments, np.diff(amounts.amounts, axis=2)]
    states = _last_payments(amounts, factors) if case_reserves is None else in_units(case_reserves)

    weights = portfolio.usable * _MEMORY ** np.maximum(portfolio.years_ago[:, :, 1:], 0)
    # Unequal weights lose information, but not all that they discount. These add up to the effective number of steps.
    weights *= ratio_or_zero(weights.sum(axis=1, keepdims=True), (weights**2).sum(axis=1, keepdims=True))
    steps = Steps(_regressors(states, expected), weights, voices, portfolio.age_years, pools)
    priors = [(0.5, _PAYMENT_SPREAD), (0.0, _REPORTED_SPREAD)]
    regressions = [
        fit_steps(steps, response, *priors[index], None if benchmark is None else benchmark.regressions[index])
        for index, response in enumerate(responses)
    ]
    trends: Vector = np.zeros(pools.count)
    if case_reserves is None:
        trends = _speed_trends(portfolio, regressions[0], steps.regressors)
        trends = trends if benchmark is None else np.where(np.isnan(benchmark.trends), trends, benchmark.trends)
    ago = portfolio.years_ago[:, :, 1:]
    since_fitted = ratio_or_zero((weights * ago).sum(axis=1), weights.sum(axis=1))[:, None] - ago
    drift = np.exp(np.clip(trends[pools.codes, None, None] * since_fitted, -_FARTHEST_DRIFT, _FARTHEST_DRIFT))

    kept, loadings = _transition(len(regressions))
    for age in range(payments.shape[2]):
        now, following = _regressors(states[:, :, age : age + 2], expected), kept * states[:, :, age]
        for loading, regression in zip(loadings, regressions, strict=True):
            following += loading * regression.means(now, slice(age, age + 1))[:, :, 0] * drift[:, :, age]
        np.copyto(states[:, :, age + 1], np.maximum(following, 0.0), where=paid.ahead[:, :, age])
    structure = PoolStructure(collective_factors, [regression.collective for regression in regressions], trends, cycle)
    return PooledModel(portfolio, units, states, expected, regressions, drift, structure)


def _transition(responses: int) -> tuple[float, list[float]]:
    """Return what the next state has of the present one, and of each response."""
    return (0.0, [1.0]) if responses == 1 else (1.0, [-1.0, 1.0])


def _regressors(states: Stack, expected: Matrix) -> Stack:
    return np.stack(np.broadcast_arrays(states[:, :, :-1], expected[:, :, None]), axis=3)


def _last_payments(paid: Triangles, factors: Matrix) -> Stack:
    """Where an origin's record begins late, the pattern says how much of its first amount is new."""
    first = paid.amounts[:, :, 1:] * (1 - 1 / factors[:, None])
    later = np.where(paid.links, np.diff(paid.amounts, axis=2), first)
    return np.asarray(np.concatenate([paid.amounts[:, :, :1], later], axis=2).clip(0))


def _speed_trends(portfolio: Portfolio, regression: StepRegression, regressors: Stack) -> Vector:
    """Return each pool's yearly change in the logarithm of a payment, (Q,), by a ridge regression of the residuals.

    Case reserves show when claims settle faster or slower than they did. Payments alone take that for a change in cost.
    """
    used, times = portfolio.usable, -portfolio.years_ago[:, :, 1:]
    signal = np.minimum(ratio_or_zero(regression.means(regressors), regression.errors(regressors)), 5.0)
    slopes = used * signal * (times - ratio_or_zero((used * times).sum(axis=1), used.sum(axis=1))[:, None])
    score = regression.pools.sum((slopes * np.clip(regression.residuals, -3, 3)).sum(axis=(1, 2)))
    return np.asarray(score / (regression.pools.sum((slopes**2).sum(axis=(1, 2))) + _TREND_SPREAD**-2))
