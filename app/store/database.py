"""Connections and transactions, alike on SQLite and PostgreSQL."""

import sqlite3
import time
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa
from pydantic_core import from_json, to_json

from app.logs import log
from app.problems import InputError, ProblemError
from app.settings import Settings

# A process may use what it read about a key, a model or a fit for this long. Whoever changes one of them waits it
# out before replying, so no process acts on the old state after the change has been acknowledged.
LEASE_SECONDS = 0.25
_SQLITE_WAIT_SECONDS = 60
# A dead network must surface as an error within seconds, not at the kernel's leisure.
POSTGRESQL_TIMEOUTS = {"connect_timeout": 5, "keepalives_idle": 10, "keepalives_interval": 3, "tcp_user_timeout": 20000}


class UnavailableError(ProblemError):
    def __init__(self, detail: str = "The database cannot be reached. Try again shortly.") -> None:
        super().__init__(503, "database_unavailable", detail, retry_after=2)


class Database:
    def __init__(self, settings: Settings) -> None:
        self.url = _url(settings)
        self.is_postgresql = self.url.get_backend_name() == "postgresql"
        defaults = POSTGRESQL_TIMEOUTS if self.is_postgresql else {"timeout": _SQLITE_WAIT_SECONDS}
        self.engine = sa.create_engine(
            self.url,
            connect_args={name: value for name, value in defaults.items() if name not in self.url.query},
            pool_pre_ping=self.is_postgresql,
            pool_size=5,
            max_overflow=10 if self.is_postgresql else 60,
            hide_parameters=True,
            json_serializer=lambda value: to_json(value, inf_nan_mode="null").decode(),
            json_deserializer=from_json,
        )
        if not self.is_postgresql:
            sa.event.listen(self.engine, "connect", _configure_sqlite)

    def read(self) -> AbstractContextManager[sa.Connection]:
        return self._transaction("BEGIN")

    def write(self) -> AbstractContextManager[sa.Connection]:
        # SQLite does not wait for the write lock in a transaction that began as a read.
        return self._transaction("BEGIN IMMEDIATE")

    def close(self) -> None:
        self.engine.dispose()

    @contextmanager
    def _transaction(self, sqlite_begin: str) -> Iterator[sa.Connection]:
        try:
            with self.engine.begin() as connection:
                if not self.is_postgresql:
                    connection.exec_driver_sql(sqlite_begin)
                yield connection
        except (sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.TimeoutError) as error:
            log("warning", "database_unavailable", cause=str(getattr(error, "orig", error)).partition("\n")[0])
            raise UnavailableError from error


def now(connection: sa.Connection) -> datetime:
    """Return the database's time, so that machines with different clocks agree."""
    if connection.dialect.name == "sqlite":
        return datetime.now(UTC)
    instant: datetime = connection.execute(sa.select(sa.func.clock_timestamp())).scalar_one()
    return instant.astimezone(UTC)


def lock(connection: sa.Connection, name: str) -> None:
    """Hold the lock `name` until the transaction ends. A SQLite write already excludes every other."""
    if connection.dialect.name == "postgresql":
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(zlib.crc32(f"credence:{name}".encode()))))


def outlast_leases() -> None:
    time.sleep(LEASE_SECONDS)


def _url(settings: Settings) -> sa.URL:
    if settings.database_url is None:
        folder = settings.data_dir.expanduser()
        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except OSError as error:
            raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Set CREDENCE_DATA_DIR.") from error
        return sa.URL.create("sqlite", database=str(folder / "credence.db"))
    cure = "CREDENCE_DATABASE_URL must be postgresql://user:password@host/database or sqlite:///path/to/file.db."
    try:
        url = sa.make_url(settings.database_url.get_secret_value())
    except (sa.exc.ArgumentError, ValueError):
        raise InputError(cure) from None
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() != "sqlite" or url.database in (None, "", ":memory:"):
        raise InputError(cure)
    return url


def _configure_sqlite(connection: sqlite3.Connection, record: Any) -> None:
    connection.isolation_level = None
    connection.execute("PRAGMA page_size = 32768")  # Tables are stored twice as fast. It applies to a new file only.
    deadline = time.monotonic() + _SQLITE_WAIT_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            break
        except sqlite3.OperationalError as error:
            # The switch to WAL ignores the busy timeout, and processes that start together all attempt it.
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.02)
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA wal_autocheckpoint = 256")  # pages
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute(f"PRAGMA journal_size_limit = {2**26}")
