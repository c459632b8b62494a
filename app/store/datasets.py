"""Stored tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from app.store import rows
from app.store.database import lock, now
from app.store.rows import Content, Record
from app.store.schema import FORMAT_VERSION, dataset_chunks, datasets, fit_datasets

_SHOWN = sa.select(*(column for column in datasets.c if column.name not in ("workspace", "format_version")))
# Building a statement takes longer than running it.
_INSERT, _BY_ID = datasets.insert(), _SHOWN.where(datasets.c.id == sa.bindparam("id"))


@dataclass(frozen=True)
class NewDataset:
    name: str | None
    sha256: str
    inline: bool  # sent inside a request for a fit, and deleted with the last fit that uses it
    rows: int
    columns: list[dict[str, str]]
    preview: list[dict[str, Any]]
    warnings: list[dict[str, str]]
    contents: Mapping[str, Content]


def add(connection: sa.Connection, workspace: str, dataset: NewDataset) -> str:
    identifier = rows.new_id()
    fields = {name: value for name, value in vars(dataset).items() if name != "contents"}
    own = {"id": identifier, "workspace": workspace, "created_at": now(connection), "format_version": FORMAT_VERSION}
    connection.execute(_INSERT, own | fields)
    rows.write_contents(connection, dataset_chunks, identifier, dataset.contents)
    return identifier


def added(connection: sa.Connection, identifier: str) -> Record:
    """Return what `add` stored, for the caller that it gave the id."""
    if (row := connection.execute(_BY_ID, {"id": identifier}).mappings().first()) is None:
        raise rows.not_found("dataset", identifier)
    return dict(row)


def get(connection: sa.Connection, workspace: str, identifier: str) -> Record:
    query = _SHOWN.where(datasets.c.workspace == workspace)
    if identifier == rows.LATEST:
        query = query.where(~datasets.c.inline)
    return rows.find(connection, datasets, query, identifier)


def page(connection: sa.Connection, workspace: str, limit: int, cursor: str | None) -> Record:
    query = _SHOWN.where(datasets.c.workspace == workspace)
    return rows.page_by_age(connection, datasets, query, limit, cursor)


def content(connection: sa.Connection, identifier: str, name: str) -> bytes:
    if not (contents := rows.read_contents(connection, dataset_chunks, identifier, dataset_chunks.c.name == name)):
        raise rows.not_found("dataset", identifier)
    return contents[name]


def delete(connection: sa.Connection, workspace: str, identifier: str) -> Record:
    """Return the `name` and `sha256` that it had."""
    rows.refuse_latest(identifier)
    lock(connection, workspace)
    dataset = get(connection, workspace, identifier)
    users = connection.scalars(
        sa.select(fit_datasets.c.fit_id).where(fit_datasets.c.dataset_id == identifier).limit(10)
    )
    if fits := users.all():
        raise rows.conflict("dataset_in_use", "Fits use this dataset. Delete them first.", fits)
    connection.execute(datasets.delete().where(datasets.c.id == identifier))
    return {"name": dataset["name"], "sha256": dataset["sha256"]}


def is_unused() -> sa.ColumnElement[bool]:
    return ~sa.exists().where(fit_datasets.c.dataset_id == datasets.c.id)
