"""Probes and metrics. They need no key, and of a workspace they show only the names and counts of models."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from pydantic import Field

from app import __version__
from app.api.schemas import PROBLEMS
from app.api.service import Service
from app.kinds.results import Reply
from app.limits import MIB

router = APIRouter(tags=["Operation"], generate_unique_id_function=lambda route: route.name)


class Health(Reply):
    status: str = Field("ok", description="`ok`; or, with quotes still served, `stale` or `storage_full`.")
    version: str = __version__


@router.head("/health/live", include_in_schema=False)
@router.get("/health/live", summary="Is the process alive?")
async def live() -> Health:
    """Does not touch the database."""
    return Health()


@router.head("/health/ready", include_in_schema=False)
@router.get("/health/ready", summary="Can it serve?", responses={503: PROBLEMS[503]})
async def ready(request: Request) -> Health:
    """Checks, by the connections and deadlines that quotes use, that the database answers and has a usable schema."""
    service: Service = request.app.state.service
    await service.quote_path.check(patience := service.quote_path.patience(quoting=True), age=0)
    free = service.database.free_bytes()
    return Health(status="stale" if patience.stale else "storage_full" if free is not None and free < MIB else "ok")


@router.get(
    "/metrics", summary="Prometheus metrics", response_class=PlainTextResponse, responses={"4XX": PROBLEMS["4XX"]}
)
def metrics(request: Request) -> Response:
    """Requests, quotes by model, the depth of the queue and the times of fits."""
    return Response(request.app.state.metrics.text(), media_type="text/plain; version=0.0.4; charset=utf-8")
