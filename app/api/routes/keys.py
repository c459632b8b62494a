"""An admin's management of their own workspace's keys."""

from typing import Annotated

from fastapi import Body, Response
from pydantic import Field

from app.api.replies import json_reply
from app.api.routing import Admitted, ExactId, example, guarded_router
from app.api.schemas import KeyList, NewKey
from app.kinds.requests import Name, Strict
from app.problems import ProblemError
from app.store import keys
from app.store.database import outlast_leases
from app.store.keys import Role

router = guarded_router("admin", prefix="/v1/keys", tags=["Keys"])


class KeyRequest(Strict):
    role: Role
    name: Name | None = Field(None, description="Who or what holds it. Histories show this.")


@router.post("", summary="Create a key", status_code=201, response_model=NewKey)
def create_key(
    caller: Admitted,
    request: Annotated[KeyRequest, Body(openapi_examples=example({"role": "quote", "name": "rating engine"}))],
) -> Response:
    """Needs an admin's key. The first key comes from `credence keys create`, because it locks everyone else out."""
    if not caller.service.read(keys.any_exists):
        raise ProblemError(403, "forbidden", "Make the first key on the server, with `credence keys create`.")
    created = caller.service.write(keys.create, caller.workspace, request.role, request.name)
    return json_reply(created, 201, {"Cache-Control": "no-store"})


@router.get("", summary="List keys", response_model=KeyList)
def list_keys(caller: Admitted) -> Response:
    """Revoked ones too. The keys themselves are not stored, so they cannot be shown."""
    return json_reply({"items": caller.service.read(keys.of_workspace, caller.workspace)})


@router.delete("/{id}", summary="Revoke a key", status_code=204)
def revoke_key(caller: Admitted, id: ExactId) -> None:
    """Once this replies, no server accepts the key."""
    caller.service.write(keys.revoke, caller.workspace, id)
    outlast_leases()
