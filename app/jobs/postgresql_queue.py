"""PostgreSQL's queue, which is Procrastinate."""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import procrastinate
import sqlalchemy as sa

from app.jobs.repetition import repeat
from app.store.database import POSTGRESQL_TIMEOUTS, Database, UnavailableError

_TASK = "run_fit"
_STALLED_SECONDS = 20


class PostgresqlQueue:
    def __init__(self, database: Database) -> None:
        self._url = database.url.set(drivername="postgresql").render_as_string(hide_password=False)
        self._producer = procrastinate.App(connector=procrastinate.SyncPsycopgConnector())

    def add(self, connection: sa.Connection, fit_id: str) -> None:
        try:
            self._producer.configure_task(_TASK, connection=connection.connection.driver_connection).defer(
                fit_id=fit_id
            )
        except procrastinate.exceptions.ConnectorException as error:
            raise UnavailableError from error

    def consume(self, run: Callable[[str], None], slots: int, stop: threading.Event) -> None:
        # Procrastinate's worker returns when it loses the database, so it is started again until that is back.
        with ThreadPoolExecutor(slots) as threads:
            repeat(lambda: asyncio.run(self._work(run, threads, slots, stop)), 1, stop)

    async def _work(
        self, run: Callable[[str], None], threads: ThreadPoolExecutor, slots: int, stop: threading.Event
    ) -> None:
        connector = procrastinate.PsycopgConnector(
            conninfo=self._url, kwargs=dict(POSTGRESQL_TIMEOUTS), min_size=1, max_size=slots + 2, timeout=5
        )
        app = procrastinate.App(connector=connector)

        # `run` fails only if the database does. A repeat is harmless, since it first has to claim the fit's row.
        @app.task(name=_TASK, retry=procrastinate.RetryStrategy(wait=2))
        async def run_fit(fit_id: str) -> None:
            await asyncio.get_running_loop().run_in_executor(threads, run, fit_id)

        async with app.open_async():
            worker = asyncio.create_task(
                app.run_worker_async(
                    concurrency=slots,
                    install_signal_handlers=False,
                    delete_jobs="successful",
                    fetch_job_polling_interval=2,
                    update_heartbeat_interval=_STALLED_SECONDS / 5,
                    stalled_worker_timeout=_STALLED_SECONDS,
                )
            )
            rescuer = asyncio.create_task(_retry_stalled_jobs(app))
            while not (stop.is_set() or worker.done()):
                await asyncio.sleep(0.1)
            rescuer.cancel()
            worker.cancel()  # It takes no more jobs, and waits for those that it has.
            with contextlib.suppress(asyncio.CancelledError):
                await worker


async def _retry_stalled_jobs(app: procrastinate.App) -> None:
    """Cover a worker that died between taking a job and claiming its fit, and clear the jobs of dead workers."""
    while True:
        with contextlib.suppress(procrastinate.exceptions.ConnectorException):
            for job in await app.job_manager.get_stalled_jobs(seconds_since_heartbeat=_STALLED_SECONDS):
                await app.job_manager.retry_job(job)
        await asyncio.sleep(5)
