"""An uploaded file, from a request's body or from the form in it."""

import io
import re
from dataclasses import dataclass, field
from typing import IO

from python_multipart import FormParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import Field, File, parse_options_header

from app.limits import MIB
from app.problems import InputError

_MOST_PARTS = 50
_LONGEST_FIELD = 2**16


@dataclass
class Upload:
    file: IO[bytes]  # seekable, at its start, and on disk if it is large
    filename: str | None = None
    fields: dict[str, str] = field(default_factory=dict)  # a form's other fields


def read_upload(body: IO[bytes], content_type: str | None) -> Upload:
    """Return the form's `file` if the body really is a form, and otherwise the body itself."""
    media_type, options = parse_options_header(content_type)
    boundary, head = options.get(b"boundary"), body.read(1024)
    body.seek(0)
    if media_type.lower() != b"multipart/form-data" or not boundary or b"--" + boundary not in head:
        return Upload(body)
    parts = _form_parts(body, boundary)
    files = [upload for name, upload in parts if name == "file"]
    if len(files) != 1:
        raise InputError(f"The form needs one field named `file`, and has {len(files)}.", field="file")
    others = {name: part.file.read(_LONGEST_FIELD) for name, part in parts if name != "file"}
    files[0].fields = {name: value.decode(errors="replace") for name, value in others.items()}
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
            upload = Upload(part.file_object, filename or None)
        else:
            upload = Upload(io.BytesIO(part.value or b""))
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
