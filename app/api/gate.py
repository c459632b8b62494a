"""What happens around every request: its id, the check of its source, its problem if it fails, its log and metrics."""

import errno
import itertools
import re
import secrets
import time
from collections.abc import Sequence

from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.api.access import Access
from app.api.metrics import Metrics
from app.api.replies import error_reply
from app.api.scope import CALLER, HEADERS, QUOTED
from app.logs import describe, log
from app.problems import ProblemError, internal_error

_REQUEST_ID = re.compile(rb"(?!.*crd_)[A-Za-z0-9._:-]{1,100}")  # It is logged, so it must not be a key.
_METHODS = frozenset(("GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PATCH"))
_CLIENT_LEFT = 499
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Gate:
    """Plain ASGI, because Starlette's `BaseHTTPMiddleware` costs more than a quote does."""

    def __init__(self, app: ASGIApp, access: Access, metrics: Metrics, prefix: str, quotes: Sequence[APIRoute]) -> None:
        self._app, self._access, self._metrics, self._prefix = app, access, metrics, prefix
        self._quotes = [(route, route.get_route_handler()) for route in quotes]
        self._id_prefix, self._counter = secrets.token_hex(6).encode(), itertools.count(1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, status = time.perf_counter(), _CLIENT_LEFT
        headers = scope[HEADERS] = dict(scope["headers"])
        path = scope["path"]
        if prefix := self._prefix:  # A proxy may pass the prefix on or remove it, and a probe bypasses the proxy.
            if path == prefix or path.startswith(f"{prefix}/"):
                path = path.removeprefix(prefix) or "/"
            scope["path"], scope["root_path"] = prefix + path, prefix
        request_id = headers.get(b"x-request-id")
        if request_id is None or not _REQUEST_ID.fullmatch(request_id):
            request_id = b"%s-%x" % (self._id_prefix, next(self._counter))

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                marks = [(b"x-request-id", request_id), (b"x-content-type-options", b"nosniff")]
                own = _under(prefix, message["headers"]) if prefix else message["headers"]
                message["headers"] = [*own, *marks]
            await send(message)

        try:
            if not path.startswith("/health/"):
                await self._access.check_source(headers)
            await (await self._responder(scope, receive, path))(scope, receive, send_marked)
        except ClientDisconnect:
            pass
        except Exception as error:
            problem = _as_problem(error, request_id.decode())
            if status == _CLIENT_LEFT:
                to_browser = scope["method"] == "GET" and b"text/html" in headers.get(b"accept", b"")
                await error_reply(problem, to_browser=to_browser)(scope, receive, send_marked)
        finally:
            self._record(scope, request_id.decode(), status, time.perf_counter() - started)

    async def _responder(self, scope: Scope, receive: Receive, path: str) -> ASGIApp:
        """Return the reply to a request for quotes, or for any other the application, whose layers a quote skips."""
        if scope["method"] == "POST":
            for route, handle in self._quotes:
                if found := route.path_regex.match(path):
                    scope["route"], scope["path_params"] = route, found.groupdict()
                    return await handle(Request(scope, receive))
        return self._app

    def _record(self, scope: Scope, request_id: str, status: int, seconds: float) -> None:
        # The route's template, never the path or query, in which a user may have put anything.
        route = getattr(scope.get("route"), "path_format", "other")
        method = scope["method"] if scope["method"] in _METHODS else "other"
        caller = scope.pop(CALLER, None)  # It refers back to the scope, and a cycle would wait for the collector.
        self._metrics.observe(method, route, status, seconds)
        log(
            "info",
            "request",
            request_id=request_id,
            method=method,
            route=route,
            status=status,
            seconds=round(seconds, 5),
            workspace=caller and caller.workspace,
            caller=caller and caller.name,
            **scope.get(QUOTED, {}),
        )


def _under(prefix: str, headers: list[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes]]:
    return [(name, prefix.encode() + value if name == b"location" else value) for name, value in headers]


def _as_problem(error: Exception, request_id: str) -> ProblemError:
    if isinstance(error, ProblemError):
        return error
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        detail = (
            "The server's temporary folder has no room for this request. Make room there, or point TMPDIR elsewhere."
        )
        return ProblemError(507, "storage_full", detail, retry_after=30)
    log("error", "request_error", request_id=request_id, **describe(error))
    return internal_error(request_id)
