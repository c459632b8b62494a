"""What an API process remembers. Both caches live on the event loop, and requests for one key share one load."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from app.store.database import LEASE_SECONDS

T = TypeVar("T")
_MOST_LEASES = 10_000


async def _outcome(loading: "asyncio.Future[T]") -> T:
    # Shielded, so that a client that hangs up does not cancel the load for the others.
    return loading.result() if loading.done() else await asyncio.shield(loading)


class Leases:
    """Facts that can change, each trusted for `LEASE_SECONDS` from the moment that its reading began."""

    def __init__(self) -> None:
        self._held: dict[Hashable, tuple[float, asyncio.Future[Any]]] = {}
        self._threads = ThreadPoolExecutor(4)  # Their own, so that a quote never queues behind a slow write.

    async def get(self, key: Hashable, load: Callable[[], T]) -> T:
        held, now = self._held.get(key), time.monotonic()
        if held is None or now >= held[0]:
            if len(self._held) >= _MOST_LEASES:
                self._held.clear()
            held = self._held[key] = (
                now + LEASE_SECONDS,
                asyncio.get_running_loop().run_in_executor(self._threads, load),
            )
        try:
            fact: T = await _outcome(held[1])
        except Exception:
            self._held.pop(key, None)  # What is missing now may exist a moment later.
            raise
        return fact


class SizedCache:
    """Values that never change. The least recently used go once the total is over budget, but never the newest."""

    def __init__(self, budget: int) -> None:
        self._budget, self._used = budget, 0
        self._values: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._loading: dict[Hashable, asyncio.Future[Any]] = {}

    async def get(self, key: Hashable, load: Callable[[], tuple[T, int]]) -> T:
        """`load` returns the value and its size in bytes."""
        entry: tuple[T, int]
        if key in self._values:
            self._values.move_to_end(key)
            entry = self._values[key]
        else:
            if key not in self._loading:
                self._loading[key] = asyncio.ensure_future(asyncio.to_thread(load))
                self._loading[key].add_done_callback(lambda _: self._keep(key))
            entry = await _outcome(self._loading[key])
        return entry[0]

    def _keep(self, key: Hashable) -> None:
        loaded = self._loading.pop(key)
        if loaded.cancelled() or loaded.exception():
            return
        self._values[key] = loaded.result()
        self._used += loaded.result()[1]
        while self._used > self._budget and len(self._values) > 1:
            self._used -= self._values.popitem(last=False)[1][1]
