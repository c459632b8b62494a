"""What a study provides: portfolios drawn from a known truth, and each method's errors on one of them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from app.estimators.arrays import Matrix, Vector

SampleT = TypeVar("SampleT")


@dataclass(frozen=True)
class Outcome:
    """One method on one replicate. NaN marks what the method does not estimate."""

    estimates: Vector  # in the order of `Study.truth`
    errors: Sequence[Matrix]  # blocks of (units, k) whose columns together are `Study.unit_parameters`
    inadmissible: bool = False  # a variance or covariance matrix, as computed, is not one
    converged: bool = True
    extras: Sequence[float] = field(default_factory=tuple)  # in the order of `Study.extras`


class Study(ABC, Generic[SampleT]):
    """A study must survive pickling, since its replicates may run in other processes."""

    truth: Mapping[str, float]  # the structural parameters
    unit_parameters: Sequence[str]  # those that each entity or cell has, and whose errors are averaged over them
    extras: Sequence[str] = ()
    rows: int  # in one replicate
    batch: int = 1  # the replicates that `estimate_together` is best given at once

    @abstractmethod
    def draw(self, random: np.random.Generator) -> SampleT: ...

    @abstractmethod
    def estimate(self, method: str, sample: SampleT) -> Outcome: ...

    def estimate_together(self, method: str, samples: Sequence[SampleT]) -> Sequence[Outcome | None]:
        """Return the outcomes that are quicker to find together. None leaves a sample to `estimate`."""
        return [None] * len(samples)


def line_parameters(size: int) -> list[str]:
    """Return the names of what is scored for each entity, where a line has `size` coefficients."""
    pairs = [f"credibility_matrix[{i},{j}]" for i in range(size) for j in range(size)]
    return [*(f"coefficients[{i}]" for i in range(size)), *pairs, "premium"]


def split_method(method: str) -> tuple[str, str]:
    """Return the estimator and the errors that it assumes: `ml-ma` is ML with moving-average errors."""
    estimator, _, errors = method.rpartition("-")
    return (estimator, errors) if errors in ("ma", "ar", "exchangeable") else (method, "independent")
