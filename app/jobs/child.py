"""The main function of a fit process. The fork server imports this module, so that a new process starts warm."""

import contextlib
import multiprocessing
import os
import signal
import threading
import time
from multiprocessing.connection import Connection

import psutil
import pyarrow as pa

from app.jobs.execution import execute
from app.kinds.registry import all_kinds
from app.logs import configure_logs
from app.settings import Settings
from app.store.database import Database, UnavailableError

all_kinds()
pa.array([0])  # Arrow imports pandas, where that is installed, on its first conversion.


def serve(pipe: Connection, settings: Settings) -> None:
    """Receive claims. For each, send its progress as floats and then a bool: whether an outcome was stored."""
    for stop in (signal.SIGINT, signal.SIGTERM):  # Sent to a whole group, these are for the parent to act on.
        signal.signal(stop, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with contextlib.suppress(AttributeError, OSError):
        os.nice(settings.fit_niceness)
    configure_logs(settings.log_level)
    database, last_sent = Database(settings), 0.0

    def progress(share: float) -> None:
        nonlocal last_sent
        if time.monotonic() - last_sent > 0.2:
            last_sent = time.monotonic()
            pipe.send(float(min(max(share, 0.0), 0.99)))

    with contextlib.suppress(EOFError, BrokenPipeError):
        while claim := pipe.recv():
            try:
                execute(database, settings, claim, progress)
                pipe.send(True)
            except UnavailableError:
                pipe.send(False)


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        for helper in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                helper.kill()
        os._exit(1)
