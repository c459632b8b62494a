"""How premiums would move from one fit to another."""

from collections.abc import Callable
from typing import Annotated

import sqlalchemy as sa
from fastapi import Body, Response

from app.api.replies import json_reply
from app.api.routing import Admitted, FitId, ModelName, example, guarded_router
from app.jobs.packing import load_fit, stored_context
from app.kinds.impact import Impact, ImpactRequest, measure_impact
from app.store import fits, models
from app.store.rows import LATEST

router = guarded_router("analyst", prefix="/v1")

Proposal = Annotated[ImpactRequest, Body(openapi_examples=example({"fit": LATEST}))]


@router.post("/models/{name}/impact", tags=["Models"], summary="See how premiums would move", response_model=Impact)
async def read_model_impact(caller: Admitted, name: ModelName, request: Proposal) -> Response:
    """Prices one book with the published fit and with a proposed one, and changes nothing.

    The book is `data` or `dataset`, or else the rows that the proposed fit was fitted to.
    """
    zone = caller.service.settings.time_zone
    return await _reply(
        caller, lambda connection: str(models.get(connection, caller.workspace, name, zone=zone)["fit"]), request
    )


@router.post("/fits/{id}/impact", tags=["Results"], summary="Compare two fits' premiums", response_model=Impact)
async def read_fit_impact(caller: Admitted, id: FitId, request: Proposal) -> Response:
    """As for a model, but from this fit, which need not be published: a plan of the present rates, for one."""
    return await _reply(caller, lambda connection: id, request)


async def _reply(caller: Admitted, find_current: Callable[[sa.Connection], str], request: ImpactRequest) -> Response:
    service, workspace = caller.service, caller.workspace

    def measure() -> Impact:
        with service.database.read() as connection:
            ids = [
                fits.succeeded(connection, workspace, each)["id"] for each in (find_current(connection), request.fit)
            ]
            current, proposed = ((fit_id, load_fit(connection, workspace, fit_id)) for fit_id in ids)
        context = stored_context(service.database, workspace, limits=service.limits)
        return measure_impact(current, proposed, request, context)

    return json_reply(await service.heavy(measure))
