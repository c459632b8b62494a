"""What the routes of one API process share: the database, the worker and the caches."""

import asyncio
import contextlib
import weakref
from collections.abc import AsyncIterator, Callable
from typing import Concatenate, ParamSpec, TypeVar

import pyarrow as pa
import sqlalchemy as sa

from app.api.bodies import Bodies
from app.api.caches import SizedCache, size_of
from app.api.quote_path import QuotePath
from app.api.waiting import FitWatcher
from app.jobs.packing import load_fit, stored_context
from app.jobs.queues import open_queue
from app.jobs.submission import Submission, submit
from app.jobs.worker import SMALL_FIT_ROWS, Worker
from app.kinds.kind import Fit
from app.kinds.registry import get_kind
from app.problems import ProblemError, listed, quoted
from app.settings import Settings
from app.store import fits
from app.store.database import LEASE_SECONDS, STOPPING_TIMEOUT, BusyError, Database, UnavailableError
from app.store.rows import Record

P = ParamSpec("P")
T = TypeVar("T")
_WRITERS_IN_A_WORKSPACE = 3
_LONGEST_TURN_SECONDS = 60


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.limits = settings, settings.limits
        self.database = Database(settings)
        self.queue = open_queue(self.database)
        self.worker = Worker(settings) if settings.jobs else None
        self._cache = SizedCache(settings.cache_bytes)
        self.quote_path = QuotePath(settings, self._cache)
        self.bodies, self.quote_bodies = Bodies(settings), Bodies(settings)
        self._watcher = FitWatcher(self.database)
        # Reading a file or writing a workbook takes many times its size in memory, so few run at once.
        self._heavy_work = asyncio.Semaphore(2)
        self._turns: weakref.WeakValueDictionary[str, asyncio.Semaphore] = weakref.WeakValueDictionary()

    def read(self, query: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        with self.database.read() as connection:
            return query(connection, *args, **kwargs)

    async def heavy(self, work: Callable[[], T]) -> T:
        async with self._heavy_work:
            return await asyncio.to_thread(work)

    @contextlib.asynccontextmanager
    async def turn_to_write(self, workspace: str) -> AsyncIterator[None]:
        """A workspace's writes queue for its lock. They queue here first, where they hold no thread or connection."""
        turns = self._turns.setdefault(workspace, asyncio.Semaphore(_WRITERS_IN_A_WORKSPACE))
        try:
            async with asyncio.timeout(_LONGEST_TURN_SECONDS):
                await turns.acquire()
        except TimeoutError:
            raise BusyError from None
        try:
            yield
        finally:
            turns.release()

    async def outlast_leases(self) -> None:
        """Wait until no process can act on what it read before a change."""
        self.quote_path.leases.note_change()
        await asyncio.sleep(LEASE_SECONDS + 0.002)  # The loop's timers are good to a millisecond.

    async def submit(self, submission: Submission) -> Record:
        """Store and queue a fit, and start it at once if it is small."""
        async with self.turn_to_write(submission.workspace):
            accepted = await asyncio.to_thread(submit, self.database, self.queue, self.settings, submission)
        is_small = accepted.rows is not None and accepted.rows <= SMALL_FIT_ROWS
        if self.worker and is_small and not get_kind(submission.kind).is_slow(submission.request):
            self.worker.run_at_once(accepted.fit["id"])
        return accepted.fit

    async def finished_id(self, workspace: str, fit_id: str) -> str:
        """Return the id of a fit that has a result and is this workspace's. The cache is reached only through it."""
        return str((await asyncio.to_thread(self.read, fits.succeeded, workspace, fit_id))["id"])

    async def fit(self, workspace: str, finished_id: str) -> Fit:
        def load() -> tuple[Fit, int]:
            fit = self.read(load_fit, workspace, finished_id)
            return fit, size_of(fit)

        return await self._cache.get((workspace, finished_id), load)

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

    async def wait_for(self, workspace: str, fit: Record, seconds: float, hung_up: "asyncio.Future[None]") -> Record:
        """Return a fit's record once it has ended, the time is up, the client has left or this process is stopping."""
        with self._watcher.watching(fit["id"]) as ended:
            await asyncio.wait([ended, hung_up], timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        # The fit is safely stored, so without the database its last known state is a true reply.
        with contextlib.suppress(UnavailableError):
            if not hung_up.done():
                return await asyncio.to_thread(self.read, fits.get, workspace, fit["id"])
        return fit

    def start(self) -> None:
        self.quote_path.start()
        if self.worker:
            self.worker.start()

    def begin_stopping(self, *, at_once: bool) -> None:
        self._watcher.stop_in(self.settings.drain_seconds if self.worker and not at_once else 0)
        self.database.hurry(STOPPING_TIMEOUT)
        if self.worker:
            self.worker.drain(at_once=at_once)

    async def close(self) -> None:
        self.quote_path.close()
        if self.worker:
            await asyncio.to_thread(self.worker.stop)
        self.database.close()
