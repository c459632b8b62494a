"""The FastAPI application."""

import asyncio
import contextlib
import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.process import BaseProcess
from typing import Any

from fastapi import FastAPI
from fastapi.routing import APIRoute
from fastapi_offline import FastAPIOffline

from app import __version__
from app.api import openapi
from app.api.access import Access
from app.api.errors import handle_errors
from app.api.gate import Gate
from app.api.metrics import Metrics
from app.api.routes import (
    audit,
    calculators,
    datasets,
    fits,
    fitting,
    home,
    impact,
    keys,
    models,
    operations,
    quotes,
    results,
    transfer,
)
from app.api.service import Service
from app.logs import configure_logs
from app.settings import Settings

# Routes are matched in this order.
_ROUTERS = (
    quotes.router,
    datasets.router,
    transfer.router,
    fitting.router,
    fits.router,
    results.router,
    models.readers,
    models.router,
    impact.router,
    calculators.router,
    keys.router,
    audit.router,
    operations.router,
    home.router,
)


def create_app(settings: Settings | None = None) -> FastAPI:
    """Return the application, for a database that has been migrated."""
    service = Service(settings or Settings())
    configure_logs(service.settings.log_level)
    app = FastAPIOffline(
        title="Credence",
        version=__version__,
        description=openapi.INTRODUCTION,
        openapi_tags=openapi.TAGS,
        swagger_ui_parameters=openapi.SWAGGER_UI,
        redoc_url=None,
        # FastAPI would export the messages of errors, which quote data, wherever OpenTelemetry is set up.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
        redirect_slashes=False,  # Behind a proxy, the redirect would lead from https to http.
        separate_input_output_schemas=False,
        lifespan=_lifespan,
    )
    app.router.routes[:0] = [route for router in _ROUTERS for route in router.routes]
    app.state.service, app.state.access, app.state.metrics = service, Access(service), Metrics(service)
    direct = [route for route in quotes.router.routes if isinstance(route, APIRoute)]
    app.add_middleware(Gate, app.state.access, app.state.metrics, service.settings.path_prefix, direct)
    handle_errors(app)
    openapi.complete_schema(app)
    return app


@contextlib.asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    service: Service = app.state.service
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(16))  # Its threads mostly wait for the database.
    if threading.current_thread() is threading.main_thread():
        for stop in (signal.SIGINT, signal.SIGTERM):
            _tell_service_of(stop, service)
    if parent := multiprocessing.parent_process():
        threading.Thread(target=_stop_with, args=(parent,), daemon=True).start()
    service.start()
    threading.Thread(
        target=app.state.metrics.counts.share_until, args=(ended := threading.Event(),), daemon=True
    ).start()
    # A quote gives the interpreter up at each system call, and waits this long for a busy thread to hand it back.
    sys.setswitchinterval(0.0005)
    gc.freeze()  # Otherwise a full collection walks every module and schema, and stalls a quote for 100 ms.
    gc.enable()
    try:
        yield
    finally:
        ended.set()
        await service.close()


def _tell_service_of(stop: signal.Signals, service: Service) -> None:
    """Uvicorn ends the lifespan only after the last request, and requests that wait for fits must hear sooner."""
    if callable(uvicorns := signal.getsignal(stop)):

        def handle(*arguments: Any) -> None:
            service.begin_stopping(at_once=stop == signal.SIGINT)  # Whoever presses Ctrl-C is waiting.
            uvicorns(*arguments)

        signal.signal(stop, handle)


def _stop_with(supervisor: BaseProcess) -> None:
    """Otherwise the processes of a killed server would keep its port."""
    supervisor.join()
    os.kill(os.getpid(), signal.SIGTERM)
