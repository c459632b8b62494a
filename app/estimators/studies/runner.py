"""Run a study's replicates. Each has its own random stream, so the processes that share them cannot matter."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from app.estimators.arrays import Mask, Matrix, Stack, Vector
from app.estimators.studies.study import Study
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
            for row, replicate in enumerate(replicates):
                sample = study.draw(replicate_stream(self.seed, replicate))
                for column, method in enumerate(self.methods):
                    at, started = (row, column), time.perf_counter()
                    try:
                        outcome = study.estimate(method, sample)
                    except (ProblemError, np.linalg.LinAlgError, OverflowError) as error:
                        failed[at], reasons[at] = True, str(error)
                    else:
                        gaps, units = outcome.estimates - truth, outcome.errors
                        errors[at] = np.concatenate([gaps, *(block.sum(axis=0) / len(block) for block in units)])
                        squares[at] = np.concatenate([gaps**2, *((b * b).sum(axis=0) / len(b) for b in units)])
                        extras[at], inadmissible[at] = outcome.extras, outcome.inadmissible
                        unsettled[at] = not outcome.converged
                    seconds[at] = time.perf_counter() - started
        return Record(errors, squares, extras, inadmissible, unsettled, failed, seconds, reasons)


def replicate_stream(seed: int, replicate: int) -> np.random.Generator:
    return np.random.default_rng([seed, 1, replicate])


def design_stream(seed: int) -> np.random.Generator:
    """Return the random numbers for what a study draws once and keeps."""
    return np.random.default_rng([seed, 0])
