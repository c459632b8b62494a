"""The pooled method's errors and ranges on many markets, simulated and real."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.backtest_pooled import compare
from tests.environment import shared
from tests.simulated_insurers import fit_pooled, simulate_market

pytestmark = pytest.mark.slow
DOCS = Path(__file__).parents[2] / "docs"
REGIMES = {
    "steady": {"insurers": 15},
    "shocks": {"insurers": 15, "claims": 600, "shocks": 0.04, "speeding": 0.03},
    "large claims": {"insurers": 5, "spread": 1.8},
    "sparse quarters": {"insurers": 8, "years": 6, "periods_a_year": 4, "claims": 40, "mean_lag": 1.5},
}


@pytest.mark.parametrize("reported", ["reported", None])
@pytest.mark.parametrize("regime", REGIMES)
def test_reserves_are_unbiased_and_ranges_hold(regime, reported):
    """The seeds are not those on which the method's constants were chosen."""
    outcomes, reserves, held = [], [], []
    for seed in range(1000, 1040):
        market = simulate_market(seed, **REGIMES[regime])
        result = fit_pooled(market.table(), reported=reported, percentiles=[0.05, 0.95])
        low, high = result.tables["percentiles"]["reserve"].to_numpy().reshape(-1, 2).T
        paid = np.append(market.outcomes.sum(), market.outcomes)
        outcomes.append(paid[0])
        reserves.append(result.parameters.reserve)
        held.append((low <= paid) & (paid <= high))
    total, *each = np.mean(held, axis=0)
    assert sum(reserves) == pytest.approx(sum(outcomes), rel=0.08 if regime == "large claims" else 0.03)
    # Lasting shocks that all share are what the ranges cover least well, as the manual says.
    assert (0.8 if regime == "shocks" else 0.88) < np.mean(each) < 0.99
    assert total >= (0.7 if regime == "shocks" else 0.85)


def test_the_manual_has_the_back_test_as_it_comes_out():
    pages = (DOCS / "pooled-reserves.md").read_text() + (DOCS / "ranges.md").read_text()
    for table in compare(shared("data/public/schedule_p_1988.csv.gz")):
        assert table in pages
