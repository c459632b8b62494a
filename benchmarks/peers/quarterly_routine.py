"""Print chainladder's values for tests/kinds/test_triangle_routine.py and test_triangle_transactions.py."""

import chainladder as cl
import numpy as np
import pandas as pd

for name in ("raa", "genins"):  # the second is the triangle of Taylor and Ashe
    triangle = cl.load_sample(name)
    calendar, ranks = triangle.valuation_correlation(total=True), triangle.development_correlation()
    found = (calendar.z, calendar.z_expectation, calendar.z_variance, ranks.t_expectation, ranks.t_variance)
    print(name, [float(np.ravel(getattr(value, "values", value))[0]) for value in found])

for choices, tail in (
    ({"drop": [("1982", 12), ("1985", 24)]}, None),
    ({"drop": [("1988", 12)], "n_periods": 4}, None),
    ({"drop_high": True, "drop_low": True}, None),
    ({"drop_high": True, "drop_low": True, "n_periods": 5}, None),
    ({}, cl.TailCurve(fit_period=(48, None))),
):
    pattern = cl.Development(sigma_interpolation="mack", **choices).fit_transform(cl.load_sample("raa"))
    model = cl.MackChainladder().fit(tail.fit_transform(pattern) if tail else pattern)
    print(choices, tail, float(model.ibnr_.sum()), float(model.total_mack_std_err_.to_numpy().ravel()[0]))

# The ledger of `simulate_payments(0)` in tests/triangles.py, by month, to June 2023.
random = np.random.default_rng(0)
accidents = np.datetime64("2019-01-01") + random.integers(0, int(365.25 * 5), 3000)
paid = accidents + random.exponential(300, 3000).astype(int)
months = {"origin": accidents.astype("datetime64[M]"), "paid_in": paid.astype("datetime64[M]")}
ledger = pd.DataFrame({**months, "amount": random.gamma(2, 500, 3000).round(2)}).query("paid_in < '2023-07-01'")
monthly = cl.Triangle(ledger, origin="origin", development="paid_in", columns="amount", cumulative=False).incr_to_cum()
for grain in ("OYDY", "OYDQ", "OQDQ"):
    print(grain, float(cl.Chainladder().fit(monthly.grain(grain)).ibnr_.sum()))
