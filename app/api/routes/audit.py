"""A workspace's audit trail."""

from typing import Annotated

from fastapi import Query, Response

from app.api.replies import json_reply
from app.api.routing import Admitted, Cursor, PageSize, guarded_router
from app.api.schemas import AuditPage
from app.kinds.requests import Name
from app.store import audit

router = guarded_router("admin", prefix="/v1/audit", tags=["Keys"])


@router.get("", summary="Read the audit trail", response_model=AuditPage)
def read_audit_trail(
    caller: Admitted,
    action: audit.Action | None = None,
    subject: Annotated[Name | None, Query(description="A model's name, or the id of a fit, dataset or key.")] = None,
    limit: PageSize = 50,
    cursor: Cursor = None,
) -> Response:
    """Who published, rolled back, retired, imported, cancelled, deleted, created or revoked what, newest first."""
    filters = {"action": action, "subject": subject}
    return json_reply(caller.service.read(audit.page, caller.workspace, limit, cursor, filters))
