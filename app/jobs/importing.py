"""Checking an exported fit in a process of its own, where a file that is made to hang or to fill memory is stopped."""

import contextlib
import multiprocessing
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from multiprocessing.connection import Connection

import psutil

from app import __version__
from app.jobs.packing import pack_result, unpack_stored
from app.jobs.processes import warm_up
from app.kinds.downloads import table_file, workbook
from app.kinds.kind import SHOWN_ROWS
from app.kinds.packing import damaged
from app.kinds.portable import blaming_the_file, import_fit
from app.limits import MIB, Limits
from app.problems import ProblemError
from app.store.rows import Record

# What checking may take: a fixed part, and a part for each MiB of the file. Sound files take under a fifth of it.
_SECONDS, _SECONDS_A_MIB = 15, 3
_MEMORY, _MEMORY_A_BYTE = 400 * MIB, 40


@dataclass(frozen=True)
class CheckedFit:
    """An imported fit in its stored form."""

    kind: str
    name: str | None
    request: Record
    result: Record
    contents: dict[str, bytes]


def check_export(content: bytes, limits: Limits) -> CheckedFit:
    seconds = _SECONDS + _SECONDS_A_MIB * len(content) / MIB
    memory = min(_MEMORY + _MEMORY_A_BYTE * len(content), limits.fit_memory_bytes)
    context = warm_up()
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_main, args=(theirs, content, limits), name="credence-import", daemon=True)
    child.start()
    theirs.close()
    try:
        process = psutil.Process(child.pid)
        memory += process.memory_info().rss
        while not ours.poll(0.02):
            # Processor time, so that a busy machine does not make a sound file fail.
            if sum(process.cpu_times()[:2]) > seconds or process.memory_info().rss > memory:
                raise damaged("checking it takes more time or memory than a file of its size may")
    except psutil.Error:
        pass  # It has ended, and its answer is in the pipe if it gave one.
    except BaseException:
        _end(child, ours)
        raise
    try:
        answer: CheckedFit | ProblemError = ours.recv()
    except EOFError:
        raise damaged("the process that checked it ended without an answer") from None
    finally:
        _end(child, ours)
    if isinstance(answer, ProblemError):
        raise answer
    return answer


def _end(child: multiprocessing.process.BaseProcess, pipe: Connection) -> None:
    child.kill()
    child.join()
    pipe.close()


def _main(pipe: Connection, content: bytes, limits: Limits) -> None:
    with contextlib.suppress(BrokenPipeError):
        try:
            pipe.send(checked_here(content, limits))
        except ProblemError as problem:
            pipe.send(problem)


def checked_here(content: bytes, limits: Limits) -> CheckedFit:
    """Read the file, and do once, on the fit as it will come back from storage, all that the service may do with it."""
    from app.reports.page import Provenance, render_report  # Not needed to start.

    fit = import_fit(content, limits)
    with blaming_the_file("its tables or its report cannot be made"):
        checked = CheckedFit(fit.kind.name, fit.request.name, fit.request.settings(), *pack_result(fit))
        fit = unpack_stored({**vars(checked), "dataset": None}, checked.contents)
        render_report(fit, Provenance(None, None, datetime.now(UTC), __version__, {}))
        for name, table in fit.shown_tables.items():
            table_file(fit, name, table, "csv")
        heads = {name: table[:SHOWN_ROWS] for name, table in fit.shown_tables.items()}
        workbook(replace(fit, result=replace(fit.result, tables={**fit.result.tables, **heads})), {})
    return checked
