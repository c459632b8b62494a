import numpy as np
import pytest

from app.estimators.groups import Groups
from app.kinds.shared.grouping import by_number, combined


@pytest.mark.parametrize("counts", [[3], [3, 4], [500, 700], [2**30, 2**30], [2**30] * 4])
def test_combinations_are_numbered_as_numpy_sorts_them(counts):
    generator = np.random.default_rng(1)
    rows = generator.integers(0, counts, (60, len(counts)))[generator.integers(0, 60, 200)]
    distinct, codes = np.unique(rows, axis=0, return_inverse=True)
    groups = combined(len(rows), map(Groups, rows.T, counts))
    assert groups.codes.tolist() == codes.tolist()
    assert rows[groups.representatives()].tolist() == distinct.tolist()


@pytest.mark.parametrize("numbers", [[7.0, -2.0, 7.0, 0.0], [0.7, 0.2, 0.7, 0.5], [1e300, -1e300, 1e300, 1e299]])
def test_equal_numbers_share_a_group(numbers):
    groups = by_number(np.array(numbers))
    assert (groups.codes.tolist(), groups.count) == ([2, 0, 2, 1], 3)
