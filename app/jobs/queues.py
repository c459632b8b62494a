"""How queued fits reach a worker. The `fits` table is the truth; a queue only says when to look at a row."""

import threading
from collections.abc import Callable
from typing import Protocol

import sqlalchemy as sa

from app.jobs.repetition import repeat
from app.store import claims
from app.store.database import Database


class Queue(Protocol):
    def add(self, connection: sa.Connection, fit_id: str) -> None:
        """Queue a fit in the caller's transaction."""

    def consume(self, run: Callable[[str], None], slots: int, stop: threading.Event) -> None:
        """Call `run` for queued fits, `slots` at a time. Return once `stop` is set and those calls have ended."""


def open_queue(database: Database) -> Queue:
    if database.is_postgresql:
        from app.jobs.postgresql_queue import PostgresqlQueue  # Slow to import.

        return PostgresqlQueue(database)
    return TableQueue(database)


class TableQueue:
    """SQLite's queue: workers look for queued rows."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, connection: sa.Connection, fit_id: str) -> None:
        """The fit's own row is its place in the queue."""

    def consume(self, run: Callable[[str], None], slots: int, stop: threading.Event) -> None:
        def run_oldest() -> bool:
            with self._database.read() as connection:
                fit_id = claims.oldest_queued(connection)
            if fit_id:
                run(fit_id)
            return fit_id is not None

        threads = [threading.Thread(target=repeat, args=(run_oldest, 0.1 * slots, stop)) for _ in range(slots)]
        for thread in threads:
            thread.start()
            stop.wait(0.1)  # Staggered, they look every tenth of a second between them.
        for thread in threads:
            thread.join()
