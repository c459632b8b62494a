"""A study's replicates in parts, shared between processes where that pays."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits

from app.estimators.studies.runner import Job, Record

WORTH_SHARING_SECONDS = 4.0  # less work than this is over before other processes have started
_PARTS, _FEWEST_PARTS = 100, 8  # fewer where a study fits its replicates in batches
_LONGEST_PART = 50


def run_replicates(job: Job, replicates: int, processes: int, progress: Callable[[float], None]) -> Record:
    size = max(min(-(-replicates // _PARTS), _LONGEST_PART), min(job.study.batch, -(-replicates // _FEWEST_PARTS)))
    parts = [range(start, min(start + size, replicates)) for start in range(0, replicates, size)]
    records = []
    for record in _records(job, parts, processes):
        records.append(record)
        progress(len(records) / len(parts))
    return Record.joined(records)


def _records(job: Job, parts: list[range], processes: int) -> Iterator[Record]:
    started = time.perf_counter()
    yield job(parts[0])
    rest = parts[1:]
    if min(processes, len(rest)) < 2 or (time.perf_counter() - started) * len(rest) < WORTH_SHARING_SECONDS:
        yield from map(job, rest)
        return
    # Started afresh, because a fork would copy the locks of the caller's threads.
    pool = ProcessPoolExecutor(min(processes, len(rest)), multiprocessing.get_context("spawn"), _adopt, (job,))
    try:
        yield from pool.map(_run_adopted, rest)
    finally:
        pool.shutdown(cancel_futures=True)


_adopted: list[Job] = []  # another process's job, sent once and not with every part


def _adopt(job: Job) -> None:
    threadpool_limits(1)  # as in every fit: the number of threads would change the last digits of a sum
    _adopted.append(job)


def _run_adopted(replicates: range) -> Record:
    return _adopted[0](replicates)
