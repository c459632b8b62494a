"""What an API process has read about keys, models and fits, and how long it trusts it."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import sqlalchemy as sa

from app.store.database import LEASE_SECONDS, Database, UnavailableError

T = TypeVar("T")
_MOST_LEASES = 10_000
_RENEWAL_SECONDS = 0.7 * LEASE_SECONDS  # A lease in use is renewed before it ends, so that no quote waits for it.
_UNUSED_SECONDS = 24 * 3600
_WAIT_STEP_SECONDS = 0.2


@dataclass(slots=True)
class Patience:
    """What one request will put up with from the database."""

    seconds: float  # of waiting, over all that it reads
    grace: float = 0  # how long after its lease a fact will do, if the database is away
    stale: bool = False  # whether it was given such a fact


@dataclass(slots=True)
class _Lease:
    read: Callable[[sa.Connection, Any], Any]
    fact: Any = None
    read_at: float = -math.inf  # when the reading that gave the fact began
    tried_at: float = -math.inf
    quoted_at: float = -math.inf
    reading: "asyncio.Future[Any] | None" = None


class Leases:
    """Facts that can change, each trusted for `LEASE_SECONDS` from the moment that its reading began.

    One reading of a fact is under way at a time, however many requests wait for it. They live on the event loop.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._held: dict[Hashable, _Lease] = {}
        # A flood of requests for names that do not exist must not delay the renewal of those that do.
        self._finders, self._renewers = ThreadPoolExecutor(2), ThreadPoolExecutor(2)
        self._is_away = False
        self._changed = asyncio.Event()

    async def get(
        self,
        key: Hashable,
        read: Callable[[sa.Connection, T | None], T],
        patience: Patience,
        age: float = LEASE_SECONDS,
    ) -> T:
        """Return a fact that was read at most `age` seconds ago. `read` is also given the fact as last read."""
        arrived, lease = time.monotonic(), self._held.get(key)
        if lease is None or arrived - lease.read_at >= age:
            lease = await self._wait(key, read, patience, arrived, age)
        elif arrived - lease.tried_at > _RENEWAL_SECONDS:
            self._renew(key, lease)
        if patience.grace:
            lease.quoted_at = arrived
        fact: T = lease.fact
        return fact

    async def keep_current(self) -> None:
        """Renew what quotes have used, even while none come, so that an outage finds it up to date."""
        while True:
            began = time.monotonic()
            self._changed.clear()
            for key, lease in list(self._held.items()):
                if began - lease.quoted_at < _UNUSED_SECONDS:
                    await asyncio.wait([self._renew(key, lease)])
                    if self._is_away:
                        break
            with contextlib.suppress(TimeoutError):
                pause = 1 if self._is_away else max(1, 4 * (time.monotonic() - began))
                await asyncio.wait_for(self._changed.wait(), pause)

    def note_change(self) -> None:
        self._changed.set()

    def close(self) -> None:
        for threads in (self._finders, self._renewers):
            threads.shutdown(wait=False, cancel_futures=True)

    async def _wait(
        self, key: Hashable, read: Callable[[sa.Connection, Any], Any], patience: Patience, arrived: float, age: float
    ) -> _Lease:
        while True:
            lease = self._held.get(key) or self._add(key, read)
            will_do = patience.grace > 0 and time.monotonic() - lease.read_at < LEASE_SECONDS + patience.grace
            if will_do and self._is_away:
                if time.monotonic() - lease.tried_at > LEASE_SECONDS:
                    self._renew(key, lease)
                patience.stale = True
                return lease
            if patience.seconds <= 0:
                raise UnavailableError
            reading = self._renew(key, lease)
            began = lease.tried_at
            if not await _ends_in_time(reading, patience):
                self._is_away = True
            elif (error := reading.exception()) is None:
                if began > arrived - age:
                    return lease
            # A failure that predates the request says nothing: what was missing then may exist by now.
            elif began >= arrived and not (will_do and self._is_away):
                raise error

    def _add(self, key: Hashable, read: Callable[[sa.Connection, Any], Any]) -> _Lease:
        if len(self._held) >= _MOST_LEASES:
            by_use = sorted(self._held.items(), key=lambda item: (item[1].quoted_at, item[1].read_at))
            self._held = dict(by_use[_MOST_LEASES // 2 :])
        lease = self._held[key] = _Lease(read)
        return lease

    def _renew(self, key: Hashable, lease: _Lease) -> "asyncio.Future[Any]":
        def read() -> Any:
            with self._database.read() as connection:
                return lease.read(connection, lease.fact)

        def keep(reading: "asyncio.Future[Any]") -> None:
            lease.reading, error = None, UnavailableError() if reading.cancelled() else reading.exception()
            self._is_away = isinstance(error, UnavailableError)
            if error is None:
                lease.fact, lease.read_at = reading.result(), lease.tried_at
            elif not (self._is_away and is_known) and self._held.get(key) is lease:
                del self._held[key]

        if lease.reading is None:
            is_known, lease.tried_at = lease.read_at > -math.inf, time.monotonic()
            threads = self._renewers if is_known else self._finders
            lease.reading = asyncio.get_running_loop().run_in_executor(threads, read)
            lease.reading.add_done_callback(keep)
        return lease.reading


async def _ends_in_time(reading: "asyncio.Future[Any]", patience: Patience) -> bool:
    """Wait in short steps, so that time in which this process itself stood still is not held against the database."""
    while patience.seconds > 0:
        began = time.monotonic()
        done, _ = await asyncio.wait([reading], timeout=min(patience.seconds, _WAIT_STEP_SECONDS))
        patience.seconds -= min(time.monotonic() - began, 1.5 * _WAIT_STEP_SECONDS)
        if done:
            return True
    return False
