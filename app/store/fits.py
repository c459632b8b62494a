"""The job table as its users see it: adding, finding, listing and deleting fits."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from app import __version__
from app.store import rows
from app.store.database import lock, now
from app.store.datasets import is_unused
from app.store.rows import Record
from app.store.schema import FORMAT_VERSION, datasets, fit_chunks, fit_datasets, fits, model_versions

UNFINISHED = ("queued", "running")
_SUMMARY = [
    fits.c[name]
    for name in (
        *("id", "kind", "name", "status", "progress", "created_at", "created_by", "started_at", "finished_at"),
        *("version", "dataset", "request", "error"),
    )
]


@dataclass(frozen=True)
class NewFit:
    id: str
    kind: str
    name: str | None
    created_by: str
    request: Mapping[str, Any]
    datasets: Mapping[str, str]  # ids by the field that names them, the main one first; a nested field has a dot
    idempotency_key: str | None = None
    request_hash: str | None = None


def add(connection: sa.Connection, workspace: str, fit: NewFit, created_at: datetime | None = None) -> None:
    main = next((dataset for field, dataset in fit.datasets.items() if "." not in field), None)
    connection.execute(
        fits.insert().values(
            {name: value for name, value in vars(fit).items() if name != "datasets"}
            | {"workspace": workspace, "dataset": main}
            | {"status": "queued", "progress": 0.0, "attempts": 0, "created_at": created_at or now(connection)}
            | {"version": __version__, "format_version": FORMAT_VERSION}
        )
    )
    for field, dataset in fit.datasets.items():
        connection.execute(fit_datasets.insert().values(fit_id=fit.id, field=field, dataset_id=dataset))


def _find(connection: sa.Connection, workspace: str, identifier: str, *columns: sa.Column[Any]) -> Record:
    query = sa.select(*columns).where(fits.c.workspace == workspace)
    if identifier == rows.LATEST:
        query = query.where(fits.c.status == "succeeded")
    return rows.find(connection, fits, query, identifier)


def get(connection: sa.Connection, workspace: str, identifier: str) -> Record:
    return _find(connection, workspace, identifier, *_SUMMARY, fits.c.result)


def status(connection: sa.Connection, workspace: str, identifier: str) -> Record:
    """Return just the `id`, `kind` and `status`."""
    return _find(connection, workspace, identifier, fits.c.id, fits.c.kind, fits.c.status)


def succeeded(connection: sa.Connection, workspace: str, identifier: str) -> Record:
    """Return the `status` of a fit that has a result."""
    fit = status(connection, workspace, identifier)
    if fit["status"] != "succeeded":
        cure = f"Wait with `GET /v1/fits/{fit['id']}?wait=30`." if fit["status"] in UNFINISHED else "Fit again."
        raise rows.conflict("no_result", f"The fit has no result: its status is {fit['status']}. {cure}")
    return fit


def contents(connection: sa.Connection, identifier: str) -> dict[str, bytes]:
    if not (stored := rows.read_contents(connection, fit_chunks, identifier)):
        raise rows.not_found("fit", identifier)
    return stored


def provenance(connection: sa.Connection, workspace: str, identifier: str) -> Record:
    """Return what identifies a fit and its data on a report."""
    fit = _find(connection, workspace, identifier, fits.c.name, fits.c.created_at, fits.c.version)
    query = sa.select(fit_datasets.c.field, datasets.c.sha256).join(datasets).where(fit_datasets.c.fit_id == identifier)
    hashes = {row.field or "data": row.sha256 for row in connection.execute(query)}
    return {"fit_id": identifier, **fit, "data_hashes": hashes}


def page(
    connection: sa.Connection, workspace: str, limit: int, cursor: str | None = None, filters: Record | None = None
) -> Record:
    wanted = {name: value for name, value in (filters or {}).items() if value is not None}
    return rows.page_by_age(
        connection, fits, sa.select(*_SUMMARY).filter_by(workspace=workspace, **wanted), limit, cursor
    )


def with_idempotency_key(connection: sa.Connection, workspace: str, key: str) -> Record | None:
    query = sa.select(fits.c.id, fits.c.request_hash).filter_by(workspace=workspace, idempotency_key=key)
    return next(iter(rows.records(connection, query)), None)


def still_unfinished(connection: sa.Connection, identifiers: Collection[str]) -> dict[str, str]:
    """Return the status of those of these fits that have not ended."""
    query = sa.select(fits.c.id, fits.c.status).where(fits.c.id.in_(identifiers), fits.c.status.in_(UNFINISHED))
    return {row.id: row.status for row in connection.execute(query)}


def count_unfinished(connection: sa.Connection, workspace: str) -> int:
    query = sa.select(sa.func.count()).where(fits.c.workspace == workspace, fits.c.status.in_(UNFINISHED))
    return connection.execute(query).scalar_one()


def delete(connection: sa.Connection, workspace: str, identifier: str) -> Record:
    """Return the `name` and `kind` that it had."""
    rows.refuse_latest(identifier)
    lock(connection, workspace)
    fit = _find(connection, workspace, identifier, fits.c.name, fits.c.kind)
    names = sa.select(model_versions.c.name).where(model_versions.c.fit == identifier).distinct().limit(10)
    if models := connection.scalars(names).all():
        raise rows.conflict("fit_published", "Models have published this fit, so it is kept for good.", models)
    used = connection.scalars(sa.select(fit_datasets.c.dataset_id).where(fit_datasets.c.fit_id == identifier)).all()
    connection.execute(fits.delete().where(fits.c.id == identifier))
    connection.execute(datasets.delete().where(datasets.c.id.in_(used), datasets.c.inline, is_unused()))
    return fit
