"""Published models: stable names for fits."""

import re
from typing import Annotated

from fastapi import Body, Depends, Header, Query, Response
from pydantic import Field

from app.api.access import Caller
from app.api.replies import json_reply
from app.api.routing import Admitted, Cursor, ModelName, Moment, NewModelName, PageSize, example, guarded_router
from app.api.schemas import ModelPage, ModelVersion
from app.jobs.packing import load_fit, stored_context
from app.kinds.impact import Impact, ImpactRequest, measure_impact
from app.kinds.registry import get_kind
from app.kinds.requests import Strict
from app.store import fits, models
from app.store.database import outlast_leases
from app.store.models import NAME_PATTERN, Change
from app.store.rows import LATEST, Record, bad_cursor

readers = guarded_router("quote", prefix="/v1/models", tags=["Models"])
router = guarded_router("analyst", prefix="/v1/models", tags=["Models"])

Note = Annotated[str | None, Field(max_length=2000, pattern=r"^[^\x00]*$", description="Why, for the history.")]
IfMatch = Annotated[str | None, Header(description="The ETag that you read. If the model has changed since: 412.")]
IfNoneMatch = Annotated[str | None, Header(description="`*` publishes only if the name is new.")]


class Publication(Strict):
    fit: str = Field(max_length=100, description="The id of a fit that succeeded, or `latest`.")
    note: Note = None


class Rollback(Strict):
    version: int | None = Field(None, ge=1, lt=2**31, description="By default, the one before the present fit's.")
    note: Note = None


async def _publisher(caller: Admitted) -> Caller:
    caller.require(caller.service.settings.publish_role)
    return caller


Publisher = Annotated[Caller, Depends(_publisher)]


def _version_reply(model: Record) -> Response:
    return json_reply(model, headers={"ETag": models.etag(model)})


@router.put("/{name}", summary="Publish a fit", response_model=ModelVersion)
def publish_model(
    caller: Publisher,
    name: NewModelName,
    publication: Annotated[Publication, Body(openapi_examples=example({"fit": LATEST, "note": "Annual review"}))],
    if_match: IfMatch = None,
    if_none_match: IfNoneMatch = None,
) -> Response:
    """Points the name at a finished fit. Once this replies, every server quotes from it, and it is kept for good."""
    fit = caller.service.read(fits.succeeded, caller.workspace, publication.fit)
    get_kind(fit["kind"]).require_quoter()
    change = Change(caller.name, publication.note, if_match, if_none_match)
    model = caller.service.write(models.publish, caller.workspace, name, fit["id"], change)
    outlast_leases()
    return _version_reply(model)


@readers.get("", summary="List models", response_model=ModelPage)
def list_models(caller: Admitted, limit: PageSize = 50, cursor: Cursor = None) -> Response:
    """The version in force of each, by name."""
    if cursor and not re.fullmatch(NAME_PATTERN, cursor):
        raise bad_cursor()
    return json_reply(caller.service.read(models.page, caller.workspace, limit, cursor))


@readers.get("/{name}", summary="Read a model", response_model=ModelVersion)
def read_model(
    caller: Admitted,
    name: ModelName,
    as_of: Annotated[Moment | None, Query(description="A past time, such as 2026-03-31T12:00:00Z.")] = None,
) -> Response:
    """The version in force, now or at a past time."""
    return _version_reply(caller.service.read(models.get, caller.workspace, name, as_of))


@router.get("/{name}/history", summary="Read a model's history", response_model=ModelPage)
def read_model_history(caller: Admitted, name: ModelName, limit: PageSize = 50, cursor: Cursor = None) -> Response:
    """Who published which fit and when, newest first."""
    if cursor and not re.fullmatch("[0-9]{1,9}", cursor):
        raise bad_cursor()
    before = int(cursor) if cursor else None
    return json_reply(caller.service.read(models.history, caller.workspace, name, limit, before))


@router.post("/{name}/impact", summary="See how premiums would move", response_model=Impact)
async def read_model_impact(
    caller: Admitted,
    name: ModelName,
    request: Annotated[ImpactRequest, Body(openapi_examples=example({"fit": LATEST}))],
) -> Response:
    """Prices one book with the published fit and with a proposed one, and changes nothing.

    The book is `data` or `dataset`, or else the rows that the proposed fit was fitted to.
    """
    service, workspace = caller.service, caller.workspace

    def measure() -> Impact:
        with service.database.read() as connection:
            ids = (
                models.get(connection, workspace, name)["fit"],
                fits.succeeded(connection, workspace, request.fit)["id"],
            )
            pair = [(fit_id, load_fit(connection, workspace, fit_id)) for fit_id in ids]
        return measure_impact(
            pair[0], pair[1], request, stored_context(service.database, workspace, limits=service.limits)
        )

    return json_reply(await service.heavy(measure))


@router.post("/{name}/rollback", summary="Go back to an earlier fit", response_model=ModelVersion)
def roll_back_model(
    caller: Publisher,
    name: ModelName,
    rollback: Annotated[Rollback, Body(default_factory=Rollback, openapi_examples=example({"version": 1}))],
    if_match: IfMatch = None,
) -> Response:
    """Publishes an earlier version's fit again, as a new entry in the history."""
    change = Change(caller.name, rollback.note, if_match)
    model = caller.service.write(models.roll_back, caller.workspace, name, rollback.version, change)
    outlast_leases()
    return _version_reply(model)
