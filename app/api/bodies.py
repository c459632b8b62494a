"""Request bodies, counted as they arrive."""

import contextlib
import re
import tempfile
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from typing import IO, Any

from pydantic_core import from_json
from python_multipart import FormParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import Field, File, parse_options_header
from starlette.requests import ClientDisconnect, Request

from app.api.gate import HEADERS
from app.limits import MIB, Limits
from app.problems import InputError, TooLargeError
from app.tabular.json_text import check_json_size

_MOST_PARTS = 50


async def _receive(request: Request, keep: Callable[[bytes], object], limit: int, setting: str) -> None:
    declared, size = int(request.scope[HEADERS].get(b"content-length", 0)), 0
    while max(declared, size) <= limit:
        message = await request.receive()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        size += len(chunk := message.get("body", b""))
        keep(chunk)
        if size <= limit and not message.get("more_body"):
            return
    raise TooLargeError("The request's size in bytes", limit, setting)


async def read_json(request: Request, limits: Limits, rows_setting: str = "max_rows") -> Any:
    """Return the body as JSON whatever its content type says, or None if there is none.

    NaN and Infinity are let through, so that the error can name the column and row in which they stand.
    """
    chunks: list[bytes] = []
    setting = "max_json_bytes" if limits.max_json_bytes <= limits.max_body_bytes else "max_body_bytes"
    await _receive(request, chunks.append, getattr(limits, setting), setting)
    content = b"".join(chunks).removeprefix(b"\xef\xbb\xbf")
    if not content:
        return None
    check_json_size(content, limits, rows_setting)
    try:
        return from_json(content, cache_strings="keys")
    except ValueError as error:
        raise InputError(f"The body is not JSON in UTF-8: {error}.", code="invalid_json") from error


@dataclass
class Upload:
    content: bytes
    filename: str | None = None
    fields: dict[str, str] = field(default_factory=dict)  # a form's other fields


@contextlib.asynccontextmanager
async def spooled_body(request: Request, limits: Limits) -> AsyncIterator[IO[bytes]]:
    """Hold a large body on disk, so that one that proves too large has cost little memory."""
    with tempfile.SpooledTemporaryFile(64 * MIB) as spool:
        await _receive(request, spool.write, limits.max_body_bytes, "max_body_bytes")
        spool.seek(0)
        yield spool


def read_upload(body: IO[bytes], content_type: str | None) -> Upload:
    """Return the form's `file` if the body really is a form, and otherwise the body itself."""
    media_type, options = parse_options_header(content_type)
    boundary, head = options.get(b"boundary"), body.read(1024)
    body.seek(0)
    if media_type.lower() != b"multipart/form-data" or not boundary or b"--" + boundary not in head:
        return Upload(body.read())
    parts = _form_parts(body, boundary)
    files = [upload for name, upload in parts if name == "file"]
    if len(files) != 1:
        raise InputError(f"The form needs one field named `file`, and has {len(files)}.", field="file")
    files[0].fields = {name: part.content.decode(errors="replace") for name, part in parts if name != "file"}
    return files[0]


def _form_parts(body: IO[bytes], boundary: bytes) -> list[tuple[str, Upload]]:
    parts: list[tuple[str, Upload]] = []
    ended: list[bool] = []

    def keep(part: Field | File) -> None:
        if len(parts) >= _MOST_PARTS:
            raise InputError(f"The form has more than {_MOST_PARTS} fields. Send just the file.", field="file")
        if isinstance(part, File):
            part.file_object.seek(0)
            filename = re.sub(r"[\x00-\x1f]", "", (part.file_name or b"").decode(errors="replace"))[-200:]
            upload = Upload(part.file_object.read(), filename or None)
        else:
            upload = Upload(part.value or b"")
        parts.append(((part.field_name or b"").decode(errors="replace"), upload))

    try:
        parser = FormParser("multipart/form-data", keep, keep, lambda: ended.append(True), boundary)
        while chunk := body.read(MIB):
            parser.write(chunk)
    except FormParserError as error:
        raise InputError("The body is not a well-formed multipart form.", field="file") from error
    if not ended:
        raise InputError("The multipart form is cut short: its closing boundary is missing.", field="file")
    return parts
