"""A worker: it takes fits from the queue and recovers those of dead workers, in the API's process or in its own."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

from app.jobs.processes import warm_up
from app.jobs.queues import open_queue
from app.jobs.repetition import repeat
from app.jobs.runner import Runner
from app.settings import Settings
from app.store.database import STOPPING_TIMEOUT, Database, UnavailableError

SMALL_FIT_ROWS = 20_000
_TIMEOUT = 10  # seconds; its own queries are short, and a fit is not watched while one waits


class Worker:
    def __init__(self, settings: Settings) -> None:
        # Its own connections, so that no request can hold up a heartbeat.
        database = self._database = Database(settings, min(settings.database_timeout_seconds, _TIMEOUT), pool_size=2)
        queue = open_queue(database)
        self._runner = Runner(database, queue, settings)
        stop = self._runner.draining
        self._threads = [
            threading.Thread(target=queue.consume, args=(self._runner.run, settings.job_slots, stop)),
            threading.Thread(target=repeat, args=(self._runner.recover, 2, stop)),
        ]
        self._drain_seconds = settings.drain_seconds
        self._express = ThreadPoolExecutor(2)

    def start(self) -> None:
        warm_up()
        for thread in self._threads:
            thread.start()

    def run_at_once(self, fit_id: str) -> None:
        """Run a small fit ahead of the queue. It stays queued too, in case this process dies first."""

        def run() -> None:
            if not self._runner.draining.is_set():
                with contextlib.suppress(UnavailableError):
                    self._runner.run(fit_id)

        self._express.submit(run)

    def drain(self, *, at_once: bool = False) -> None:
        """Take no more fits. Running ones go back to the queue after the time that the settings allow, or at once."""
        self._runner.drain(0 if at_once else self._drain_seconds)
        self._database.hurry(STOPPING_TIMEOUT)

    def stop(self) -> None:
        """Take no more fits, and wait until the running ones have ended or been handed back."""
        self.drain()
        self._express.shutdown(cancel_futures=True)
        for thread in self._threads:
            thread.join()
        self._runner.close()
        self._database.close()
