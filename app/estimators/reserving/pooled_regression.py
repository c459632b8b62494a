"""Hachemeister's (1975) regression at every age at once, with triangles as the entities.

A step from age k to the next has the response y = z′γₖ + ε. The two regressors in z are scaled so that each averages
as |y| does in the pool, which frees γ of the unit of money, the line of business and the length of a period. A
triangle's γ is its pool's plus a deviation that persists over nearby ages, so its young ages inform its old ones.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from app.estimators.arrays import Codes, Mask, Matrix, Stack, Vector
from app.estimators.groups import ratio_or_zero

_VARIANCE_POWER = 1.25  # between that of independent claims (1) and that of a shock to all of them (2)
_SMALLEST_CELL = 0.25  # added to each cell's size, as a share of the mean at its age: an empty cell can still move
_ERROR_FREEDOM, _DEVIATION_FREEDOM = 12, 10  # of Student's t, for a cell and for a triangle
_PERSISTENCE = 0.8  # the correlation of a triangle's deviations at ages a year apart
_TRADE_OFF = -0.5  # that between its two coefficients, as more of one regressor needs less of the other
_DRIFT, _VAGUE = 0.25, 0.5  # standard deviations of the collective γ: from year to year of age, and about its prior
_PRIOR_CELLS, _PRIOR_DEVIATIONS = 12, 30  # the weights of the pool's noise against a triangle's, and of a prior τ²
_NEIGHBOUR_CELLS, _BENCHMARK_CELLS = 3, 30  # the weights of nearby ages, or of a benchmark, in the noise of an age
_WILDEST = 6  # standard errors, past which a step is taken for a fault in the data and not for a large claim
_STILL = 0.1  # the share of its usual size below which a step counts as no movement
_ITERATIONS = 3


@dataclass(frozen=True)
class Pools:
    """Sums over the triangles of each of Q pools."""

    codes: Codes  # (G,)
    count: int
    lends: Mask  # (G,), the triangles that others may borrow from

    @cached_property
    def _members(self) -> sparse.csr_array:
        lenders = np.flatnonzero(self.lends)
        return sparse.csr_array((np.ones(len(lenders)), (self.codes[lenders], lenders)), (self.count, len(self.codes)))

    def sum(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self._members @ values.reshape(len(values), -1)).reshape(self.count, *values.shape[1:])

    def shared(self, values: np.ndarray) -> np.ndarray:
        """Return for each triangle the sum over its pool."""
        return np.asarray(self.sum(values)[self.codes])


@dataclass(frozen=True)
class Steps:
    """The known steps of G triangles of I origins from each of K ages to the next."""

    regressors: Stack  # (G, I, K, 2), none negative
    weights: Stack  # (G, I, K), by recency; 0 for a step that is unknown or left out
    voices: Vector  # (G,), what each triangle's amounts are multiplied by in a plain average over the pool
    years: Vector  # (K + 1,), the ages
    pools: Pools


@dataclass(frozen=True)
class Collective:
    """What Q pools say of one response. Nothing in it has a unit of money. NaN at an age that a pool lacks."""

    scales: Stack  # (Q, K, 2), from the regressors to z
    coefficients: Stack  # (Q, K, 2), the mean γ
    noise: Matrix  # (Q, K), σ², for a triangle of the pool's typical size
    skew: Matrix  # (Q, K), the mean of ε in standard errors: the large claims that the fit of γ discounts
    between: Vector  # (Q,), τ², the variance of a deviation
    members: Vector  # (Q,)

    @classmethod
    def unknown(cls, pools: int, ages: int) -> "Collective":
        return cls(*(np.full((pools, ages, 2)[:rank], np.nan) for rank in (3, 3, 2, 2, 1, 1)))


@dataclass(frozen=True)
class StepRegression:
    collective: Collective
    pools: Pools
    coefficients: Stack  # (G, K, 2), each triangle's γ
    prior_covariance: Stack  # (G, 2K, 2K), of its deviation, before its own steps are seen
    own_covariance: Stack  # the same after
    covariance: Stack  # of its γ, with the error of the collective
    noise: Matrix  # (G, K)
    smallest: Matrix  # (G, K), what is added to the size of a cell
    residuals: Stack  # (G, I, K), standardised; 0 for a step that was not used

    @cached_property
    def scales(self) -> Stack:
        return np.nan_to_num(self.collective.scales)[self.pools.codes]

    @cached_property
    def slopes(self) -> Stack:
        """(G, K, 2), on the regressors themselves."""
        return self.coefficients * self.scales

    @property
    def collective_slopes(self) -> Stack:
        return np.asarray(np.nan_to_num(self.collective.coefficients)[self.pools.codes] * self.scales)

    def errors(self, regressors: Stack, ages: slice = slice(None)) -> Stack:
        """Return the standard deviation of ε, (G, I, K), for regressors at all the ages or at some."""
        sizes = _dot(regressors, self.scales[:, ages]) / 2
        sizes += self.smallest[:, None, ages] * (sizes > 0)
        return np.asarray(np.sqrt(self.noise[:, None, ages]) * sizes ** (_VARIANCE_POWER / 2))

    def means(self, regressors: Stack, ages: slice = slice(None), *, of_pool: bool = False) -> Stack:
        """Return the expected response, by each triangle's own γ or by its pool's."""
        skew = np.nan_to_num(self.collective.skew[:, ages])[self.pools.codes, None]
        slopes = self.collective_slopes if of_pool else self.slopes
        return np.asarray(_dot(regressors, slopes[:, ages]) + skew * self.errors(regressors, ages))


def fit_steps(steps: Steps, responses: Stack, mean: float, spread: float, given: Collective | None) -> StepRegression:
    """Fit by empirical Bayes. `mean` is the prior for each γ, and `spread` that for τ. `given` is a benchmark."""
    pools, codes = steps.pools, steps.pools.codes
    given = given or Collective.unknown(pools.count, len(steps.years) - 1)
    scales = given_or(given.scales, _scales(steps, responses))
    z = steps.regressors * scales[codes, None]
    sizes = z.sum(axis=3) / 2
    used = (steps.weights > 0) & (sizes > 0)
    smallest = _SMALLEST_CELL * ratio_or_zero((sizes * used).sum(axis=1), used.sum(axis=1))
    units = np.where(used, sizes + smallest[:, None], 1.0) ** _VARIANCE_POWER
    products = np.stack([z[..., 0] ** 2, z[..., 0] * z[..., 1], z[..., 1] ** 2], axis=3)

    members, moves = pools.sum(used.any(axis=(1, 2))), used & (np.abs(responses) > _STILL * sizes)
    noise = _Noise(pools, steps.years, used, moves, given.noise)
    priors, between = _Priors.of(steps.years, mean, given), np.nan_to_num(given.between, nan=spread**2)
    own_between, coefficients = between[codes], np.nan_to_num(given.coefficients, nan=mean)[codes]
    uncertainty = np.zeros_like(sizes)
    for _ in range(_ITERATIONS):
        variances, trust = noise.refit(((responses - _dot(z, coefficients)) ** 2 + uncertainty) / units)
        weights = steps.weights * trust / (units * variances[:, None])
        information = _block_diagonal(np.einsum("gik,gikr->gkr", weights, products))
        posterior = priors.update(pools, own_between, information, np.einsum("gik,gikr->gkr", weights * responses, z))
        coefficients, uncertainty = posterior.coefficients, _dot(products, _diagonal_blocks(posterior.own_covariance))
        # The collective takes up one triangle's worth of deviation.
        spare = pools.sum(posterior.freedom) * (1 - 1 / np.maximum(members, 1))
        estimate = (pools.sum(posterior.squares) + _PRIOR_DEVIATIONS * spread**2) / (spare + _PRIOR_DEVIATIONS)
        between = given_or(given.between, estimate)
        own_between = posterior.squares + _DEVIATION_FREEDOM * between[codes]
        own_between /= posterior.freedom + _DEVIATION_FREEDOM

    # Student's t discounts large claims, which a reserve must hold all the same. What the pool's steps still exceed
    # their fit by is put back in standard errors, so that a steady triangle does not pay for an erratic one.
    residuals = used * (responses - _dot(z, coefficients)) / np.sqrt(units * variances[:, None])
    wildest = _WILDEST / noise.moving[:, None]
    excess, cells = (pools.sum((steps.weights * v).sum(axis=1)) for v in (residuals.clip(-wildest, wildest), used))
    skew = given_or(given.skew, ratio_or_zero(excess @ noise.nearness, cells @ noise.nearness))

    gaps = np.where(np.isnan(given.noise) & (pools.sum(steps.weights.sum(axis=1)) == 0), np.nan, 0.0)
    collective = Collective(
        scales + gaps[:, :, None],
        posterior.collective + gaps[:, :, None],
        noise.by_age + gaps,
        skew + gaps,
        np.where(np.isnan(gaps).all(axis=1), np.nan, between),
        given_or(given.members, members),
    )
    # A benchmark is the mean of so many triangles, and as uncertain.
    of_benchmark = np.nan_to_num(given.between / np.maximum(given.members, 1))[:, None, None] * priors.correlation
    shared = (posterior.collective_covariance + of_benchmark)[codes]
    covariance = posterior.own_covariance + posterior.complement @ shared @ posterior.complement.transpose(0, 2, 1)
    own = (coefficients, posterior.prior_covariance, posterior.own_covariance, covariance)
    return StepRegression(collective, pools, *own, variances, smallest, residuals)


@dataclass(frozen=True)
class _Posterior:
    collective: Stack  # (Q, K, 2)
    collective_covariance: Stack  # (Q, 2K, 2K)
    coefficients: Stack  # (G, K, 2)
    complement: Stack  # I − Z, (G, 2K, 2K)
    prior_covariance: Stack
    own_covariance: Stack
    squares: Vector  # (G,), of the deviations, in the metric of their correlation
    freedom: Vector  # (G,), the trace of Z


@dataclass(frozen=True)
class _Priors:
    correlation: Matrix  # (2K, 2K), of a triangle's deviations
    precisions: Stack  # (Q, 2K, 2K), of the collective
    targets: Matrix  # (Q, 2K), those times its prior mean

    @classmethod
    def of(cls, years: Vector, mean: float, given: Collective) -> "_Priors":
        """The collective is a random walk over the ages, and is held fast at those that a benchmark has."""
        starts, lengths = years[:-1], np.diff(years)
        persistence = _PERSISTENCE ** np.abs(starts[:, None] - starts)
        changes = np.diff(np.eye(len(starts)), axis=0) / np.sqrt(lengths[:-1, None])
        walk = np.kron(changes.T @ changes / _DRIFT**2 + np.eye(len(starts)) / (len(starts) * _VAGUE**2), np.eye(2))
        fixed = given.coefficients.reshape(len(given.between), -1)
        firmness = 1e12 * ~np.isnan(fixed)
        return cls(
            np.kron(persistence, [[1, _TRADE_OFF], [_TRADE_OFF, 1]]),
            walk + firmness[:, :, None] * np.eye(len(walk)),
            mean * walk.sum(axis=1) + firmness * np.nan_to_num(fixed),
        )

    def update(self, pools: Pools, between: Vector, information: Stack, scores: Stack) -> _Posterior:
        """With T a deviation's covariance and A the information, I − Z = (I + TA)⁻¹ inverts neither."""
        prior = between[:, None, None] * self.correlation
        transposed = np.linalg.inv(np.eye(len(self.correlation)) + information @ prior)
        weights, signals = transposed @ information, transposed @ scores.reshape(len(scores), -1, 1)
        collective_covariance = np.linalg.inv(pools.sum(weights) + self.precisions)
        collective = collective_covariance @ (pools.sum(signals) + self.targets[:, :, None])
        surprises = signals - weights @ collective[pools.codes]
        deviations = prior @ surprises
        return _Posterior(
            collective.reshape(pools.count, -1, 2),
            collective_covariance,
            (collective[pools.codes] + deviations).reshape(scores.shape),
            transposed.transpose(0, 2, 1),
            prior,
            prior @ transposed,
            between * (surprises * deviations).sum(axis=(1, 2)),
            (prior * weights).sum(axis=(1, 2)),
        )


