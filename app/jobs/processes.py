"""Child processes that run fits. One is kept between fits, and killed to cancel a fit or to hold it to its caps."""

import contextlib
import multiprocessing
import sys
import threading
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING

import psutil

from app.limits import MIB
from app.settings import Settings

if TYPE_CHECKING:
    from multiprocessing.context import ForkServerContext, SpawnContext

    from app.store.claims import Claim

_FORKS = sys.platform == "linux"  # Elsewhere, system libraries are not safe to use after a fork.
_MOST_GROWTH = 300 * MIB  # A process that a fit has left larger than this is replaced, to give the memory back.


def warm_up() -> "ForkServerContext | SpawnContext":
    """Start loading the estimators in the background, for every later process of the returned context to inherit."""
    if _FORKS:
        from multiprocessing import forkserver

        multiprocessing.set_forkserver_preload(["app.jobs.child"])
        with contextlib.suppress(OSError):  # Its socket lies in the temporary folder, whose path may be too long.
            forkserver.ensure_running()
            return multiprocessing.get_context("forkserver")
    return multiprocessing.get_context("spawn")


def _main(pipe: Connection, settings: Settings) -> None:
    from app.jobs.child import serve  # Only the child needs it, and importing it loads every estimator.

    serve(pipe, settings)


class FitProcess:
    def __init__(self, settings: Settings) -> None:
        context = warm_up()
        self._pipe, theirs = context.Pipe()
        self._child = context.Process(target=_main, args=(theirs, settings), name="credence-fit")
        self._child.start()
        theirs.close()
        self._process = psutil.Process(self._child.pid)
        self._has_helpers = settings.fit_processes > 1
        self.initial_memory = self.memory()

    def begin(self, claim: "Claim") -> None:
        self._pipe.send(claim)

    def receive(self, timeout: float) -> float | bool | None:
        """Return the child's next message, if one comes in time. Raise `EOFError` if the child has died."""
        if self._pipe.poll(timeout):
            message: float | bool = self._pipe.recv()
            return message
        if not self.is_alive():
            raise EOFError
        return None

    def is_alive(self) -> bool:
        with contextlib.suppress(psutil.Error):
            return bool(self._process.is_running() and self._process.status() != psutil.STATUS_ZOMBIE)
        return False

    def memory(self) -> int:
        total = 0
        for process in self._family():
            with contextlib.suppress(psutil.Error):
                total += process.memory_info().rss
        return total

    def kill(self) -> None:
        for process in self._family():
            with contextlib.suppress(psutil.Error):
                process.kill()
        self._child.join(5)
        self._pipe.close()

    def _family(self) -> list[psutil.Process]:
        with contextlib.suppress(psutil.Error):
            return [self._process, *(self._process.children(recursive=True) if self._has_helpers else [])]
        return []


class ProcessPool:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._idle: list[FitProcess] = []
        self._lock = threading.Lock()

    def take(self) -> FitProcess:
        with self._lock:
            while self._idle:
                if (process := self._idle.pop()).is_alive():
                    return process
                process.kill()
            return FitProcess(self._settings)

    def put_back(self, process: FitProcess) -> None:
        if process.memory() - process.initial_memory > _MOST_GROWTH:
            process.kill()
        else:
            with self._lock:
                self._idle.append(process)

    def close(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().kill()
