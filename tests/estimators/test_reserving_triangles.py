"""The triangle methods, against the textbook formulas written out cell by cell."""

from math import prod

import numpy as np
import pytest

from app.estimators.reserving import chain_ladder, priors, tails
from app.estimators.reserving.triangles import Triangles


def stacked(*triangles):
    amounts = np.full((len(triangles), max(map(len, triangles)), max(len(rows[0]) for rows in triangles)), np.nan)
    for index, rows in enumerate(triangles):
        for origin, row in enumerate(rows):
            amounts[index, origin, : len(row)] = row
    return Triangles(np.nan_to_num(amounts), ~np.isnan(amounts))


def random_rows(seed, lengths):
    random = np.random.default_rng(seed)
    return [list((random.gamma(9, 10, n) * 0.6 ** np.arange(n)).cumsum() * random.uniform(0.5, 2)) for n in lengths]


def mack_1993(rows, power, periods):
    """Return each origin's reserve and squared error, and the total's. `power` is 1 for volume and 0 for simple."""
    ages, f, sigma2, weights = range(len(rows[0]) - 1), [], [], []
    for k in ages:
        pairs = [(row[k] ** power, row[k + 1] / row[k]) for row in rows if len(row) > k + 1][-(periods or 99) :]
        weights.append(sum(w for w, _ in pairs))
        f.append(sum(w * ratio for w, ratio in pairs) / weights[k])
        if len(pairs) > 1:
            sigma2.append(sum(w * (ratio - f[k]) ** 2 for w, ratio in pairs) / (len(pairs) - 1))
        else:
            sigma2.append(min(sigma2[-1] ** 2 / sigma2[-2], sigma2[-2], sigma2[-1]))

    def at(row, k):
        return row[-1] * prod(f[len(row) - 1 : k])

    own = [
        at(r, 99) ** 2 * sum(sigma2[k] / f[k] ** 2 * (at(r, k) ** -power + 1 / weights[k]) for k in ages[len(r) - 1 :])
        for r in rows
    ]
    shared = sum(
        2 * at(a, 99) * at(b, 99) * sum(sigma2[k] / f[k] ** 2 / weights[k] for k in ages[max(len(a), len(b)) - 1 :])
        for index, a in enumerate(rows)
        for b in rows[:index]
    )
    return [at(row, 99) - row[-1] for row in rows], own, sum(own) + shared


@pytest.mark.parametrize(("average", "periods"), [("volume", None), ("volume", 3), ("simple", None), ("simple", 2)])
def test_unequal_triangles_in_one_array_each_get_macks_result(average, periods):
    shapes = [(7, 6, 5, 4, 3, 2, 1), (4, 4, 4, 3, 2, 1), (6, 4, 4, 2, 1), *[(5, 4, 3, 2, 1)] * 5]
    every = [random_rows(seed, lengths) for seed, lengths in enumerate(shapes)]
    triangles = stacked(*every)
    pattern = chain_ladder.estimate_pattern(triangles, average, periods)
    square = chain_ladder.project(triangles, pattern)
    errors = chain_ladder.mack_errors(triangles, pattern, square)
    for index, rows in enumerate(every):
        reserves, own, total = mack_1993(rows, int(average == "volume"), periods)
        assert (square[:, :, -1] - triangles.latest)[index, : len(rows)] == pytest.approx(reserves)
        assert errors.origins[index, : len(rows)] == pytest.approx(own)
        assert errors.totals[index] == pytest.approx(total)


@pytest.mark.parametrize("average", ["volume", "simple"])
@pytest.mark.parametrize(
    "rows",
    [
        [[0, 40, 70, 75], [20, 55, 90], [0, 30], [25]],
        [[10, 20, 20, 20], [12, 30, 30], [9, 15], [11]],
        [[10, -5, 8, 7], [-12, 30, 25], [9, 15], [-11]],
        [[0, 0, 0], [0, 0], [0]],
        [[0, 0, 5, 6], [0, 4, 9], [0, 3], [0]],
        [[0, 0, 0, 0], [0, 0, 0], [0, 0], [226]],
        [[5, 9, 10], [6, 8], [7]],
    ],
)
def test_zeros_negatives_and_flat_columns_give_finite_results(rows, average):
    triangles = stacked(rows)
    pattern = chain_ladder.estimate_pattern(triangles, average)
    square = chain_ladder.project(triangles, pattern)
    errors = chain_ladder.mack_errors(triangles, pattern, square)
    assert np.isfinite(square).all()
    # The fifth triangle has no age with two link ratios, so its simple average has no standard error.
    assert (errors.origins >= 0).all() or (average == "simple" and rows[0][2] == 5)


def test_an_amount_that_grows_from_zero_counts_as_an_average_one():
    pattern = chain_ladder.estimate_pattern(stacked([[0, 6], [10, 14], [30, 60], [5]]))
    assert pattern.factors[0, 0] == 2
    assert pattern.variances[0, 0] == pytest.approx((6**2 / 20 + 6**2 / 10 + 0) / 2)


def test_a_negative_amount_has_the_variance_of_its_size():
    pattern = chain_ladder.estimate_pattern(stacked([[-10, -10], [30, 50]]))
    variance = 10**2 / 10 + 10**2 / 30
    assert (pattern.variances[0, 0], pattern.factor_variances[0, 0]) == pytest.approx((variance, variance * 40 / 20**2))


def test_an_exponential_tail_continues_factors_that_decay_exactly_so():
    factors = 1 + 0.8 * 0.5 ** np.arange(60)
    row = list(np.cumprod([100, *factors[:4]]))
    triangles = stacked([row, row[:3]], [[1, 2, 5, 20]], [[1, 2, 2]])
    found = tails.exponential_tails(chain_ladder.estimate_pattern(triangles), np.arange(5), triangles.oldest_age)
    assert found == pytest.approx([factors[4:].prod(), np.nan, 1], nan_ok=True)


@pytest.mark.parametrize("level", [None, 0.4])
def test_the_credibility_blend_is_buhlmann_straub_on_incremental_loss_ratios(level):
    rows, premiums = random_rows(1, (6, 5, 4, 3, 2, 1)), np.array([500, 620, 580, 700, 650, 800.0])
    triangles = stacked(rows)
    pattern = chain_ladder.estimate_pattern(triangles)
    shares = np.diff(1 / pattern.to_ultimate[0], prepend=0)
    weights = [premium * shares[: len(row)] for row, premium in zip(rows, premiums, strict=True)]
    ratios = [np.diff(row, prepend=0) / w for row, w in zip(rows, weights, strict=True)]
    totals, own = np.array([w.sum() for w in weights]), np.array(list(map(np.average, ratios, [None] * 6, weights)))
    within = sum(w @ (r - mean) ** 2 for w, r, mean in zip(weights, ratios, own, strict=True)) / 15
    if level is None:
        spread = totals @ (own - np.average(own, weights=totals)) ** 2
        between = (spread - 5 * within) / (totals.sum() - totals @ totals / totals.sum())
    else:
        between = (totals @ (own - level) ** 2 - 6 * within) / totals.sum()
    z = totals / (totals + within / between)
    expected = (premiums - totals) * (z * own + (1 - z) * (level or np.average(own, weights=z)))

    blend = priors.blend(triangles, pattern, "credibility", premiums[None], level)
    assert 0.1 < z.min() < z.max() < 0.99
    assert blend.credibility[0] == pytest.approx(z)
    assert (priors.project_blend(triangles, pattern, blend.expected)[:, :, -1] - triangles.latest)[0] == pytest.approx(
        expected
    )
