"""Quotes, by a fit's id or a model's name. Rating engines call these on every policy, so they are kept lean."""

from collections.abc import Mapping
from datetime import date
from typing import Any

from fastapi import Request, Response

from app.api.batches import Asked, priced, read_quotes
from app.api.callers import Caller
from app.api.metrics import Tally
from app.api.routing import example, guarded_router
from app.api.schemas import quotes_model
from app.api.scope import CALLER, QUOTED
from app.kinds.quoting import QuoteColumns, Quoter, QuoteRows
from app.kinds.registry import all_kinds
from app.problems import InputError
from app.store.calendar import History
from app.store.rows import LATEST, Record

router = guarded_router("quote", direct=True, prefix="/v1")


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
_EFFECTIVE_DATE = {
    "name": "effective_date",
    "in": "query",
    "description": "The policies' date, which chooses the rates. By default, today.",
    "schema": {"type": "string", "format": "date"},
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
    return await read_quotes(request.scope[CALLER], _from_fit)


@router.post(
    "/models/{name}/quotes",
    tags=["Models"],
    summary="Quote from a published model",
    response_model=quotes_model(),
    openapi_extra=_described("name", "motor", "The model's name.", _AS_OF, _EFFECTIVE_DATE),
)
async def quote_model(request: Request) -> Response:
    """Prices each row with the fit that this name has for a date, now or at a past time. The reply names that fit."""
    return await read_quotes(request.scope[CALLER], _from_model)


async def _from_fit(caller: Caller, asked: Asked) -> Response:
    path, workspace = caller.service.quote_path, caller.workspace
    fit_id = await path.finished_id(workspace, caller.request.scope["path_params"]["id"], caller.patience)
    if asked.as_of or asked.effective_date:
        field = "as_of" if asked.as_of else "effective_date"
        raise InputError(f"A fit never changes, so `{field}` applies only to a model's quotes.", field=field)
    source = caller.request.scope[QUOTED] = {"fit": fit_id}
    quoter = await path.quoter(workspace, fit_id, caller.patience, favoured=caller.holder.role == "quote")
    return await _reply(caller, quoter, asked, source)


async def _from_model(caller: Caller, asked: Asked) -> Response:
    scope, path, workspace = caller.request.scope, caller.service.quote_path, caller.workspace
    name, tally = scope["path_params"]["name"], Tally()
    model = await path.model(workspace, name, caller.patience)
    observe = scope["app"].state.metrics.observe_model
    try:
        day = asked.effective_date or model.day_of(asked.as_of)
        entry = model.in_force(asked.as_of, day)
        source = {"fit": entry["fit"], "model": name, "model_version": entry["version"], "effective_date": day}
        scope[QUOTED] = source
        quoter = await path.quoter(workspace, entry["fit"], caller.patience, favoured=True)

        def counted(rows: QuoteRows) -> QuoteColumns:
            if model.has_dates and not asked.effective_date:
                _refuse_dates_in_rows(rows, model, asked, entry)
            tally.add(len(rows), columns := quoter(rows))
            return columns

        reply = await _reply(caller, counted, asked, source)
    except Exception:
        observe(workspace, name, None)
        raise
    observe(workspace, name, tally)
    return reply


def _refuse_dates_in_rows(rows: QuoteRows, model: History, asked: Asked, entry: Record) -> None:
    """Other columns are ignored, but ignoring this one would price a policy by the rates of another date."""
    version = model.version_at(asked.as_of)
    for index, row in enumerate(rows.rows):
        if type(text := row.get("effective_date")) is not str:
            continue
        try:
            own = model.covering(day := date.fromisoformat(text[:10]), version)
        except ValueError:
            continue
        if own is None or own["fit"] != entry["fit"]:
            cure = "Give `effective_date` beside `rows`, and send each date in a request of its own."
            raise rows.error(index, "effective_date", f"is dated {day}, when other rates apply than today's. {cure}")


async def _reply(caller: Caller, quoter: Quoter, asked: Asked, source: Record) -> Response:
    headers = None
    if caller.patience.stale:
        source["stale"], headers = True, {"Credence-Stale": "true"}
        caller.request.app.state.metrics.observe_stale()
    return Response(await priced(caller, quoter, asked, source), headers=headers, media_type="application/json")
