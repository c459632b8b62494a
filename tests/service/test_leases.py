"""How long a process trusts what it has read. The database and the clock are the test's."""

import asyncio
import contextlib
import threading
import types

import pytest

from app.api import leases
from app.api.caches import SizedCache
from app.api.leases import Leases, Patience
from app.problems import ProblemError
from app.store.database import UnavailableError


class Source:
    """Stands for a database with one fact, whose readings end when the test lets them."""

    def __init__(self, monkeypatch):
        self.now, self.fact, self.readings = 0.0, "first", 0
        self.may_end, self.has_begun = threading.Event(), threading.Event()
        self.may_end.set()
        monkeypatch.setattr(leases, "time", types.SimpleNamespace(monotonic=lambda: self.now))
        self.leases = Leases(types.SimpleNamespace(read=contextlib.nullcontext))

    def get(self, patience=None):
        return asyncio.ensure_future(self.leases.get("key", self._read, patience or Patience(60)))

    def _read(self, connection, known):
        fact, self.readings = self.fact, self.readings + 1
        self.has_begun.set()
        assert self.may_end.wait(60)
        if isinstance(fact, Exception):
            raise fact
        return fact


@pytest.mark.parametrize("first", ["first", ProblemError(404, "not_found", "")])
def test_one_reading_is_under_way_and_a_slow_one_does_not_serve_later_requests(monkeypatch, first):
    async def check(source):
        source.fact = first
        source.may_end.clear()
        early = [source.get() for _ in range(20)]
        await asyncio.to_thread(source.has_begun.wait)
        source.fact, source.now = "second", 10
        late = [source.get() for _ in range(20)]
        await asyncio.sleep(0)
        assert source.readings == 1
        source.may_end.set()
        assert await asyncio.gather(*early, *late, return_exceptions=True) == [first] * 20 + ["second"] * 20
        assert source.readings == 2

    asyncio.run(check(Source(monkeypatch)))


def test_the_grace_covers_an_outage_for_its_length_and_never_a_refusal(monkeypatch):
    async def check(source):
        await source.get()
        source.fact, source.now = UnavailableError(), 29
        assert (await source.get(patience := Patience(60, grace=30)), patience.stale) == ("first", True)
        with pytest.raises(UnavailableError):
            await source.get()
        source.now = 31
        with pytest.raises(UnavailableError):
            await source.get(Patience(60, grace=30))

        source.fact, source.now = "second", 32
        assert (await source.get(patience := Patience(60, grace=30)), patience.stale) == ("second", False)
        for source.fact, source.now in ((ProblemError(401, "unauthorized", ""), 33), (UnavailableError(), 34)):
            with pytest.raises(ProblemError):
                await source.get(Patience(60, grace=30))

    asyncio.run(check(Source(monkeypatch)))


def test_other_results_do_not_push_a_rating_engines_out_of_the_cache():
    async def check(cache):
        async def load(key, size, favoured):
            await cache.load(key, lambda: (key, size), favoured=favoured)
            return [key for key in ("motor", "home", "report", "table", "huge") if cache.held(key)]

        await load("motor", 40, True)
        assert await load("report", 50, False) == ["motor", "report"]
        assert await load("table", 50, False) == ["motor", "table"]
        assert await load("huge", 500, False) == ["motor", "huge"]
        assert await load("home", 50, True) == ["motor", "home"]
        assert await load("report", 50, False) == ["home", "report"]  # They had more than their share.

    asyncio.run(check(SizedCache(100)))
