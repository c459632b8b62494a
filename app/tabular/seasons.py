"""Months and quarters written without a year, whose order may run across New Year: October to March."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from app.tabular.months import MONTHS


def month_of(label: str) -> int | None:
    return MONTHS.get(label.lower().rstrip("."))


def quarter_of(label: str) -> int | None:
    match = re.fullmatch(r"(?:q|qtr|quarter) ?([1-4])", label.lower())
    return int(match[1]) if match else None


def opening(parts: Sequence[int], codes: NDArray[np.intp], in_a_year: int, *, named: bool) -> int:
    """Return the month or quarter, from 1, with which the periods begin. `codes` gives each row's place in `parts`.

    They begin after the one long absence, if there is one, and else where the order of the rows says. Plain numbers,
    which need not be months, must show both.
    """
    present = np.unique(parts)
    absences = (present - np.roll(present, 1) - 1) % in_a_year  # before each
    longest = int(np.argmax(absences))
    is_seasonal = 3 * absences[longest] >= in_a_year and np.count_nonzero(2 * absences >= absences[longest]) == 1
    if is_seasonal and named:
        return int(present[longest])
    if len(present) < 3 or not (named or (is_seasonal and absences[0] == 0)):
        return int(present[0])
    ranks = np.searchsorted(present, parts)[codes[:100_000]]
    ranks = ranks[np.diff(ranks, prepend=-1) != 0]
    for rows in (ranks, ranks[::-1]):
        if len(rows) > 3 and (np.diff(rows) % len(present) == 1).mean() >= 0.7:
            setbacks = [np.count_nonzero(np.diff((rows - start) % len(present)) < 0) for start in range(len(present))]
            start = int(np.argmin(setbacks))
            return int(present[start if named or start == longest else 0])
    return int(present[0])
