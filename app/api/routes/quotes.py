"""Quotes, by a fit's id or a model's name. Rating engines call these on every policy, so they are kept lean."""

import asyncio
from collections.abc import Mapping
from typing import Any

from fastapi import Request, Response
from pydantic import Field

from app.api.access import Caller
from app.api.bodies import read_json
from app.api.gate import CALLER
from app.api.routing import Moment, example, guarded_router
from app.api.schemas import quotes_model
from app.kinds.quoting import quote_json
from app.kinds.registry import all_kinds
from app.kinds.requests import Cell, Strict
from app.kinds.validation import validated
from app.problems import InputError, TooLargeError
from app.store import models
from app.store.rows import LATEST, Record

router = guarded_router("quote", direct=True, prefix="/v1")
_ROWS_ON_THE_LOOP = 500  # More than this would hold up other requests.


class QuoteRequest(Strict):
    rows: list[dict[str, Cell]] = Field(description="One record a quote, with the columns that the fit needs.")
    as_of: Moment | None = Field(None, description="For a model: quote from the fit in force at this time.")


def _described(name: str, value: str, description: str, *query: Mapping[str, Any]) -> dict[str, Any]:
    path = {"name": name, "in": "path", "required": True, "description": description, "schema": {"type": "string"}}
    body = {"schema": {"$ref": "#/components/schemas/QuoteRequest"}}
    return {
        "parameters": [{**path, "examples": example(value)}, *query],
        "requestBody": {"required": True, "content": {"application/json": {**body, "examples": _EXAMPLES}}},
    }


_EXAMPLES = {
    name: {"summary": f"{kind.name}: {each.summary}", "value": {"rows": each.quote_rows}}
    for kind in all_kinds()
    for name, each in kind.named_examples.items()
    if each.quote_rows
}
_AS_OF = {
    "name": "as_of",
    "in": "query",
    "description": "Quote from the fit that was in force at this time, such as 2026-03-31T12:00:00Z.",
    "schema": {"type": "string", "format": "date-time"},
}


@router.post(
    "/fits/{id}/quotes",
    tags=["Results"],
    summary="Quote from a fit",
    response_model=quotes_model(),
    openapi_extra=_described("id", LATEST, "A fit's id, or `latest` for the newest that succeeded."),
)
async def quote_fit(request: Request) -> Response:
    """Prices each row, with the parts that make up its premium. New entities and future periods can be quoted.

    Each example here goes with the fit's example of the same name.
    """
    caller: Caller = request.scope[CALLER]
    fit_id = await caller.service.finished_id(caller.workspace, request.scope["path_params"]["id"])
    asked = await _read(request, caller)
    if asked.get("as_of"):
        raise InputError("A fit never changes, so `as_of` applies only to a model's quotes.", field="as_of")
    return await _reply(caller, asked["rows"], {"fit": fit_id})


@router.post(
    "/models/{name}/quotes",
    tags=["Models"],
    summary="Quote from a published model",
    response_model=quotes_model(),
    openapi_extra=_described("name", "motor", "The model's name.", _AS_OF),
)
async def quote_model(request: Request) -> Response:
    """Prices each row with the fit published under this name, now or at a past time. The reply names that fit."""
    caller: Caller = request.scope[CALLER]
    service, name = caller.service, request.scope["path_params"]["name"]
    asked = await _read(request, caller)
    as_of = asked.get("as_of")
    key = (caller.workspace, name, as_of)
    model = await service.leases.get(key, lambda: service.read(models.get, caller.workspace, name, as_of))
    return await _reply(caller, asked["rows"], {"fit": model["fit"], "model": name, "model_version": model["version"]})


async def _read(request: Request, caller: Caller) -> Record:
    limits = caller.service.limits
    body = await read_json(request, limits, "max_quotes")
    rows = body.get("rows") if type(body) is dict else None
    if type(rows) is list and len(rows) > limits.max_quotes:
        raise TooLargeError("The number of rows", limits.max_quotes, "max_quotes")
    if request.scope["query_string"] and type(body) is dict:
        if any(body.get(name) is not None for name in request.query_params):
            raise InputError("Give `as_of` in the query or in the body, and not in both.", field="as_of")
        body |= request.query_params  # A misspelt `as_of` is then refused, and not priced at today's rates.
    elif type(rows) is list and len(body) == 1 and set(map(type, rows)) <= {dict}:
        return {"rows": rows}
    return dict(validated(QuoteRequest, body))


async def _reply(caller: Caller, rows: list[Record], source: Record) -> Response:
    quoter = await caller.service.quoter(caller.workspace, source["fit"])
    if len(rows) <= _ROWS_ON_THE_LOOP:
        content = quote_json(quoter, rows, **source)
    else:
        content = await asyncio.to_thread(quote_json, quoter, rows, **source)
    return Response(content, media_type="application/json")
