"""The audit trail: who changed what. An event is written in the transaction of its change, and never deleted."""

from typing import Any, Literal

import sqlalchemy as sa

from app.store import rows
from app.store.database import now
from app.store.rows import Record
from app.store.schema import audit_events

Action = Literal[
    "model_published",
    "model_rolled_back",
    "model_retired",
    "fit_imported",
    "fit_cancelled",
    "fit_deleted",
    "dataset_deleted",
    "key_created",
    "key_revoked",
]
_SHOWN = [column for column in audit_events.c if column.name != "workspace"]


def record(
    connection: sa.Connection, workspace: str, actor: str, action: Action, subject: str, /, **details: Any
) -> None:
    event = {"actor": actor, "action": action, "subject": subject, "details": details}
    connection.execute(
        audit_events.insert(), {"id": rows.new_id(), "workspace": workspace, "created_at": now(connection), **event}
    )


def page(connection: sa.Connection, workspace: str, limit: int, cursor: str | None, filters: Record) -> Record:
    wanted = {name: value for name, value in filters.items() if value is not None}
    query = sa.select(*_SHOWN).filter_by(workspace=workspace, **wanted)
    return rows.page_by_age(connection, audit_events, query, limit, cursor)
