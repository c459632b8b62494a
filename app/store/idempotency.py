"""Writes that happen once, however often they are sent. A fit keeps its key in its own row instead."""

from collections.abc import Callable
from datetime import timedelta
from typing import Any

import sqlalchemy as sa

from app.problems import ProblemError
from app.store.database import lock, now
from app.store.schema import idempotent_writes as writes

KEPT_FOR = timedelta(days=30)


def once(
    connection: sa.Connection, workspace: str, key_hash: str, request_hash: str, change: Callable[[sa.Connection], Any]
) -> Any:
    """Make a change and keep what it returns, as JSON. If it was made before, return what it returned then."""
    lock(connection, f"{workspace} {key_hash}")
    present, own = now(connection), writes.c.workspace == workspace
    keyed, expired = sa.and_(own, writes.c.key_hash == key_hash), writes.c.created_at < present - KEPT_FOR
    if earlier := connection.execute(sa.select(writes).where(keyed, ~expired)).first():
        if earlier.request_hash != request_hash:
            detail = "This Idempotency-Key came with another request to this route. Use a new key."
            raise ProblemError(422, "idempotency_key_reused", detail)
        return earlier.outcome
    outcome = change(connection)
    connection.execute(writes.delete().where(own, expired))
    row = {"workspace": workspace, "key_hash": key_hash, "request_hash": request_hash, "created_at": present}
    connection.execute(writes.insert(), {**row, "outcome": outcome})
    return outcome
