"""The results that an API process keeps in memory. The cache lives on the event loop."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Executor
from typing import Any, TypeVar

from app.kinds.kind import Fit

T = TypeVar("T")
_LEAST_BYTES = 2**16
_FAVOURED_SHARE = 0.75


class SizedCache:
    """Values that never change. The least recently used go once the total is over budget, but never the newest.

    Favoured values, which rating engines use, give way to others only beyond their share of the budget.
    """

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._values: dict[bool, OrderedDict[Hashable, tuple[Any, int]]] = {True: OrderedDict(), False: OrderedDict()}
        self._loading: dict[Hashable, asyncio.Future[Any]] = {}

    def held(self, key: Hashable, *, favoured: bool = False) -> Any:
        """Return a value, or None if it has to be loaded."""
        if favoured and key in self._values[False]:
            self._values[True][key] = self._values[False].pop(key)
        for values in self._values.values():
            if key in values:
                values.move_to_end(key)
                return values[key][0]
        return None

    def load(
        self,
        key: Hashable,
        load: Callable[[], tuple[T, int]],
        threads: Executor | None = None,
        *,
        favoured: bool = False,
    ) -> "asyncio.Future[tuple[T, int]]":
        """Start `load`, which returns the value and its size in bytes, or join the one that is under way."""
        if key not in self._loading:
            self._loading[key] = asyncio.get_running_loop().run_in_executor(threads, load)
            self._loading[key].add_done_callback(lambda _: self._keep(key, favoured))
        return self._loading[key]

    async def get(self, key: Hashable, load: Callable[[], tuple[T, int]]) -> T:
        value: T | None = self.held(key)
        # Shielded, so that a request that is cancelled does not cancel the load for the others.
        return (await asyncio.shield(self.load(key, load)))[0] if value is None else value

    def _keep(self, key: Hashable, favoured: bool) -> None:
        loaded = self._loading.pop(key)
        if loaded.cancelled() or loaded.exception():
            return
        self._values[favoured][key] = loaded.result()
        used = {which: sum(size for _, size in values.values()) for which, values in self._values.items()}
        for which in (False, True):
            values, floor = self._values[which], _FAVOURED_SHARE * self._budget if which and not favoured else 0
            while sum(used.values()) > self._budget and used[which] > floor and next(iter(values)) != key:
                used[which] -= values.popitem(last=False)[1][1]


def size_of(fit: Fit) -> int:
    return _LEAST_BYTES + sum(int(table.nbytes) for table in fit.result.tables.values())
