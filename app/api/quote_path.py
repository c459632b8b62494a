"""All that a quote reads. It has connections and threads of its own, so that no other work can make it wait."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import sqlalchemy as sa

from app.api.caches import SizedCache, size_of
from app.api.leases import Leases, Patience
from app.jobs.packing import load_fit
from app.kinds.quoting import Quoter
from app.settings import Settings
from app.store import fits, models
from app.store.calendar import History
from app.store.database import LEASE_SECONDS, Database
from app.store.migrate import require_usable_schema
from app.store.rows import LATEST

_QUOTER_GROWTH = 4  # A quoter's dictionaries and copies take a few times the size of its fit's tables.


class QuotePath:
    def __init__(self, settings: Settings, cache: SizedCache) -> None:
        self._settings, self._cache = settings, cache
        self._database = Database(settings, settings.quote_timeout_seconds, pool_size=4)
        self.leases = Leases(self._database)
        self._loaders = {favoured: ThreadPoolExecutor(2) for favoured in (True, False)}
        # Batches take turns, a slice at a time. A second thread would only take the interpreter from single quotes.
        self.batch_thread = ThreadPoolExecutor(1)
        self._keeper: asyncio.Future[Any] | None = None

    def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        if self._settings.outage_grace_seconds:
            first_check = self.check(self.patience(quoting=True))
            self._keeper = asyncio.gather(first_check, self.leases.keep_current(), return_exceptions=True)

    def close(self) -> None:
        if self._keeper:
            self._keeper.cancel()
        self.leases.close()
        for threads in (*self._loaders.values(), self.batch_thread):
            threads.shutdown(wait=False, cancel_futures=True)
        self._database.close()

    def patience(self, *, quoting: bool) -> Patience:
        return Patience(self._settings.quote_timeout_seconds, self._settings.outage_grace_seconds if quoting else 0)

    async def check(self, patience: Patience, age: float = LEASE_SECONDS) -> None:
        """Raise the problem that keeps quotes from being answered, if there is one."""
        await self.leases.get("schema", require_usable_schema, patience, age)

    async def finished_id(self, workspace: str, fit_id: str, patience: Patience) -> str:
        """Return the id of a fit that has a result and is this workspace's. The cache is reached only through it."""

        def find(connection: sa.Connection, _: str | None) -> str:
            return str(fits.succeeded(connection, workspace, fit_id)["id"])

        return await self.leases.get(
            ("fit", workspace, fit_id), find, patience, 0 if fit_id == LATEST else LEASE_SECONDS
        )

    async def model(self, workspace: str, name: str, patience: Patience) -> History:
        """Return a model's whole history, so that one reading serves every `as_of` and both sides of midnight."""
        return await self.leases.get(("model", workspace, name), partial(self._read_model, workspace, name), patience)

    async def quoter(self, workspace: str, finished_id: str, patience: Patience, *, favoured: bool) -> Quoter:
        quoter: Quoter | None = self._cache.held((workspace, finished_id, None), favoured=favoured)
        if quoter:
            return quoter
        loading = self._load(workspace, finished_id, favoured)
        # A large fit may take its time, but only while the database answers.
        while not (await asyncio.wait([loading], timeout=LEASE_SECONDS))[0]:
            await self.check(Patience(max(patience.seconds, 2 * LEASE_SECONDS)))
        return loading.result()[0]

    def _load(self, workspace: str, finished_id: str, favoured: bool) -> "asyncio.Future[tuple[Quoter, int]]":
        def load() -> tuple[Quoter, int]:
            with self._database.read() as connection:
                fit = load_fit(connection, workspace, finished_id)
            return fit.quoter(), _QUOTER_GROWTH * size_of(fit)

        return self._cache.load((workspace, finished_id, None), load, self._loaders[favoured], favoured=favoured)

    def _read_model(self, workspace: str, name: str, connection: sa.Connection, known: History | None) -> History:
        model = models.history(connection, workspace, name, self._settings.time_zone, known)
        if model is not known:
            self._loop.call_soon_threadsafe(self._load_ahead, workspace, model)
        return model

    def _load_ahead(self, workspace: str, model: History) -> None:
        """Load the fit in force and the next, so that neither midnight nor an outage finds one missing."""
        today = model.today()
        scheduled = [period.entry for period in model.periods() if period.start > today]
        for entry in filter(None, [model.covering(today), *scheduled[-1:]]):
            if not self._cache.held((workspace, entry["fit"], None), favoured=True):
                self._load(workspace, entry["fit"], favoured=True)
