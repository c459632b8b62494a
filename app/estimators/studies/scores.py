"""Means over replicates, with their Monte Carlo errors."""

from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Matrix, Stack
from app.estimators.studies.runner import Record


@dataclass(frozen=True)
class Scores:
    """Each is (methods, parameters). Replicates in which a method failed do not count for it."""

    bias: Matrix
    bias_error: Matrix
    mse: Matrix
    mse_error: Matrix
    efficiency: Matrix  # the baseline's mean squared error over this method's, on the replicates that both have
    efficiency_error: Matrix


def score(record: Record, baseline: int) -> Scores:
    both = ~np.isnan(record.squares + record.squares[:, [baseline]])
    ours, theirs = (np.where(both, squares, np.nan) for squares in (record.squares, record.squares[:, [baseline]]))
    with np.errstate(all="ignore"):
        ours_mean = mean_with_error(ours)[0]
        efficiency = mean_with_error(theirs)[0] / ours_mean
        # The delta method for a ratio of paired means.
        efficiency_error = mean_with_error(theirs - efficiency * ours)[1] / ours_mean
    return Scores(*mean_with_error(record.errors), *mean_with_error(record.squares), efficiency, efficiency_error)


def mean_with_error(values: Stack) -> tuple[Matrix, Matrix]:
    """Return the means along the first axis and their standard errors, passing over NaN."""
    counts = (~np.isnan(values)).sum(axis=0)
    with np.errstate(all="ignore"):
        means = np.nansum(values, axis=0) / counts
        return means, np.sqrt(np.nansum((values - means) ** 2, axis=0) / (counts - 1) / counts)
