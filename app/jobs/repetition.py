"""The loop of a worker's threads."""

import threading
from collections.abc import Callable

from app.logs import describe, log
from app.store.database import UnavailableError


def repeat(step: Callable[[], object], pause: float, stop: threading.Event) -> None:
    """Call `step` until stopped, pausing unless it returns True. A worker outlives any error in one step."""
    while not stop.is_set():
        try:
            if step() is not True:
                stop.wait(pause)
        except Exception as error:
            if not isinstance(error, UnavailableError):
                log("error", "worker_error", **describe(error))
            stop.wait(1)
