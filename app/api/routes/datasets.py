"""Uploading, listing and deleting tables."""

from typing import IO, Annotated

from fastapi import Path, Query, Request, Response
from pydantic import Field

from app.api.bodies import read_upload, spooled_body
from app.api.replies import json_reply
from app.api.routing import Admitted, Cursor, ExactId, PageSize, example, guarded_router
from app.api.schemas import Dataset, DatasetPage
from app.examples import example_columns
from app.jobs.packing import pack_dataset
from app.kinds.requests import Name
from app.kinds.validation import validated
from app.store import datasets
from app.store.rows import LATEST, Record
from app.tabular.reading import ReadOptions, read_file

router = guarded_router("analyst", prefix="/v1/datasets", tags=["Data"])

_FILE = {"type": "string", "format": "binary"}
_JSON = {"schema": {"type": "object"}, "examples": example(example_columns("hachemeister"))}
_BODY = {
    "required": True,
    "content": {
        "multipart/form-data": {"schema": {"type": "object", "required": ["file"], "properties": {"file": _FILE}}},
        "application/octet-stream": {"schema": _FILE},
        "application/json": _JSON,
    },
}


class UploadOptions(ReadOptions):
    name: Name | None = Field(None, description="A name to know it by. By default, the file's.")


@router.post(
    "", summary="Upload a table", status_code=201, response_model=Dataset, openapi_extra={"requestBody": _BODY}
)
async def upload_dataset(request: Request, caller: Admitted, options: Annotated[UploadOptions, Query()]) -> Response:
    """Stores a CSV, TSV, xlsx, Parquet, JSON or JSON Lines file, gzipped or not: the body, or the field `file`.

    Leave the parameters empty at first. The reply shows how the file was read, and if it is ambiguous, the error names
    the parameter that settles it.
    """
    service = caller.service

    def store(body: IO[bytes]) -> Record:
        upload = read_upload(body, request.headers.get("content-type"))
        in_form = {name: value for name, value in upload.fields.items() if value}
        chosen = validated(UploadOptions, options.model_dump(exclude_unset=True) | in_form)
        reading = read_file(upload.content, chosen, service.limits)
        dataset = pack_dataset(reading, upload.content, chosen.name or upload.filename)
        with service.database.write() as connection:
            return datasets.get(connection, caller.workspace, datasets.add(connection, caller.workspace, dataset))

    async with spooled_body(request, service.limits) as body:
        stored = await service.heavy(lambda: store(body))
    return json_reply(stored, 201, {"Location": f"/v1/datasets/{stored['id']}"})


@router.get("", summary="List datasets", response_model=DatasetPage)
def list_datasets(caller: Admitted, limit: PageSize = 50, cursor: Cursor = None) -> Response:
    """Newest first."""
    return json_reply(caller.service.read(datasets.page, caller.workspace, limit, cursor))


@router.get("/{id}", summary="Read a dataset", response_model=Dataset)
def read_dataset(
    caller: Admitted, id: Annotated[str, Path(description="An id, or `latest`.", openapi_examples=example(LATEST))]
) -> Response:
    """Its columns, its first rows and what was inferred about the file."""
    return json_reply(caller.service.read(datasets.get, caller.workspace, id))


@router.delete("/{id}", summary="Delete a dataset", status_code=204)
def delete_dataset(caller: Admitted, id: ExactId) -> None:
    """Refused with 409 while a fit uses it."""
    caller.service.write(datasets.delete, caller.workspace, id)
