"""PostgreSQL's address and connections. Importing the driver is slow, so only a PostgreSQL database does."""

import time
from collections.abc import Generator
from typing import Any

import psycopg
import sqlalchemy as sa
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq import TransactionStatus

_KEEPALIVES = {"keepalives_idle": 10, "keepalives_interval": 3, "tcp_user_timeout": 20000}


def url_of_several_hosts(text: str) -> sa.URL:
    """Read libpq's `postgresql://one:5432,two:5432/database`, which SQLAlchemy takes only as query parameters."""
    try:
        parts = {
            name: str(value) for name, value in conninfo_to_dict(f"postgresql://{text.split('://', 1)[1]}").items()
        }
    except psycopg.Error:
        raise ValueError from None
    hosts, ports = parts["host"].split(","), parts.get("port", "").split(",")
    parts["port"] = ",".join(port or "5432" for port in (ports * len(hosts) if len(ports) == 1 else ports))
    user, password, database = (parts.pop(name, None) for name in ("user", "password", "dbname"))
    return sa.URL.create("postgresql", user, password, database=database, query=parts)


def given_options(url: sa.URL) -> dict[str, Any]:
    return dict(url.get_dialect()().create_connect_args(url)[1])


def connection_options(given: dict[str, Any], timeout: float) -> dict[str, Any]:
    """Return the arguments of psycopg's `connect`. Those `given` in the URL come before our defaults."""
    defaults: dict[str, Any] = {"connect_timeout": round(min(max(timeout, 2), 5)), **_KEEPALIVES}
    if "," in given.get("host", ""):
        defaults["target_session_attrs"] = "read-write"  # A standby may not yet know of a revocation.
    # A pooler in transaction mode hands one session to many clients, whose prepared statements would collide.
    return {**defaults, **given, "prepare_threshold": None}


class Watched:
    """Gives up on a server that says nothing for `patience` seconds while a reply is due.

    The server's own timeouts cannot end a wait on a silent network, and the kernel's do not end one behind a proxy
    that still acknowledges packets. Silence is timed, and not the query, so that a large result is never cut short.
    """

    patience: float = 5
    pgconn: Any

    def _timed(self, steps: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        heard = time.monotonic()
        try:
            state = next(steps)
            while True:
                ready = yield state  # psycopg sends 0 after each tenth of a second in which nothing happened.
                if ready or self.pgconn.transaction_status != TransactionStatus.ACTIVE:
                    heard = time.monotonic()
                elif time.monotonic() - heard > self.patience:
                    raise _SilenceError
                state = steps.send(ready)
        except StopIteration as end:
            return end.value

    def _give_up(self) -> psycopg.OperationalError:
        self.pgconn.finish()
        return psycopg.OperationalError(f"the server said nothing for {self.patience:g} seconds")


class _SilenceError(Exception):
    pass


class WatchedConnection(Watched, psycopg.Connection[Any]):
    def wait(self, gen: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().wait(self._timed(gen), *args, **kwargs)
        except _SilenceError:
            raise self._give_up() from None


class WatchedAsyncConnection(Watched, psycopg.AsyncConnection[Any]):
    async def wait(self, gen: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            return await super().wait(self._timed(gen), *args, **kwargs)
        except _SilenceError:
            raise self._give_up() from None
