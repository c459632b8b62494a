"""Running totals that the processes of one server add up between them.

The Prometheus client can share counters too, but through mapped files, which kill a process with SIGBUS once their
disk is full. Here each process counts in its memory and writes a copy now and then, and a failed copy harms nothing.
"""

import contextlib
import os
import secrets
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import orjson

from app.logs import log

Series: TypeAlias = dict[tuple[Any, ...], list[float]]
_FOLDER = "_CREDENCE_COUNTS_FOLDER"  # the variable in which a server tells its processes


@contextlib.contextmanager
def shared_between_processes() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        try:
            folder = tempfile.TemporaryDirectory(prefix="credence-metrics-", ignore_cleanup_errors=True)
            os.environ[_FOLDER] = stack.enter_context(folder)
        except OSError as error:
            log("warning", "metrics_not_shared", cause=error.strerror)
        yield


class Counts:
    def __init__(self) -> None:
        self._series: Series = {}
        self._file = Path(os.environ[_FOLDER], f"{secrets.token_hex(8)}.json") if _FOLDER in os.environ else None
        self._lock, self._can_write = threading.Lock(), True

    def series(self, key: tuple[Any, ...], length: int) -> list[float]:
        """Return totals to add to, from the event loop only."""
        return self._series.get(key) or self._series.setdefault(key, [0] * length)

    def share_until(self, stop: threading.Event) -> None:
        while self._file and not stop.wait(1):
            self._share()

    def of_all_processes(self) -> Series:
        # Shared first, so that the next reading, from whichever process, is not lower than this one.
        totals = self._share()
        for file in self._file.parent.glob("*.json") if self._file else ():
            with contextlib.suppress(OSError):
                for key, theirs in orjson.loads(file.read_bytes()) if file != self._file else ():
                    ours = totals.get(tuple(key), [0] * len(theirs))
                    totals[tuple(key)] = [sum(pair) for pair in zip(ours, theirs, strict=True)]
        return totals

    def _share(self) -> Series:
        with self._lock:
            copy = {key: list(totals) for key, totals in self._series.copy().items()}
            if self._file:
                try:
                    (draft := self._file.with_suffix(".draft")).write_bytes(orjson.dumps(list(copy.items())))
                    draft.replace(self._file)
                    self._can_write = True
                except OSError as error:
                    if self._can_write:
                        log("warning", "metrics_not_shared", cause=error.strerror)
                    self._can_write = False
            return copy
