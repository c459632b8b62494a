"""Each origin's expected losses, as a regressor of the pooled method: Cape Cod among nearby origins."""

import numpy as np

from app.estimators.arrays import Mask, Matrix, Vector
from app.estimators.groups import ratio_or_zero
from app.estimators.reserving.pooled_regression import Pools, given_or
from app.estimators.reserving.triangles import Triangles

_LOSS_RATIO_MEMORY, _LOSS_MEMORY = 0.75, 0.35  # the weight of an origin a year away, with premiums and without
_OWN_RATIOS = 3  # the link ratios at which a triangle's own factor counts as much as its pool's
_YEAR_VARIANCE, _MOST_BORROWED = 0.05, 0.5  # of ln(loss ratio) in a year; the most years that a pool's ratio counts as
_FARTHEST_LEVEL = 20  # the multiple of its pool's loss ratio past which a triangle's premium is taken to be in error


def rough_factors(
    amounts: Triangles, usable: Mask, pools: Pools, voices: Vector, given: Matrix | None
) -> tuple[Matrix, Matrix]:
    """Return development factors of the pools, NaN at an age that one lacks, and of the triangles."""
    before, after = amounts.amounts[:, :, :-1], amounts.amounts[:, :, 1:]
    positive = usable & (before > 0) & (after > 0)
    before, after, counts = (before * positive).sum(axis=1), (after * positive).sum(axis=1), positive.sum(axis=1)
    collective = ratio_or_zero(pools.sum(after * voices[:, None]), pools.sum(before * voices[:, None]))
    collective[collective == 0] = np.nan
    if given is not None:
        collective = np.where(np.isnan(given), collective, given)
    own, weight = np.where(counts > 0, ratio_or_zero(after, before), 1.0), counts / (counts + _OWN_RATIOS)
    return collective, own**weight * np.nan_to_num(collective, nan=1.0)[pools.codes] ** (1 - weight)


def expected_losses(
    amounts: Triangles,
    factors: Matrix,
    premiums: Matrix,
    origin_years: Vector,
    pools: Pools,
    voices: Vector,
    given: Matrix | None,
) -> tuple[Matrix, Matrix]:
    """Return what each origin, (G, I), is expected to reach at the oldest age, and each pool's cycle, (Q, I).

    The cycle is the loss ratio of each origin against the usual, and may be `given`. `premiums` are 0 where unknown.
    """
    to_ultimate = np.pad(factors, ((0, 0), (0, 1)), constant_values=1)[:, ::-1].cumprod(axis=1)[:, ::-1]
    shares, latest = amounts.present / amounts.at_latest(to_ultimate), np.maximum(amounts.latest, 0.0)
    distances = np.abs(origin_years[:, None] - origin_years)
    origins_a_year = 1 / np.diff(origin_years).min() if len(origin_years) > 1 else 1.0

    # With no premium, an origin counts if it has claims. So does a young one, unless others have a premium.
    premiums = premiums * amounts.present
    is_young = amounts.present & (shares < 0.5) & ~premiums.any(axis=1, keepdims=True)
    volumes = (amounts.amounts.any(axis=2) | is_young).astype(float)
    volumes *= _cycle(latest * volumes, volumes * shares, pools, voices)[0]
    nearness = _LOSS_MEMORY**distances
    without = volumes * ratio_or_zero(latest @ nearness, (volumes * shares) @ nearness)

    losses, nearness = latest * (premiums > 0), _LOSS_RATIO_MEMORY**distances
    levels = ratio_or_zero(losses.sum(axis=1), (premiums * shares).sum(axis=1))
    level, years = _pool_level(levels, losses.sum(axis=1) * voices, pools)
    effects, cycle = _cycle(losses, premiums * shares, pools, voices)
    if given is not None:
        effects, cycle = given_or(given[pools.codes], effects), given_or(given, cycle)
    volumes = premiums * effects
    borrowed = years[:, None] * origins_a_year * volumes
    ratios = ratio_or_zero(losses @ nearness + borrowed * level[:, None], (volumes * shares) @ nearness + borrowed)
    return np.where(premiums > 0, volumes * ratios, without), cycle


def _cycle(losses: Matrix, used_up: Matrix, pools: Pools, voices: Vector) -> tuple[Matrix, Matrix]:
    """Return how bad each origin was for the rest of each triangle's pool, and for the whole of each pool.

    One typical triangle with a usual year joins every pool.
    """
    usual = used_up * (ratio_or_zero(losses.sum(axis=1), used_up.sum(axis=1)) * voices)[:, None]
    actual = np.minimum(losses * voices[:, None], 3 * usual)
    others = [pools.shared(values) - values * pools.lends[:, None] + 1 for values in (actual, usual)]
    expected = pools.sum(usual)
    return others[0] / others[1], np.where(expected > 0, (pools.sum(actual) + 1) / (expected + 1), np.nan)


def _pool_level(levels: Vector, weights: Vector, pools: Pools) -> tuple[Vector, Vector]:
    """Return the loss ratio of each triangle's pool, and the years of its own that this is worth: Bühlmann's k.

    Where loss ratios differ by multiples, the premiums are not in one unit, and it is worth nothing.
    """
    logs, weights = np.log(np.where(levels > 0, levels, 1.0)), weights * (levels > 0)
    total = pools.shared(weights)
    mean = ratio_or_zero(pools.shared(weights * logs), total)
    spare = total - ratio_or_zero(pools.shared(weights**2), total)
    between = np.where(spare > 1e-6 * total, ratio_or_zero(pools.shared(weights * (logs - mean) ** 2), spare), np.inf)
    is_comparable = (between < 1) & ((levels == 0) | (np.abs(logs - mean) < np.log(_FARTHEST_LEVEL)))
    return np.exp(mean), is_comparable * _YEAR_VARIANCE / np.maximum(between, _YEAR_VARIANCE / _MOST_BORROWED)
