"""PostgreSQL's queue, which is Procrastinate."""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import procrastinate
import sqlalchemy as sa

from app.jobs.repetition import repeat
from app.store.database import STOPPING_TIMEOUT, Database, UnavailableError
from app.store.postgresql import WatchedAsyncConnection, connection_options, given_options

_TASK = "run_fit"
_STALLED_SECONDS = 20


class PostgresqlQueue:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._producer = procrastinate.App(connector=procrastinate.SyncPsycopgConnector())

    def add(self, connection: sa.Connection, fit_id: str) -> None:
        try:
            self._producer.configure_task(_TASK, connection=connection.connection.driver_connection).defer(
                fit_id=fit_id
            )
        except procrastinate.exceptions.ConnectorException as error:
            connection.invalidate()
            raise UnavailableError from error

    def consume(self, run: Callable[[str], None], slots: int, stop: threading.Event) -> None:
        with ThreadPoolExecutor(slots) as threads:
            consumer = _Consumer(self._database, lambda fit_id: threads.submit(run, fit_id), slots, stop)
            # A daemon, so that taking leave of a silent database cannot keep the process from ending.
            sessions = threading.Thread(target=repeat, args=(consumer.run_session, 0.1, stop), daemon=True)
            sessions.start()
            stop.wait()
        sessions.join(STOPPING_TIMEOUT)


class _Consumer:
    """Procrastinate's worker ends when it loses the database, so it is run in sessions, which fits outlive.

    A session fills only the slots that are free as it begins, and ends when a fit from before it frees another.
    """

    def __init__(
        self, database: Database, start: Callable[[str], Future[None]], slots: int, stop: threading.Event
    ) -> None:
        self._database, self._start, self._slots, self._stop = database, start, slots, stop
        self._fits: set[Future[None]] = set()

    def run_session(self) -> None:
        if len(earlier := self._fits.copy()) < self._slots:
            with self._database.read():
                pass  # This fails at once while the database is away, where the pool would wait ever longer.
            asyncio.run(self._work(self._slots - len(earlier), lambda: any(fit.done() for fit in earlier)))

    async def _work(self, slots: int, has_more_room: Callable[[], bool]) -> None:
        connector = procrastinate.PsycopgConnector(
            connection_class=WatchedAsyncConnection,
            kwargs=connection_options(given_options(self._database.url), WatchedAsyncConnection.patience),
            min_size=1,
            max_size=slots + 2,
            timeout=2,
        )
        app = procrastinate.App(connector=connector)

        # A job that fails or is cut off runs again, which is harmless, since it first has to claim the fit's row.
        @app.task(name=_TASK, retry=procrastinate.RetryStrategy(wait=2))
        async def run_fit(fit_id: str) -> None:
            self._fits.add(fit := self._start(fit_id))
            fit.add_done_callback(self._fits.discard)
            await asyncio.wrap_future(fit)

        async with app.open_async():
            worker = asyncio.create_task(
                app.run_worker_async(
                    concurrency=slots,
                    install_signal_handlers=False,
                    delete_jobs="successful",
                    fetch_job_polling_interval=1,  # A pooler in transaction mode passes on no notifications.
                    shutdown_graceful_timeout=0,
                    update_heartbeat_interval=_STALLED_SECONDS / 5,
                    stalled_worker_timeout=_STALLED_SECONDS,
                )
            )
            rescuer = asyncio.create_task(_retry_stalled_jobs(app))
            while not (self._stop.is_set() or worker.done() or has_more_room()):
                await asyncio.sleep(0.1)
            rescuer.cancel()
            worker.cancel()
            with contextlib.suppress(asyncio.CancelledError, procrastinate.exceptions.ConnectorException):
                await worker


async def _retry_stalled_jobs(app: procrastinate.App) -> None:
    """Cover a worker that died between taking a job and claiming its fit, and clear the jobs of dead workers."""
    while True:
        with contextlib.suppress(procrastinate.exceptions.ConnectorException):
            for job in await app.job_manager.get_stalled_jobs(seconds_since_heartbeat=_STALLED_SECONDS):
                await app.job_manager.retry_job(job)
        await asyncio.sleep(5)
