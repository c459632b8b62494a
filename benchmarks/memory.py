"""The peak memory of a piece of work, taken in a process of its own."""

import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import TypeVar

from benchmarks.harness import Measurement

T = TypeVar("T")


def peak_megabytes(work: Callable[[], T]) -> tuple[float, T]:
    """Return the peak of a fresh process, Python and data included, and the answer of this module-level function."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measured, work).result()


def peak_against_columns(model: str, fit: Callable[[], float]) -> Measurement:
    """`fit` fits ten million rows, and returns the megabytes of the columns that it reads."""
    peak, columns = peak_megabytes(fit)
    workload = f"Peak memory of a {model} fit, 10,000,000 rows"
    return Measurement(workload, "its columns", peak, columns, 6, rule="at most", unit="MB")


def _measured(work: Callable[[], T]) -> tuple[float, T]:
    answer = work()
    if sys.platform == "linux":
        # Here getrusage would report the parent's peak if that is higher.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6, answer
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, answer
