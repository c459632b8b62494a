"""Finding, waiting for, cancelling and deleting fits."""

import asyncio
from typing import Annotated

from fastapi import Query, Response

from app.api.replies import json_reply
from app.api.routing import Admitted, Cursor, ExactId, FitId, PageSize, Wait, guarded_router
from app.api.schemas import FitPage, Status, any_fit
from app.kinds.registry import KIND_NAMES, get_kind
from app.kinds.requests import Name
from app.store import claims, fits
from app.store.database import outlast_leases
from app.store.rows import Record

router = guarded_router("analyst", prefix="/v1/fits", tags=["Fits"])
_ANY_FIT = any_fit()


def with_links(fit: Record) -> Record:
    if fit["result"]:
        for name, table in fit["result"]["tables"].items():
            table["url"] = f"/v1/fits/{fit['id']}/tables/{name}"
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
    return json_reply(with_links(await caller.service.wait_for(caller.workspace, fit, wait)))


@router.post("/{id}/cancel", summary="Cancel a fit", response_model=_ANY_FIT)
def cancel_fit(caller: Admitted, id: ExactId) -> Response:
    """Stops the computation. A fit that has already succeeded or failed gives 409."""
    caller.service.write(claims.cancel, caller.workspace, id)
    return json_reply(caller.service.read(fits.get, caller.workspace, id))


@router.delete("/{id}", summary="Delete a fit", status_code=204)
def delete_fit(caller: Admitted, id: ExactId) -> None:
    """Stops it if it is running. A fit that was ever published is kept, with 409."""
    caller.service.write(fits.delete, caller.workspace, id)
    outlast_leases()
