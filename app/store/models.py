"""Published models: stable names for fits, with their whole history. `calendar` says what the entries mean."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, tzinfo
from itertools import groupby

import sqlalchemy as sa

from app.problems import InputError, ProblemError
from app.store import audit, rows
from app.store.calendar import History
from app.store.database import lock, now
from app.store.fits import succeeded
from app.store.rows import Record
from app.store.schema import fits, model_versions

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,99}$"
_versions = model_versions.c
_ENTRIES = (
    sa.select(*(column for column in _versions if column.name != "workspace"), fits.c.kind)
    .select_from(model_versions.join(fits))
    .where(_versions.workspace == sa.bindparam("workspace"), _versions.name == sa.bindparam("name"))
)
_OLDEST_FIRST = _ENTRIES.order_by(_versions.version)
_NEWEST = _ENTRIES.order_by(_versions.version.desc()).limit(1)


@dataclass(frozen=True)
class Change:
    """Who changes a model, why, and what they believe its state to be."""

    by: str
    note: str | None = None
    if_match: str | None = None
    if_none_match: str | None = None
    zone: tzinfo = UTC  # in which dates begin


def etag(model: Record) -> str:
    return f'"{model["latest_version"]}"'


def find(connection: sa.Connection, workspace: str, name: str, zone: tzinfo) -> History | None:
    if not re.fullmatch(NAME_PATTERN, name):
        return None
    entries = connection.execute(_OLDEST_FIRST, {"workspace": workspace, "name": name}).mappings()
    return History(found, zone) if (found := [dict(entry) for entry in entries]) else None


def history(
    connection: sa.Connection, workspace: str, name: str, zone: tzinfo, known: History | None = None
) -> History:
    """Return a model's history. It is only added to, so one that is `known` holds while its last entry is the last."""
    which = {"workspace": workspace, "name": name}
    if known and dict(connection.execute(_NEWEST, which).mappings().first() or {}) == known.latest:
        return known
    if not (found := find(connection, workspace, name, zone)):
        raise rows.not_found("model", name)
    return found


def get(
    connection: sa.Connection,
    workspace: str,
    name: str,
    as_of: datetime | None = None,
    day: date | None = None,
    zone: tzinfo = UTC,
) -> Record:
    """Return the version in force. Unless a `day` is asked for, a model that has yet to start gives its first."""
    model = history(connection, workspace, name, zone)
    version = model.version_at(as_of)
    model.require_unretired(version)
    return model.described([model.in_force(as_of, day) if day else model.current(as_of)], as_of)[0]


def page(
    connection: sa.Connection, workspace: str, limit: int, after: str | None, zone: tzinfo, *, retired: bool
) -> Record:
    later = model_versions.alias()
    superseded = sa.exists().where(
        later.c.workspace == workspace, later.c.name == _versions.name, later.c.version > _versions.version
    )
    query = sa.select(_versions.name).filter_by(workspace=workspace, retired=retired)
    query = query.where(~superseded, _versions.name > (after or "")).order_by(_versions.name)
    names = connection.scalars(query.limit(limit + 1)).all()
    models = (history(connection, workspace, name, zone) for name in names[:limit])
    items = [model.described([model.current()])[0] for model in models]
    return {"items": items, "next_cursor": names[limit - 1] if len(names) > limit else None}


def begin_change(connection: sa.Connection, workspace: str, name: str, change: Change) -> History | None:
    """Return a model's history, which nobody else can add to until the transaction ends."""
    lock(connection, workspace)
    model = find(connection, workspace, name, change.zone)

    def matches(header: str) -> bool:
        tags = {tag.strip().removeprefix("W/").strip('"') for tag in header.split(",")}
        return model is not None and bool(tags & {"*", str(model.latest["version"])})

    if (change.if_match is not None and not matches(change.if_match)) or matches(change.if_none_match or ""):
        state = f"is at version {model.latest['version']}" if model else "does not exist"
        detail = f"The model {state}, which is not what the request expects. Read it again before you change it."
        raise ProblemError(412, "precondition_failed", detail)
    return model


