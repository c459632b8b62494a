"""The columns that a quote is told lie outside the data."""

import numpy as np

from app.kinds.shared.extrapolation import beyond, outside_data, ranges_of


def test_the_ends_of_a_range_are_inside_and_each_column_is_named_once():
    ranges = ranges_of({"age": np.array([18.0, np.nan, 80.0])})
    numbers = {"age": np.array([18, 80, 17.9, 81, np.nan]), "no range kept": np.full(5, 1e9)}
    unseen = {"zone": np.array([False, True, False, True, False]), "age": np.arange(5) == 3}
    assert outside_data(5, beyond(ranges, numbers), unseen) == [[], ["zone"], ["age"], ["age", "zone"], []]
