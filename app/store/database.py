"""Connections and transactions, alike on SQLite and PostgreSQL."""

import math
import re
import shutil
import sqlite3
import time
import weakref
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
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
STOPPING_TIMEOUT = 4  # seconds for a query, once its process has been told to stop
_SQLITE_WAIT_SECONDS = 60  # Its one writer may be storing a large upload.
_STALE_CONNECTION_SECONDS = 0.75  # A pooled connection that takes longer to begin is replaced.
_SEVERAL_HOSTS = re.compile(r"postgres[\w+]*://([^/]*@)?[^/?@]*,[^/?@]*([/?]|$)")
# SQLite's result codes and PostgreSQL's SQLSTATEs.
_NO_SPACE = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_SHMSIZE, "53100")
_LOCKED = (sqlite3.SQLITE_BUSY, "55P03", "40P01")
_READ_ONLY = "25006"


class UnavailableError(ProblemError):
    def __init__(self, detail: str = "The database cannot be reached. Try again shortly.") -> None:
        super().__init__(503, "database_unavailable", detail, retry_after=2)


class BusyError(UnavailableError):
    def __init__(self) -> None:
        super().__init__("Other work holds the database's locks, and nothing was changed. Try again shortly.")


class StorageFullError(UnavailableError):
    def __init__(self) -> None:
        detail = "The database's disk is full or refuses writes, so nothing was stored. Make room on it, and try again."
        ProblemError.__init__(self, 507, "storage_full", detail, retry_after=30)


class Database:
    """A pool of connections. Work that must not wait for other work has a pool of its own.

    PostgreSQL may be silent for `timeout` seconds, by default the setting's, before a query fails.
    """

    def __init__(self, settings: Settings, timeout: float | None = None, *, pool_size: int = 5) -> None:
        self.url = _url(settings)
        self.is_postgresql = self.url.get_backend_name() == "postgresql"
        self._timeout = timeout or settings.database_timeout_seconds
        self._open: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        self.engine = sa.create_engine(
            self.url,
            connect_args={} if self.is_postgresql else {"timeout": _SQLITE_WAIT_SECONDS},
            pool_size=pool_size,
            max_overflow=10 if self.is_postgresql else 60,
            pool_use_lifo=True,  # After a failover, the first connection that works serves on.
            pool_timeout=min(self._timeout, 30),
            hide_parameters=True,
            json_serializer=lambda value: to_json(value, inf_nan_mode="null").decode(),
            json_deserializer=from_json,
        )
        if self.is_postgresql:
            sa.event.listen(self.engine, "do_connect", self._connect_postgresql)
        else:
            sa.event.listen(self.engine, "connect", _configure_sqlite)

    def read(self) -> AbstractContextManager[sa.Connection]:
        return self._transaction(writes=False)

    def write(self) -> AbstractContextManager[sa.Connection]:
        return self._transaction(writes=True)

    def hurry(self, timeout: float) -> None:
        """Shorten the timeout, for the queries that are under way too."""
        self._timeout = min(self._timeout, timeout)
        for reference in self._open.valuerefs():
            if connection := reference():
                connection.patience = min(connection.patience, timeout)

    def free_bytes(self) -> int | None:
        """Return the room on SQLite's disk, where it can be told."""
        with suppress(OSError):
            return None if self.is_postgresql else shutil.disk_usage(str(self.url.database)).free
        return None

    def close(self) -> None:
        self.engine.dispose()

    @contextmanager
    def _transaction(self, *, writes: bool) -> Iterator[sa.Connection]:
        try:
            with self._begin_postgresql(writes) if self.is_postgresql else self.engine.connect() as connection:
                if not self.is_postgresql:
                    # SQLite does not wait for the write lock in a transaction that began as a read.
                    connection.exec_driver_sql("BEGIN IMMEDIATE" if writes else "BEGIN")
                yield connection
                connection.commit()
        except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
            if not (problem := self._as_problem(error)):
                raise
            log("warning", problem.code, cause=str(getattr(error, "orig", error)).partition("\n")[0])
            raise problem from error

    def _as_problem(self, error: sa.exc.SQLAlchemyError) -> UnavailableError | None:
        cause = getattr(error, "orig", None)
        code = getattr(cause, "sqlstate", None) or getattr(cause, "sqlite_errorcode", None)
        if code in _NO_SPACE:
            return StorageFullError()
        if code in _LOCKED:
            return BusyError()
        if code == _READ_ONLY:  # A failover has made this server a standby, so look for the primary again.
            self.engine.dispose()
            return UnavailableError()
        lost = isinstance(error, sa.exc.OperationalError | sa.exc.InterfaceError | sa.exc.TimeoutError)
        return UnavailableError() if lost or getattr(error, "connection_invalidated", False) else None

    def _connect_postgresql(self, dialect: Any, record: Any, arguments: Any, given: dict[str, Any]) -> Any:
        from app.store.postgresql import WatchedConnection, connection_options

        connection = WatchedConnection.connect(**connection_options(given, self._timeout))
        connection.patience = self._timeout
        self._open[id(connection)] = connection
        return connection

    def _begin_postgresql(self, writes: bool) -> sa.Connection:
        """Begin with the server's share of the timeouts, which frees the locks of a client that has gone silent.

        They are set for each transaction, as a pooler requires. That also shows whether a pooled connection lives.
        """
        patience = max(self._timeout, 10 if writes else 120)  # A reader holds up only migrations.
        lock_wait, idle = (0, 0) if self._timeout == math.inf else (750 * self._timeout, 1000 * patience)
        limits = (
            f"SELECT set_config('lock_timeout', '{lock_wait:.0f}', true), "
            f"set_config('idle_in_transaction_session_timeout', '{idle:.0f}', true)"
        )
        while True:
            connection = self.engine.connect()
            driver: Any = connection.connection.driver_connection
            was_pooled, connection.info["used"] = connection.info.get("used"), True
            driver.patience = min(self._timeout, _STALE_CONNECTION_SECONDS) if was_pooled else self._timeout
            try:
                connection.exec_driver_sql(limits)
            except sa.exc.DBAPIError as error:
                connection.close()
                if not (was_pooled and error.connection_invalidated):  # which drops the rest of the pool too
                    raise
            else:
                driver.patience = self._timeout
                return connection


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
        if _SEVERAL_HOSTS.match(text := settings.database_url.get_secret_value()):
            from app.store.postgresql import url_of_several_hosts

            url = url_of_several_hosts(text)
        else:
            url = sa.make_url(text)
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
