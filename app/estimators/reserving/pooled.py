"""Reserves that borrow strength: the pooled model, with errors that are calibrated on diagonals held out of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Mask, Matrix, Stack, Vector
from app.estimators.reserving.percentiles import T_DEVIATION, log_t_likelihoods
from app.estimators.reserving.pooled_model import PooledModel, PoolStructure, Portfolio, fit_model
from app.estimators.reserving.pooled_regression import Pools
from app.estimators.reserving.triangles import Triangles

_HELD_OUT = 0.3  # the share of the diagonals
_LONGER_RUN = 1.15  # a whole run-off strays more than its first years do
_MULTIPLES, _SHARES = np.geomspace(0.4, 3, 12), np.geomspace(0.005, 0.5, 14)  # the grid of κ and c
_PRIOR_MULTIPLE, _PRIOR_SHARE = (1.05, 0.25), (0.075, 0.8)  # each a median, and the deviation of the logarithm
_FEWEST_SPARE = 3  # steps, beyond one for each age, below which a pool shows no noise


@dataclass(frozen=True)
class Calibrated:
    """An outcome scatters about its reserve R with the scale √(κ² × the model's variance + c²R²).

    The second part is what no regression on the past can see: shocks to calendar years, and changes in settlement.
    """

    structure: PoolStructure
    multiples: Vector  # κ, (Q,)
    shares: Vector  # c, (Q,)


@dataclass(frozen=True)
class Benchmark:
    paid: Calibrated
    reported: Calibrated | None


@dataclass(frozen=True)
class PooledReserve:
    payments: Stack  # (G, I, J − 1), of the steps to come
    collective_payments: Stack
    origin_variances: Matrix  # (G, I); NaN where the pool is too small to tell
    variances: Vector  # (G,)
    credibilities: Vector  # (G,)
    age_credibilities: Matrix  # (G, J − 1)
    residuals: Stack  # (G, I, J − 1), standardised, of the known steps
    last_states: Vector  # (G,), the case reserves left at the oldest age; 0 without them
    uses_case_reserves: Mask  # (G,)
    lends: Mask  # (G,)
    is_alone: Mask  # (G,), with no other triangle or benchmark to borrow from


def fit_pooled(
    portfolio: Portfolio,
    case_known: Mask,
    benchmark: Benchmark | None = None,
    tick: Callable[[], None] = lambda: None,
) -> tuple[PooledReserve, Benchmark]:
    """Project each triangle with its case reserves if `case_known`, (G, I, J), has any, or else from payments alone.

    The model of payments alone is fitted either way, so that the result can be the benchmark of any triangle.
    """
    has_case_reserves = np.asarray(case_known.any(axis=(1, 2)))
    is_sound = _is_sound(portfolio.paid)
    alone, paid = _fit(
        replace(portfolio, case_reserves=None), is_sound, None, benchmark.paid if benchmark else None, tick
    )
    if not has_case_reserves.any():
        return alone, Benchmark(paid, None)
    both, reported = _fit(
        portfolio.only(case_known), is_sound, has_case_reserves, benchmark.reported if benchmark else None, tick
    )
    chosen = {
        name: np.where(has_case_reserves.reshape(-1, *[1] * (values.ndim - 1)), values, getattr(alone, name))
        for name, values in vars(both).items()
    }
    return PooledReserve(**chosen), Benchmark(paid, reported)


def _is_sound(paid: Triangles) -> Mask:
    """Payments that are all 0, go well below it, or are largely taken back say nothing of how claims are paid."""
    steps, both = np.diff(paid.amounts, axis=2) * paid.links, (1, 2)
    rises, falls = steps.clip(0).sum(axis=both), -steps.clip(None, 0).sum(axis=both)
    is_positive = paid.amounts.min(axis=both) > -0.05 * paid.amounts.max(axis=both)
    return np.asarray(is_positive & (falls <= 0.5 * rises))


def _fit(
    portfolio: Portfolio, is_sound: Mask, members: Mask | None, given: Calibrated | None, tick: Callable[[], None]
) -> tuple[PooledReserve, Calibrated]:
    members = np.ones(len(is_sound), dtype=bool) if members is None else members
    sound = Pools(portfolio.pools, portfolio.pool_count, members & is_sound)
    lends = np.where(sound.shared(np.ones(len(members))) > 0, sound.lends, members)
    model = fit_model(portfolio, lends, given.structure if given else None)
    tick()
    multiples, shares = _calibrate(portfolio, lends, given)
    tick()
    pools, payments = model.regressions[0].pools, model.payments
    is_given = np.zeros(pools.count, dtype=bool) if given is None else ~np.isnan(given.multiples)
    is_alone = ~is_given[pools.codes] & (pools.shared(np.ones(len(lends))) - pools.lends < 1)
    steps = pools.sum(portfolio.usable.sum(axis=1))
    has_noise = is_given | (np.maximum(steps - 1, 0).sum(axis=1) >= _FEWEST_SPARE)

    own = model.squared_errors(portfolio.paid.ahead[:, :, :-1])
    widening = np.where(has_noise, T_DEVIATION * _LONGER_RUN, np.nan)
    multiple, share = ((values * widening)[pools.codes] ** 2 for values in (multiples, shares))
    reserves, (credibilities, by_age) = payments.sum(axis=2), model.credibilities()
    reserve = PooledReserve(
        payments,
        model.collective_payments,
        np.where(
            (own.origins > 0) | (reserves != 0), multiple[:, None] * own.origins + share[:, None] * reserves**2, 0.0
        ),
        multiple * own.totals + share * reserves.sum(axis=1) ** 2,
        np.where(is_alone, 1.0, credibilities),
        np.where(is_alone[:, None], 1.0, by_age),
        np.mean([regression.residuals for regression in model.regressions], axis=0),
        _last_states(model),
        np.full(len(lends), portfolio.case_reserves is not None),
        pools.lends,
        is_alone,
    )
    unknown = np.where(has_noise, 0.0, np.nan)
    return reserve, Calibrated(model.structure, multiples + unknown, shares + unknown)


def _calibrate(portfolio: Portfolio, lends: Mask, given: Calibrated | None) -> tuple[Vector, Vector]:
    """Return each pool's κ and c: posterior means, from a fit without the latest diagonals that is scored on them."""
    pools, paid = Pools(portfolio.pools, portfolio.pool_count, lends), portfolio.paid
    spans = np.zeros(pools.count)
    np.maximum.at(spans, pools.codes, (portfolio.years_ago * paid.known).max(axis=(1, 2)) * lends)
    earlier = portfolio.only(portfolio.years_ago > _HELD_OUT * spans[pools.codes, None, None])
    model = fit_model(earlier, lends, given.structure if given else None)
    fitted_ages = ~np.isnan(model.structure.regressions[0].noise)[pools.codes, None]
    counted = paid.links & earlier.paid.ahead[:, :, :-1] & fitted_ages
    outcomes, expected = ((v * counted).sum(axis=(1, 2)) / model.units for v in (np.diff(paid.amounts), model.payments))
    variances = model.squared_errors(counted).totals / model.units**2
    scored = (expected > 0) & (variances > 0)

    grid = [values.ravel() for values in np.meshgrid(_MULTIPLES, _SHARES)]
    scales = np.sqrt(grid[0] ** 2 * variances[scored, None] + (grid[1] * expected[scored, None]) ** 2)
    likelihoods = np.zeros((len(scored), len(grid[0])))
    likelihoods[scored] = log_t_likelihoods(outcomes[scored, None], expected[scored, None], scales)
    posterior = pools.sum(likelihoods)
    benchmarks = (np.full(1, np.nan),) * 2 if given is None else (given.multiples, given.shares)
    for values, (median, spread), benchmark in zip(grid, (_PRIOR_MULTIPLE, _PRIOR_SHARE), benchmarks, strict=True):
        posterior -= (np.log(values / np.nan_to_num(benchmark, nan=median)[:, None]) / spread) ** 2 / 2
    weights = np.exp(posterior - posterior.max(axis=1, keepdims=True))
    multiples, shares = (np.exp(weights @ np.log(values) / weights.sum(axis=1)) for values in grid)
    return multiples, shares


def _last_states(model: PooledModel) -> Vector:
    if model.portfolio.case_reserves is None:
        return np.zeros(len(model.units))
    return np.asarray((model.states[:, :, -1] * model.portfolio.paid.present).sum(axis=1) * model.units)
