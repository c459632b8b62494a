"""A finished fit's tables, workbook and report."""

import asyncio
import re
from typing import Annotated, Any, Literal

from fastapi import Path, Query, Response
from fastapi.responses import HTMLResponse

from app.api.replies import file_reply, json_reply, page_reply
from app.api.routing import Admitted, Cursor, FitId, example, guarded_router
from app.api.schemas import table_page
from app.kinds.downloads import table_file, workbook
from app.store import fits
from app.store.rows import bad_cursor
from app.tabular.exports import MEDIA_TYPES, ExportFormat

router = guarded_router("analyst", prefix="/v1/fits/{id}", tags=["Results"])
TableName = Annotated[str, Path(description="One of the result's `tables`.", openapi_examples=example("entities"))]


def _files(*extensions: str) -> dict[int | str, dict[str, Any]]:
    file = {"schema": {"type": "string", "format": "binary"}}
    media_types = [MEDIA_TYPES[extension].partition(";")[0] for extension in extensions]
    # Client generators take the first type that they know, and would read CSV as text.
    return {200: {"content": dict.fromkeys(["application/octet-stream", *media_types], file)}}


@router.get(
    "/tables/{name}", summary="Read or download a table", response_model=table_page(), responses=_files(*MEDIA_TYPES)
)
async def read_table(
    caller: Admitted,
    id: FitId,
    name: TableName,
    format: Literal["json", "csv", "xlsx", "parquet"] = "json",
    limit: Annotated[int, Query(ge=1, le=10_000, description="The most rows in one page of JSON.")] = 1000,
    cursor: Cursor = None,
) -> Response:
    """JSON comes in pages. A file holds the whole table, with lists and matrices spread into named columns.

    A generated client expects one type of reply from a route, so it takes files from `…/file`.
    """
    if format != "json":
        return await download_table(caller, id, name, format)
    service = caller.service
    fit_id = await service.finished_id(caller.workspace, id)
    table = await service.table(caller.workspace, fit_id, name)
    if cursor and not (re.fullmatch("[0-9]{1,15}", cursor) and int(cursor) <= len(table)):
        raise bad_cursor()
    start = int(cursor or 0)
    items = await asyncio.to_thread(table.slice(start, limit).to_pylist)
    return json_reply({"items": items, "next_cursor": str(start + limit) if start + limit < len(table) else None})


@router.get("/tables/{name}/file", summary="Download a table", response_class=Response, responses=_files(*MEDIA_TYPES))
async def download_table(caller: Admitted, id: FitId, name: TableName, format: ExportFormat = "csv") -> Response:
    """The whole table, with lists and matrices spread into named columns."""
    service = caller.service
    fit_id = await service.finished_id(caller.workspace, id)
    table, fit = await service.table(caller.workspace, fit_id, name), await service.fit(caller.workspace, fit_id)
    content = await service.heavy(lambda: table_file(fit, name, table, format))
    return file_reply(content, f"{fit.kind.name}-{fit_id[:8]}-{name}", format)


@router.get("/workbook", summary="Download the fit as one workbook", response_class=Response, responses=_files("xlsx"))
async def read_workbook(caller: Admitted, id: FitId) -> Response:
    """A sheet each for the request, the parameters, the warnings and every stored table."""
    service = caller.service
    fit_id = await service.finished_id(caller.workspace, id)
    fit = await service.fit(caller.workspace, fit_id)
    record = await asyncio.to_thread(service.read, fits.provenance, caller.workspace, fit_id)
    return file_reply(await service.heavy(lambda: workbook(fit, record)), f"{fit.kind.name}-{fit_id[:8]}", "xlsx")


@router.get("/report", summary="Open the report", response_class=HTMLResponse)
async def read_report(caller: Admitted, id: FitId) -> Response:
    """One printable page that needs no other file: the finding, parameters, warnings, plots and how to repeat the fit.

    Open the request URL below in a new tab to see it. If the browser asks for a password, give your API key.
    """
    service = caller.service
    fit_id = await service.finished_id(caller.workspace, id)
    fit = await service.fit(caller.workspace, fit_id)

    def render() -> str:
        from app.reports.page import Provenance, render_report  # Not needed to start.

        return render_report(fit, Provenance(**service.read(fits.provenance, caller.workspace, fit_id)))

    return page_reply(await service.heavy(render))
