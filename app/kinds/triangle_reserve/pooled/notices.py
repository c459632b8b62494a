"""What an actuary should know about pools and their benchmark."""

from collections.abc import Iterator

import numpy as np

from app.estimators.arrays import Codes, Mask
from app.estimators.reserving.pooled import Benchmark, PooledReserve
from app.estimators.reserving.triangles import Triangles
from app.kinds.triangle_reserve.sheets import Finding


def lacks_case_reserves(benchmark: Benchmark) -> Mask:
    """(Q,), the pools that the benchmark has, but for payments alone."""
    has_none = True if benchmark.reported is None else np.isnan(benchmark.reported.multiples)
    return np.asarray(has_none & ~np.isnan(benchmark.paid.multiples))


def beside_benchmark(benchmark: Benchmark, pools: Codes, paid: Triangles, case_known: Mask) -> Iterator[Finding]:
    is_missing = np.isnan(benchmark.paid.multiples)[pools]
    yield is_missing, "not_in_benchmark", "The benchmark lacks a pool, whose triangles borrow only from each other."
    lacking = np.isnan(benchmark.paid.structure.regressions[0].noise)[pools] & paid.links.any(axis=1)
    message = "The benchmark lacks some of the ages, at which the triangles borrow only from each other."
    yield lacking.any(axis=1) & ~is_missing, "not_in_benchmark", message
    message = "The benchmark was fitted without `reported`, so the reserve rests on the payments alone."
    yield lacks_case_reserves(benchmark)[pools] & case_known.any(axis=(1, 2)), "reported_not_used", message


def about_the_pools(paid: Triangles, reserve: PooledReserve) -> Iterator[Finding]:
    reserves, has_amounts = reserve.payments.sum(axis=(1, 2)), paid.amounts.any(axis=(1, 2))
    message = (
        "A triangle has no other to borrow from, so its regression rests on its own cells, with a credibility of 1. "
        "Give a `benchmark`, or more triangles in `by` and its `pool`."
    )
    yield reserve.is_alone & (has_amounts | (reserves != 0)), "pool_of_one", message
    message = (
        "A triangle whose payments are 0, negative or largely taken back borrows from its pool but lends it nothing."
    )
    yield ~reserve.lends & (has_amounts | (reserves != 0)), "left_out_of_pool", message
    message = (
        "A triangle has no claims at all, and only the loss ratio of its pool, if there is one, gives it a reserve."
    )
    yield ~has_amounts & ~reserve.lends, "nothing_to_develop", message
    yield np.isnan(reserve.variances), "not_identified", "A pool has too few link ratios for a standard error."
