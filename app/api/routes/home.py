"""The home page."""

import asyncio
from functools import cache
from pathlib import Path
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from app import __version__
from app.api.replies import page_reply
from app.api.routing import identify
from app.kinds.registry import all_kinds
from app.problems import ProblemError
from app.store import fits

router = APIRouter(include_in_schema=False)
_RECENT_FITS = 20


@cache
def _template() -> Any:
    import jinja2  # Not needed to start.

    return jinja2.Template(Path(__file__).with_name("home.html").read_text("utf-8"), autoescape=True)


@router.get("/")
async def home(request: Request) -> Response:
    recent = None
    try:
        caller = await identify(request)
        caller.require("analyst")
        recent = (await asyncio.to_thread(caller.service.read, fits.page, caller.workspace, _RECENT_FITS))["items"]
    except ProblemError as problem:
        if problem.status not in (401, 403):
            raise
    prefix = request.scope.get("root_path", "")
    return page_reply(_template().render(prefix=prefix, fits=recent, kinds=all_kinds(), version=__version__))


@router.get("/sign-in")
async def sign_in(request: Request) -> Response:
    """Make the browser ask for a key, which it then sends with every page."""
    (await identify(request)).require("analyst")
    return RedirectResponse("/", 303)