class _Noise:
    """Var ε ÷ size^p is a pool's σ² at the age, times a factor for the triangle. Each call improves the estimates.

    Where most steps are still, a claim is no outlier: it is all that there is to fit. So the errors are taken to be
    nearer the normal as the share of steps that move gets smaller, and such ages say less about the factor.
    """

    def __init__(self, pools: Pools, years: Vector, used: Mask, moves: Mask, given: Matrix) -> None:
        self.pools, self.used, self.trust = pools, used, used.astype(float)
        self.nearness = np.exp(-np.abs(years[:-1, None] - years[:-1]))
        self.moving = (moves.sum(axis=1) @ self.nearness + 0.5) / (used.sum(axis=1) @ self.nearness + 0.5)
        self.freedom = (_ERROR_FREEDOM / self.moving**3)[:, None]
        self.given, self.by_age, self.factors = given, np.ones(given.shape), np.ones(len(used))

    def refit(self, squares: Stack) -> tuple[Matrix, Stack]:
        """Return the variances, (G, K), and the weight that Student's t leaves each step."""
        pools, is_given = self.pools, ~np.isnan(self.given)
        for _ in range(3):
            own, cells = np.einsum("gik,gik->gk", self.trust, squares), self.trust.sum(axis=1)
            sums, counts = pools.sum(own / self.factors[:, None]), pools.sum(cells)
            # A benchmark gives the shape over the ages. Its level depends on the size of its triangles.
            relative = (np.nansum(sums / self.given, axis=1) + 1) / ((counts * is_given).sum(axis=1) + 1)
            nearby = ratio_or_zero(sums @ self.nearness, counts @ self.nearness)
            prior = np.where(is_given, self.given * relative[:, None], nearby)
            weight = np.where(is_given, _BENCHMARK_CELLS, _NEIGHBOUR_CELLS)
            self.by_age = np.maximum((sums + weight * prior) / (counts + weight), 1e-10)
            by_age = self.by_age[pools.codes]
            self.factors = ((own / by_age * self.moving).sum(axis=1) + _PRIOR_CELLS) / (
                (cells * self.moving).sum(axis=1) + _PRIOR_CELLS
            )
            variances = by_age * self.factors[:, None]
            self.trust = self.used * (self.freedom + 1) / (self.freedom + squares / variances[:, None])
        return variances, self.trust


