"""Print chainladder's values for tests/kinds/test_triangle_routine.py."""

import chainladder as cl
import numpy as np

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
