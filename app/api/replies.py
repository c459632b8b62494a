"""Responses: JSON, problems, pages and files."""

import re
from collections.abc import Mapping
from typing import Any

from pydantic_core import to_json
from starlette.responses import HTMLResponse, Response

from app.problems import ProblemError
from app.tabular.exports import MEDIA_TYPES

PROBLEM_TYPE = "application/problem+json"
_PAGE_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'"


def json_reply(content: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    """Send stored data as it is. The routes' models describe it; validating against them again would only cost time."""
    return Response(to_json(content, inf_nan_mode="null"), status, headers, "application/json")


def problem_reply(problem: Mapping[str, Any], headers: Mapping[str, str] | None = None) -> Response:
    return Response(to_json(problem), problem["status"], headers, PROBLEM_TYPE)


def error_reply(error: ProblemError, *, to_browser: bool = False) -> Response:
    headers = {}
    if error.retry_after is not None:
        headers["Retry-After"] = str(error.retry_after)
    if error.status == 408:
        headers["Connection"] = "close"
    if error.status == 401:
        headers["WWW-Authenticate"] = 'Basic realm="Credence: your API key is the password"' if to_browser else "Bearer"
    return problem_reply(error.as_dict(), headers)


def page_reply(html: str) -> Response:
    return HTMLResponse(html, headers={"Content-Security-Policy": _PAGE_POLICY, "Cache-Control": "no-store"})


def file_reply(content: bytes, stem: str, extension: str) -> Response:
    name = re.sub(r"[^A-Za-z0-9_-]+", "-", stem)
    headers = {"Content-Disposition": f'attachment; filename="{name}.{extension}"'}
    return Response(content, headers=headers, media_type=MEDIA_TYPES[extension])
