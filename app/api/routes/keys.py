"""An admin's management of their own workspace's keys."""

import hmac
import secrets
from typing import Annotated

import sqlalchemy as sa
from fastapi import Body, Response
from pydantic import Field

from app.api.replies import json_reply
from app.api.routing import Admitted, ExactId, Writer, example, guarded_router
from app.api.schemas import KeyList, NewKey
from app.kinds.requests import Name, Strict
from app.problems import ProblemError
from app.store import keys
from app.store.keys import Role
from app.store.rows import Record

router = guarded_router("admin", prefix="/v1/keys", tags=["Keys"])


class KeyRequest(Strict):
    role: Role
    name: Name | None = Field(None, description="Who or what holds it. Histories show this.")


@router.post("", summary="Create a key", status_code=201, response_model=NewKey)
async def create_key(
    caller: Writer,
    request: Annotated[KeyRequest, Body(openapi_examples=example({"role": "quote", "name": "rating engine"}))],
) -> Response:
    """Needs an admin's key. The first key comes from `credence keys create`, because it locks everyone else out."""
    if caller.key is None:
        raise ProblemError(403, "forbidden", "Make the first key on the server, with `credence keys create`.")
    own_key = caller.key.encode()

    # A retry gets the same key, yet none is stored: it takes both the stored salt and the caller's own key to derive.
    def secret(salt: str) -> str:
        return hmac.new(own_key, salt.encode(), "sha256").hexdigest()

    def create(connection: sa.Connection) -> Record:
        salt = secrets.token_hex(32)
        created = keys.create(connection, caller.workspace, request.role, request.name, caller.name, secret(salt))
        return {name: value for name, value in created.items() if name != "key"} | {"salt": salt}

    created = await caller.commit(create, [caller.holder.key_id, request.model_dump()])
    created["key"] = keys.spelt(created["id"], secret(created.pop("salt")))
    return json_reply(created, 201, {"Cache-Control": "no-store"})


@router.get("", summary="List keys", response_model=KeyList)
def list_keys(caller: Admitted) -> Response:
    """Revoked ones too. The keys themselves are not stored, so they cannot be shown."""
    return json_reply({"items": caller.service.read(keys.of_workspace, caller.workspace)})


@router.delete("/{id}", summary="Revoke a key", status_code=204)
async def revoke_key(caller: Writer, id: ExactId) -> None:
    """Once this replies, no server accepts the key."""
    is_own = keys.id_of(id) == caller.holder.key_id
    await caller.commit(lambda connection: keys.revoke(connection, caller.workspace, id, caller.name), ends_key=is_own)
    await caller.service.outlast_leases()
