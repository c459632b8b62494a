"""API keys. A key is 256 random bits, so a plain hash of it cannot be searched."""

import hashlib
import secrets
from typing import Literal

import sqlalchemy as sa

from app.problems import InputError
from app.store import audit, rows
from app.store.database import now
from app.store.rows import Record
from app.store.schema import api_keys

Role = Literal["quote", "analyst", "admin"]
_ANY = sa.select(api_keys.c.id).limit(1)  # built once, since every write asks
_SHOWN = [column for column in api_keys.c if column.name != "sha256"]


def digest(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()


def spelt(identifier: str, secret: str) -> str:
    return f"crd_{identifier}_{secret}"


def create(
    connection: sa.Connection, workspace: str, role: Role, name: str | None, by: str = "", secret: str | None = None
) -> Record:
    """Return the new key's record, with the only copy of the key itself as `key`."""
    if not (workspace.strip() == workspace != "" and len(workspace) <= 100 and workspace.isprintable()):
        raise InputError("A workspace's name is 1 to 100 printable characters, with no space at either end.")
    identifier = secrets.token_hex(6)
    key = spelt(identifier, secret or secrets.token_hex(32))
    record = {"id": identifier, "workspace": workspace, "role": role, "name": name, "created_at": now(connection)}
    connection.execute(api_keys.insert().values(**record, sha256=digest(key)))
    audit.record(connection, workspace, by, "key_created", identifier, role=role, name=name)
    return {**record, "revoked_at": None, "key": key}


def any_exists(connection: sa.Connection) -> bool:
    """Revoked keys count, so that revoking the last one does not open the service."""
    return connection.scalar(_ANY) is not None


def find_active(connection: sa.Connection, sha256: str) -> Record | None:
    query = sa.select(*_SHOWN).where(api_keys.c.sha256 == sha256, api_keys.c.revoked_at.is_(None))
    return next(iter(rows.records(connection, query)), None)


def hold_active(connection: sa.Connection, identifier: str) -> bool:
    """Return whether a key is active. If it is, nobody can revoke it until the transaction ends."""
    query = sa.select(api_keys.c.id).where(api_keys.c.id == identifier, api_keys.c.revoked_at.is_(None))
    return connection.scalar(query.with_for_update(read=True)) is not None


def of_workspace(connection: sa.Connection, workspace: str | None) -> list[Record]:
    """Return a workspace's keys, or for None everyone's."""
    query = sa.select(*_SHOWN).order_by(api_keys.c.created_at)
    return rows.records(connection, query if workspace is None else query.where(api_keys.c.workspace == workspace))


def id_of(id_or_key: str) -> str:
    return id_or_key.removeprefix("crd_").partition("_")[0]


def revoke(connection: sa.Connection, workspace: str | None, id_or_key: str, by: str) -> None:
    identifier = id_of(id_or_key)
    if not (key := next((key for key in of_workspace(connection, workspace) if key["id"] == identifier), None)):
        raise rows.not_found("key", identifier)
    active = sa.and_(api_keys.c.id == identifier, api_keys.c.revoked_at.is_(None))
    if connection.execute(api_keys.update().where(active).values(revoked_at=now(connection))).rowcount:
        audit.record(connection, key["workspace"], by, "key_revoked", identifier, role=key["role"], name=key["name"])
