"""Uploading, listing and deleting tables."""

import tempfile
from typing import IO, Annotated

import sqlalchemy as sa
from fastapi import Path, Query, Request, Response
from pydantic import Field

from app.api.bodies import spooled_body
from app.api.replies import json_reply
from app.api.routing import Admitted, Cursor, ExactId, PageSize, Writer, example, guarded_router
from app.api.schemas import Dataset, DatasetPage
from app.api.uploads import read_upload
from app.examples import example_columns
from app.jobs.dataset_packing import pack_dataset
from app.kinds.requests import Name
from app.kinds.validation import validated
from app.store import datasets
from app.store.datasets import NewDataset
from app.store.rows import LATEST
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
async def upload_dataset(request: Request, caller: Writer, options: Annotated[UploadOptions, Query()]) -> Response:
    """Stores a CSV, TSV, xlsx, Parquet, JSON or JSON Lines file, gzipped or not: the body, or the field `file`.

    Leave the parameters empty at first. The reply shows how the file was read, and if it is ambiguous, the error names
    the parameter that settles it.
    """
    service = caller.service

    def read(body: IO[bytes], spool: IO[bytes]) -> tuple[NewDataset, UploadOptions]:
        upload = read_upload(body, request.headers.get("content-type"))
        in_form = {name: value for name, value in upload.fields.items() if value}
        chosen = validated(UploadOptions, options.model_dump(exclude_unset=True) | in_form)
        reading = read_file(upload.file, chosen, service.limits)
        return pack_dataset(reading, upload.file, chosen.name or upload.filename, spool=spool), chosen

    async with spooled_body(request, service.limits) as body:
        with tempfile.SpooledTemporaryFile(1) as spool:  # which makes no file until it is needed
            dataset, chosen = await service.heavy(lambda: read(body, spool))
            sent = [dataset.sha256, chosen.model_dump(mode="json")]
            stored = await caller.commit(
                lambda db: datasets.add(db, caller.workspace, dataset), sent, reply=datasets.added
            )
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
async def delete_dataset(caller: Writer, id: ExactId) -> None:
    """Refused with 409 while a fit uses it."""

    def delete(connection: sa.Connection) -> None:
        caller.audit(connection, "dataset_deleted", id, **datasets.delete(connection, caller.workspace, id))

    await caller.commit(delete)
