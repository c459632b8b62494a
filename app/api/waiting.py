"""Requests that wait for fits. However many there are, one query at a time asks which fits have ended."""

import asyncio
import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

from app.store import fits
from app.store.database import Database, UnavailableError

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.004, 0.25
_PAUSE_FOR_EACH_FIT = 0.0005
_FITS_IN_A_QUERY = 5000


@dataclass(frozen=True, eq=False)
class _Waiter:
    fit_id: str
    since: float
    woken: "asyncio.Future[None]"


class FitWatcher:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._waiters: set[_Waiter] = set()
        self._arrival = asyncio.Event()
        self._polling: asyncio.Task[None] | None = None
        self._stop_at = math.inf

    @contextlib.contextmanager
    def watching(self, fit_id: str) -> Iterator["asyncio.Future[None]"]:
        """Give a future that is done once the fit has ended or is gone, or this process will not see it end."""
        waiter = _Waiter(fit_id, time.monotonic(), asyncio.get_running_loop().create_future())
        self._waiters.add(waiter)
        self._arrival.set()
        if self._polling is None or self._polling.done():
            self._polling = asyncio.create_task(self._poll())
        try:
            yield waiter.woken
        finally:
            self._waiters.discard(waiter)

    def stop_in(self, seconds: float) -> None:
        """Wake those who wait for queued fits at once, and the others after this long."""
        self._stop_at = min(self._stop_at, time.monotonic() + seconds)

    async def _poll(self) -> None:
        while self._waiters:
            # Most fits are quick, so the youngest waiter sets the pace.
            youngest = time.monotonic() - max(waiter.since for waiter in self._waiters)
            await asyncio.sleep(min(_SHORTEST_PAUSE + _PAUSE_FOR_EACH_FIT * (len(self._waiters) - 1), _LONGEST_PAUSE))
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._arrival.wait(), min(youngest / 12, _LONGEST_PAUSE))
            self._arrival.clear()
            waiters = list(self._waiters)
            statuses = dict.fromkeys({waiter.fit_id for waiter in waiters}, "running")
            try:
                statuses = await asyncio.to_thread(self._unfinished, list(statuses))
            except UnavailableError:
                await asyncio.sleep(_LONGEST_PAUSE)
            awaited = fits.UNFINISHED if self._stop_at == math.inf else ("running",)
            for waiter in waiters:
                if statuses.get(waiter.fit_id) not in awaited or time.monotonic() > self._stop_at:
                    self._waiters.discard(waiter)
                    waiter.woken.set_result(None)

    def _unfinished(self, ids: list[str]) -> dict[str, str]:
        statuses: dict[str, str] = {}
        with self._database.read() as connection:
            for start in range(0, len(ids), _FITS_IN_A_QUERY):
                statuses |= fits.still_unfinished(connection, ids[start : start + _FITS_IN_A_QUERY])
        return statuses
