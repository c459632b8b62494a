"""Published models: stable names for fits, with their whole history."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

import sqlalchemy as sa

from app.problems import InputError, ProblemError
from app.store import rows
from app.store.database import lock, now
from app.store.fits import succeeded
from app.store.rows import Record
from app.store.schema import fits, model_versions

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,99}$"
_versions = model_versions.c


@dataclass(frozen=True)
class Change:
    """Who changes a model, why, and what they believe its state to be."""

    by: str
    note: str | None = None
    if_match: str | None = None
    if_none_match: str | None = None


def etag(model: Record) -> str:
    return f'"{model["version"]}"'


def _select(workspace: str) -> sa.Select[*tuple[object, ...]]:
    shown = [column for column in _versions if column.name != "workspace"]
    return sa.select(*shown, fits.c.kind).select_from(model_versions.join(fits)).where(_versions.workspace == workspace)


def _newest_first(
    connection: sa.Connection, workspace: str, name: str, limit: int, *conditions: sa.ColumnElement[bool]
) -> list[Record]:
    if not re.fullmatch(NAME_PATTERN, name):
        return []
    query = _select(workspace).where(_versions.name == name, *conditions)
    return rows.records(connection, query.order_by(_versions.version.desc()).limit(limit))


def get(connection: sa.Connection, workspace: str, name: str, as_of: datetime | None = None) -> Record:
    """Return the version in force now, or at a past time."""
    if not (found := _newest_first(connection, workspace, name, 1)):
        raise rows.not_found("model", name)
    if as_of is None:
        return found[0]
    # A year near 1 or 9999 may not exist in UTC.
    as_of = min(max(as_of, datetime(1970, 1, 1, tzinfo=UTC)), datetime(9000, 1, 1, tzinfo=UTC))
    if not (found := _newest_first(connection, workspace, name, 1, _versions.published_at <= as_of)):
        detail = "The model had not been published by that time. Its history shows when it was."
        raise ProblemError(404, "not_found", detail)
    return found[0]


def history(connection: sa.Connection, workspace: str, name: str, limit: int, before: int | None) -> Record:
    last = get(connection, workspace, name)["version"] if before is None else before - 1
    items = _newest_first(connection, workspace, name, limit, _versions.version <= last)
    return {"items": items, "next_cursor": str(items[-1]["version"]) if items and items[-1]["version"] > 1 else None}


def page(connection: sa.Connection, workspace: str, limit: int, after: str | None) -> Record:
    later = model_versions.alias()
    superseded = sa.exists().where(
        later.c.workspace == workspace, later.c.name == _versions.name, later.c.version > _versions.version
    )
    query = _select(workspace).where(~superseded, _versions.name > (after or "")).order_by(_versions.name)
    items = rows.records(connection, query.limit(limit + 1))
    return {"items": items[:limit], "next_cursor": items[limit - 1]["name"] if len(items) > limit else None}


def publish(
    connection: sa.Connection, workspace: str, name: str, fit_id: str, change: Change, restores: int | None = None
) -> Record:
    """Point `name` at a fit. Publishing the fit that is already in force changes nothing."""
    lock(connection, workspace)
    fit_id = succeeded(connection, workspace, fit_id)["id"]
    current = next(iter(_newest_first(connection, workspace, name, 1)), None)
    _check_preconditions(current, change)
    if current is None or current["fit"] != fit_id:
        connection.execute(
            model_versions.insert()
            .values(workspace=workspace, name=name, version=current["version"] + 1 if current else 1, fit=fit_id)
            .values(published_at=now(connection), published_by=change.by, note=change.note, restores=restores)
        )
    return get(connection, workspace, name)


def roll_back(connection: sa.Connection, workspace: str, name: str, version: int | None, change: Change) -> Record:
    """Publish an earlier version again. By default that is the one before, so repeated calls keep going back."""
    lock(connection, workspace)
    current = get(connection, workspace, name)
    if version is None:
        version = (current["restores"] or current["version"]) - 1
        if version == 0:
            raise rows.conflict("nothing_earlier", "The model is at its first fit, so there is nothing to go back to.")
    if not (found := _newest_first(connection, workspace, name, 1, _versions.version == version)):
        raise InputError(f"The model's versions are 1 to {current['version']}.", field="version")
    return publish(connection, workspace, name, found[0]["fit"], change, restores=found[0]["restores"] or version)


def _check_preconditions(current: Record | None, change: Change) -> None:
    def matches(header: str) -> bool:
        tags = {tag.strip().removeprefix("W/").strip('"') for tag in header.split(",")}
        return current is not None and bool(tags & {"*", str(current["version"])})

    if (change.if_match is not None and not matches(change.if_match)) or matches(change.if_none_match or ""):
        state = f"is at version {current['version']}" if current else "does not exist"
        detail = f"The model {state}, which is not what the request expects. Read it again before you change it."
        raise ProblemError(412, "precondition_failed", detail)
