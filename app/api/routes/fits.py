"""Finding, waiting for, cancelling and deleting fits."""

import asyncio
from typing import Annotated

import sqlalchemy as sa
from fastapi import Query, Response

from app.api.replies import json_reply
from app.api.routing import Admitted, Cursor, ExactId, FitId, PageSize, Wait, Writer, guarded_router
from app.api.schemas import FitPage, Status, any_fit
from app.kinds.registry import KIND_NAMES, get_kind
from app.kinds.requests import Name
from app.store import claims, fits
from app.store.rows import Record

router = guarded_router("analyst", prefix="/v1/fits", tags=["Fits"])
_ANY_FIT = any_fit()


def with_links(fit: Record, prefix: str = "") -> Record:
    if fit["result"]:
        for name, table in fit["result"]["tables"].items():
            table["url"] = f"{prefix}/v1/fits/{fit['id']}/tables/{name}"
    return fit


@router.get("", summary="List fits", response_model=FitPage)
def list_fits(
    caller: Admitted,
    kind: Annotated[str | None, Query(description=f"One of {', '.join(KIND_NAMES)}.")] = None,
    status: Status | None = None,
    name: Annotated[Name | None, Query(description="The name that the fit was given.")] = None,
    limit: PageSize = 50,
    cursor: Cursor = None,
) -> Response:
    """Newest first, without their results."""
    filters = {"kind": None if kind is None else get_kind(kind).name, "status": status, "name": name}
    return json_reply(caller.service.read(fits.page, caller.workspace, limit, cursor, filters))


@router.get("/{id}", summary="Read a fit, or wait for it", response_model=_ANY_FIT)
async def read_fit(caller: Admitted, id: FitId, wait: Wait = 0) -> Response:
    """Its status and progress, and once it has ended, its `result` or its `error`."""
    fit = await asyncio.to_thread(caller.service.read, fits.get, caller.workspace, id)
    return json_reply(with_links(await caller.wait_for(fit, wait), caller.service.settings.path_prefix))


@router.post("/{id}/cancel", summary="Cancel a fit", response_model=_ANY_FIT)
async def cancel_fit(caller: Writer, id: ExactId) -> Response:
    """Stops the computation. A fit that has already succeeded or failed gives 409."""

    def cancel(connection: sa.Connection) -> None:
        if claims.cancel(connection, caller.workspace, id):
            caller.audit(connection, "fit_cancelled", id)

    await caller.commit(cancel)
    return json_reply(await asyncio.to_thread(caller.service.read, fits.get, caller.workspace, id))


@router.delete("/{id}", summary="Delete a fit", status_code=204)
async def delete_fit(caller: Writer, id: ExactId) -> None:
    """Stops it if it is running. A fit that was ever published is kept, with 409."""

    def delete(connection: sa.Connection) -> None:
        caller.audit(connection, "fit_deleted", id, **fits.delete(connection, caller.workspace, id))

    await caller.commit(delete)
    await caller.service.outlast_leases()
