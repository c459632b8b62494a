"""Published models: stable names for fits."""

import re
from collections.abc import Sequence
from dataclasses import asdict
from typing import Annotated

import sqlalchemy as sa
from fastapi import Body, Depends, Header, Query, Response
from pydantic import Field, StringConstraints

from app.api import publishing
from app.api.callers import Caller
from app.api.replies import json_reply
from app.api.routing import (
    Admitted,
    Cursor,
    ModelName,
    Moment,
    NewModelName,
    PageSize,
    Writer,
    example,
    guarded_router,
)
from app.api.schemas import ModelPage, ModelVersion
from app.jobs.packing import load_fit
from app.kinds.registry import get_kind
from app.kinds.requests import PRINTABLE, Day, Strict
from app.problems import Notice
from app.store import fits, models
from app.store.calendar import History
from app.store.models import NAME_PATTERN, Change
from app.store.rows import LATEST, Record, bad_cursor

readers = guarded_router("quote", prefix="/v1/models", tags=["Models"])
router = guarded_router("analyst", prefix="/v1/models", tags=["Models"])

_Text = Annotated[str, StringConstraints(max_length=2000, pattern=r"^[^\x00]*$"), PRINTABLE]
Note = Annotated[_Text | None, Field(description="Why, for the history.")]
IfMatch = Annotated[str | None, Header(description="The ETag that you read. If the model has changed since: 412.")]
IfNoneMatch = Annotated[str | None, Header(description="`*` publishes only if the name is new.")]


class Publication(Strict):
    fit: str = Field(max_length=100, description="The id of a fit that succeeded, or `latest`.")
    note: Note = None
    effective_from: Day | None = Field(None, description="The first date that it prices. By default, today.")
    check: bool = Field(
        False, description="Refuse a fit that has not converged, or that needs columns which the live one does not."
    )


class Rollback(Strict):
    version: int | None = Field(None, ge=1, lt=2**31, description="By default, the one before the last change.")
    note: Note = None


async def _publisher(caller: Writer) -> Caller:
    caller.require(caller.service.settings.publish_role)
    return caller


Publisher = Annotated[Caller, Depends(_publisher)]


def _version_reply(model: Record) -> Response:
    return json_reply(model, headers={"ETag": models.etag(model)})


def _changed(model: History, entry: Record, notices: Sequence[Notice] = ()) -> Record:
    warnings = [*notices, *publishing.dates_to_note(model, entry)]
    return model.described([entry])[0] | {"warnings": [asdict(notice) for notice in warnings]}


@router.put("/{name}", summary="Publish a fit", response_model=ModelVersion)
async def publish_model(
    caller: Publisher,
    name: NewModelName,
    publication: Annotated[Publication, Body(openapi_examples=example({"fit": LATEST, "note": "Annual review"}))],
    if_match: IfMatch = None,
    if_none_match: IfNoneMatch = None,
) -> Response:
    """Points the name at a finished fit, at once or from a date. The fit is then kept for good.

    Once this replies, every server knows of it. What `check` would refuse comes back as `warnings`.
    """
    workspace = caller.workspace
    change = Change(caller.name, publication.note, if_match, if_none_match, caller.service.settings.time_zone)

    def publish(connection: sa.Connection) -> Record:
        fit = fits.succeeded(connection, workspace, publication.fit)
        get_kind(fit["kind"]).require_quoter()
        proposed = load_fit(connection, workspace, fit["id"])
        before = models.begin_change(connection, workspace, name, change)
        live = before.current() if before and not before.latest["retired"] else None
        notices = publishing.review(proposed, load_fit(connection, workspace, live["fit"]) if live else None)
        if notices and publication.check:
            raise publishing.refusal(notices)
        model, entry = models.publish(connection, workspace, name, fit["id"], change, publication.effective_from)
        return _changed(model, entry, notices)

    published = await caller.commit(publish, publication.model_dump(mode="json"))
    await caller.service.outlast_leases()
    return _version_reply(published)


@readers.get("", summary="List models", response_model=ModelPage)
def list_models(
    caller: Admitted,
    limit: PageSize = 50,
    cursor: Cursor = None,
    retired: Annotated[bool, Query(description="List the retired names instead.")] = False,
) -> Response:
    """The version in force of each, by name."""
    if cursor and not re.fullmatch(NAME_PATTERN, cursor):
        raise bad_cursor()
    zone = caller.service.settings.time_zone
    return json_reply(caller.service.read(models.page, caller.workspace, limit, cursor, zone, retired=retired))


@readers.get("/{name}", summary="Read a model", response_model=ModelVersion)
def read_model(
    caller: Admitted,
    name: ModelName,
    as_of: Annotated[Moment | None, Query(description="A past time, such as 2026-03-31T12:00:00Z.")] = None,
    effective_date: Annotated[Day | None, Query(description="A policy's date. By default, today.")] = None,
) -> Response:
    """The version that prices a date, as the model stands now or stood at a past time."""
    zone = caller.service.settings.time_zone
    return _version_reply(caller.service.read(models.get, caller.workspace, name, as_of, effective_date, zone))


@router.delete("/{name}", summary="Retire a model", status_code=204)
async def retire_model(
    caller: Publisher,
    name: ModelName,
    note: Annotated[_Text | None, Query(description="Why, for the history.")] = None,
    if_match: IfMatch = None,
) -> None:
    """The name stops quoting on every server. Its history and fits are kept, and a rollback brings it back."""
    change = Change(caller.name, note, if_match, zone=caller.service.settings.time_zone)
    await caller.commit(lambda connection: models.retire(connection, caller.workspace, name, change))
    await caller.service.outlast_leases()


@router.get("/{name}/history", summary="Read a model's history", response_model=ModelPage)
def read_model_history(caller: Admitted, name: ModelName, limit: PageSize = 50, cursor: Cursor = None) -> Response:
    """Who published which fit, when and from what date, newest first."""
    if cursor and not re.fullmatch("[0-9]{1,9}", cursor):
        raise bad_cursor()
    model = caller.service.read(models.history, caller.workspace, name, caller.service.settings.time_zone)
    items = model.described(model.entries[: max(int(cursor) - 1, 0) if cursor else None][::-1][:limit])
    has_more = items and items[-1]["version"] > 1
    return json_reply({"items": items, "next_cursor": str(items[-1]["version"]) if has_more else None})


@router.post("/{name}/rollback", summary="Go back to an earlier fit", response_model=ModelVersion)
async def roll_back_model(
    caller: Publisher,
    name: ModelName,
    rollback: Annotated[Rollback, Body(default_factory=Rollback, openapi_examples=example({"version": 1}))],
    if_match: IfMatch = None,
) -> Response:
    """Puts the model back as an earlier version left it, dates included, as a new entry in the history.

    Each call goes one change further back, so send `Idempotency-Key` or `If-Match` if you may have to retry.
    """
    change = Change(caller.name, rollback.note, if_match, zone=caller.service.settings.time_zone)

    def roll_back(connection: sa.Connection) -> Record:
        return _changed(*models.roll_back(connection, caller.workspace, name, rollback.version, change))

    restored = await caller.commit(roll_back, rollback.model_dump())
    await caller.service.outlast_leases()
    return _version_reply(restored)
