"""Routers whose routes admit the caller before they read the body."""

import re
from collections.abc import Callable, Coroutine
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Path, Query, Request, Response
from fastapi.routing import APIRoute
from pydantic import AwareDatetime, BeforeValidator
from starlette.datastructures import Headers

from app.api.access import Caller
from app.api.bodies import read_json
from app.api.gate import CALLER, HEADERS
from app.api.schemas import PROBLEMS
from app.problems import InputError, listed, quoted
from app.store.keys import Role
from app.store.models import NAME_PATTERN
from app.store.rows import LATEST

Handler = Callable[[Request], Coroutine[Any, Any, Response]]


async def identify(request: Request) -> Caller:
    scope = request.scope
    caller: Caller = await scope["app"].state.access.identify(scope[HEADERS].get(b"authorization"), scope["method"])
    scope[CALLER] = caller
    return caller


async def _admitted(request: Request) -> Caller:
    caller: Caller = request.scope[CALLER]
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
    """

    class GuardedRoute(APIRoute):
        def get_route_handler(self) -> Handler:
            handle: Handler = self.endpoint if direct else super().get_route_handler()
            parameters = None if direct else _query_names(self)

            async def guard(request: Request) -> Response:
                caller = await identify(request)
                caller.require(role)
                if parameters is not None:
                    _refuse_others(request, parameters)
                if self.body_field:
                    request = _ParsedRequest(request, await read_json(request, caller.service.limits))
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
FitId = Annotated[
    str, Path(description="A fit's id, or `latest` for the newest that succeeded.", openapi_examples=example(LATEST))
]
ExactId = Annotated[str, Path(description="The id itself; `latest` is not accepted here.")]
ModelName = Annotated[str, Path(description="The model's name.", openapi_examples=example("motor"))]
NewModelName = Annotated[
    str,
    Path(description="Letters, digits, `.`, `_` and `-`.", pattern=NAME_PATTERN, openapi_examples=example("motor")),
]
PageSize = Annotated[int, Query(ge=1, le=1000, description="The most items in one page.")]
Cursor = Annotated[str | None, Query(max_length=200, description="The `next_cursor` of the previous page.")]
Wait = Annotated[float, Query(ge=0, le=300, description="Seconds to wait for the fit to end.")]
