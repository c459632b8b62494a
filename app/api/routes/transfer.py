"""A fit as one file: out of one server, and into another or into Python."""

import asyncio
import hashlib
from typing import IO

import sqlalchemy as sa
from fastapi import Request, Response

from app.api.replies import json_reply
from app.api.routes.fits import with_links
from app.api.routing import Admitted, FitId, Writer, guarded_router
from app.api.schemas import any_fit
from app.api.uploads import read_upload
from app.jobs.importing import CheckedFit, check_export
from app.kinds.portable import export_fit
from app.store import claims, fits
from app.store.fits import NewFit
from app.store.rows import new_id

router = guarded_router("analyst", prefix="/v1/fits", tags=["Fits"])

_FILE = {"type": "string", "format": "binary"}
_FORM = {"type": "object", "required": ["file"], "properties": {"file": _FILE}}
_AS_FILE = {"application/octet-stream": {"schema": _FILE}}
_BODY = {"required": True, "content": {"multipart/form-data": {"schema": _FORM}, **_AS_FILE}}


@router.get("/{id}/export", summary="Export a fit", response_class=Response, responses={200: {"content": _AS_FILE}})
async def read_export(caller: Admitted, id: FitId) -> Response:
    """One JSON file with a checksum and without the dataset. It quotes the same on any server, and in Python."""
    service = caller.service
    fit_id = await service.finished_id(caller.workspace, id)
    fit = await service.fit(caller.workspace, fit_id)
    origin = await asyncio.to_thread(service.read, fits.provenance, caller.workspace, fit_id)
    content = await service.heavy(lambda: export_fit(fit, origin))
    headers = {"Content-Disposition": f'attachment; filename="{fit.kind.name}-{fit_id[:8]}.json"'}
    return Response(content, headers=headers, media_type="application/octet-stream")


@router.post(
    "/import", summary="Import a fit", status_code=201, response_model=any_fit(), openapi_extra={"requestBody": _BODY}
)
async def import_fit(request: Request, caller: Writer) -> Response:
    """Stores an exported fit under a new id. Send the file as the body, or as the field `file`.

    The file is checked, and nothing in it is run. Its checksum shows damage, and does not show who made it.
    """
    service, workspace, limits = caller.service, caller.workspace, caller.service.limits

    def check(body: IO[bytes]) -> tuple[CheckedFit, str]:
        content = read_upload(body, request.headers.get("content-type")).file.read()
        return check_export(content, limits), hashlib.sha256(content).hexdigest()

    setting = "max_json_bytes" if limits.max_json_bytes <= limits.max_body_bytes else "max_body_bytes"
    async with service.bodies.spooled(request, getattr(limits, setting), setting) as body:
        checked, digest = await service.heavy(lambda: check(body))

    def store(connection: sa.Connection) -> str:
        fit = NewFit(new_id(), checked.kind, checked.name, caller.name, checked.request, {})
        fits.add(connection, workspace, fit)
        if claim := claims.take(connection, fit.id, "import"):
            claims.succeed(connection, claim, checked.result, checked.contents)
        caller.audit(connection, "fit_imported", fit.id, checksum=digest)
        return fit.id

    fit_id = await caller.commit(store, sent=digest)
    stored = await asyncio.to_thread(service.read, fits.get, workspace, fit_id)
    return json_reply(with_links(stored, service.settings.path_prefix), 201, {"Location": f"/v1/fits/{fit_id}"})