def publish(
    connection: sa.Connection, workspace: str, name: str, fit_id: str, change: Change, start: date | None = None
) -> tuple[History, Record]:
    """Point `name` at a fit, from a date or from now. Return the history and the entry. A repeat adds nothing."""
    before = begin_change(connection, workspace, name, change)
    fit_id = succeeded(connection, workspace, fit_id)["id"]
    entry: Record = _next_entry(connection, name, before, change)
    entry |= {"fit": fit_id, "effective_from": start}
    if before:
        same = before.covering(start or entry["published_at"].astimezone(change.zone).date())
        if same and same["fit"] == fit_id and start in (None, same["effective_from"]) and _keeps_prices(before, entry):
            return before, same
    return _add(connection, workspace, entry, "model_published", change)


def roll_back(
    connection: sa.Connection, workspace: str, name: str, version: int | None, change: Change
) -> tuple[History, Record]:
    """Put a model back as an earlier version left it. By default that undoes one change, and repeats go on back."""
    history(connection, workspace, name, change.zone)
    before = begin_change(connection, workspace, name, change)
    assert before
    if version is not None and version > len(before.entries):
        raise InputError(f"The model's versions are 1 to {len(before.entries)}.", field="version")
    target = version or (before.latest["restores"] or before.latest["version"]) - 1
    if target == 0:
        raise rows.conflict("nothing_earlier", "The model is at its first fit, so there is nothing to go back to.")
    today, restored = before.today(), before.entries[target - 1]
    if restored["retired"] or (before.covering(today) and not before.covering(today, target)):
        detail = (
            f"Version {target} left the model with no rates for today. Name another `version`, or retire the model."
        )
        raise rows.conflict("nothing_earlier", detail)
    entry = _next_entry(connection, name, before, change) | {"restores": restored["restores"] or target}
    entry |= {"fit": restored["fit"], "effective_from": restored["effective_from"]}
    if version and _keeps_prices(before, entry):
        return before, before.current()
    return _add(connection, workspace, entry, "model_rolled_back", change)


def retire(connection: sa.Connection, workspace: str, name: str, change: Change) -> None:
    """Stop a name from quoting. Its history and its fits are kept."""
    history(connection, workspace, name, change.zone)
    before = begin_change(connection, workspace, name, change)
    assert before
    before.require_unretired()
    entry = _next_entry(connection, name, before, change) | {"fit": before.current()["fit"], "retired": True}
    _add(connection, workspace, entry, "model_retired", change)


def _next_entry(connection: sa.Connection, name: str, before: History | None, change: Change) -> Record:
    # Never before the last entry, even if the clock was set back: `as_of` searches by this time.
    published_at = max(now(connection), before.latest["published_at"]) if before else now(connection)
    return {
        "name": name,
        "version": len(before.entries) + 1 if before else 1,
        "note": change.note,
        "published_at": published_at,
        "published_by": change.by,
        "effective_from": None,
        "restores": None,
        "retired": False,
    }


def _keeps_prices(before: History, entry: Record) -> bool:
    def changes_of_fit(model: History) -> list[tuple[str, date]]:
        runs = groupby(reversed(model.periods()), lambda period: period.entry["fit"])
        return [(fit, next(periods).start) for fit, periods in runs]

    return changes_of_fit(before) == changes_of_fit(History([*before.entries, entry], before.zone))


def _add(
    connection: sa.Connection, workspace: str, entry: Record, action: audit.Action, change: Change
) -> tuple[History, Record]:
    connection.execute(model_versions.insert(), {"workspace": workspace, **entry})
    details = {name: entry[name] for name in ("version", "fit", "effective_from", "restores", "note") if entry[name]}
    audit.record(connection, workspace, change.by, action, entry["name"], **details)
    after = history(connection, workspace, entry["name"], change.zone)
    return after, after.latest
