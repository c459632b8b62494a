"""Run a study's replicates. Each has its own random stream, so the processes that share them cannot matter."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from app.estimators.arrays import Mask, Matrix, Stack, Vector
from app.estimators.studies.study import Outcome, Study
from app.problems import ProblemError


@dataclass(frozen=True)
class Record:
    """What is kept of each replicate and method. All is NaN where a method failed."""

    errors: Stack  # (replicates, methods, parameters): the structural ones, then the means over the units
    squares: Stack  # likewise, of the squared errors
    extras: Stack  # (replicates, methods, extras)
    inadmissible: Mask  # (replicates, methods)
    unsettled: Mask
    failed: Mask
    seconds: Matrix
    reasons: Vector  # (replicates, methods), of objects: why a method failed, or None

    @classmethod
    def joined(cls, parts: Sequence["Record"]) -> "Record":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


@dataclass(frozen=True)
class Job:
    study: Study[Any]
    methods: Sequence[str]
    seed: int

    def __call__(self, replicates: range) -> Record:
        study, shape = self.study, (len(replicates), len(self.methods))
        truth = np.array(list(study.truth.values()))
        errors, squares = np.full((2, *shape, len(truth) + len(study.unit_parameters)), np.nan)
        extras = np.full((*shape, len(study.extras)), np.nan)
        inadmissible, unsettled, failed = np.zeros((3, *shape), dtype=bool)
        seconds, reasons = np.zeros(shape), np.full(shape, None)
        with np.errstate(all="ignore"):
            for at, outcome, spent in self._outcomes(replicates):
                seconds[at] = spent
                if isinstance(outcome, str):
                    failed[at], reasons[at] = True, outcome
                    continue
                gaps, units = outcome.estimates - truth, outcome.errors
                errors[at] = np.concatenate([gaps, *(block.sum(axis=0) / len(block) for block in units)])
                squares[at] = np.concatenate([gaps**2, *((b * b).sum(axis=0) / len(b) for b in units)])
                extras[at], inadmissible[at], unsettled[at] = (
                    outcome.extras,
                    outcome.inadmissible,
                    not outcome.converged,
                )
        return Record(errors, squares, extras, inadmissible, unsettled, failed, seconds, reasons)

    def _outcomes(self, replicates: range) -> Iterator[tuple[tuple[int, int], Outcome | str, float]]:
        """Yield the place of each replicate and method, its outcome or why it failed, and the time that it took."""
        study = self.study
        for first in range(0, len(replicates), study.batch):
            chosen = replicates[first : first + study.batch]
            samples = [study.draw(replicate_stream(self.seed, replicate)) for replicate in chosen]
            for column, method in enumerate(self.methods):
                started = time.perf_counter()
                together = study.estimate_together(method, samples)
                share = (time.perf_counter() - started) / len(samples)
                for row, (sample, found) in enumerate(zip(samples, together, strict=True), first):
                    started = time.perf_counter()
                    try:
                        outcome: Outcome | str = found or study.estimate(method, sample)
                    except (ProblemError, np.linalg.LinAlgError, OverflowError) as error:
                        outcome = str(error)
                    yield (row, column), outcome, share + time.perf_counter() - started


def replicate_stream(seed: int, replicate: int) -> np.random.Generator:
    return np.random.default_rng([seed, 1, replicate])


def design_stream(seed: int) -> np.random.Generator:
    """Return the random numbers for what a study draws once and keeps."""
    return np.random.default_rng([seed, 0])
