"""Running the API under Uvicorn."""

import contextlib
import gc
import math
import signal
import socket
import sys

import uvicorn

from app.api.access import is_loopback
from app.api.counts import shared_between_processes
from app.problems import InputError
from app.settings import Settings
from app.store import keys
from app.store.database import Database
from app.store.migrate import migrate


def serve(settings: Settings, host: str, port: int, workers: int) -> None:
    """Migrate and serve. The processes read `settings` from the environment again."""
    with contextlib.closing(Database(settings, math.inf)) as database:
        migrate(database)
        with database.read() as connection:
            if settings.access == "local" and not is_loopback(host) and not keys.any_exists(connection):
                raise InputError(
                    f"There is no API key yet, so anyone who can reach {host} could read and delete everything. "
                    "Run `credence keys create` first, or pass `--access keys` to refuse calls until you have, "
                    "or `--access open` to serve without keys."
                )
    address = f"http://{f'[{host}]' if ':' in host else host}:{port}"
    _require_free(host, port)
    print(f"Credence is starting. Its docs are at {address}{settings.path_prefix}/docs", flush=True)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # Uvicorn raises the signal again after a clean stop.
    if workers > 1:
        gc.enable()  # The application starts in other processes.
    with shared_between_processes() if workers > 1 else contextlib.nullcontext():
        uvicorn.run(
            "app.api.application:create_app",
            factory=True,
            host=host,
            port=port,
            workers=workers,
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            ws="none",
            timeout_keep_alive=75,  # above the usual load balancer's, which then closes first
            timeout_graceful_shutdown=int(settings.drain_seconds) + 3,
            timeout_worker_healthcheck=60,
        )


def _require_free(host: str, port: int) -> None:
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        raise InputError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --host or --port."
        ) from error
