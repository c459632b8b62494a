"""Probes and metrics. They need no key and show no workspace's data."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse

from app import __version__
from app.api.schemas import PROBLEMS
from app.kinds.results import Reply
from app.store.migrate import require_current_schema

router = APIRouter(tags=["Operation"], generate_unique_id_function=lambda route: route.name)


class Health(Reply):
    status: str = "ok"
    version: str = __version__


@router.head("/health/live", include_in_schema=False)
@router.get("/health/live", summary="Is the process alive?")
async def live() -> Health:
    """Does not touch the database."""
    return Health()


@router.head("/health/ready", include_in_schema=False)
@router.get("/health/ready", summary="Can it serve?", responses={503: PROBLEMS[503]})
def ready(request: Request) -> Health:
    """Checks that the database answers and has the schema that this version needs."""
    request.app.state.service.read(require_current_schema)
    return Health()


@router.get(
    "/metrics", summary="Prometheus metrics", response_class=PlainTextResponse, responses={"4XX": PROBLEMS["4XX"]}
)
def metrics(request: Request) -> Response:
    """Requests, the depth of the queue and the times of fits."""
    return Response(request.app.state.metrics.text(), media_type="text/plain; version=0.0.4; charset=utf-8")
