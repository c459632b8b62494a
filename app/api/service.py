"""What the routes of one API process share: the database, the worker and the caches."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

import pyarrow as pa
import sqlalchemy as sa

from app.api.caches import Leases, SizedCache
from app.jobs.packing import load_fit, stored_context
from app.jobs.queues import open_queue
from app.jobs.submission import Submission, submit
from app.jobs.worker import SMALL_FIT_ROWS, Worker
from app.kinds.kind import Fit
from app.kinds.quoting import Quoter
from app.kinds.registry import get_kind
from app.problems import ProblemError, listed, quoted
from app.settings import Settings
from app.store import fits
from app.store.database import Database, UnavailableError
from app.store.rows import LATEST, Record

P = ParamSpec("P")
T = TypeVar("T")
# A quoter's dictionaries and copies take a few times the size of its fit's tables.
_QUOTER_GROWTH = 4
_LEAST_BYTES = 2**16


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.limits = settings, settings.limits
        self.database = Database(settings)
        self.queue = open_queue(self.database)
        self.worker = Worker(self.database, self.queue, settings) if settings.jobs else None
        self.leases, self._cache = Leases(), SizedCache(settings.cache_bytes)
        # Reading a file or writing a workbook takes many times its size in memory, so few run at once.
        self._heavy_work = asyncio.Semaphore(2)
        self._submitting = asyncio.Semaphore(2)  # They queue for a lock anyway, and must not use up the connections.
        self._stop_waiting_at = math.inf

    def read(self, query: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        with self.database.read() as connection:
            return query(connection, *args, **kwargs)

    def write(self, change: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        with self.database.write() as connection:
            return change(connection, *args, **kwargs)

    async def heavy(self, work: Callable[[], T]) -> T:
        async with self._heavy_work:
            return await asyncio.to_thread(work)

    async def submit(self, submission: Submission) -> Record:
        """Store and queue a fit, and start it at once if it is small."""
        async with self._submitting:
            accepted = await asyncio.to_thread(submit, self.database, self.queue, self.settings, submission)
        is_small = accepted.rows is not None and accepted.rows <= SMALL_FIT_ROWS
        if self.worker and is_small and not get_kind(submission.kind).is_slow(submission.request):
            self.worker.run_at_once(accepted.fit["id"])
        return accepted.fit

    async def finished_id(self, workspace: str, fit_id: str) -> str:
        """Return the id of a fit that has a result and is this workspace's. The caches are reached only through it."""

        def find() -> str:
            return str(self.read(fits.succeeded, workspace, fit_id)["id"])

        return await (asyncio.to_thread(find) if fit_id == LATEST else self.leases.get((workspace, fit_id), find))

    async def fit(self, workspace: str, finished_id: str) -> Fit:
        def load() -> tuple[Fit, int]:
            fit = self.read(load_fit, workspace, finished_id)
            return fit, _size(fit)

        return await self._cache.get((workspace, finished_id), load)

    async def quoter(self, workspace: str, finished_id: str) -> Quoter:
        def load() -> tuple[Quoter, int]:
            fit = self.read(load_fit, workspace, finished_id)
            return fit.quoter(), _QUOTER_GROWTH * _size(fit)

        return await self._cache.get((workspace, finished_id, None), load)

    async def table(self, workspace: str, finished_id: str, name: str) -> pa.Table:
        fit = await self.fit(workspace, finished_id)
        if name not in fit.table_names:
            detail = f"The fit has no table {quoted(name)}. Its tables are {listed(fit.table_names)}."
            raise ProblemError(404, "not_found", detail)
        if name in fit.result.tables:
            return fit.result.tables[name]

        def derive() -> tuple[pa.Table, int]:
            context = stored_context(self.database, workspace, limits=self.limits)
            table = fit.kind.derived_tables[name](fit.request, fit.result, context)
            return table, table.nbytes

        async with self._heavy_work:
            return await self._cache.get((workspace, finished_id, name), derive)

    async def wait_for(self, workspace: str, fit: Record, seconds: float) -> Record:
        """Return a fit's record once it has ended, the time is up, or this process is stopping."""
        started = time.monotonic()
        while fit["status"] in fits.UNFINISHED and (waited := time.monotonic() - started) < seconds:
            if time.monotonic() > self._stop_waiting_at or (self._is_stopping and fit["status"] == "queued"):
                break
            await asyncio.sleep(min(max(waited / 12, 0.004), 0.25, seconds - waited))
            try:
                fit = await asyncio.to_thread(self.read, fits.get, workspace, fit["id"])
            except UnavailableError:
                await asyncio.sleep(0.25)  # The fit is safely stored, so its last known state is a true reply.
        return fit

    def begin_stopping(self, *, at_once: bool) -> None:
        grace = self.settings.drain_seconds if self.worker and not at_once else 0
        self._stop_waiting_at = min(self._stop_waiting_at, time.monotonic() + grace)
        if self.worker:
            self.worker.drain(at_once=at_once)

    def close(self) -> None:
        if self.worker:
            self.worker.stop()
        self.database.close()

    @property
    def _is_stopping(self) -> bool:
        return self._stop_waiting_at < math.inf


def _size(fit: Fit) -> int:
    return _LEAST_BYTES + sum(int(table.nbytes) for table in fit.result.tables.values())