def _scales(steps: Steps, responses: Stack) -> Stack:
    """Return each pool's mean |y| over its mean of each regressor, (Q, K, 2)."""
    pools, weights = steps.pools, steps.weights * steps.voices[:, None, None]
    moves, bases = (weights * np.abs(responses)).sum(axis=1), np.einsum("gik,gikr->gkr", weights, steps.regressors)
    return ratio_or_zero(pools.sum(moves)[:, :, None] + np.zeros(2), pools.sum(bases))


def given_or(given: Stack, estimate: Stack) -> Stack:
    return np.where(np.isnan(given), estimate, given)


def _dot(by_cell: Stack, by_age: Stack) -> Stack:
    return np.asarray(np.einsum("gikr,gkr->gik", by_cell, by_age))


def _block_diagonal(entries: Stack) -> Stack:
    """Return (G, 2K, 2K) from the three distinct entries of each age's symmetric block."""
    first = 2 * np.arange(entries.shape[1])
    matrices = np.zeros((len(entries), 2 * len(first), 2 * len(first)))
    matrices[:, first, first], matrices[:, first + 1, first + 1] = entries[..., 0], entries[..., 2]
    matrices[:, first, first + 1] = matrices[:, first + 1, first] = entries[..., 1]
    return matrices


def _diagonal_blocks(matrices: Stack) -> Stack:
    """Return what multiplies z₁², z₁z₂ and z₂² in each age's quadratic form, (G, K, 3)."""
    first = np.arange(0, matrices.shape[1], 2)
    entries = matrices[:, first, first], 2 * matrices[:, first, first + 1], matrices[:, first + 1, first + 1]
    return np.stack(entries, axis=2)
