"""A second core for long columns. NumPy and Arrow release the interpreter's lock while they work on them."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, Protocol, TypeVar

import numpy as np

_LONG = 30_000  # rows, from which a thread saves more than it costs
T = TypeVar("T")


class Starter(Protocol):
    def __call__(self, work: Callable[..., T], *arguments: Any) -> Callable[[], T]:
        """Start some work, and return what waits for its result or raises its error."""


@contextmanager
def background(rows: int, threads: int = 1) -> Iterator[Starter]:
    """Yield what starts work on columns of so many rows. Work on short ones is done when its result is asked for."""
    if rows < _LONG:
        yield lambda work, *arguments: lambda: work(*arguments)
        return
    _keep_freed_memory()
    pool = ThreadPoolExecutor(threads)
    try:  # The context carries NumPy's handling of floating-point errors.
        yield lambda work, *arguments: pool.submit(copy_context().run, work, *arguments).result
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _keep_freed_memory() -> None:
    """Spare the page faults of temporary columns, which otherwise take a sixth of a GLM's time.

    glibc gives freed memory back to the system at once, until it has seen a large block freed. From then on it keeps
    up to twice that block's size for reuse (see M_MMAP_THRESHOLD in mallopt(3)). This block is never touched.
    """
    np.empty(31 * 2**20, np.uint8)
