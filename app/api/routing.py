"""Routers whose routes admit the caller before they read the body."""

import asyncio
import contextlib
import re
from collections.abc import Callable, Coroutine
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Header, Path, Query, Request, Response
from fastapi.routing import APIRoute
from pydantic import AwareDatetime, BeforeValidator
from starlette.datastructures import Headers

from app.api.callers import LONGEST_IDEMPOTENCY_KEY, Caller
from app.api.json_slices import Sliced, whole
from app.api.schemas import PROBLEMS
from app.api.scope import CALLER
from app.kinds.requests import FitRequest
from app.kinds.validation import complaint
from app.problems import InputError, listed, quoted
from app.store.keys import Role
from app.store.models import NAME_PATTERN
from app.store.rows import LATEST

Handler = Callable[[Request], Coroutine[Any, Any, Response]]
IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=LONGEST_IDEMPOTENCY_KEY,
        description="Makes a retry safe: the same key and request take effect once, and get the same answer.",
    ),
]


async def identify(request: Request) -> Caller:
    caller: Caller = await request.app.state.access.identify(request)
    return caller


async def _admitted(request: Request) -> Caller:
    caller: Caller = request.scope[CALLER]
    return caller


async def _writer(caller: Annotated[Caller, Depends(_admitted)], key: IdempotencyKey = None) -> Caller:
    """Declares the header that `Caller.commit` honours."""
    return caller


class _ParsedRequest(Request):
    """Hands FastAPI a body that has been read within the limits and parsed."""

    def __init__(self, request: Request, parsed: Any) -> None:
        super().__init__(request.scope)
        self._parsed = parsed
        others = [header for header in request.scope["headers"] if header[0] != b"content-type"]
        self._headers = Headers(raw=[(b"content-type", b"application/json"), *others])

    async def body(self) -> bytes:
        return b"" if self._parsed is None else b"parsed"

    async def json(self) -> Any:
        return self._parsed


async def _handle_with_body(handle: Handler, caller: Caller, model: Any) -> Response:
    async with contextlib.AsyncExitStack() as held:
        caller.let_body_go = held.aclose
        explain = model.require_shallow if isinstance(model, type) and issubclass(model, FitRequest) else None
        parsed = await held.enter_async_context(caller.service.bodies.json(caller.request, "max_rows", explain))
        if isinstance(parsed, Sliced):
            parsed = await asyncio.to_thread(whole, parsed)
            held.callback(parsed.clear)  # FastAPI keeps hold of it until the reply.
        # The body may have taken long enough for the key to be revoked.
        await caller.request.app.state.access.holder_of(caller.key, caller.patience)
        return await handle(_ParsedRequest(caller.request, parsed))


def _query_names(route: APIRoute) -> list[str]:
    fields = route.dependant.query_params
    return [name for field in fields for name in getattr(field.field_info.annotation, "model_fields", [field.alias])]


def _refuse_others(request: Request, parameters: list[str]) -> None:
    """A misspelt or misplaced parameter would otherwise get a plausible answer to another question."""
    for name in request.query_params:
        if name not in parameters:
            known = f"Its parameters are {listed(parameters)}." if parameters else "It has none."
            detail = f"This route has no query parameter {quoted(name)}. {known}"
            raise InputError(detail, code="invalid_request", field=name[:80])


def guarded_router(role: Role, *, direct: bool = False, **options: Any) -> APIRouter:
    """Return a router for callers with at least `role`.

    The endpoints of a `direct` router take the request alone and skip FastAPI's parsing, which outweighs a quote.
    They are the quotes, and alone have the grace of an outage.
    """

    class GuardedRoute(APIRoute):
        def get_route_handler(self) -> Handler:
            handle: Handler = self.endpoint if direct else super().get_route_handler()
            parameters = None if direct else _query_names(self)

            async def guard(request: Request) -> Response:
                caller = await request.scope["app"].state.access.identify(request, quoting=direct)
                caller.require(role)
                if parameters is not None:
                    _refuse_others(request, parameters)
                if self.body_field:
                    return await _handle_with_body(handle, caller, self.body_field.field_info.annotation)
                return await handle(request)

            return guard

    return APIRouter(
        route_class=GuardedRoute, responses=PROBLEMS, generate_unique_id_function=lambda route: route.name, **options
    )


def example(value: Any) -> Any:
    """Return `openapi_examples` with one value, which Swagger UI fills in."""
    return {"example": {"summary": value if isinstance(value, str) else "Example", "value": value}}


# The + of an offset arrives as a space where a client has not escaped it.
Moment = Annotated[
    AwareDatetime,
    BeforeValidator(lambda v: re.sub(r"(?<=:\d\d)(\.\d+)? (?=\d\d:?\d\d$)", r"\1+", v) if isinstance(v, str) else v),
]
Admitted = Annotated[Caller, Depends(_admitted)]
Writer = Annotated[Caller, Depends(_writer)]
FitId = Annotated[
    str, Path(description="A fit's id, or `latest` for the newest that succeeded.", openapi_examples=example(LATEST))
]
ExactId = Annotated[str, Path(description="The id itself; `latest` is not accepted here.")]
ModelName = Annotated[str, Path(description="The model's name.", openapi_examples=example("motor"))]
NewModelName = Annotated[
    str,
    Path(description="Letters, digits, `.`, `_` and `-`.", pattern=NAME_PATTERN, openapi_examples=example("motor")),
    complaint("Use up to 100 letters, digits, `.`, `_` and `-`, the first a letter or digit"),
]
PageSize = Annotated[int, Query(ge=1, le=1000, description="The most items in one page.")]
Cursor = Annotated[str | None, Query(max_length=200, description="The `next_cursor` of the previous page.")]
Wait = Annotated[float, Query(ge=0, le=300, description="Seconds to wait for the fit to end.")]
